//! The ways in which talking to a fleet can fail, and the code and hint that a user gets for each.

use std::io;

use pinfold_model::{Error, code};

#[derive(Debug, thiserror::Error)]
pub(crate) enum FleetError {
    #[error("the NATS credentials file is malformed")]
    MalformedCredentials(#[source] io::Error),
    #[error("cannot connect to NATS: {0}")]
    Connect(#[source] async_nats::ConnectError),
    #[error("cannot {action}: {source}")]
    Nats { action: &'static str, source: async_nats::Error },
    #[error("cannot {action}: NATS did not answer")]
    NatsTimedOut { action: &'static str },
    #[error("there is no fleet called {0} on those servers")]
    NoSuchFleet(String),
    #[error("the log cannot be read")]
    LogUnreadable,
    #[error("nothing has come from the log")]
    LogSilent,
    #[error("entry {0} of the fleet's log is missing, or has changed")]
    LogChanged(u64),
    #[error("a transaction did not come back in the log")]
    TransactionUnconfirmed,
    #[error("the task's output is no longer in the stream")]
    OutputExpired,
    #[error("`pinfold fleet dev` has stopped")]
    DevFleetStopped,
    #[error("the runner has stopped")]
    RunnerStopped,
}

pub(crate) const CHECK_SERVERS_HINT: &str =
    "check that most of the NATS servers are up, with JetStream and free disk space";

impl From<FleetError> for Error {
    fn from(error: FleetError) -> Self {
        let (code, hint) = match error {
            FleetError::MalformedCredentials(_) => {
                (code::INVALID_CONFIG, "use it as `nsc` wrote it")
            }
            FleetError::Connect(_) => (
                code::RUNTIME_UNAVAILABLE,
                "check the servers, and the URLs, login and certificates that `pinfold fleet join` was given",
            ),
            FleetError::NoSuchFleet(_) => {
                (code::DELEGATION_TARGET_MISSING, "make one with `pinfold fleet init`")
            }
            FleetError::LogChanged(_) => (
                code::AUDIT_FAILED,
                "restore the stream from a backup, and start each member again",
            ),
            _ => (code::RUNTIME_UNAVAILABLE, CHECK_SERVERS_HINT),
        };
        Error::from_source(code, error, hint)
    }
}
