//! Holds a running sandbox to what was reserved for it, and to its CPU time.

use std::time::Duration;

use pinfold_egress::OpenGate;
use pinfold_model::units::format_millis;
use pinfold_model::{Bill, Error, Job, Limits, Status, Usage, code};
use pinfold_sandbox::Cgroup;

use crate::ending::millis;

const SHORTEST_WAIT_MS: u64 = 5;
const LONGEST_WAIT: Duration = Duration::from_secs(3600);

#[derive(Clone, Copy)]
pub(crate) struct Meter {
    bill: Option<Bill>,
    max_cpu_ms: Option<u64>,
    cpu_millicores: u64,
    /// What the cgroup had used before the count began.
    cpu_before: Duration,
    egress_bytes: Option<u64>,
}

/// Why a sandbox must be killed now.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Spent {
    Funds,
    CpuTime,
}

impl Meter {
    /// `None` if running is free, and CPU time has no limit.
    pub(crate) fn of(bill: Option<Bill>, job: &Job, limits: &Limits) -> Option<Self> {
        let (bill, max_cpu_ms) = (bill.filter(Bill::needs_watching), job.resources.max_cpu_ms);
        let meter = Self {
            bill,
            max_cpu_ms,
            cpu_millicores: limits.cpu_millicores,
            cpu_before: Duration::ZERO,
            egress_bytes: None,
        };
        (bill.is_some() || max_cpu_ms.is_some()).then_some(meter)
    }

    pub(crate) fn after(self, cpu_before: Option<Duration>) -> Self {
        Self { cpu_before: cpu_before.unwrap_or_default(), ..self }
    }

    /// Counts what the sandbox has sent through its gate so far.
    pub(crate) fn with_traffic(self, gate: Option<&OpenGate>) -> Self {
        Self { egress_bytes: gate.map(|gate| gate.traffic().egress_bytes), ..self }
    }

    /// How long until it must be asked again.
    pub(crate) fn time_left(&self, cgroup: &Cgroup, age: Duration) -> Result<Duration, Spent> {
        let counters = cgroup.usage();
        let cpu = counters
            .cpu_micros
            .map(|micros| Duration::from_micros(micros).saturating_sub(self.cpu_before));
        let so_far = Usage {
            // Rounded up, prepaid time would run out just before the time limit.
            duration_ms: Some(age.as_millis() as u64),
            cpu_ms: cpu.map(millis),
            peak_memory_bytes: counters.peak_memory_bytes,
            egress_bytes: self.egress_bytes,
            ..Usage::default()
        };
        let mut wait = LONGEST_WAIT;
        if let Some(bill) = self.bill {
            wait = wait.min(bill.time_left(&so_far).ok_or(Spent::Funds)?);
        }
        if let Some((most, used)) = self.max_cpu_ms.zip(so_far.cpu_ms) {
            let left = most.checked_sub(used).ok_or(Spent::CpuTime)?.saturating_mul(1000)
                / self.cpu_millicores;
            wait = wait.min(Duration::from_millis(left.max(SHORTEST_WAIT_MS)));
        }
        Ok(wait)
    }

    pub(crate) fn verdict(&self, spent: Spent) -> (Status, Option<Error>) {
        let past = |most| {
            let message = format!("the job used more than its {} of CPU time", format_millis(most));
            Error::new(code::CPU_TIME_EXCEEDED, message, "raise max_cpu_ms, or a manifest's cpu_ms")
        };
        match spent {
            Spent::Funds => (Status::Cancelled, self.bill.map(|bill| bill.exhausted())),
            Spent::CpuTime => (Status::TimedOut, self.max_cpu_ms.map(past)),
        }
    }
}
