//! What a sandbox costs. Every amount is a whole number of micro-USD.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::amounts::usd;
use crate::job::is_default;
use crate::units::{GIB, MIB};
use crate::{Error, Limits, Result, Usage, code};

/// The most that one job may reserve: a million dollars.
pub const MAX_COST_USD: u64 = 1_000_000_000_000;
/// A metered sandbox is killed when its money covers less time than this, since killing takes time too.
const KILL_MARGIN: Duration = Duration::from_millis(50);
const HOUR_MS: u64 = 3_600_000;

/// `[prices]` in `config.toml`.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prices {
    #[serde(deserialize_with = "usd")]
    pub per_start: u64,
    #[serde(deserialize_with = "usd")]
    pub cpu_per_core_sec: u64,
    #[serde(deserialize_with = "usd")]
    pub memory_per_gib_sec: u64,
    #[serde(deserialize_with = "usd")]
    pub gpu_per_sec: u64,
    /// The price of layers that had to be pulled from a registry.
    #[serde(deserialize_with = "usd")]
    pub pull_per_gib: u64,
    /// The price of each 10⁹ bytes that a sandbox sends to its hosts.
    #[serde(deserialize_with = "usd", skip_serializing_if = "is_default")]
    pub network_per_gb: u64,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Cost {
    pub reserved_usd: u64,
    /// The charge, which is never more than was reserved. The rest went back to the budget.
    pub cost_usd: u64,
}

/// All that is needed to charge for one sandbox, and to stop it in time.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bill {
    pub prices: Prices,
    pub limits: Limits,
    pub reserved_usd: u64,
    /// What has been spent already, on a pull or on a seller, whether or not the job runs.
    pub pull_usd: u64,
}

impl Prices {
    pub fn is_free(&self) -> bool {
        *self == Self::default()
    }

    /// The cost of a sandbox that uses all of its limits for `millis`.
    pub fn most(&self, limits: &Limits, millis: u64) -> u64 {
        self.of(limits, &Usage { duration_ms: Some(millis), ..Usage::default() })
    }

    /// The cost of `usage`. Whatever was not measured is charged at its limit.
    pub fn of(&self, limits: &Limits, usage: &Usage) -> u64 {
        let millis = u128::from(usage.duration_ms.unwrap_or(limits.max_duration_ms));
        let max_cpu_micros = u128::from(limits.cpu_millicores) * millis;
        let cpu_micros = usage.cpu_ms.map_or(max_cpu_micros, |cpu| u128::from(cpu) * 1000);
        let peak_mib = usage.peak_memory_bytes.map_or(limits.memory_mib, |peak| peak.div_ceil(MIB));
        // The three charges are put over one denominator, so that rounding happens once.
        let charge = |units: u128, price: u64| units.saturating_mul(price.into());
        let cpu = charge(cpu_micros * 1024, self.cpu_per_core_sec);
        let memory =
            charge(u128::from(peak_mib).saturating_mul(millis * 1000), self.memory_per_gib_sec);
        let gpu =
            charge(u128::from(limits.gpus).saturating_mul(millis * 1_024_000), self.gpu_per_sec);
        let compute = cpu.saturating_add(memory).saturating_add(gpu).div_ceil(1_024_000_000);
        saturate(compute).saturating_add(self.per_start).saturating_add(self.traffic_cost(usage))
    }

    fn traffic_cost(&self, usage: &Usage) -> u64 {
        let bytes = u128::from(usage.egress_bytes.unwrap_or(0));
        saturate((bytes * u128::from(self.network_per_gb)).div_ceil(1_000_000_000))
    }

    /// The cost of pulling `bytes` from a registry.
    pub fn of_pull(&self, bytes: u64) -> u64 {
        saturate((u128::from(bytes) * u128::from(self.pull_per_gib)).div_ceil(GIB.into()))
    }
}

impl Bill {
    /// The charge for a sandbox that ran, and used `usage`.
    pub fn charge(&self, usage: &Usage) -> Cost {
        self.capped_cost(self.prices.of(&self.limits, usage))
    }

    /// The charge for a job that never ran.
    pub fn charge_pull(&self) -> Cost {
        self.capped_cost(0)
    }

