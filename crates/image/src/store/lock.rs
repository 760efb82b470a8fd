//! [`FileLock`] on paths that another process may remove at any moment.

use std::path::Path;

use pinfold_model::Result;
use pinfold_state::{FileLock, LockMode};

/// The result of trying to lock a path without waiting.
pub(super) enum LockAttempt {
    Acquired(FileLock),
    Busy,
    /// The path is missing, or the lock's previous holder removed it.
    Missing,
}

pub(super) fn try_exclusive(path: &Path) -> Result<LockAttempt> {
    match FileLock::try_acquire(path, LockMode::Exclusive) {
        Ok(Some(lock)) if lock.is_still_at(path) => Ok(LockAttempt::Acquired(lock)),
        Ok(Some(_)) => Ok(LockAttempt::Missing),
        Ok(None) => Ok(LockAttempt::Busy),
        Err(error) if error.is_not_found() => Ok(LockAttempt::Missing),
        Err(error) => Err(error.into()),
    }
}

/// Whether anyone holds a lock of either kind on `path`. The test briefly takes the lock itself.
pub(super) fn is_locked(path: &Path) -> Result<bool> {
    Ok(matches!(try_exclusive(path)?, LockAttempt::Busy))
}

/// Takes the shared lock that keeps an image in the store. Returns `None` if its record is missing.
pub(super) fn lease_record(path: &Path) -> Result<Option<FileLock>> {
    let waits_for = "a process that is listing or removing images";
    match FileLock::acquire(path, LockMode::Shared, waits_for, FileLock::SHORT_TIMEOUT) {
        Ok(lock) if lock.is_still_at(path) => Ok(Some(lock)),
        Ok(_) => Ok(None),
        Err(error) if error.is_not_found() => Ok(None),
        Err(error) => Err(error.into()),
    }
}
