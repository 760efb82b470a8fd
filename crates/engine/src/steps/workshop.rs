//! A sandbox of Pinfold's own, in which Git runs. No job's code ever runs there.

use std::time::{Duration, Instant};

use pinfold_model::units::format_millis;
use pinfold_model::{Error, Exec, Job, Limits, MAX_LIMITS, Outcome, Result, Status, code};

use super::commands::last_words;
use super::{Tethered, sessions_of};
use crate::admission::POLL;
use crate::engine::DEFAULT_PROVIDER;
use crate::{
    Control, Engine, Files, NetworkGrant, Request, Reservation, RunOptions, Session, SessionStart,
    Vetting, new_id,
};

const GIT_VARIABLES: [(&str, &str); 4] = [
    ("GIT_CONFIG_NOSYSTEM", "1"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_LFS_SKIP_SMUDGE", "1"),
    ("GIT_TEMPLATE_DIR", ""),
];

const RAISE_TIMEOUT: &str = "raise `timeout` under [repos] in config.toml";

/// What a workshop is for, as its errors tell it.
#[derive(Clone, Copy)]
pub(super) struct Task {
    pub(super) code: &'static str,
    /// For when Git fails and nothing more is known.
    pub(super) hint: &'static str,
}

pub(super) struct Workshop {
    task: Task,
    started: Instant,
    limit_ms: u64,
    /// The job's.
    pub(super) control: Control,
    sandbox: Tethered,
    pub(super) files: Box<dyn Files>,
}

impl Engine {
    /// `job` has the workshop's own variables, hosts and binds. It is sized for a sandbox with these `limits`.
    pub(super) fn workshop(
        &self,
        task: Task,
        mut job: Job,
        limits: Limits,
        options: RunOptions,
        control: &Control,
    ) -> Result<Workshop> {
        control.check_uncancelled()?;
        job.image = self.settings.repos.image.clone();
        job.env.extend(GIT_VARIABLES.map(|(name, value)| (name.into(), value.into())));
        let limits = Limits {
            memory_mib: limits.memory_mib.max(256),
            scratch_disk_mib: (limits.scratch_disk_mib * 2).min(MAX_LIMITS.scratch_disk_mib),
            max_duration_ms: (self.settings.repos.timeout.as_millis() as u64)
                .min(MAX_LIMITS.max_duration_ms),
            ..job.admit()?
        };
        let (started, limit_ms) = (Instant::now(), limits.max_duration_ms);
        let sandbox = Tethered(self.start_own(&job, limits, &options)?.into(), false);
        let (control, files) = (control.clone(), sandbox.0.files()?);
        Ok(Workshop { task, started, limit_ms, control, files, sandbox })
    }

    /// A tethered session on this machine for Pinfold's own work, under no policy and at no cost.
    pub fn start_own(
        &self,
        job: &Job,
        limits: Limits,
        options: &RunOptions,
    ) -> Result<Box<dyn Session>> {
        let network = NetworkGrant::decide(job, options, &self.settings, &self.secrets)?;
        let request = Request {
            id: &new_id(),
            job,
            limits,
            network: NetworkGrant { keep_git_local: false, ..network },
            volumes: Vec::new(),
            options,
            runner_address: &self.address,
            vetting: Vetting::default(),
            reservation: &Reservation::default(),
        };
        let sessions = sessions_of(&**self.route(DEFAULT_PROVIDER)?)?;
        sessions.start(
            &request,
            SessionStart { owner_bound: true, ..SessionStart::default() },
            &|_| {},
        )
    }
}

impl Workshop {
    /// To whatever was using it, a workshop that ran out of time looks like a lost session.
    pub(super) fn explain(&self, error: Error) -> Error {
        let is_gone = matches!(error.code.as_str(), code::SESSION_LOST | code::SESSION_ENDED);
        if !is_gone || self.started.elapsed() < Duration::from_millis(self.limit_ms) {
            return error;
        }
        let message = format!("it took longer than {}", format_millis(self.limit_ms));
        Error::new(self.task.code, message, RAISE_TIMEOUT)
    }

    /// Gives the script's output.
    pub(super) fn run(&self, script: &str) -> Result<String> {
        let session = &self.sandbox.0;
        let command = session.start(&Exec::shell(&format!("set -eu\n{script}")))?;
        let Outcome { status, exit_code, stdout, stderr, error, network, .. } = loop {
            self.control.check_uncancelled()?;
            if let Some(outcome) = session.wait(&command.id, POLL)? {
                break outcome;
            }
        };
        let denial = network
            .denied
            .first()
            .map(|denied| format!("{} was denied: {}", denied.host, denied.reason));
        let hint = match (status, exit_code) {
            (Status::Completed, _) => return Ok(stdout),
            (Status::TimedOut, _) => RAISE_TIMEOUT,
            (_, Some(127)) => {
                "install git on this machine, or set `image` under [repos] in config.toml"
            }
            _ if denial.is_some() => {
                "use the repository's final URL; for a private address, see allow_private"
            }
            _ if stderr.contains("Host key verification failed") => {
                "add the host's key to known_hosts in the state folder, as from `ssh-keyscan HOST`"
            }
            _ => self.task.hint,
        };
        let cause =
            error.map(|error| error.message).or(denial).unwrap_or_else(|| last_words(&stderr));
        Err(Error::new(self.task.code, cause, hint))
    }
}
