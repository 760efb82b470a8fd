//! A session's time. Commands' limits do not run down while they are frozen, but its lifetime does.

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
    pub(super) fn thawed_for(&self) -> Duration {
        self.frozen_since.map_or_else(|| self.age(), |since| since - self.started) - self.frozen_for
    }

    /// That time, or `None` while they are frozen.
    pub(super) fn now(&self) -> Option<Duration> {
        self.frozen_since.is_none().then(|| self.thawed_for())
    }

    /// Says whether that was a change.
    pub(super) fn set_frozen(&mut self, frozen: bool) -> bool {
        let changes = frozen != self.frozen_since.is_some();
        if changes {
            let since = std::mem::replace(&mut self.frozen_since, frozen.then(Instant::now));
            self.frozen_for += since.map_or(Duration::ZERO, |since| since.elapsed());
        }
        changes
    }
}
