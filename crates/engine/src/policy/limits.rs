//! Holds a job's limits to its caller's policy.

use pinfold_model::units::format_millis;
use pinfold_model::{Error, Guard, Job, Limits, Result, code};
use serde::{Deserialize, Serialize};

use super::Caller;

/// The bound on the processes of all of one caller's sandboxes on this machine together.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct ProcessShare {
    /// The caller's table in `config.toml`. A fleet's submitters can name new agents at will, so
    /// they all have the one share of `agents.fleet`.
    pub owner: String,
    max_total_pids: Option<u32>,
}

impl Caller<'_> {
    /// Refuses a limit that the job asked for and the policy does not allow. A default is lowered.
    pub fn fit(self, job: &Job, limits: Limits) -> Result<Limits> {
        let (policy, asked) = (self.policy, &job.resources);
        let bound = |rule, value: u64, most: u64, is_asked, show: fn(u64) -> String| {
            if value > most && is_asked {
                let cure = format!("ask for at most {}", show(most));
                return Err(self.denied(rule, &format!("have {}", show(value)), &cure));
            }
            Ok(value.min(most))
        };
        Ok(Limits {
            max_duration_ms: bound(
                "max_execution_time_secs",
                limits.max_duration_ms,
                policy.max_execution_time_secs.saturating_mul(1000),
                asked.max_duration_ms.is_some(),
                format_millis,
            )?,
            memory_mib: bound(
                "max_memory_mb",
                limits.memory_mib,
                policy.max_memory_mb,
                job.asks_for(Guard::Memory),
                |mib| format!("{mib} MiB of memory"),
            )?,
            cpu_millicores: bound(
                "max_cpus",
                limits.cpu_millicores,
                policy.max_cpu_millicores,
                asked.cpu_millicores.is_some() || job.resource_class.is_some(),
                |millicores| format!("{} CPUs", millicores as f64 / 1000.0),
            )?,
            scratch_disk_mib: bound(
                "max_disk_mb",
                limits.scratch_disk_mib,
                policy.max_disk_mb,
                job.asks_for(Guard::Disk),
                |mib| format!("{mib} MiB of disk"),
            )?,
            pids: bound(
                "max_pids",
                limits.pids,
                policy.max_pids.into(),
                job.asks_for(Guard::Pids),
                |count| format!("{count} processes"),
            )?,
            gpus: bound("max_gpus", limits.gpus, policy.max_gpus.into(), true, |count| {
                format!("{count} GPUs")
            })?,
        })
    }

    /// `None` for the operator, unless its policy sets one.
    pub fn process_share(self) -> Option<ProcessShare> {
        let max_total_pids = self.policy.max_total_pids;
        let owner = self.table.map(|agent| format!("agents.{agent}"));
        let owner = owner.or(max_total_pids.map(|_| "operator".to_owned()))?;
        Some(ProcessShare { owner, max_total_pids })
    }
}

impl ProcessShare {
    /// How many processes that is, on a machine that can hold `machine_total`.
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
