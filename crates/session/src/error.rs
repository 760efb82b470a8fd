//! This crate's failures, and the refusals that several of its modules give.

use std::io;
use std::path::PathBuf;

use pinfold_engine::configured_supervisor_program;
use pinfold_model::{Error, code};

#[derive(Debug, thiserror::Error)]
pub enum SessionError {
    #[error("cannot start a session's supervisor with {}: {source}", program.display())]
    SupervisorStart { program: PathBuf, source: io::Error },
    #[error("the session's supervisor does not answer: {0}")]
    Unreachable(#[source] io::Error),
    #[error("the connection to the session broke: {0}")]
    Disconnected(#[source] io::Error),
    #[error("the request is not one that this Pinfold knows: {0}")]
    UnknownRequest(#[source] io::Error),
    #[error("cannot connect the job's streams: {0}")]
    Streams(#[source] io::Error),
    #[error("cannot wait for the session: {0}")]
    Waiting(#[source] io::Error),
    #[error("a call to the session was cut short: {0}")]
    Task(#[from] tokio::task::JoinError),
}

impl From<SessionError> for Error {
    fn from(error: SessionError) -> Self {
        let (code, hint) = match &error {
            SessionError::SupervisorStart { .. } if configured_supervisor_program().is_none() => (
                code::SANDBOX_FAILED,
                "call `pinfold::init()` first in `main`, or put this release's `pinfold` on PATH",
            ),
            SessionError::SupervisorStart { .. } => {
                (code::SANDBOX_FAILED, "raise `ulimit -u` and `ulimit -n`, and see the system log")
            }
            SessionError::Unreachable(_) => (code::SESSION_LOST, "try again, or stop the session"),
            SessionError::Disconnected(_) => (code::SESSION_LOST, "try again"),
            SessionError::UnknownRequest(_) => {
                (code::UNSUPPORTED, "use the same release of Pinfold at both ends")
            }
            SessionError::Streams(_) | SessionError::Waiting(_) => {
                (code::SANDBOX_FAILED, "raise `ulimit -n`")
            }
            SessionError::Task(_) => (code::INTERNAL, "try again"),
        };
        Error::from_source(code, error, hint)
    }
}

pub(crate) fn input_closed() -> Error {
    let hint =
        "start the command with its input open (-i, or \"stdin\": true), and write before it ends";
    Error::new(code::INPUT_CLOSED, "the command's input is closed", hint)
}

pub(crate) fn session_removed(id: &str) -> Error {
    let message = format!("the session {id} has been removed");
    Error::new(code::SESSION_NOT_FOUND, message, "start another")
}

pub(crate) fn session_paused() -> Error {
    Error::new(code::SESSION_PAUSED, "the session is paused", "resume it first")
}

/// `command` is any text that a user gave.
pub(crate) fn no_such_command(command: &str) -> Error {
    let shown = &command[..command.floor_char_boundary(64)];
    let hint = "list the session's commands; the oldest are dropped to make room";
    Error::new(code::NO_SUCH_COMMAND, format!("the session has no command {shown:?}"), hint)
}

/// `what` completes "cannot".
pub(crate) fn provider_cannot(what: &str) -> Error {
    let message = format!("the session's provider cannot {what}");
    Error::new(code::UNSUPPORTED, message, "use another provider")
}
