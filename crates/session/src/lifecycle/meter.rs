//! Holds a running sandbox to the money that was reserved for it, and to its CPU time.

use std::time::Duration;

use pinfold_model::units::format_millis;
use pinfold_model::{Bill, Error, Status, Usage, code};

use super::{EndReason, RunLimits};

const SHORTEST_WAIT: Duration = Duration::from_millis(5);
/// A rise in peak memory or in traffic costs at once, so the meter is read at least this often.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

pub(super) struct Meter {
    bill: Option<Bill>,
    max_cpu_ms: Option<u64>,
    cpu_millicores: u64,
}

impl Meter {
    /// `None` if running is free, and CPU time has no limit.
    pub(super) fn new(limits: &RunLimits) -> Option<Self> {
        // guard: sandbox-is-metered
        let bill = limits.bill.filter(Bill::needs_watching);
        // guard: cpu-time-is-metered
        let max_cpu_ms = limits.max_cpu_ms;
        let meter = Self { bill, max_cpu_ms, cpu_millicores: limits.cpu_millicores };
        (bill.is_some() || max_cpu_ms.is_some()).then_some(meter)
    }

    /// How long until the meter must be read again, or why the sandbox must be killed now.
    pub(super) fn time_left(&self, usage: &Usage) -> Result<Duration, EndReason> {
        let mut wait = LONGEST_WAIT;
        if let Some(bill) = self.bill {
            let exhausted = || EndReason::with_error(Status::Cancelled, bill.exhausted());
            wait = wait.min(bill.time_left(usage).ok_or_else(exhausted)?);
        }
        if let (Some(max_ms), Some(used_ms)) = (self.max_cpu_ms, usage.cpu_ms) {
            let left_ms = max_ms.checked_sub(used_ms).ok_or_else(|| cpu_time_exceeded(max_ms))?;
            // That is the soonest that it could be used up, with every allowed core busy.
            let soonest_ms = left_ms.saturating_mul(1000) / self.cpu_millicores.max(1);
            wait = wait.min(Duration::from_millis(soonest_ms));
        }
        Ok(wait.max(SHORTEST_WAIT))
    }
}

fn cpu_time_exceeded(max_ms: u64) -> EndReason {
    let message = format!("the job used more than its {} of CPU time", format_millis(max_ms));
    let hint = "raise max_cpu_ms, or a manifest's cpu_ms";
    EndReason::with_error(Status::TimedOut, Error::new(code::CPU_TIME_EXCEEDED, message, hint))
}
