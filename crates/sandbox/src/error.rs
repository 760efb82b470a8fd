//! The ways in which a launch can fail, and what users are told of each.

use std::io;

use pinfold_model::{Error, code};
use rustix::io::Errno;

use crate::{ToolError, user_namespace_obstacle};

/// Marks a failure for which Pinfold knows no cure, so that its hint only points to `pinfold doctor`.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct NoKnownCure(#[source] Box<dyn std::error::Error + Send + Sync>);

pub(crate) fn without_cure(
    code: &str,
    source: impl std::error::Error + Send + Sync + 'static,
) -> Error {
    let hint = "run `pinfold doctor` to see what this machine lacks";
    Error::from_source(code, NoKnownCure(Box::new(source)), hint)
}

/// In each variant, `action` completes "cannot …".
#[derive(Debug, thiserror::Error)]
pub(crate) enum LaunchError {
    #[error("cannot {action}: {source}")]
    System { action: String, source: io::Error },
    #[error("cannot {action}: {source}")]
    IdMappedMount { action: String, source: io::Error },
    #[error("cannot {action}: {source}")]
    MountPoint { action: String, source: io::Error },
    #[error("cannot mount a volume or a bind through FUSE: {0}")]
    FuseMount(#[source] io::Error),
    #[error("there are no descriptors left for the gate")]
    NoDescriptorForGate,
    #[error("a device's hook failed: {0}")]
    HookSetup(#[source] io::Error),
    #[error("a device's hook failed: {0}")]
    Hook(#[from] ToolError),
    #[error("cannot map the subordinate ids that the dev profile needs: {0}")]
    SubordinateIds(#[source] ToolError),
    #[error("the sandbox's init does not answer")]
    InitUnresponsive,
    #[error("the sandbox's init was killed")]
    InitKilled(#[source] io::Error),
    #[error("the runtime failed: {output}")]
    Runtime { output: String },
}

impl LaunchError {
    /// For `map_err`.
    pub(crate) fn system(action: &str) -> impl Fn(io::Error) -> Self {
        move |source| Self::System { action: action.to_owned(), source }
    }

    /// Whether this is what the kernel answers when user namespaces are forbidden, or their number is 0.
    fn may_be_forbidden_namespace(&self) -> bool {
        let Self::System { source, .. } = self else { return false };
        matches!(Errno::from_io_error(source), Some(Errno::PERM | Errno::ACCESS | Errno::NOSPC))
    }
}

impl From<LaunchError> for Error {
    fn from(error: LaunchError) -> Self {
        if error.may_be_forbidden_namespace()
            && let Some(obstacle) = user_namespace_obstacle()
        {
            let message = format!("{error}; {}", obstacle.cause);
            return Error::new(code::SANDBOX_FAILED, message, obstacle.cure).with_source(error);
        }
        let (code, hint) = match error {
            LaunchError::System { .. }
            | LaunchError::InitUnresponsive
            | LaunchError::InitKilled(_) => {
                return without_cure(code::SANDBOX_FAILED, error);
            }
            LaunchError::IdMappedMount { .. } => (
                code::SANDBOX_FAILED,
                "its filesystem has no id-mapped mounts: bind it read-only, or use ext4, XFS or Btrfs",
            ),
            LaunchError::MountPoint { .. } => (
                code::SANDBOX_FAILED,
                "inside another bind, the path must hold no link, and must already exist if that bind is read-only",
            ),
            LaunchError::FuseMount(_) => (
                code::MOUNT_FAILED,
                "$HOME must not be a folder above /mnt/volumes; see also `pinfold doctor`",
            ),
            LaunchError::NoDescriptorForGate => (code::GATE_FAILED, "raise `ulimit -n`"),
            LaunchError::HookSetup(_) | LaunchError::Hook(_) => (
                code::GPU_FAILED,
                "write the CDI specification again, with `nvidia-ctk cdi generate`",
            ),
            LaunchError::SubordinateIds(_) => (
                code::UNSUPPORTED,
                "newuidmap must be setuid, and Pinfold must run with your own primary group and without NoNewPrivileges",
            ),
            LaunchError::Runtime { .. } => {
                (code::RUNTIME_UNAVAILABLE, "upgrade the runtime, or leave out --runtime")
            }
        };
        Error::from_source(code, error, hint)
    }
}
