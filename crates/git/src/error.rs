//! Why a script in a Git sandbox failed, and what the user can do about it.

use pinfold_engine::stderr_tail;
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Outcome, Status, code};

/// The status with which a shell reports a program that it cannot find.
const NOT_FOUND_STATUS: i32 = 127;

/// What a Git sandbox is for, which decides the code of its errors.
#[derive(Clone, Copy)]
pub(crate) enum GitTask {
    Clone,
    Patch,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum GitError {
    /// The Git sandbox reached its time limit, and whatever was using it failed with `source`.
    #[error("it took longer than {}", format_millis(*limit_ms))]
    SandboxExpired { limit_ms: u64, source: Error },
    #[error("{description}")]
    ScriptFailed { cause: FailureCause, description: String, source: Option<Error> },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum FailureCause {
    TimedOut,
    GitMissing,
    HostDenied,
    UnknownHostKey,
    Unknown,
}

impl GitTask {
    /// The hint for when Git fails and nothing more is known.
    pub(crate) fn general_hint(self) -> &'static str {
        match self {
            Self::Clone => {
                "check the repository's URL, ref and login, and that it fits the job's disk and memory"
            }
            Self::Patch => "leave /workspace/.git in place, and have .gitignore list what is large",
        }
    }

    pub(crate) fn report(self, error: GitError) -> Error {
        let code = match self {
            Self::Clone => code::CLONE_FAILED,
            Self::Patch => code::PATCH_FAILED,
        };
        let hint = match error.failure_cause() {
            FailureCause::TimedOut => "raise `timeout` under [repos] in config.toml",
            FailureCause::GitMissing => {
                "install git on this machine, or set `image` under [repos] in config.toml"
            }
            FailureCause::HostDenied => {
                "use the repository's final URL; for a private address, see allow_private"
            }
            FailureCause::UnknownHostKey => {
                "add the host's key to known_hosts in the state folder, as from `ssh-keyscan HOST`"
            }
            FailureCause::Unknown => self.general_hint(),
        };
        Error::from_source(code, error, hint)
    }
}

impl GitError {
    pub(crate) fn from_outcome(outcome: Outcome) -> Self {
        let denied = outcome.network.denied.first();
        let cause = if outcome.status == Status::TimedOut {
            FailureCause::TimedOut
        } else if outcome.exit_code == Some(NOT_FOUND_STATUS) {
            FailureCause::GitMissing
        } else if denied.is_some() {
            FailureCause::HostDenied
        } else if outcome.stderr.contains("Host key verification failed") {
            // OpenSSH has one exit status for every failure, so only its output tells this one apart.
            FailureCause::UnknownHostKey
        } else {
            FailureCause::Unknown
        };
        let description = match (&outcome.error, denied) {
            (Some(error), _) => error.message.clone(),
            (None, Some(denied)) => format!("{} was denied: {}", denied.host, denied.reason),
            (None, None) => stderr_tail(&outcome.stderr),
        };
        Self::ScriptFailed { cause, description, source: outcome.error }
    }

    pub(crate) fn failure_cause(&self) -> FailureCause {
        match self {
            Self::SandboxExpired { .. } => FailureCause::TimedOut,
            Self::ScriptFailed { cause, .. } => *cause,
        }
    }
}
