//! Stops all of a build's work when its caller cancels it, or when one of its stages fails.

use std::collections::HashMap;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_engine::{Control, Order};
use pinfold_model::Result;
use rustix::process::Signal;

use super::failure;

const POLL_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Default)]
pub(super) struct Cancellation {
    /// For work that only asks whether it should stop.
    control: Control,
    /// A control wakes only one listener, so each running job has its own. They are keyed by their steps' numbers.
    jobs: Mutex<HashMap<usize, Control>>,
}

impl Cancellation {
    pub(super) fn following(caller: &Control) -> Arc<Self> {
        let cancellation = Arc::new(Self::default());
        let weak = Arc::downgrade(&cancellation);
        caller.on_order(move || weak.upgrade().iter().for_each(|build| build.cancel()));
        if caller.check_uncancelled().is_err() {
            cancellation.cancel();
        }
        cancellation
    }

    pub(super) fn cancel(&self) {
        let jobs = self.jobs.lock();
        jobs.values().chain([&self.control]).for_each(kill);
    }

    pub(super) fn control(&self) -> &Control {
        &self.control
    }

    pub(super) fn check(&self) -> Result<()> {
        self.control.check_uncancelled().map_err(|_| failure::cancelled())
    }

    /// Gives `run` the control for the job of one step.
    pub(super) fn with_job<T>(&self, step: usize, run: impl FnOnce(Control) -> T) -> Result<T> {
        let control = Control::default();
        {
            let mut jobs = self.jobs.lock();
            self.check()?;
            jobs.insert(step, control.clone());
        }
        let result = run(control);
        self.jobs.lock().remove(&step);
        Ok(result)
    }

    /// Calls `attempt` until it gives a value. What it waits for is another step, which has a time limit of its own.
    pub(super) fn poll<T>(&self, mut attempt: impl FnMut() -> Result<Option<T>>) -> Result<T> {
        loop {
            self.check()?;
            if let Some(value) = attempt()? {
                return Ok(value);
            }
            thread::sleep(POLL_INTERVAL);
        }
    }
}

/// A cancelled step's files are discarded, so it needs no grace period.
fn kill(control: &Control) {
    control.send(Order::Cancel(Signal::KILL.as_raw()));
}
