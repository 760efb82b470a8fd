//! A sandbox of Pinfold's own, in which Git runs. No job's code ever runs there.

use pinfold_model::{Error, Exec, Job, Limits, MAX_LIMITS, Outcome, Result, Status};

use super::Tethered;
use super::commands::last_words;
use crate::admission::POLL;
use crate::engine::{DEFAULT_PROVIDER, lacks};
use crate::{
    Control, Engine, Files, Keeping, NetworkGrant, Request, RunOptions, Session, Tab, Vetting,
    new_job_id,
};

const GIT_VARIABLES: [(&str, &str); 4] = [
    ("GIT_CONFIG_NOSYSTEM", "1"),
    ("GIT_TERMINAL_PROMPT", "0"),
    ("GIT_LFS_SKIP_SMUDGE", "1"),
    ("GIT_TEMPLATE_DIR", ""),
];

pub(super) struct Workshop {
    sandbox: Tethered,
    pub(super) files: Box<dyn Files>,
}

impl Engine {
    /// `job` has the workshop's own variables, hosts and binds. It is sized for a sandbox with these `limits`.
    pub(super) fn workshop(
        &self,
        mut job: Job,
        limits: Limits,
        options: RunOptions,
    ) -> Result<Workshop> {
        job.image = self.settings.repos.image.clone();
        job.env.extend(GIT_VARIABLES.map(|(name, value)| (name.into(), value.into())));
        let limits = Limits {
            memory_mib: limits.memory_mib.max(256),
            scratch_disk_mib: (limits.scratch_disk_mib * 2).min(MAX_LIMITS.scratch_disk_mib),
            max_duration_ms: (self.settings.repos.timeout.as_millis() as u64)
                .min(MAX_LIMITS.max_duration_ms),
            ..job.admit()?
        };
        let sandbox = Tethered(self.start_own(&job, limits, &options)?.into(), false);
        Ok(Workshop { files: sandbox.0.files()?, sandbox })
    }

    /// A tethered session on this machine for Pinfold's own work, under no policy and at no cost.
    pub fn start_own(
        &self,
        job: &Job,
        limits: Limits,
        options: &RunOptions,
    ) -> Result<Box<dyn Session>> {
        let network = NetworkGrant::decide(job, &self.settings, &self.secrets)?;
        let request = Request {
            id: &new_job_id(),
            job,
            limits,
            network: NetworkGrant { keep_git_local: false, ..network },
            volumes: Vec::new(),
            options,
            runner_address: &self.address,
            vetting: Vetting::default(),
            tab: &Tab::default(),
        };
        let sessions = self
            .route(DEFAULT_PROVIDER)?
            .sessions()
            .ok_or_else(|| lacks(DEFAULT_PROVIDER, "sessions"))?;
        sessions.start(&request, Keeping { tethered: true, ..Keeping::default() }, &|_| {})
    }
}

impl Workshop {
    /// Gives the script's output. If it fails, the error has this `code`, and says why.
    pub(super) fn run(&self, script: &str, control: &Control, code: &str) -> Result<String> {
        let session = &self.sandbox.0;
        let command = session.start(&Exec::shell(&format!("set -eu\n{script}")))?;
        let Outcome { status, exit_code, stdout, stderr, error, network, .. } = loop {
            control.check_uncancelled()?;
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
            (Status::TimedOut, _) => "raise `timeout` under [repos] in config.toml",
            (_, Some(127)) => {
                "install git on this machine, or set `image` under [repos] in config.toml"
            }
            _ if denial.is_some() => {
                "use the repository's final URL; for a private address, see allow_private"
            }
            _ if stderr.contains("Host key verification failed") => {
                "add the host's key to known_hosts in the state folder, as from `ssh-keyscan HOST`"
            }
            _ => {
                "check the repository's URL, ref and login, and that it fits the job's disk and memory"
            }
        };
        let cause =
            error.map(|error| error.message).or(denial).unwrap_or_else(|| last_words(&stderr));
        Err(Error::new(code, cause, hint))
    }
}