    /// The charge for a sandbox whose counters were lost, and which cannot have lived longer than `millis`.
    pub fn charge_unmeasured(&self, millis: u64) -> Cost {
        self.capped_cost(self.prices.most(&self.limits, millis.min(self.limits.max_duration_ms)))
    }

    /// Whether the cost grows while the sandbox runs. The time limit alone is no bound, since a grace
    /// period follows it.
    pub fn needs_watching(&self) -> bool {
        // guard: cost-is-watched-in-the-grace-period
        let charges_for_time = self.prices.most(&self.limits, 1) > self.prices.per_start;
        charges_for_time || self.prices.network_per_gb > 0
    }

    /// How long the sandbox may go on at full use before its cost is checked again. `None` if it must
    /// be killed now.
    pub fn time_left(&self, so_far: &Usage) -> Option<Duration> {
        let unspent = self.running_budget().checked_sub(self.prices.of(&self.limits, so_far))?;
        let cost_per_hour = self.prices.most(&self.limits, HOUR_MS).max(1);
        let funded_ms = u128::from(unspent) * u128::from(HOUR_MS) / u128::from(cost_per_hour);
        let funded = Duration::from_millis(saturate(funded_ms)).saturating_sub(KILL_MARGIN);
        // A reservation that covers the whole time limit leaves it to the clock to end the sandbox.
        let limit_ms = self.limits.max_duration_ms;
        let time_budget = self.running_budget().saturating_sub(self.prices.traffic_cost(so_far));
        let is_covered = self.prices.most(&self.limits, limit_ms) <= time_budget;
        let prepaid_ms = match so_far.duration_ms {
            Some(age_ms) if is_covered => limit_ms.saturating_sub(age_ms),
            _ => 0,
        };
        let time_left = funded.max(Duration::from_millis(prepaid_ms));
        (!time_left.is_zero()).then_some(time_left)
    }

    /// Refuses a network to a running sandbox whose first byte would exhaust its reservation.
    pub fn check_pays_for_traffic(&self) -> Result<()> {
        let one_byte = Usage { duration_ms: Some(0), egress_bytes: Some(1), ..Usage::default() };
        if self.prices.network_per_gb > 0 && self.time_left(&one_byte).is_none() {
            let message = "traffic has a price, and the session has reserved nothing for it";
            let hint = "start one with a max_cost_usd, or with the network that it needs";
            return Err(Error::new(code::COST_LIMIT, message, hint));
        }
        Ok(())
    }

    /// The error for a sandbox that was killed because its reservation ran out.
    pub fn exhausted(&self) -> Error {
        let message =
            format!("the cost would have passed the {} reserved", dollars(self.reserved_usd));
        Error::new(code::COST_LIMIT, message, "raise max_cost_usd, or ask for lower limits")
    }

    /// The part of the reservation that is left for running the sandbox.
    fn running_budget(&self) -> u64 {
        self.reserved_usd.saturating_sub(self.pull_usd)
    }

    fn capped_cost(&self, running_usd: u64) -> Cost {
        let cost_usd = running_usd.saturating_add(self.pull_usd).min(self.reserved_usd);
        Cost { reserved_usd: self.reserved_usd, cost_usd }
    }
}

/// Formats an amount as dollars, such as `$0.05` or `$0.000123`.
pub fn dollars(micro_usd: u64) -> String {
    let fraction = format!("{:06}", micro_usd % 1_000_000);
    format!("${}.{:0<2}", micro_usd / 1_000_000, fraction.trim_end_matches('0'))
}

/// Reads an amount in micro-USD, or in dollars if it is marked as in `$0.50` or `0.50usd`.
pub fn parse_usd(text: &str) -> Result<u64> {
    let typed = text.trim().to_ascii_lowercase();
    let digits = |part: &str| part.parse::<u64>().ok().filter(|_| !part.starts_with('+'));
    let amount = match typed.strip_prefix('$').or(typed.strip_suffix("usd")).map(str::trim) {
        Some(number) => {
            let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
            let is_well_formed = !whole.is_empty() && fraction.len() <= 6;
            // Dollars with the fraction padded to six digits are micro-USD.
            if is_well_formed { digits(&format!("{whole}{fraction:0<6}")) } else { None }
        }
        None => digits(&typed),
    };
    amount.ok_or_else(|| {
        let hint = "write dollars as in 0.50usd, or a whole number of micro-USD as in 500000";
        Error::new(code::INVALID_JOB, format!("{text:?} is not an amount"), hint)
    })
}

