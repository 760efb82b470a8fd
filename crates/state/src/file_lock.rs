//! The one file lock: `flock` on a file or a folder. The kernel releases it however its process ends.

use std::fs::{File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::units::format_millis;
use pinfold_model::{Error, code};

/// A wait that lasts longer than this is announced.
const NOTICE_AFTER: Duration = Duration::from_secs(1);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum LockMode {
    Shared,
    Exclusive,
}

#[derive(Debug, thiserror::Error)]
pub enum LockError {
    #[error("cannot lock {}: {source}", path.display())]
    Io { path: PathBuf, source: io::Error },
    #[error(
        "gave up after {} of waiting for {waits_for}, which holds the lock on {}",
        format_millis(timeout.as_millis() as u64),
        path.display()
    )]
    TimedOut { path: PathBuf, waits_for: String, timeout: Duration },
}

impl LockError {
    pub fn is_not_found(&self) -> bool {
        matches!(self, Self::Io { source, .. } if source.kind() == ErrorKind::NotFound)
    }

    fn io(path: &Path) -> impl FnOnce(io::Error) -> Self {
        |source| Self::Io { path: path.to_owned(), source }
    }
}

impl From<LockError> for Error {
    fn from(error: LockError) -> Self {
        match error {
            LockError::Io { path, source } => Error::io("lock", path, source),
            LockError::TimedOut { .. } => {
                let hint = "try again; if that process is stopped or hung, continue or end it (`lslocks` gives its id)";
                Error::from_source(code::LOCK_TIMED_OUT, error, hint)
            }
        }
    }
}

/// A lock that is held until this is dropped.
#[derive(Debug)]
pub struct FileLock(File);

impl FileLock {
    /// For a lock that its holders keep only while they read or write a few small files.
    pub const SHORT_TIMEOUT: Duration = Duration::from_secs(60);

    /// Locks a file or folder that exists. `waits_for` completes "waiting for …", in the notice and the error.
    pub fn acquire(
        path: &Path,
        mode: LockMode,
        waits_for: &str,
        timeout: Duration,
    ) -> Result<Self, LockError> {
        let file = File::open(path).map_err(LockError::io(path))?;
        Self::acquire_open(file, path, mode, waits_for, timeout)
    }

    /// As [`Self::acquire`], for a file that the caller has opened or created. `path` is only for messages.
    pub fn acquire_open(
        file: File,
        path: &Path,
        mode: LockMode,
        waits_for: &str,
        timeout: Duration,
    ) -> Result<Self, LockError> {
        if try_lock(&file, mode).map_err(LockError::io(path))? {
            return Ok(Self(file));
        }
        // `flock` has no time limit, so a thread does the waiting. If the lock comes after the caller has given
        // up, sending fails, and that drops the lock again.
        let started = Instant::now();
        let (sender, receiver) = mpsc::channel();
        let wait = move || sender.send(wait_for_lock(&file, mode).map(|()| Self(file)));
        thread::Builder::new().spawn(wait).map_err(LockError::io(path))?;
        let received = receiver.recv_timeout(NOTICE_AFTER.min(timeout)).or_else(|_| {
            tracing::warn!("waiting for {waits_for}, which holds the lock on {}", path.display());
            receiver.recv_timeout(timeout.saturating_sub(started.elapsed()))
        });
        let Ok(locked) = received else {
            let (path, waits_for) = (path.to_owned(), waits_for.to_owned());
            return Err(LockError::TimedOut { path, waits_for, timeout });
        };
        tracing::debug!(waited = ?started.elapsed(), path = %path.display(), "took a contended lock");
        locked.map_err(LockError::io(path))
    }

    /// Locks a file or folder that exists, or gives `None` at once if someone else holds it.
    pub fn try_acquire(path: &Path, mode: LockMode) -> Result<Option<Self>, LockError> {
        Self::try_acquire_open(File::open(path).map_err(LockError::io(path))?, path, mode)
    }

