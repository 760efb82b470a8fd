//! What this machine can enforce, and how to fix the rest.

use pinfold_engine::{Engine, Leniency, RunOptions};
use pinfold_model::{Job, Status};
use pinfold_sandbox::{
    Controller, Hierarchies, Obstacle, Runtime, disk_scratch_obstacle, fuse_obstacle,
};
use serde::Serialize;

use crate::Local;

#[derive(Debug, Clone, Serialize)]
pub struct Check {
    pub name: String,
    pub verdict: Verdict,
    pub detail: String,
    pub hint: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    /// Jobs run, but without this.
    Missing,
    /// No job can run.
    Failed,
}

impl Local {
    /// The launcher and each runtime are judged by running a real job through `engine`.
    pub fn diagnose(&self, engine: &Engine) -> Vec<Check> {
        let cgroups = Hierarchies::discover();
        let by_cgroup = format!("enforced by cgroup v{}", cgroups.version());
        let isolated = "a trial job ran in its own namespaces, with no capabilities, under seccomp";
        let pids = if cgroups.obstacle(Controller::Pids).is_none() {
            &by_cgroup
        } else {
            "enforced by RLIMIT_NPROC"
        };
        let scratch = disk_scratch_obstacle(self.ids, &self.jobs).map(|obstacle| {
            Obstacle::new(format!("scratch is kept in memory: {}", obstacle.cause), obstacle.cure)
        });
        let (gpus, gpu_obstacle) = self.gpus.diagnose();
        let mut checks = vec![
            check("sandbox", isolated, trial(engine, Runtime::Builtin), Verdict::Failed),
            check("cpu", &by_cgroup, cgroups.obstacle(Controller::Cpu), Verdict::Missing),
            check("memory", &by_cgroup, cgroups.obstacle(Controller::Memory), Verdict::Missing),
            check("pids", pids, None, Verdict::Missing),
            check("disk", "scratch is a loop-mounted file", scratch, Verdict::Missing),
            check(
                "pause",
                "sessions can be frozen",
                Hierarchies::discover_with_freezer().obstacle(Controller::Freezer),
                Verdict::Missing,
            ),
            check("volumes", "FUSE can be mounted", fuse_obstacle(), Verdict::Missing),
            check("gpus", &gpus, gpu_obstacle, Verdict::Missing),
            check("capacity", &self.capacity.describe(), None, Verdict::Missing),
        ];
        let others = Runtime::ALL.into_iter().filter(|runtime| *runtime != Runtime::Builtin);
        checks.extend(others.map(|runtime| {
            check(runtime.name(), "a trial job ran", trial(engine, runtime), Verdict::Missing)
        }));
        checks
    }
}

fn trial(engine: &Engine, runtime: Runtime) -> Option<Obstacle> {
    let job = Job { command: Some(vec!["true".into()]), ..Job::default() };
    let options = RunOptions {
        runtime: Some(runtime.name().into()),
        leniency: Leniency::All,
        ..RunOptions::default()
    };
    let outcome = engine.run(&job, &options, Default::default());
    (outcome.status != Status::Completed).then(|| match outcome.error {
            Some(error) if !error.hint.contains("pinfold doctor") => Obstacle::new(error.message, error.hint),
            error => Obstacle::new(
                error.map_or(format!("`true` failed: {}", outcome.stderr.trim()), |error| error.message),
                "Pinfold needs user namespaces, overlayfs and seccomp; inside a container, it must be a privileged one",
            ),
        })
}

fn check(name: &str, working: &str, obstacle: Option<Obstacle>, otherwise: Verdict) -> Check {
    let name = name.to_owned();
    match obstacle {
        None => Check { name, verdict: Verdict::Ok, detail: working.to_owned(), hint: None },
        Some(Obstacle { cause, cure }) => {
            Check { name, verdict: otherwise, detail: cause, hint: Some(cure) }
        }
    }
}
