//! A sandbox's two clocks. Its age always runs. Its command time stands still while it is frozen, so
//! that timeouts and deadlines do not run down during a pause.

use std::time::{Duration, Instant};

pub(super) struct Clock {
    started: Instant,
    frozen_for: Duration,
    frozen_since: Option<Instant>,
}

impl Clock {
    pub(super) fn start() -> Self {
        Self { started: Instant::now(), frozen_for: Duration::ZERO, frozen_since: None }
    }

    pub(super) fn age(&self) -> Duration {
        self.started.elapsed()
    }

    /// The time for which commands could have run.
    pub(super) fn command_time(&self) -> Duration {
        let until = self.frozen_since.unwrap_or_else(Instant::now);
        (until - self.started).saturating_sub(self.frozen_for)
    }

    pub(super) fn is_frozen(&self) -> bool {
        self.frozen_since.is_some()
    }

    pub(super) fn set_frozen(&mut self, frozen: bool) {
        if frozen {
            self.frozen_since.get_or_insert_with(Instant::now);
        } else if let Some(since) = self.frozen_since.take() {
            self.frozen_for += since.elapsed();
        }
    }
}

/// Milliseconds, rounded up so that something that was measured is never 0.
pub fn millis_rounded_up(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000) as u64
}
