//! Signs and stores large outcomes one at a time, so that only one is ever in memory.
//!
//! They share a thread rather than a lock because the allocator keeps what a thread has freed for that thread's next
//! use. With a lock, every job's thread would be left holding an outcome's worth of memory.

use std::sync::mpsc::{self, SendError, Sender};
use std::thread;

use pinfold_model::Result;

use crate::lifecycle::StartupError;

/// An outcome with less output than this skips the queue.
const LARGE_OUTPUT_BYTES: usize = 256 << 10;

type SigningTask = Box<dyn FnOnce() + Send>;

/// `max_jobs` bounds the queue, since a job counts as running until it has its outcome.
pub(crate) struct SigningQueue(Sender<SigningTask>);

impl SigningQueue {
    pub(crate) fn start() -> Result<Self> {
        let (sender, tasks) = mpsc::channel::<SigningTask>();
        let run_tasks = move || {
            for task in tasks {
                task();
            }
        };
        thread::Builder::new().name("signing".into()).spawn(run_tasks).map_err(StartupError)?;
        Ok(Self(sender))
    }

    /// Runs `task` at once if the outcome is small, and otherwise queues it.
    pub(super) fn run(&self, output_bytes: usize, task: impl FnOnce() + Send + 'static) {
        if output_bytes < LARGE_OUTPUT_BYTES {
            task();
        } else if let Err(SendError(task)) = self.0.send(Box::new(task)) {
            // The queue's thread has panicked, and the job must still get its outcome.
            task();
        }
    }
}
