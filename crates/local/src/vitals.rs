//! Reads what a live sandbox is using.

use std::time::Duration;

use pinfold_egress::OpenGate;
use pinfold_model::Vitals;
use pinfold_sandbox::{Cgroup, Sandbox};

use crate::ending::millis;

pub(crate) fn read(
    sandbox: &Sandbox,
    cgroup: &Cgroup,
    gate: Option<&OpenGate>,
    age: Duration,
) -> Vitals {
    let disk = sandbox.scratch().and_then(|top| rustix::fs::fstatvfs(top).ok());
    Vitals {
        age_ms: millis(age),
        cpu_ms: cgroup.cpu_time().map(millis),
        memory_bytes: cgroup.memory_bytes(),
        cache_bytes: cgroup.cache_bytes(),
        disk_used_bytes: disk.map(|disk| (disk.f_blocks - disk.f_bfree) * disk.f_frsize),
        network: gate.map(|gate| gate.traffic().report).unwrap_or_default(),
    }
}
