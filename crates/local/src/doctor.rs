//! `pinfold doctor`: what this machine can enforce, and how to fix the rest.

use pinfold_engine::{Engine, Leniency, RunOptions};
use pinfold_model::{Job, Network, Profile, Status};
use pinfold_sandbox::{
    Controller, Hierarchies, NoKnownCure, Obstacle, Runtime, disk_scratch_obstacle,
    folder_scratch_obstacle, fuse_obstacle,
};
use serde::Serialize;

use crate::Local;

/// The cure for a failed trial job, when its error has none of its own.
const REQUIREMENTS: &str = "Pinfold needs user namespaces, overlayfs and seccomp; inside a container, it must be a privileged one";

/// One line of `pinfold doctor`.
#[derive(Debug, Clone, Serialize)]
pub struct DoctorCheck {
    pub name: String,
    pub verdict: CheckStatus,
    pub detail: String,
    pub hint: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum CheckStatus {
    Ok,
    /// Jobs run, but without this feature.
    Missing,
    /// No job can run.
    Failed,
}

impl DoctorCheck {
    /// A feature that jobs can run without. `detail` is shown if there is no obstacle.
    fn optional(name: &str, detail: &str, obstacle: Option<Obstacle>) -> Self {
        let name = name.to_owned();
        match obstacle {
            None => Self { name, verdict: CheckStatus::Ok, detail: detail.to_owned(), hint: None },
            Some(Obstacle { cause, cure }) => {
                Self { name, verdict: CheckStatus::Missing, detail: cause, hint: Some(cure) }
            }
        }
    }

    /// A feature without which no job runs.
    fn required(name: &str, detail: &str, obstacle: Option<Obstacle>) -> Self {
        let verdict = if obstacle.is_some() { CheckStatus::Failed } else { CheckStatus::Ok };
        Self { verdict, ..Self::optional(name, detail, obstacle) }
    }
}

impl Local {
    /// Checks this machine. The launcher and each runtime are checked by running a real job through `engine`.
    pub fn diagnose(&self, engine: &Engine) -> Vec<DoctorCheck> {
        let cgroups = Hierarchies::discover_with_freezer();
        let by_cgroup = format!("enforced by cgroup v{}", cgroups.version());
        let isolated = "a trial job ran in its own namespaces, with no capabilities, under seccomp";
        let pids = match cgroups.obstacle(Controller::Pids) {
            None => &by_cgroup,
            Some(_) => "enforced by RLIMIT_NPROC",
        };
        let disk_obstacle =
            disk_scratch_obstacle(self.ids, &self.jobs).map(
                |obstacle| match folder_scratch_obstacle(&self.jobs) {
                    Some(Obstacle { cause, cure }) => {
                        Obstacle::new(format!("scratch is kept in memory: {cause}"), cure)
                    }
                    None => Obstacle::new(
                        format!(
                            "scratch is on disk with a watched limit, and in memory for agents: {}",
                            obstacle.cause
                        ),
                        format!("for a hard limit on disk, {}", obstacle.cure),
                    ),
                },
            );
        let (gpus, gpu_obstacle) = self.gpus.diagnose();
        let mut checks = vec![
            DoctorCheck::required(
                "sandbox",
                isolated,
                run_trial_job(engine, Runtime::Builtin, plain_job()),
            ),
            DoctorCheck::optional(
                "dev",
                "a trial job wrote to its root, and gave a file to another user",
                run_trial_job(engine, Runtime::Builtin, dev_job()),
            ),
            DoctorCheck::optional(
                "network",
                "the gate can catch any destination, for --internet, wildcards and --network",
                run_trial_job(engine, Runtime::Builtin, internet_job()),
            ),
            DoctorCheck::optional("cpu", &by_cgroup, cgroups.obstacle(Controller::Cpu)),
            DoctorCheck::optional("memory", &by_cgroup, cgroups.obstacle(Controller::Memory)),
            DoctorCheck::optional("pids", pids, None),
            DoctorCheck::optional("disk", "scratch is a loop-mounted file", disk_obstacle),
            DoctorCheck::optional(
                "pause",
                "sessions can be frozen",
                cgroups.obstacle(Controller::Freezer),
            ),
            DoctorCheck::optional("volumes", "FUSE can be mounted", fuse_obstacle("volumes")),
            DoctorCheck::optional("gpus", &gpus, gpu_obstacle),
            DoctorCheck::optional("capacity", &self.capacity.describe(), None),
        ];
        for runtime in Runtime::ALL.into_iter().filter(|runtime| *runtime != Runtime::Builtin) {
            let obstacle = run_trial_job(engine, runtime, plain_job());
            checks.push(DoctorCheck::optional(runtime.name(), "a trial job ran", obstacle));
        }
        checks
    }
}

fn plain_job() -> Job {
    Job { command: Some(vec!["true".into()]), profile: Profile::Strict, ..Job::default() }
}

fn dev_job() -> Job {
    let command = vec!["sh".into(), "-c".into(), ": >/trial && chown 1:1 /trial".into()];
    Job { command: Some(command), profile: Profile::Dev, ..Job::default() }
}

/// This job sends nothing. It is refused unless the launcher could intercept its traffic.
fn internet_job() -> Job {
    Job { network: Network { internet: true, ..Network::default() }, ..plain_job() }
}

/// Runs a job, and says why if that fails.
fn run_trial_job(engine: &Engine, runtime: Runtime, job: Job) -> Option<Obstacle> {
    let options = RunOptions {
        runtime: Some(runtime.name().into()),
        leniency: Leniency::All,
        ..RunOptions::default()
    };
    let outcome = engine.run(&job, &options, Default::default());
    if outcome.status == Status::Completed {
        return None;
    }
    let Some(error) = outcome.error else {
        return Some(Obstacle::new(
            format!("the trial job failed: {}", outcome.stderr.trim()),
            REQUIREMENTS,
        ));
    };
    // The hint of such an error only points back to this command.
    if error.find_source::<NoKnownCure>().is_some() {
        return Some(Obstacle::new(error.message, REQUIREMENTS));
    }
    Some(Obstacle::new(error.message, error.hint))
}
