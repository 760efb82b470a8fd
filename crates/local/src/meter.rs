//! Holds a running sandbox to what was reserved for it.

use std::time::Duration;

use pinfold_model::{Bill, Error, Usage};
use pinfold_sandbox::Cgroup;

use crate::ending::millis;

#[derive(Clone, Copy)]
pub(crate) struct Meter {
    bill: Bill,
    /// What the cgroup had used before the charge began.
    cpu_before: Duration,
}

impl Meter {
    /// `None` if running is free.
    pub(crate) fn of(bill: Option<Bill>) -> Option<Self> {
        bill.filter(Bill::needs_watching).map(|bill| Self { bill, cpu_before: Duration::ZERO })
    }

    pub(crate) fn after(self, cpu_before: Option<Duration>) -> Self {
        Self { cpu_before: cpu_before.unwrap_or_default(), ..self }
    }

    /// How long until it must be asked again. `None` if the sandbox must be killed now.
    pub(crate) fn time_left(&self, cgroup: &Cgroup, age: Duration) -> Option<Duration> {
        let counters = cgroup.usage();
        let cpu = counters
            .cpu_micros
            .map(|micros| Duration::from_micros(micros).saturating_sub(self.cpu_before));
        let so_far = Usage {
            duration_ms: Some(millis(age)),
            cpu_ms: cpu.map(millis),
            peak_memory_bytes: counters.peak_memory_bytes,
            ..Usage::default()
        };
        self.bill.time_left(&so_far).map(|left| left.min(Duration::from_secs(3600)))
    }

    pub(crate) fn error(&self) -> Error {
        self.bill.exhausted()
    }
}
