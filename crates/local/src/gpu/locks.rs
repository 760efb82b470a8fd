//! Who has each device, and whether it is clean, in the state folder's `gpus/`.
//!
//! | File | Meaning |
//! |---|---|
//! | `ID.lock` | Locked by the device's holder. A slice's holder also shares its parent's. Never removed. |
//! | `ID.json` | A [`Mark`]: written before a sandbox sees the device, and removed once it is cleared |
//!
//! So a crash frees the device but leaves its mark. Locks are tried only while the folder itself is
//! locked, so that a look never makes a device seem busy, and a job takes all of its devices or none.

use std::fs::{self, File, TryLockError};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result};
use serde::{Deserialize, Serialize};

use super::{Gpu, Gpus};

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum GpuState {
    Free,
    Busy,
    /// Its last holder died. It is cleared before a job gets it.
    Uncleared,
    HeldBack,
    Unusable,
}

/// One that cannot be read still means that the device is not clean.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub(super) struct Mark {
    pub(super) sandbox: Option<String>,
    pub(super) parent: Option<String>,
    /// Why it could not be cleared, which holds it back.
    pub(super) failure: Option<String>,
}

/// The sole use of one device.
pub(super) struct Lock {
    pub(super) file: File,
    parent: Option<File>,
}

impl Drop for Lock {
    /// Closing is not enough: a process that another thread is starting has copies.
    fn drop(&mut self) {
        self.parent.iter().chain([&self.file]).for_each(|file| drop(file.unlock()));
    }
}

/// The right to try locks.
pub(super) struct Turn {
    folder: PathBuf,
    _lock: Lock,
}

impl Turn {
    /// `None` if the device is busy.
    pub(super) fn try_lock(&self, gpu: &Gpu) -> Result<Option<Lock>> {
        let take = |id: &str, lock: fn(&File) -> Result<(), TryLockError>| {
            let path = self.folder.join(format!("{id}.lock"));
            let file = File::options().read(true).append(true).create(true).open(&path);
            let file = file.map_err(|error| Error::io("open", &path, error))?;
            match lock(&file) {
                Ok(()) => Ok(Some(file)),
                Err(TryLockError::WouldBlock) => Ok(None),
                Err(TryLockError::Error(error)) => Err(Error::io("lock", &path, error)),
            }
        };
        let Some(file) = take(&gpu.id, File::try_lock)? else { return Ok(None) };
        let mut lock = Lock { file, parent: None };
        let Some(parent) = &gpu.parent else { return Ok(Some(lock)) };
        lock.parent = take(parent, File::try_lock_shared)?;
        Ok(lock.parent.is_some().then_some(lock))
    }
}

impl Gpus {
    pub(super) fn turn(&self) -> Result<Turn> {
        let folder = self.state.folder("gpus")?;
        let file = File::open(&folder).and_then(|file| file.lock().map(|()| file));
        let file = file.map_err(|error| Error::io("lock", &folder, error))?;
        Ok(Turn { folder, _lock: Lock { file, parent: None } })
    }

    fn mark_path(&self, id: &str) -> PathBuf {
        self.state.home().join(format!("gpus/{id}.json"))
    }

    pub(super) fn mark(&self, id: &str) -> Option<Mark> {
        match fs::read(self.mark_path(id)) {
            Err(error) if error.kind() == ErrorKind::NotFound => None,
            read => Some(serde_json::from_slice(&read.unwrap_or_default()).unwrap_or_default()),
        }
    }

    /// The device's own mark and those of slices that it has had, by id.
    pub(super) fn marks(&self, gpu: &Gpu) -> Vec<(String, Mark)> {
        let entries = fs::read_dir(self.state.home().join("gpus")).into_iter().flatten().flatten();
        let of_slices = entries.filter_map(|entry| {
            let id = entry.file_name().to_str()?.strip_suffix(".json")?.to_owned();
            let mark = self.mark(&id).filter(|mark| mark.parent.as_ref() == Some(&gpu.id))?;
            Some((id, mark))
        });
        self.mark(&gpu.id).map(|mark| (gpu.id.clone(), mark)).into_iter().chain(of_slices).collect()
    }

    pub(super) fn write_mark(
        &self,
        gpu: &Gpu,
        sandbox: Option<&str>,
        failure: Option<&str>,
    ) -> Result<()> {
        let (sandbox, failure) = (sandbox.map(Into::into), failure.map(Into::into));
        let mark = Mark { sandbox, parent: gpu.parent.clone(), failure };
        let write = |path: &Path| fs::write(path, serde_json::to_vec(&mark)?);
        let path = self.mark_path(&gpu.id);
        write(&path).map_err(|error| Error::io("write", &path, error))
    }

    pub(super) fn remove_marks(&self, gpu: &Gpu) -> Result<()> {
        let mut paths = self.marks(gpu).into_iter().map(|(id, _)| self.mark_path(&id));
        paths.try_for_each(|path| fs::remove_file(&path).map_err(|e| Error::io("remove", &path, e)))
    }
}
