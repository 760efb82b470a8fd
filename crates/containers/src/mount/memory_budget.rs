//! Limits the memory that a mount's open files hold together.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};

const MAX_BUFFERED_BYTES: u64 = 256 * MIB;

#[derive(Default)]
pub(super) struct MemoryBudget {
    total_bytes: Arc<AtomicU64>,
}

/// One open file's part of the budget, which is given back when this is dropped.
pub(super) struct MemoryReservation {
    total_bytes: Arc<AtomicU64>,
    reserved_bytes: u64,
}

impl MemoryBudget {
    pub(super) fn empty_reservation(&self) -> MemoryReservation {
        MemoryReservation { total_bytes: self.total_bytes.clone(), reserved_bytes: 0 }
    }
}

impl MemoryReservation {
    /// A reservation never shrinks, since the buffer that it stands for does not.
    pub(super) fn grow_to(&mut self, bytes: u64) -> Result<()> {
        let growth = bytes.saturating_sub(self.reserved_bytes);
        let add_if_it_fits = |total: u64| {
            let new_total = total.checked_add(growth)?;
            // guard: containers-open-files-share-a-memory-limit
            let fits = new_total <= MAX_BUFFERED_BYTES;
            fits.then_some(new_total)
        };
        if self
            .total_bytes
            .fetch_update(Ordering::Relaxed, Ordering::Relaxed, add_if_it_fits)
            .is_err()
        {
            let message =
                format!("the mount's open files hold {}", format_size(MAX_BUFFERED_BYTES));
            return Err(Error::new(code::TOO_MANY_REQUESTS, message, "close some"));
        }
        self.reserved_bytes += growth;
        Ok(())
    }

    /// Nothing more is saved from a descriptor once a write has been refused, so this error must not invite a retry.
    pub(super) fn grow_for_write(&mut self, bytes: u64) -> Result<()> {
        self.grow_to(bytes).map_err(|error| {
            error.with_code(code::DISK_FULL).with_hint("close some, and write the file afresh")
        })
    }
}

impl Drop for MemoryReservation {
    fn drop(&mut self) {
        self.total_bytes.fetch_sub(self.reserved_bytes, Ordering::Relaxed);
    }
}
