//! Why a build step's sandbox cannot be made.

use std::path::PathBuf;

use pinfold_model::{Error, code};
use pinfold_sandbox::ID_COUNT;

#[derive(Debug, thiserror::Error)]
pub(super) enum StepError {
    #[error("a build step must have the dev profile, and no bind, volume or GPU")]
    UnfitJob,
    #[error("runsc cannot build an image, since it does not store all that a file has")]
    Runsc,
    #[error("nothing can be mounted at {0:.200}")]
    ReservedTarget(String),
    #[error("cannot mount a {source_kind} on {target:.200}, which is not one")]
    WrongTarget { target: String, source_kind: &'static str },
    #[error("{0:?} is below something that is not a folder")]
    BelowFile(PathBuf),
    #[error("{0:?} is too deep, or leads through too many links")]
    TooDeep(PathBuf),
    #[error("the mount's source {0:?} does not exist")]
    NoSource(PathBuf),
    #[error("the mount's source {0:?} is neither a file nor a folder")]
    WrongSource(PathBuf),
    #[error("this machine's own programs cannot be a mount's source")]
    HostSource,
    #[error("a mount cannot belong to {0}:{1}, since a sandbox has only the ids below {ID_COUNT}")]
    LargeOwner(u32, u32),
}

impl From<StepError> for Error {
    fn from(error: StepError) -> Self {
        let (code, hint) = match error {
            StepError::UnfitJob => (code::INVALID_JOB, "use RUN --mount to give a step files"),
            StepError::Runsc => (code::UNSUPPORTED, "use another runtime for builds"),
            StepError::ReservedTarget(_) => (
                code::BUILD_FAILED,
                "choose a target other than /, and outside /proc, /sys and /dev; a relative one starts at WORKDIR",
            ),
            StepError::WrongTarget { .. } => (code::BUILD_FAILED, "choose another target"),
            StepError::BelowFile(_) | StepError::TooDeep(_) => {
                (code::BUILD_FAILED, "give the mount, or WORKDIR, a plain path")
            }
            StepError::NoSource(_) => {
                (code::FILE_NOT_FOUND, "check its spelling, and that .dockerignore leaves it in")
            }
            StepError::WrongSource(_) => (code::BUILD_FAILED, "mount the folder that holds it"),
            StepError::HostSource => (code::UNSUPPORTED, "mount from an image or from the context"),
            StepError::LargeOwner(..) => (code::BUILD_FAILED, "give it a smaller uid and gid"),
        };
        Error::from_source(code, error, hint)
    }
}

/// Replaces a hint that names the flags of `pinfold run`.
pub(super) fn advise_for_build(error: &mut Error) {
    error.hint = match error.code.as_str() {
        code::UNKNOWN_USER => {
            format!("add it in an earlier step, or give USER numbers below {ID_COUNT}")
        }
        code::COMMAND_NOT_FOUND => {
            "check its spelling, its #! line and PATH; the shell form of RUN needs a shell in the image".into()
        }
        code::COMMAND_NOT_EXECUTABLE => {
            "it must be a program for this machine, or start with #!, and USER must be allowed to execute it".into()
        }
        _ => return,
    };
}
