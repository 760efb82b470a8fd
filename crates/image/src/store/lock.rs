//! `flock` on a file or folder. The kernel releases it however the process ends.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinfold_model::{Error, Result};

use crate::fault::At;

#[derive(Debug)]
pub(crate) struct Lock(pub(super) File);

pub(super) enum Attempt {
    Taken(Lock),
    Busy,
    /// The path is missing, or was removed by the lock's last holder.
    Gone,
}

impl Lock {
    pub(super) fn shared(path: &Path) -> Result<Option<Self>> {
        Self::take(path, |file| wait(|| file.lock_shared())).map(Attempt::taken)
    }

    pub(super) fn exclusive(path: &Path) -> Result<Option<Self>> {
        Self::take(path, |file| wait(|| file.lock())).map(Attempt::taken)
    }

    pub(super) fn try_exclusive(path: &Path) -> Result<Attempt> {
        Self::take(path, File::try_lock)
    }

    fn take(path: &Path, lock: impl Fn(&File) -> Result<(), TryLockError>) -> Result<Attempt> {
        let file = match File::open(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Attempt::Gone),
            other => other.at("open", path)?,
        };
        match lock(&file) {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Ok(Attempt::Busy),
            Err(TryLockError::Error(error)) => return Err(Error::io("lock", path, error)),
        }
        let held = file.metadata().at("inspect", path)?.ino();
        let still_there = fs::metadata(path).is_ok_and(|named| named.ino() == held);
        Ok(if still_there { Attempt::Taken(Self(file)) } else { Attempt::Gone })
    }
}

impl Attempt {
    pub(super) fn taken(self) -> Option<Lock> {
        match self {
            Self::Taken(lock) => Some(lock),
            Self::Busy | Self::Gone => None,
        }
    }
}

fn wait(lock: impl Fn() -> io::Result<()>) -> Result<(), TryLockError> {
    loop {
        match lock() {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            other => return other.map_err(TryLockError::Error),
        }
    }
}

impl Drop for Lock {
    /// Closing is not enough while a child that another thread forked has yet to exec.
    fn drop(&mut self) {
        self.0.unlock().ok();
    }
}
