//! The Git sandbox: a session on this machine in which only Pinfold's own scripts run.

use std::time::{Duration, Instant};

use pinfold_engine::{Control, Engine, Files, RunOptions, Session};
use pinfold_model::{Error, Exec, Job, Limits, MAX_LIMITS, Result, Status, code};

use crate::error::{GitError, GitTask};

const CANCEL_POLL_INTERVAL: Duration = Duration::from_millis(50);
const MIN_MEMORY_MIB: u64 = 256;
const GIT_VARIABLES: [(&str, &str); 4] = [
    ("GIT_CONFIG_NOSYSTEM", "1"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_LFS_SKIP_SMUDGE", "1"),
    ("GIT_TEMPLATE_DIR", ""),
];

/// Dropping it removes the session.
pub(crate) struct GitSandbox {
    task: GitTask,
    started: Instant,
    pub(crate) limit_ms: u64,
    /// The job's control, so that cancelling the job stops the work here.
    pub(crate) control: Control,
    session: RemoveOnDrop,
    pub(crate) files: Box<dyn Files>,
}

struct RemoveOnDrop(Box<dyn Session>);

impl GitSandbox {
    /// `job` gives the sandbox's variables, hosts and binds. It is sized to hold a copy of the files of
    /// a sandbox with `job_limits`.
    #[tracing::instrument(name = "start_git_sandbox", level = "debug", skip_all)]
    pub(crate) fn start(
        engine: &Engine,
        task: GitTask,
        mut job: Job,
        job_limits: Limits,
        options: &RunOptions,
        control: &Control,
    ) -> Result<Self> {
        control.check_uncancelled()?;
        let settings = &engine.settings().repos;
        job.image = settings.image.clone();
        job.env.extend(GIT_VARIABLES.map(|(name, value)| (name.into(), value.into())));
        let limit_ms = (settings.timeout.as_millis() as u64).min(MAX_LIMITS.max_duration_ms);
        let limits = Limits {
            memory_mib: job_limits.memory_mib.max(MIN_MEMORY_MIB),
            scratch_disk_mib: (job_limits.scratch_disk_mib * 2).min(MAX_LIMITS.scratch_disk_mib),
            max_duration_ms: limit_ms,
            ..job.admit()?
        };
        let started = Instant::now();
        let session = RemoveOnDrop(engine.start_internal_session(&job, limits, options)?);
        let files = session.0.files()?;
        Ok(Self { task, started, limit_ms, control: control.clone(), session, files })
    }

    /// To whatever was using it, a sandbox that ran out of time looks like a lost session. This turns
    /// that error into one that names the time limit, and passes any other through.
    pub(crate) fn explain_expiry(&self, error: Error) -> Error {
        let is_gone = matches!(error.code.as_str(), code::SESSION_LOST | code::SESSION_ENDED);
        if !is_gone || self.started.elapsed() < Duration::from_millis(self.limit_ms) {
            return error;
        }
        self.task.report(GitError::SandboxExpired { limit_ms: self.limit_ms, source: error })
    }

    /// Runs a shell script that stops at its first failure, and gives its output.
    pub(crate) fn run(&self, script: &str) -> Result<String> {
        let session = &self.session.0;
        let command = session.start(&Exec::shell(&format!("set -eu\n{script}")))?;
        loop {
            self.control.check_uncancelled()?;
            match session.wait(&command.id, CANCEL_POLL_INTERVAL)? {
                Some(outcome) if outcome.status == Status::Completed => return Ok(outcome.stdout),
                Some(outcome) => return Err(self.task.report(GitError::from_outcome(outcome))),
                None => {}
            }
        }
    }
}

impl Drop for RemoveOnDrop {
    fn drop(&mut self) {
        if let Err(error) = self.0.remove() {
            tracing::debug!(code = error.code, "cannot remove the Git sandbox");
        }
    }
}