    /// As [`Self::try_acquire`], for a file that the caller has opened or created.
    pub fn try_acquire_open(
        file: File,
        path: &Path,
        mode: LockMode,
    ) -> Result<Option<Self>, LockError> {
        Ok(try_lock(&file, mode).map_err(LockError::io(path))?.then(|| Self(file)))
    }

    /// Whether someone holds an exclusive lock on `path`, which is how Pinfold's processes show that they are
    /// alive. Two callers that ask at once do not disturb each other.
    pub fn is_held(path: &Path) -> bool {
        matches!(Self::try_acquire(path, LockMode::Shared), Ok(None))
    }

    /// Whether `path` still names the locked file. The previous holder may have removed or replaced it.
    pub fn is_still_at(&self, path: &Path) -> bool {
        let identity = |metadata: std::fs::Metadata| (metadata.dev(), metadata.ino());
        let (held, named) = (self.0.metadata().map(identity), path.metadata().map(identity));
        held.is_ok_and(|held| named.is_ok_and(|named| held == named))
    }

    pub fn file(&self) -> &File {
        &self.0
    }
}

impl Drop for FileLock {
    /// Closing the file is not enough while a child that another thread has forked still has a copy of it.
    fn drop(&mut self) {
        let _ = self.0.unlock();
    }
}

fn try_lock(file: &File, mode: LockMode) -> io::Result<bool> {
    let attempt = match mode {
        LockMode::Shared => file.try_lock_shared(),
        LockMode::Exclusive => file.try_lock(),
    };
    match attempt {
        Ok(()) => Ok(true),
        Err(TryLockError::WouldBlock) => Ok(false),
        Err(TryLockError::Error(error)) => Err(error),
    }
}

fn wait_for_lock(file: &File, mode: LockMode) -> io::Result<()> {
    use rustix::fs::{FlockOperation, flock};
    let operation = match mode {
        LockMode::Shared => FlockOperation::LockShared,
        LockMode::Exclusive => FlockOperation::LockExclusive,
    };
    Ok(rustix::io::retry_on_intr(|| flock(file, operation))?)
}

#[cfg(test)]
mod tests {
    use super::*;

    const LONG: Duration = Duration::from_secs(60);

    fn hold(path: &Path) -> FileLock {
        FileLock::acquire(path, LockMode::Exclusive, "the test", LONG).unwrap()
    }

    #[test]
    fn a_wait_ends_at_its_time_limit_and_says_what_it_was_for() {
        let folder = tempfile::tempdir().unwrap();
        let held = hold(folder.path());
        let timeout = Duration::from_millis(20);
        let waited = FileLock::acquire(folder.path(), LockMode::Shared, "a pull", timeout);
        let error = Error::from(waited.unwrap_err());
        assert_eq!(error.code, code::LOCK_TIMED_OUT);
        assert!(error.message.contains("waiting for a pull"), "{error}");

        // The abandoned wait must not keep the lock when its turn comes.
        drop(held);
        hold(folder.path());
    }

    #[test]
    fn a_waiter_gets_the_lock_when_it_is_released() {
        let folder = tempfile::tempdir().unwrap();
        let held = hold(folder.path());
        thread::scope(|scope| {
            let waiter = scope.spawn(|| hold(folder.path()));
            thread::sleep(Duration::from_millis(20));
            assert!(!waiter.is_finished());
            drop(held);
            let _taken = waiter.join().unwrap();
            assert!(FileLock::is_held(folder.path()));
        });
        assert!(!FileLock::is_held(folder.path()));
    }

    #[test]
    fn a_lock_on_a_replaced_file_is_told_apart() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("lock");
        assert!(FileLock::try_acquire(&path, LockMode::Shared).unwrap_err().is_not_found());
        File::create(&path).unwrap();
        let held = hold(&path);
        assert!(held.is_still_at(&path));
        std::fs::remove_file(&path).and_then(|()| File::create(&path)).unwrap();
        assert!(!held.is_still_at(&path));
    }
}
