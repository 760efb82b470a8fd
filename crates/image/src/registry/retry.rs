//! Bounded retries, with a wait that doubles.

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use pinfold_model::{Error, Result};

use super::http::Failure;
use crate::budget::Budget;

const FIRST_WAIT: Duration = Duration::from_millis(100);

pub(super) struct Retries<'a> {
    budget: &'a Budget<'a>,
    attempts: u32,
    failed: u32,
}

impl<'a> Retries<'a> {
    pub(super) fn new(attempts: u32, budget: &'a Budget<'a>) -> Self {
        Self { budget, attempts, failed: 0 }
    }

    pub(super) fn reset(&mut self) {
        self.failed = 0;
    }

    /// Waits if another attempt is due, and otherwise returns the error.
    pub(super) fn after(&mut self, failure: Failure) -> Result<()> {
        let (error, asked) = match failure {
            Failure::Final(error) => return Err(error),
            Failure::Transient(error, asked) => (error, asked.unwrap_or_default()),
        };
        let left = self.budget.time_left()?;
        self.failed += 1;
        if self.failed >= self.attempts {
            return Err(error);
        }
        // Leaves time for the next place to try, rather than sleeping through the whole limit.
        if asked > left / 2 {
            let hint = format!("it asks for a wait of {} s: try again then", asked.as_secs());
            return Err(Error { hint, ..error });
        }
        // The jitter keeps runners that failed together from returning together.
        let jitter = 1.0 + (RandomState::new().hash_one(()) % 500) as f64 / 1000.0;
        self.budget.pause(asked.max(FIRST_WAIT.mul_f64(jitter) * (1 << (self.failed - 1))))
    }
}
