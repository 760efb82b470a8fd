//! Small JSON files that are rewritten in place, which works on a full disk.
//!
//! They are not synced, so a reader must be able to do without one.

use std::fs::File;
use std::io::BufReader;
use std::os::unix::fs::FileExt;
use std::path::Path;

use pinfold_model::{Error, Result};
use serde::Serialize;
use serde::de::DeserializeOwned;

pub(crate) fn read<T: DeserializeOwned>(path: &Path) -> Option<T> {
    let file = File::open(path).ok()?;
    file.lock_shared().ok()?;
    serde_json::from_reader(BufReader::new(file)).ok()
}

pub(crate) fn write(path: &Path, value: &impl Serialize) -> Result<()> {
    let write = || {
        let file = File::options().write(true).create(true).truncate(false).open(path)?;
        file.lock()?;
        // Spaces cover the rest of the old text, so that one write makes the whole change.
        let mut text = serde_json::to_vec(value)?;
        text.resize(text.len().max(file.metadata()?.len() as usize), b' ');
        file.write_all_at(&text, 0)
    };
    write().map_err(|error| Error::io("write", path, error))
}
