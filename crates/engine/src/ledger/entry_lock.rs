//! The lock file that the process responsible for an open entry holds.
//!
//! The file is created in the transaction that opens the entry, and removed after the one that closes
//! it. So an open entry whose file is not locked belongs to a live session, or has lost its process.
//!
//! The file is also spare disk space. If the database cannot be written when the job ends, the cost
//! is written there, as JSON, for a later recovery to book.

use std::fs::{self, File};
use std::io;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use pinfold_model::{Bill, Error, Outcome, Result, Status};
use pinfold_state::{FileLock, LockMode};
use rusqlite::Row;
use serde::{Deserialize, Serialize};

use super::{Durability, EntryKind, Ledger, LedgerResult};
use crate::JobIdentity;

const VERSION: u32 = 1;

/// Whoever has this must settle its entry.
pub(crate) struct EntryLock {
    path: PathBuf,
    lock: FileLock,
    has_deferred_booking: AtomicBool,
}

/// The status and the cost with which an entry is closed.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Booking {
    pub(crate) status: Status,
    pub(crate) cost_usd: u64,
}

/// The contents of the lock file of an entry that has ended, but could not be closed.
#[derive(Serialize, Deserialize)]
pub(crate) struct DeferredBooking {
    version: u32,
    pub(crate) booking: Booking,
    /// The outcome for a repeat of the idempotency key, if there was room for it.
    pub(crate) outcome: Option<Outcome>,
}

/// An open entry whose lock no process holds.
pub(crate) struct Orphan {
    pub(crate) id: String,
    pub(crate) provider: String,
    pub(crate) kind: EntryKind,
    pub(crate) job: JobIdentity,
    pub(crate) bill: Bill,
    /// How long it has been free to run. `None` if it was never approved.
    pub(crate) age_ms: Option<u64>,
    pub(crate) deferred: Option<DeferredBooking>,
}

impl Booking {
    pub(crate) fn of(outcome: &Outcome) -> Self {
        // Booking a refusal frees the idempotency key, and a retry must not run what may have run.
        // guard: job-that-may-have-run-keeps-its-key
        let may_have_run = outcome.is_in_doubt();
        let status = if may_have_run { Status::Failed } else { outcome.status };
        Self { status, cost_usd: outcome.cost.map_or(0, |cost| cost.cost_usd) }
    }
}

impl EntryLock {
    /// Fills the file with `spare_bytes` spaces, so that its blocks are there even if the disk fills.
    pub(super) fn create(path: PathBuf, spare_bytes: u64) -> Result<Self> {
        let failed = |error| Error::io("create", &path, error);
        let file = File::create(&path).map_err(failed)?;
        let waits_for = "a process that is checking for abandoned jobs";
        let lock = FileLock::acquire_open(
            file,
            &path,
            LockMode::Exclusive,
            waits_for,
            FileLock::SHORT_TIMEOUT,
        )?;
        lock.file().write_all_at(&vec![b' '; spare_bytes as usize], 0).map_err(failed)?;
        Ok(Self { path, lock, has_deferred_booking: AtomicBool::new(false) })
    }

    /// Leaves the booking in the file for a later recovery.
    pub(crate) fn defer(&self, booking: Booking, outcome: Option<Outcome>) -> Result<()> {
        self.write(DeferredBooking { version: VERSION, booking, outcome })
            .map_err(|error| Error::io("write", &self.path, error))
    }

    fn write(&self, mut deferred: DeferredBooking) -> io::Result<()> {
        let file = self.lock.file();
        if serde_json::to_vec(&deferred)?.len() as u64 > file.metadata()?.len() {
            deferred.outcome = None;
        }
        file.write_all_at(&serde_json::to_vec(&deferred)?, 0)?;
        // guard: deferred-booking-outlives-its-process
        self.has_deferred_booking.store(true, Relaxed);
        file.sync_data()
    }
}