fn saturate(amount: u128) -> u64 {
    amount.try_into().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::ResourceClass;

    #[test]
    fn the_formula_gives_the_worked_figures() {
        let prices = Prices {
            per_start: 0,
            cpu_per_core_sec: 1000,
            memory_per_gib_sec: 100,
            gpu_per_sec: 7,
            pull_per_gib: 2048,
            network_per_gb: 50_000,
        };
        let limits = ResourceClass::GpuSmall.limits();
        assert_eq!(prices.most(&limits, 1_800_000), 1800 * (4 * 1000 + 16 * 100 + 7));
        let usage = Usage {
            duration_ms: Some(10_000),
            cpu_ms: Some(2500),
            peak_memory_bytes: Some(512 * MIB),
            ..Usage::default()
        };
        assert_eq!(prices.of(&limits, &usage), 2500 + 500 + 70);
        let sent = Usage { egress_bytes: Some(200_000_000), ..usage };
        assert_eq!(prices.of(&limits, &sent), 2500 + 500 + 70 + 10_000);
        assert_eq!([0, 1, 3 * MIB].map(|bytes| prices.of_pull(bytes)), [0, 1, 6]);
        assert_eq!([0, 50_000, 1_000_123].map(dollars), ["$0.00", "$0.05", "$1.000123"]);
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        /// The sandbox uses some share of its CPU between checks, and all of its memory.
        #[test]
        fn a_watched_sandbox_never_passes_its_reservation(
            fees in prop::array::uniform2(1u64..100_000),
            reserved_usd in 0u64..1_000_000,
            shares in prop::collection::vec(0u64..=100, 1..40),
        ) {
            let prices = Prices { cpu_per_core_sec: fees[0], memory_per_gib_sec: fees[1], ..Prices::default() };
            let bill = Bill { prices, limits: ResourceClass::Small.limits(), reserved_usd, pull_usd: 0 };
            let (mut millis, mut cpu) = (0, 0);
            let usage = |millis, cpu| Usage { duration_ms: Some(millis), cpu_ms: Some(cpu), ..Usage::default() };
            for share in shares {
                let Some(left) = bill.time_left(&usage(millis, cpu)) else { break };
                millis += left.as_millis() as u64;
                cpu += left.as_millis() as u64 * share / 100;
                prop_assert!(prices.of(&bill.limits, &usage(millis, cpu)) <= reserved_usd);
            }
        }

        #[test]
        fn dollars_read_back_exactly_and_only_when_marked(amount: u64) {
            prop_assert_eq!(parse_usd(&dollars(amount)), Ok(amount));
            prop_assert_eq!(parse_usd(&amount.to_string()), Ok(amount));
            prop_assert_eq!(parse_usd(&dollars(amount)[1..]).unwrap_err().code, code::INVALID_JOB);
        }

        #[test]
        fn no_figures_overflow_or_cost_more_than_was_reserved(numbers: [u64; 8]) {
            let [a, b, c, d, e, f, reserved_usd, pull_usd] = numbers;
            let prices = Prices { per_start: b, cpu_per_core_sec: a, memory_per_gib_sec: b, gpu_per_sec: c, pull_per_gib: a, network_per_gb: c };
            let bill = Bill { prices, limits: ResourceClass::GpuLarge.limits(), reserved_usd, pull_usd };
            let usage = Usage { duration_ms: Some(d), cpu_ms: Some(e), peak_memory_bytes: Some(f), egress_bytes: Some(e), ..Usage::default() };
            prop_assert!(bill.charge(&usage).cost_usd <= reserved_usd);
            prop_assert!(bill.time_left(&usage).is_none() || prices.of(&bill.limits, &usage) <= reserved_usd);
        }
    }
}
