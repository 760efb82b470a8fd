//! Describes a fleet's runners for listings.

use pinfold_model::FleetRunner;

use super::{Dispatcher, RunnerRecord};

impl Dispatcher {
    pub fn runner_summaries(&self) -> Vec<FleetRunner> {
        let describe = |runner: &RunnerRecord| FleetRunner {
            address: runner.address.to_string(),
            state: self.runner_state(runner).to_owned(),
            tasks: runner.tasks.len() as u64,
            tasks_completed: runner.tasks_completed,
            tasks_failed: runner.tasks_failed,
            cpu_millicores: runner.profile.total_cpu_millicores,
            memory_mib: runner.profile.total_memory_mib,
            gpus: runner.profile.gpu_devices.len() as u64,
            reputation: runner.reputation,
        };
        self.runners.all().iter().map(describe).collect()
    }

    pub fn runner_state(&self, runner: &RunnerRecord) -> &'static str {
        if !self.governance.admitted.contains(&runner.address) {
            "expelled"
        } else if runner.is_draining && runner.tasks.is_empty() {
            "drained"
        } else if runner.is_draining {
            "draining"
        } else if runner.is_alive {
            "active"
        } else {
            "dead"
        }
    }
}
