//! Why a build failed, and what the user can do about it.

use pinfold_model::{Error, Outcome, Status, code};

/// How much of a failed step's error output its message repeats.
const QUOTED_LINES: usize = 6;
const MAX_DESCRIPTION_BYTES: usize = 600;

#[derive(Debug, thiserror::Error)]
pub(crate) enum BuildError {
    #[error("there is no source for {0} packages")]
    NoSource(&'static str),
    #[error("a bootstrap takes this machine's apt")]
    NoHostApt,
    #[error("cannot {action}: {description}")]
    StepFailed { action: String, description: String, cause: StepFailure, source: Option<Error> },
    #[error("the image was evicted as soon as it was built")]
    Evicted,
}

#[derive(Debug)]
pub(crate) enum StepFailure {
    LimitReached,
    HostDenied(String),
    Other,
}

impl BuildError {
    /// `action` completes "cannot".
    pub(crate) fn step_failed(action: &str, outcome: Outcome) -> Self {
        let cause = match (outcome.status, outcome.network.denied.first()) {
            (Status::TimedOut | Status::FailedOom, _) => StepFailure::LimitReached,
            (_, Some(denied)) => StepFailure::HostDenied(denied.host.to_string()),
            (_, None) => StepFailure::Other,
        };
        let mut description = match &outcome.error {
            Some(error) => error.message.clone(),
            None => describe_exit(&outcome),
        };
        description.truncate(description.floor_char_boundary(MAX_DESCRIPTION_BYTES));
        Self::StepFailed { action: action.to_owned(), description, cause, source: outcome.error }
    }
}

fn describe_exit(outcome: &Outcome) -> String {
    // npm ends by naming a file in `_logs`, which is gone with the sandbox.
    let is_useful = |line: &&str| !line.trim().is_empty() && !line.contains("_logs");
    let lines: Vec<_> = outcome.stderr.lines().filter(is_useful).collect();
    let mut description = format!("it exited with {}", outcome.exit_status());
    for line in &lines[lines.len().saturating_sub(QUOTED_LINES)..] {
        description += &format!("; {line}");
    }
    description
}

impl From<BuildError> for Error {
    fn from(error: BuildError) -> Self {
        let hint = match &error {
            BuildError::NoSource(manager) => {
                format!(
                    "set `{manager}` under [packages] in config.toml, as docs/building.md shows"
                )
            }
            BuildError::NoHostApt => {
                "build on Debian or Ubuntu, or give the recipe a `base`".into()
            }
            BuildError::StepFailed { cause: StepFailure::LimitReached, .. } => {
                "raise `timeout` under [packages] in config.toml, or the policy's time or memory"
                    .into()
            }
            BuildError::StepFailed { cause: StepFailure::HostDenied(host), .. } => format!(
                "{host} was denied; if a source needs it, add it to `hosts` under [packages] in config.toml"
            ),
            BuildError::StepFailed { cause: StepFailure::Other, .. } => {
                "see the build's output; check the names, and that the base suits the sources"
                    .into()
            }
            BuildError::Evicted => {
                "try again, or raise `cache_size` under [images] in config.toml".into()
            }
        };
        let code = match error {
            BuildError::NoHostApt => code::UNSUPPORTED,
            _ => code::BUILD_FAILED,
        };
        Error::from_source(code, error, hint)
    }
}
