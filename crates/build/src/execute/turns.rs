//! Bounds how much of a build's work goes on at once, however many stages it has.

use std::sync::LazyLock;
use std::thread;

use parking_lot::{Condvar, Mutex};

/// Steps mostly wait for the network or the disk, so even a small machine runs this many at once.
const MIN_PARALLEL_STEPS: usize = 4;

pub(super) fn parallel_steps() -> usize {
    // Counting the cores reads several files, which is too slow for every cached step.
    static CORES: LazyLock<usize> =
        LazyLock::new(|| thread::available_parallelism().map_or(1, usize::from));
    MIN_PARALLEL_STEPS.max(*CORES)
}

#[derive(Default)]
pub(super) struct Turns {
    taken: Mutex<usize>,
    one_has_ended: Condvar,
}

/// A place among those who are at work.
pub(super) struct Turn<'a>(&'a Turns);

impl Turns {
    /// Waits until fewer than `most` are taken.
    pub(super) fn take(&self, most: usize) -> Turn<'_> {
        let mut taken = self.taken.lock();
        self.one_has_ended.wait_while(&mut taken, |taken| *taken >= most);
        *taken += 1;
        Turn(self)
    }
}

impl Drop for Turn<'_> {
    fn drop(&mut self) {
        *self.0.taken.lock() -= 1;
        self.0.one_has_ended.notify_one();
    }
}
