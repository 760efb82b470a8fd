//! Room on disk for a session's outcome, taken at its start so that it can end on a full disk.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, code};
use serde::Serialize;

/// More than a session's outcome takes, unless it lists hundreds of hosts.
pub const OUTCOME_ROOM_BYTES: usize = 64 << 10;

/// The room is a file named `NAME.reserved`. It becomes `NAME` once it is filled, or an empty
/// `NAME.unsaved` if even that fails.
pub struct ReservedFile {
    path: PathBuf,
    file: File,
}

impl ReservedFile {
    pub fn create(path: PathBuf, bytes: usize) -> Result<Self> {
        // The bytes are written because not every filesystem has `fallocate`.
        let file = File::create(path.with_extension("reserved"))
            .and_then(|file| file.write_all_at(&vec![b' '; bytes], 0).map(|()| file))
            .map_err(|error| Error::io("make room for", &path, error))?;
        Ok(Self { path, file })
    }

    /// Gives the file its name, with `value` as JSON.
    pub fn publish(self, value: &impl Serialize) -> Result<()> {
        self.fill(value, |_| Ok(()))
    }

    /// As [`ReservedFile::publish`], for a file that must be whole after the machine has crashed.
    pub fn publish_synced(self, value: &impl Serialize) -> Result<()> {
        self.fill(value, File::sync_all)
    }

    /// Whether the file at `path` was to be published, and the disk would not take it.
    pub fn was_refused(path: &Path) -> bool {
        path.with_extension("unsaved").exists()
    }

    fn fill(self, value: &impl Serialize, sync: fn(&File) -> io::Result<()>) -> Result<()> {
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
            let _ = file.set_len(0);
            let _ = fs::rename(&reserved, path.with_extension("unsaved"));
            Error::io("write", &path, error)
        })
    }
}

/// For a session or a command that ended in order, but whose outcome is not in the state folder `home`.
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
        let error = reserved.fill(&1, |_| Err(io::ErrorKind::StorageFull.into())).unwrap_err();
        assert_eq!(error.code, code::IO);
        assert!(ReservedFile::was_refused(&path) && !path.exists());
    }
}
