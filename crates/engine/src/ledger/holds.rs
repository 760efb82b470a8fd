//! Tells entries whose process lives from those whose process has gone.

use std::fs::{self, File};
use std::path::{Path, PathBuf};

use pinfold_model::{Bill, Digest, Error, Result};

use super::{Durable, Kind, Ledger};

/// The right and the duty to settle one entry.
pub(crate) struct Hold {
    path: PathBuf,
    _lock: File,
}

/// An open entry that no process holds.
pub(crate) struct Orphan {
    pub(crate) id: String,
    pub(crate) provider: String,
    pub(crate) kind: Kind,
    pub(crate) job_digest: Digest,
    pub(crate) bill: Bill,
    /// For how long it has been free to run.
    pub(crate) age_ms: Option<u64>,
}

impl Hold {
    pub(super) fn take(path: PathBuf) -> Result<Self> {
        let file = File::create(&path).and_then(|file| file.lock().map(|()| file));
        file.map_err(|error| Error::io("create", &path, error)).map(|_lock| Self { path, _lock })
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
    }
}

impl Ledger {
    pub(crate) fn is_held(&self, id: &str) -> bool {
        is_locked(&self.path("holds").join(id))
    }

    /// Whether a process has died with an entry in hand. It does not open the database.
    pub(crate) fn has_dropped_holds(&self) -> bool {
        self.holds().any(|path| !is_locked(&path))
    }

    pub(crate) fn orphans(&self) -> Result<Vec<Orphan>> {
        if !self.path("ledger.db").exists() {
            return Ok(Vec::new());
        }
        // No hold is being made while this has the database.
        self.change(Durable::No, |database| {
            self.holds().filter(|path| !is_locked(path)).for_each(|path| drop(fs::remove_file(path)));
            let mut query = database.prepare_cached(
                "SELECT id, provider, kind, job_digest, bill, began FROM entries WHERE ended IS NULL",
            )?;
            let mut orphans = Vec::new();
            for row in query.query_map([], |row| row.try_into())? {
                let (id, provider, kind, job, bill, began): (String, _, String, String, String, Option<u64>) = row?;
                if !self.is_held(&id) {
                    orphans.push(Orphan {
                        id,
                        provider,
                        kind: serde_json::from_value(kind.into())?,
                        job_digest: job.parse()?,
                        bill: serde_json::from_str(&bill)?,
                        age_ms: began.map(|began| (self.clock)().saturating_sub(began)),
                    });
                }
            }
            Ok(orphans)
        })
    }

    fn holds(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.path("holds")).into_iter().flatten().flatten().map(|entry| entry.path())
    }
}

/// A file that cannot be looked at counts as held, so that no live entry is ever settled twice.
fn is_locked(path: &Path) -> bool {
    match File::open(path) {
        Ok(file) => file.try_lock_shared().is_err(),
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    }
}
