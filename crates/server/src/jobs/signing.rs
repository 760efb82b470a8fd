//! Signs and stores large outcomes one at a time, so that only one is ever in memory.
//!
//! They share a thread rather than a lock because the allocator keeps what a thread has freed for that
//! thread's next use. With a lock, every job's thread would be left holding an outcome's worth.

use std::sync::mpsc::{self, Sender};
use std::thread;

use pinfold_model::Result;

use crate::failure::internal;

/// An outcome with less output than this need not wait for its turn.
const LARGE_BYTES: usize = 256 << 10;

/// `max_jobs` bounds the queue, since a job counts as running until it has its outcome.
pub(crate) struct SigningQueue(Sender<Box<dyn FnOnce() + Send>>);

impl SigningQueue {
    pub(crate) fn start() -> Result<Self> {
        let (sender, tasks) = mpsc::channel::<Box<dyn FnOnce() + Send>>();
        let work = move || tasks.into_iter().for_each(|task| task());
        thread::Builder::new().spawn(work).map_err(internal)?;
        Ok(Self(sender))
    }

    /// Runs `task` at once if the outcome is small, and otherwise queues it.
    pub(super) fn run(&self, output_bytes: usize, task: impl FnOnce() + Send + 'static) {
        if output_bytes < LARGE_BYTES {
            task();
        } else if let Err(unsent) = self.0.send(Box::new(task)) {
            (unsent.0)();
        }
    }
}
