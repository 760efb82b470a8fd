//! A locked folder under `tmp/`. Its owner removes it, or else the next sweep does.

use std::fs::{self, File};
use std::hash::{BuildHasher, RandomState};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};

use super::lock::Lock;
use crate::fault::At;

pub(crate) struct Workspace {
    pub(crate) path: PathBuf,
    _lock: Lock,
}

impl Workspace {
    pub(super) fn create(tmp: &Path) -> Result<Self> {
        loop {
            // A sweep can take the folder before it is locked.
            if let Some(workspace) = Self::try_create(tmp.join(random_name()))? {
                return Ok(workspace);
            }
        }
    }

    /// `None` while someone else has the folder of this name.
    pub(super) fn try_create(path: PathBuf) -> Result<Option<Self>> {
        match fs::create_dir(&path) {
            Err(error) if error.kind() != ErrorKind::AlreadyExists => {
                Err(Error::io("create", path, error))
            }
            _ => Self::adopt(path),
        }
    }

    /// Takes over a folder that has no living owner.
    pub(super) fn adopt(path: PathBuf) -> Result<Option<Self>> {
        Ok(Lock::try_exclusive(&path)?.taken().map(|_lock| Self { path, _lock }))
    }
}

impl Drop for Workspace {
    fn drop(&mut self) {
        // A stray file would otherwise make every command sweep.
        fs::remove_dir_all(&self.path).or_else(|_| fs::remove_file(&self.path)).ok();
    }
}

pub(super) fn random_name() -> String {
    format!("{}-{:016x}", std::process::id(), RandomState::new().hash_one(()))
}

/// A file in `dir` that vanishes when it is closed.
pub(crate) fn unnamed_file(dir: &Path) -> Result<File> {
    let path = dir.join(random_name());
    let file = File::create_new(&path).at("create", &path)?;
    fs::remove_file(&path).at("remove", &path)?;
    Ok(file)
}
