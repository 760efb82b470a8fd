//! Preallocates the file for a session's outcome at its start, so that the outcome can be saved on a full disk.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use serde::Serialize;

/// The space that is preallocated for an outcome. It is enough unless the outcome lists hundreds of hosts.
pub const OUTCOME_ROOM_BYTES: usize = 64 << 10;

/// A preallocated file. Until it is published, it has the extension `reserved`. If publishing fails, it is
/// emptied and gets the extension `unsaved`.
pub struct ReservedFile {
    path: PathBuf,
    file: File,
}

impl ReservedFile {
    /// Preallocates `bytes` for the file that will be published at `path`.
    pub fn create(path: PathBuf, bytes: usize) -> Result<Self> {
        let failed = |error| Error::io("make room for", &path, error);
        let file = File::create(path.with_extension("reserved")).map_err(failed)?;
        // The bytes are written because not every filesystem has `fallocate`.
        file.write_all_at(&vec![b' '; bytes], 0).map_err(failed)?;
        Ok(Self { path, file })
    }

    /// Writes `value` as JSON, and renames the file to its final path.
    pub fn publish(self, value: &impl Serialize) -> Result<()> {
        self.write_and_rename(value, |_| Ok(()))
    }

    /// As [`ReservedFile::publish`], for a file that must be whole after the machine has crashed.
    pub fn publish_synced(self, value: &impl Serialize) -> Result<()> {
        self.write_and_rename(value, File::sync_all)
    }

    /// Whether publishing the file at `path` was attempted and failed.
    pub fn was_refused(path: &Path) -> bool {
        path.with_extension("unsaved").exists()
    }

    fn write_and_rename(
        self,
        value: &impl Serialize,
        sync: fn(&File) -> io::Result<()>,
    ) -> Result<()> {
        let Self { path, file } = self;
        let reserved = path.with_extension("reserved");
        let write = || {
            let bytes = serde_json::to_vec(value)?;
            file.write_all_at(&bytes, 0)?;
            file.set_len(bytes.len() as u64)?;
            sync(&file)?;
            fs::rename(&reserved, &path)
        };
        write().map_err(|error| {
            // A rename needs no new space, so it can record the failure even on a full disk.
            let _ = file.set_len(0);
            if let Err(error) = fs::rename(&reserved, path.with_extension("unsaved")) {
                tracing::debug!(%error, "cannot mark a file as unsaved");
            }
            Error::io("write", &path, error)
        })
    }
}

/// The error for a session or a command that ended normally, but whose outcome could not be saved in the state folder `home`.
pub fn unsaved_outcome_error(home: &Path) -> Error {
    let message = format!(
        "it ended, but the disk of {} was too full or too faulty to keep its outcome",
        home.display()
    );
    Error::new(code::IO, message, "free space on that disk")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_that_cannot_be_published_leaves_a_mark() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("outcome.json");
        let reserved = ReservedFile::create(path.clone(), 100).unwrap();
        assert!(!ReservedFile::was_refused(&path));
        let error =
            reserved.write_and_rename(&1, |_| Err(io::ErrorKind::StorageFull.into())).unwrap_err();
        assert_eq!(error.code, code::IO);
        assert!(ReservedFile::was_refused(&path) && !path.exists());
    }
}