impl Drop for EntryLock {
    fn drop(&mut self) {
        if !self.has_deferred_booking.load(Relaxed) {
            remove_lock_file(&self.path);
        }
    }
}

impl Ledger {
    /// Whether a live process is responsible for this entry.
    pub(crate) fn is_locked(&self, id: &str) -> bool {
        is_locked(&self.lock_path(id))
    }

    /// Whether a process has died while responsible for an entry. It does not open the database.
    pub(crate) fn has_abandoned_locks(&self) -> bool {
        self.lock_files().any(|path| !is_locked(&path))
    }

    /// Finds the orphans, and removes the abandoned lock files that hold no booking.
    pub(crate) fn orphans(&self) -> Result<Vec<Orphan>> {
        if !self.path("ledger.db").exists() {
            return Ok(Vec::new());
        }
        // A write transaction keeps other processes from creating a lock file, which starts unlocked.
        self.change(Durability::ProcessDeath, |database| {
            let mut query = database.prepare_cached(
                "SELECT id, provider, kind, job_digest, name, labels, profile, bill, began
                 FROM entries WHERE ended IS NULL",
            )?;
            let mut rows = query.query([])?;
            let mut orphans = Vec::new();
            while let Some(row) = rows.next()? {
                let id: String = row.get("id")?;
                if !self.is_locked(&id) {
                    orphans.push(self.read_orphan(id, row)?);
                }
            }
            let holds_booking = |path: &Path| {
                orphans.iter().any(|orphan| orphan.deferred.is_some() && path.ends_with(&orphan.id))
            };
            for path in self.lock_files().filter(|path| !is_locked(path) && !holds_booking(path)) {
                remove_lock_file(&path);
            }
            Ok(orphans)
        })
    }

    fn read_orphan(&self, id: String, row: &Row) -> LedgerResult<Orphan> {
        let text = |column: &str| row.get::<_, String>(column);
        let began: Option<u64> = row.get("began")?;
        let profile: Option<String> = row.get("profile")?;
        Ok(Orphan {
            provider: text("provider")?,
            kind: serde_json::from_value(text("kind")?.into())?,
            job: JobIdentity {
                digest: text("job_digest")?.parse()?,
                name: row.get("name")?,
                labels: serde_json::from_str(&text("labels")?)?,
                profile: profile.as_deref().map(str::parse).transpose()?,
            },
            bill: serde_json::from_str(&text("bill")?)?,
            age_ms: began.map(|began| (self.clock)().saturating_sub(began)),
            deferred: read_deferred_booking(&self.lock_path(&id))?,
            id,
        })
    }

    pub(super) fn lock_path(&self, id: &str) -> PathBuf {
        self.path("holds").join(id)
    }

    fn lock_files(&self) -> impl Iterator<Item = PathBuf> {
        fs::read_dir(self.path("holds")).into_iter().flatten().flatten().map(|entry| entry.path())
    }
}

/// `None` if the file is missing, blank, or was cut short by a crash.
fn read_deferred_booking(path: &Path) -> Result<Option<DeferredBooking>> {
    let Ok(bytes) = fs::read(path) else { return Ok(None) };
    let Ok(deferred) = serde_json::from_slice::<DeferredBooking>(&bytes) else { return Ok(None) };
    if deferred.version > VERSION {
        return Err(Error::newer_version(path.display(), deferred.version, VERSION));
    }
    Ok(Some(deferred))
}

/// A file that cannot be checked counts as locked, so that a live entry is never settled twice.
fn is_locked(path: &Path) -> bool {
    match FileLock::try_acquire(path, LockMode::Shared) {
        Ok(lock) => lock.is_none(),
        Err(error) => !error.is_not_found(),
    }
}

fn remove_lock_file(path: &Path) {
    if let Err(error) = fs::remove_file(path) {
        tracing::debug!(%error, path = %path.display(), "cannot remove an entry's lock file");
    }
}
