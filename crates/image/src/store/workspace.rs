//! Locked folders under `tmp/` for work in progress. If its owner dies, the next sweep removes a folder.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, new_id};

use super::lock::{self, LockAttempt};
use super::{ImageStore, TMP};
use crate::AsRoot;
use crate::error::IoContext;

/// A folder that is locked while this value lives, and deleted when it is dropped.
pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    as_root: Option<AsRoot>,
    lock: FileLock,
}

impl ImageStore {
    pub(crate) fn workspace(&self) -> Result<Workspace> {
        loop {
            // A sweep can remove the new folder before it is locked, so this may need another try.
            if let Some(workspace) = self.try_workspace(self.dir.join(TMP).join(new_id()))? {
                return Ok(workspace);
            }
        }
    }

    /// Creates and locks the folder at `path`. Returns `None` while another process has it.
    pub(super) fn try_workspace(&self, path: PathBuf) -> Result<Option<Workspace>> {
        match fs::create_dir(&path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(Error::io("create", path, error))
            }
            _ => self.adopt_workspace(path),
        }
    }

    /// Takes over a folder that has no living owner. Dropping the result deletes the folder.
    pub(super) fn adopt_workspace(&self, path: PathBuf) -> Result<Option<Workspace>> {
        match lock::try_exclusive(&path)? {
            LockAttempt::Acquired(lock) => {
                Ok(Some(Workspace { path, as_root: self.settings.as_root, lock }))
            }
            LockAttempt::Busy | LockAttempt::Missing => Ok(None),
        }
    }
}

impl Workspace {
    /// Waits for the disk, and fails if any write to the store's filesystem has failed since the workspace was made.
    pub(super) fn sync_filesystem(&self) -> Result<()> {
        rustix::fs::syncfs(self.lock.file()).io_context("sync", &self.path)
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        let mut removed = fs::remove_dir_all(&self.path);
        // A companion's folders, and a fork's, may belong to subordinate ids.
        if let (Err(error), Some(as_root)) = (&removed, self.as_root)
            && error.kind() == ErrorKind::PermissionDenied
            && let Err(error) = as_root(&mut || removed = fs::remove_dir_all(&self.path))
        {
            tracing::debug!(%error, "cannot remove the files of subordinate ids");
        }
        // A plain file in `tmp` is removed too, or it would make every command sweep.
        let removed = removed.or_else(|_| fs::remove_file(&self.path));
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
