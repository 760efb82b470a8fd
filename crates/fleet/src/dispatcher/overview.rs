//! The runners, as listings show them.

use pinfold_model::FleetRunner;

use super::{Dispatcher, Runner};

impl Dispatcher {
    pub fn runner_summaries(&self) -> Vec<FleetRunner> {
        let describe = |own: &Runner| FleetRunner {
            address: own.address.to_string(),
            state: self.standing(own).to_owned(),
            tasks: own.tasks.len() as u64,
            tasks_completed: own.tasks_completed,
            tasks_failed: own.tasks_failed,
            cpu_millicores: own.profile.total_cpu_millicores,
            memory_mib: own.profile.total_memory_mib,
            gpus: own.profile.gpu_devices.len() as u64,
            reputation: own.reputation,
        };
        self.runners.all().iter().map(describe).collect()
    }

    pub fn standing(&self, runner: &Runner) -> &'static str {
        match (
            self.governance.admitted.contains(&runner.address),
            runner.is_draining,
            runner.is_alive,
        ) {
            (false, ..) => "expelled",
            (_, true, _) if runner.tasks.is_empty() => "drained",
            (_, true, _) => "draining",
            (.., true) => "active",
            _ => "dead",
        }
    }
}
