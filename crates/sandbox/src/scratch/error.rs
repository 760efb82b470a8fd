//! The ways in which scratch can fail, and what users are told of each.

use std::io;
use std::path::{Path, PathBuf};

use pinfold_model::units::format_size;
use pinfold_model::{Error, code};
use pinfold_state::LockError;

use crate::error::without_cure;

#[derive(Debug, thiserror::Error)]
pub enum ScratchError {
    /// `action` completes "cannot … PATH".
    #[error("cannot {action} {}: {source}", path.display())]
    Io { action: &'static str, path: PathBuf, source: io::Error },
    #[error("cannot attach a loop device: {0}")]
    LoopDevice(#[source] io::Error),
    #[error("cannot mount the scratch disk: {0}")]
    Mount(#[source] io::Error),
    #[error("cannot copy the files to the new sandbox: {0}")]
    Seed(#[source] io::Error),
    #[error("cannot convert the files of a session from an earlier release: {0}")]
    ConvertMarks(#[source] io::Error),
    #[error("cannot write the session's files to the host's disk: {0}")]
    Sync(#[source] io::Error),
    #[error(transparent)]
    Lock(#[from] LockError),
    #[error("the files in {} are in use by a running sandbox", .0.display())]
    InUse(PathBuf),
    #[error("{} is damaged: {source}", path.display())]
    DamagedManifest { path: PathBuf, source: serde_json::Error },
    #[error("the files in {} were kept for a sandbox with another {what}", path.display())]
    LayoutChanged { path: PathBuf, what: &'static str },
    #[error(
        "the sandbox passed its disk limit of {}, and was ended with {} on scratch",
        format_size(*limit_bytes),
        format_size(*used_bytes)
    )]
    OverLimit { used_bytes: u64, limit_bytes: u64 },
    #[error(
        "the command ended with SIGXFSZ: no file may be larger than the disk limit of {}",
        format_size(*limit_bytes)
    )]
    FileTooLarge { limit_bytes: u64 },
    #[error(
        "the sandbox was killed for writing while the host's disk had less than {} free",
        format_size(*floor_bytes)
    )]
    HostDiskNearlyFull { floor_bytes: u64 },
}

impl ScratchError {
    /// For `map_err`.
    pub(super) fn io<E: Into<io::Error>>(action: &'static str, path: &Path) -> impl Fn(E) -> Self {
        move |source| Self::Io { action, path: path.to_owned(), source: source.into() }
    }
}

impl From<ScratchError> for Error {
    fn from(error: ScratchError) -> Self {
        let (code, hint) = match error {
            ScratchError::Io { action, path, source } => return Error::io(action, path, source),
            ScratchError::Lock(error) => return error.into(),
            ScratchError::LoopDevice(_) | ScratchError::Mount(_) => {
                return without_cure(code::SANDBOX_FAILED, error);
            }
            ScratchError::Seed(_) => {
                (code::SCRATCH_FAILED, "remove some, and check the room on the host's disk")
            }
            ScratchError::ConvertMarks(_) => {
                (code::SCRATCH_FAILED, "make room on the host's disk, and start the session again")
            }
            ScratchError::Sync(_) => (
                code::SCRATCH_FAILED,
                "make room on the host's disk, and check the session's latest files",
            ),
            ScratchError::InUse(_) => (code::SCRATCH_FAILED, "stop that session first"),
            ScratchError::DamagedManifest { .. } => {
                (code::STATE_UNREADABLE, "restore it from a backup, or remove the session")
            }
            ScratchError::LayoutChanged { .. } => {
                (code::SCRATCH_FAILED, "start the session as the user who made it, or remove it")
            }
            ScratchError::OverLimit { .. } => (
                code::DISK_FULL,
                "raise --disk; a kept session can also be started again, to delete files",
            ),
            ScratchError::FileTooLarge { .. } => (
                code::DISK_FULL,
                "raise --disk, or run Pinfold as root; sparse files and files in memory count too",
            ),
            ScratchError::HostDiskNearlyFull { .. } => {
                (code::SCRATCH_FAILED, "free space in the state folder's filesystem")
            }
        };
        Error::from_source(code, error, hint)
    }
}
