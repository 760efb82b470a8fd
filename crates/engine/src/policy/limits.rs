//! Applies a caller's policy to a job's limits.

use pinfold_model::units::format_millis;
use pinfold_model::{Error, Guard, Job, Limits, Result, code};
use serde::{Deserialize, Serialize};

use super::Caller;

/// The limit on the processes of all of one caller's sandboxes on this machine together.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProcessShare {
    /// The caller's table in `config.toml`. Guests can take new names at will, so they share one limit
    /// as they share one table.
    pub owner: String,
    max_total_pids: Option<u32>,
}

impl Caller<'_> {
    /// Refuses a limit that the job asked for and the policy does not allow. A default is lowered.
    pub fn fit(self, job: &Job, limits: Limits) -> Result<Limits> {
        let policy = self.policy;
        let asked = &job.resources;
        let cap = |rule, value: u64, max: u64, is_asked, show: fn(u64) -> String| {
            if value > max && is_asked {
                let hint = format!("ask for at most {}", show(max));
                return Err(self.denied(rule, &format!("have {}", show(value)), &hint));
            }
            Ok(value.min(max))
        };
        // guard: policy-limits-processes
        let max_pids = u64::from(policy.max_pids);
        Ok(Limits {
            max_duration_ms: cap(
                "max_execution_time_secs",
                limits.max_duration_ms,
                policy.max_execution_time_secs.saturating_mul(1000),
                asked.max_duration_ms.is_some(),
                format_millis,
            )?,
            memory_mib: cap(
                "max_memory_mb",
                limits.memory_mib,
                policy.max_memory_mb,
                job.asks_for(Guard::Memory),
                |mib| format!("{mib} MiB of memory"),
            )?,
            cpu_millicores: cap(
                "max_cpus",
                limits.cpu_millicores,
                policy.max_cpu_millicores,
                asked.cpu_millicores.is_some() || job.resource_class.is_some(),
                |millicores| format!("{} CPUs", millicores as f64 / 1000.0),
            )?,
            scratch_disk_mib: cap(
                "max_disk_mb",
                limits.scratch_disk_mib,
                policy.max_disk_mb,
                job.asks_for(Guard::Disk),
                |mib| format!("{mib} MiB of disk"),
            )?,
            pids: cap("max_pids", limits.pids, max_pids, job.asks_for(Guard::Pids), |count| {
                format!("{count} processes")
            })?,
            gpus: cap("max_gpus", limits.gpus, policy.max_gpus.into(), true, |count| {
                format!("{count} GPUs")
            })?,
        })
    }

    /// `None` for the operator, unless its policy sets `max_total_pids`.
    pub fn process_share(self) -> Option<ProcessShare> {
        let max_total_pids = self.policy.max_total_pids;
        let owner = match self.table {
            Some(table) => format!("agents.{table}"),
            None if max_total_pids.is_some() => "operator".to_owned(),
            None => return None,
        };
        Some(ProcessShare { owner, max_total_pids })
    }
}

impl ProcessShare {
    /// How many processes the share allows, on a machine that can hold `machine_total`.
    pub fn size(&self, machine_total: impl FnOnce() -> u64) -> u64 {
        self.max_total_pids.map_or_else(|| machine_total() / 4, u64::from)
    }

    /// The refusal of one sandbox that asks for more than the whole share.
    pub fn exceeded(&self, asked: u64, size: u64) -> Error {
        let message = format!(
            "the sandbox asks for {asked} processes, and all of its owner's together may have {size} (`max_total_pids`)"
        );
        let hint = format!(
            "ask for fewer; or the operator can raise the rule under [{}.policy] in config.toml",
            self.owner
        );
        Error::new(code::POLICY_DENIED, message, hint)
    }
}
