//! Takes the job's `flock` locks on the host. Such a lock belongs to an open file, and each of the job's has one here.

use std::collections::HashMap;
use std::fs::File;
use std::io::Result;
use std::sync::Arc;
use std::time::{Duration, Instant};

use nix::libc::{F_RDLCK, F_WRLCK};
use parking_lot::Mutex;
use rustix::fs::{FlockOperation, flock};

use crate::locks::LockRequest;

/// The kernel does not wait for a file's release, so the job's next request can overtake it.
const MAX_RELEASE_DELAY: Duration = Duration::from_millis(250);

/// The open files that have asked for a lock, by node and then by handle.
#[derive(Default)]
pub(crate) struct Flocks(Mutex<HashMap<u64, HashMap<u64, LockedFile>>>);

struct LockedFile {
    file: Arc<File>,
    /// When a descriptor for it, which may have been the last, was closed.
    closed_at: Option<Instant>,
}

impl Flocks {
    pub(crate) fn try_set(&self, request: &LockRequest) -> Result<()> {
        let operation = match request.lock.kind {
            F_RDLCK => FlockOperation::NonBlockingLockShared,
            F_WRLCK => FlockOperation::NonBlockingLockExclusive,
            _ => FlockOperation::Unlock,
        };
        flock(&request.file, operation)?;
        let mut nodes = self.0.lock();
        let files = nodes.entry(request.node).or_default();
        let new = || LockedFile { file: request.file.clone(), closed_at: None };
        files.entry(request.handle).or_insert_with(new);
        Ok(())
    }

    pub(crate) fn note_close(&self, node: u64, handle: u64) {
        if let Some(file) = self.0.lock().get_mut(&node).and_then(|files| files.get_mut(&handle)) {
            file.closed_at = Some(Instant::now());
        }
    }

    /// Until when a lock on the node may be that of a file which the job has closed already.
    pub(crate) fn release_deadline(&self, node: u64) -> Option<Instant> {
        let closed_at = self.0.lock().get(&node)?.values().filter_map(|file| file.closed_at).max();
        Some(closed_at? + MAX_RELEASE_DELAY)
    }

    pub(crate) fn release(&self, node: u64, handle: u64) {
        let mut nodes = self.0.lock();
        let Some(files) = nodes.get_mut(&node) else { return };
        // Closing would not do, since another request may still be using the descriptor.
        if let Some(LockedFile { file, .. }) = files.remove(&handle) {
            let _ = flock(file, FlockOperation::Unlock);
        }
        if files.is_empty() {
            nodes.remove(&node);
        }
    }
}
