//! The state of a container or of a command in it, as its `status` file reports that.

use pinfold_model::{CommandResult, Error, Outcome, Result, Status, code};
use serde_json::{Value, json};

use crate::record::Stage;

pub(crate) enum ContainerState {
    InProgress(Stage),
    Ended(Box<EndedRun>),
    /// It has failed without leaving an outcome.
    Failed(Error),
    /// An interactive session has ended, and has since been removed with its outcome.
    Removed,
}

pub(crate) struct EndedRun {
    pub(crate) outcome: Outcome,
    /// The results of an interactive request's own `commands`, which the session's outcome does not have.
    pub(crate) set_up_results: Vec<CommandResult>,
    /// Whether the operator's idle timeout applied to it, as well as the request's own time limit.
    pub(crate) had_idle_timeout: bool,
}

impl ContainerState {
    pub(crate) fn ended(outcome: Outcome, set_up_results: Vec<CommandResult>) -> Self {
        Self::Ended(Box::new(EndedRun { outcome, set_up_results, had_idle_timeout: false }))
    }

    pub(crate) fn is_final(&self) -> bool {
        !matches!(self, Self::InProgress(_))
    }

    /// The value of `status`.
    pub(crate) fn name(&self) -> &'static str {
        match self {
            Self::InProgress(Stage::AwaitingApproval | Stage::Provisioning) => "provisioning",
            Self::InProgress(Stage::Cloning) => "cloning",
            Self::InProgress(Stage::Running) => "running",
            Self::Ended(ended) => match ended.outcome.status {
                Status::Completed => "complete",
                // Only a session has no exit code. A job or a command that runs out of time has failed.
                Status::TimedOut if ended.outcome.exit_code.is_none() => "expired",
                _ => "failed",
            },
            Self::Failed(_) => "failed",
            Self::Removed => "expired",
        }
    }

    /// The contents of the `status` file.
    pub(crate) fn to_json(&self) -> Value {
        let mut status = json!({"status": self.name(), "error": null});
        if let Some(error) = self.error() {
            status["error"] = error.message.into();
            status["code"] = error.code.into();
            status["hint"] = error.hint.into();
        }
        if matches!(self, Self::InProgress(Stage::AwaitingApproval)) {
            status["awaiting_approval"] = true.into();
        }
        status
    }

    /// Why it did not complete, if it has ended in any other way.
    pub(crate) fn error(&self) -> Option<Error> {
        match self {
            Self::Ended(ended) => ended.error().or_else(|| match ended.outcome.status {
                Status::Completed => None,
                Status::Cancelled => {
                    Some(Error::new(code::CANCELLED, "it was stopped", "submit it again"))
                }
                _ => Some(Error::new(code::COMMAND_FAILED, "command failed", "see `result`")),
            }),
            Self::Failed(error) => Some(error.clone()),
            Self::InProgress(_) | Self::Removed => None,
        }
    }

    /// Fails, with the reason, unless there is an outcome.
    pub(crate) fn into_ended(self) -> Result<EndedRun> {
        match self {
            Self::Ended(ended) => Ok(*ended),
            Self::InProgress(_) => {
                let hint = "read `output` to its end, or poll `status`";
                Err(Error::new(code::NOT_READY, "it has not ended", hint))
            }
            Self::Failed(error) => Err(error),
            Self::Removed => Err(Error::new(
                code::SESSION_ENDED,
                "the session has been removed",
                "start another",
            )),
        }
    }
}

impl EndedRun {
    /// The outcome's error. For a timeout the engine's hint names a flag, so it is replaced with the request's field.
    pub(crate) fn error(&self) -> Option<Error> {
        let error = self.outcome.error.clone()?;
        if self.outcome.status != Status::TimedOut || error.code != code::TIMED_OUT {
            return Some(error);
        }
        Some(error.with_hint(if self.had_idle_timeout {
            "raise limits.max_time_secs; if it was idle, the operator can raise `idle_timeout` under [sessions]"
        } else {
            "raise limits.max_time_secs"
        }))
    }
}
