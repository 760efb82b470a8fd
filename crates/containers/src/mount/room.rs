//! A bound on the memory that a mount's open files hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};

const MAX_HELD_BYTES: u64 = 256 * MIB;

#[derive(Default)]
pub(super) struct Room(Arc<AtomicU64>);

/// One file's part of the room, given back when it is dropped.
pub(super) struct Share {
    held: Arc<AtomicU64>,
    own: u64,
}

impl Room {
    pub(super) fn share(&self) -> Share {
        Share { held: self.0.clone(), own: 0 }
    }
}

impl Share {
    /// It never shrinks, as the buffer that it stands for does not.
    pub(super) fn grow_to(&mut self, bytes: u64) -> Result<()> {
        let more = bytes.saturating_sub(self.own);
        let add = |held: u64| held.checked_add(more).filter(|sum| *sum <= MAX_HELD_BYTES);
        self.held.fetch_update(Relaxed, Relaxed, add).map_err(|_| {
            let message = format!("the mount's open files hold {}", format_size(MAX_HELD_BYTES));
            Error::new(code::TOO_MANY_REQUESTS, message, "close some")
        })?;
        self.own += more;
        Ok(())
    }

    /// A refused write spoils its descriptor, so the error must not invite a retry.
    pub(super) fn grow_by_write(&mut self, bytes: u64) -> Result<()> {
        self.grow_to(bytes).map_err(|full| {
            Error::new(code::DISK_FULL, full.message, "close some, and write the file afresh")
        })
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.held.fetch_sub(self.own, Relaxed);
    }
}
