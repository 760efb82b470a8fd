//! Locked folders under `tmp/` for work in progress. If its owner dies, the next sweep removes a folder.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, new_id};

use super::lock::{self, LockAttempt};
use crate::error::IoContext;

/// A folder that is locked while this value lives, and deleted when it is dropped.
pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    _lock: FileLock,
}

impl Workspace {
    pub(super) fn create(tmp: &Path) -> Result<Self> {
        loop {
            // A sweep can remove the new folder before it is locked, so this may need another try.
            if let Some(workspace) = Self::try_create(tmp.join(new_id()))? {
                return Ok(workspace);
            }
        }
    }

    /// Creates and locks the folder at `path`. Returns `None` while another process has it.
    pub(super) fn try_create(path: PathBuf) -> Result<Option<Self>> {
        match fs::create_dir(&path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(Error::io("create", path, error))
            }
            _ => Self::adopt(path),
        }
    }

    /// Takes over a folder that has no living owner. Dropping the result deletes the folder.
    pub(super) fn adopt(path: PathBuf) -> Result<Option<Self>> {
        match lock::try_exclusive(&path)? {
            LockAttempt::Acquired(lock) => Ok(Some(Self { path, _lock: lock })),
            LockAttempt::Busy | LockAttempt::Missing => Ok(None),
        }
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // A plain file in `tmp` is removed too, or it would make every command sweep.
        let removed = fs::remove_dir_all(&self.path).or_else(|_| fs::remove_file(&self.path));
        if let Err(error) = removed {
            tracing::debug!(%error, path = %self.path.display(), "left a workspace for the next sweep");
        }
    }
}

/// Creates a file in `dir` that is deleted when it is closed.
pub(crate) fn unnamed_file(dir: &Path) -> Result<File> {
    let path = dir.join(new_id());
    let file = File::create_new(&path).io_context("create", &path)?;
    fs::remove_file(&path).io_context("remove", &path)?;
    Ok(file)
}
