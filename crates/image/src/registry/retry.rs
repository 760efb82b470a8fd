//! Bounded retries, with a wait that doubles.

use std::time::Duration;

use pinfold_model::Result;

use super::error::RequestFailure;
use crate::budget::PullBudget;

const FIRST_WAIT: Duration = Duration::from_millis(100);

/// Counts the failed attempts at one request.
pub(super) struct Retries<'a> {
    budget: &'a PullBudget<'a>,
    attempts: u32,
    failed: u32,
}

impl<'a> Retries<'a> {
    pub(super) fn new(attempts: u32, budget: &'a PullBudget<'a>) -> Self {
        Self { budget, attempts, failed: 0 }
    }

    pub(super) fn reset(&mut self) {
        self.failed = 0;
    }

    /// Waits until the next attempt is due, or returns the failure's error if there is to be none.
    pub(super) fn wait_or_give_up(&mut self, failure: RequestFailure) -> Result<()> {
        let (error, retry_after) = match failure {
            RequestFailure::Permanent(error) => return Err(error),
            RequestFailure::Transient { error, retry_after } => {
                (error, retry_after.unwrap_or_default())
            }
        };
        let time_left = self.budget.time_left()?;
        self.failed += 1;
        // guard: registry-retries-are-bounded
        if self.failed >= self.attempts {
            return Err(error);
        }
        // Giving up early leaves time for the next mirror or the registry itself.
        if retry_after > time_left / 2 {
            let hint = format!("it asks for a wait of {} s: try again then", retry_after.as_secs());
            return Err(error.with_hint(hint));
        }
        // Up to 50 % of jitter keeps runners that failed together from retrying together.
        let [random_byte] = pinfold_state::random();
        let jitter = 1.0 + f64::from(random_byte) / 512.0;
        let backoff = FIRST_WAIT.mul_f64(jitter) * (1 << (self.failed - 1));
        let wait = retry_after.max(backoff);
        tracing::debug!(%error, ?wait, "retrying a registry request");
        self.budget.sleep(wait)
    }
}
