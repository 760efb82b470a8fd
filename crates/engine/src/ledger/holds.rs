//! Tells entries whose process lives from those whose process has gone, and keeps an entry's end while
//! the database cannot be written.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pinfold_model::{Bill, Digest, Error, Outcome, Result, Status};
use serde::{Deserialize, Serialize};

use super::{Durable, Kind, Ledger};

const VERSION: u32 = 1;

/// The right and the duty to settle one entry.
pub(crate) struct Hold {
    path: PathBuf,
    file: File,
    has_ending: AtomicBool,
}

/// What an entry is closed with.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Booking {
    pub(crate) status: Status,
    pub(crate) cost_usd: u64,
}

/// What a hold's file says of an entry that ended, and could not be closed.
#[derive(Serialize, Deserialize)]
pub(crate) struct Ending {
    version: u32,
    pub(crate) booking: Booking,
    /// For a repeat of its idempotency key, if there was room for it.
    pub(crate) outcome: Option<Outcome>,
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
    pub(crate) ending: Option<Ending>,
}

impl Booking {
    pub(crate) fn of(outcome: &Outcome) -> Self {
        // A retry must not run what may have run.
        let status = if outcome.is_in_doubt() { Status::Failed } else { outcome.status };
        Self { status, cost_usd: outcome.cost.map_or(0, |cost| cost.cost_usd) }
    }
}

impl Hold {
    /// The file is filled with `room` spaces, whose blocks an ending can later use on a full disk.
    pub(super) fn take(path: PathBuf, room: u64) -> Result<Self> {
        let create = || {
            let file = File::create(&path)?;
            file.lock()?;
            file.write_all_at(&vec![b' '; room as usize], 0).map(|()| file)
        };
        let file = create().map_err(|error| Error::io("create", &path, error))?;
        Ok(Self { path, file, has_ending: AtomicBool::new(false) })
    }

    /// Leaves the entry's end in the file, for a later recovery to book.
    pub(crate) fn leave(&self, booking: Booking, outcome: Option<Outcome>) -> Result<()> {
        let write = || {
            let (room, mut ending) =
                (self.file.metadata()?.len(), Ending { version: VERSION, booking, outcome });
            if serde_json::to_vec(&ending)?.len() as u64 > room {
                ending.outcome = None;
            }
            self.file.write_all_at(&serde_json::to_vec(&ending)?, 0)?;
            self.has_ending.store(true, Relaxed);
            self.file.sync_data()
        };
        write().map_err(|error| Error::io("write", &self.path, error))
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        if !self.has_ending.load(Relaxed) {
            let _ = fs::remove_file(&self.path);
        }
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
            let mut query = database.prepare_cached(
                "SELECT id, provider, kind, job_digest, bill, began FROM entries WHERE ended IS NULL",
            )?;
            let mut orphans = Vec::new();
            for row in query.query_map([], |row| row.try_into())? {
                let (id, provider, kind, job, bill, began): (String, _, String, String, String, Option<u64>) = row?;
                if !self.is_held(&id) {
                    orphans.push(Orphan {
                        ending: read_ending(&self.path("holds").join(&id))?,
                        id,
                        provider,
                        kind: serde_json::from_value(kind.into())?,
                        job_digest: job.parse()?,
                        bill: serde_json::from_str(&bill)?,
                        age_ms: began.map(|began| (self.clock)().saturating_sub(began)),
                    });
                }
            }
            let is_needed = |path: &PathBuf| {
                orphans.iter().any(|orphan| orphan.ending.is_some() && path.ends_with(&orphan.id))
            };
            for path in self.holds().filter(|path| !is_locked(path) && !is_needed(path)) {
                let _ = fs::remove_file(path);
            }
            Ok(orphans)
        })
    }

    fn holds(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.path("holds")).into_iter().flatten().flatten().map(|entry| entry.path())
    }
}

/// `None` if the file is missing, blank, or was cut short by a crash.
fn read_ending(path: &Path) -> Result<Option<Ending>> {
    let ending =
        fs::read(path).ok().and_then(|bytes| serde_json::from_slice::<Ending>(&bytes).ok());
    match ending {
        Some(Ending { version, .. }) if version > VERSION => {
            Err(pinfold_model::Error::newer_version(path.display(), version, VERSION))
        }
        ending => Ok(ending),
    }
}

/// A file that cannot be looked at counts as held, so that no live entry is ever settled twice.
fn is_locked(path: &Path) -> bool {
    match File::open(path) {
        Ok(file) => file.try_lock_shared().is_err(),
        Err(error) => error.kind() != std::io::ErrorKind::NotFound,
    }
}
