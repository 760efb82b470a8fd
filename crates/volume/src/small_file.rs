//! Small JSON files that are rewritten in place, which works on a full disk.
//!
//! They are not synced, so a reader must be able to do without one.

use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::FileExt;
use std::path::Path;

use pinfold_model::{Error, Result};
use pinfold_state::{FileLock, LockMode};
use serde::Serialize;
use serde::de::DeserializeOwned;

const WAITS_FOR: &str = "another process that is using the volume";

pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let lock =
        FileLock::acquire(path, LockMode::Shared, WAITS_FOR, FileLock::SHORT_TIMEOUT).ok()?;
    serde_json::from_reader(BufReader::new(lock.file())).ok()
}

pub(crate) fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    let failed = |error| Error::io("write", path, error);
    let file =
        File::options().write(true).create(true).truncate(false).open(path).map_err(failed)?;
    let lock = FileLock::acquire_open(
        file,
        path,
        LockMode::Exclusive,
        WAITS_FOR,
        FileLock::SHORT_TIMEOUT,
    )?;
    let write = |file: &File| {
        // Spaces cover the rest of the old text, so that one write makes the whole change.
        let mut text = serde_json::to_vec(value)?;
        text.resize(text.len().max(file.metadata()?.len() as usize), b' ');
        file.write_all_at(&text, 0)
    };
    write(lock.file()).map_err(failed)
}
