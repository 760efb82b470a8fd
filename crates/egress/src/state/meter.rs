//! Counts a job's bytes, and paces them.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::time::Instant;

/// How far a job may run ahead of its rate.
const BURST: Duration = Duration::from_millis(50);
/// One transfer moves about a burst's worth of bytes, within these bounds.
const BURSTS_PER_SEC: u64 = 1000 / BURST.as_millis() as u64;
const MIN_CHUNK_BYTES: u64 = 64;
const MAX_CHUNK_BYTES: u64 = 1 << 20;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Direction {
    /// From the job to the host that it named.
    Out,
    /// From that host to the job.
    In,
}

/// One route's traffic.
#[derive(Default)]
pub(crate) struct RouteStats {
    pub(crate) connections: AtomicU64,
    pub(crate) sent: AtomicU64,
    pub(crate) received: AtomicU64,
    /// The latest failure, in the words that the job's outcome gives.
    pub(crate) error: Mutex<Option<String>>,
    /// The gate's total of egress, if this route's traffic is part of it.
    egress_bytes: Option<Arc<AtomicU64>>,
}

impl RouteStats {
    pub(crate) fn new(egress_bytes: Option<Arc<AtomicU64>>) -> Self {
        Self { egress_bytes, ..Self::default() }
    }

    /// `bytes` is what the outside socket really took or gave.
    pub(crate) fn add(&self, direction: Direction, bytes: usize) {
        let counter = if direction == Direction::Out { &self.sent } else { &self.received };
        counter.fetch_add(bytes as u64, Relaxed);
        if let (Direction::Out, Some(total)) = (direction, &self.egress_bytes) {
            total.fetch_add(bytes as u64, Relaxed);
        }
    }

    pub(crate) fn record_error(&self, cause: impl ToString) {
        *self.error.lock() = Some(cause.to_string());
    }
}

/// One budget for all of a job's connections. Each transfer reserves its time after those before it.
pub(crate) struct Throttle {
    bytes_per_sec: u64,
    reserved_until: Mutex<Instant>,
}

impl Throttle {
    pub(crate) fn new(bytes_per_sec: u64) -> Self {
        Self { bytes_per_sec, reserved_until: Mutex::new(Instant::now()) }
    }

    /// How many bytes one transfer may move.
    pub(crate) fn chunk_bytes(&self) -> usize {
        (self.bytes_per_sec / BURSTS_PER_SEC).clamp(MIN_CHUNK_BYTES, MAX_CHUNK_BYTES) as usize
    }

    /// Reserves `bytes`, and gives the time to wait for, if they are ahead of the rate.
    pub(crate) fn reserve(&self, bytes: usize, now: Instant) -> Option<Instant> {
        let nanos = (bytes as u128 * 1_000_000_000).div_ceil(self.bytes_per_sec.into());
        let mut until = self.reserved_until.lock();
        *until = now.max(*until) + Duration::from_nanos(nanos as u64);
        // guard: bandwidth-is-limited
        let is_ahead = *until > now + BURST;
        is_ahead.then(|| *until - BURST)
    }

    /// Waits until `bytes` may be moved.
    pub(crate) async fn pace(&self, bytes: usize) {
        match self.reserve(bytes, Instant::now()) {
            Some(time) => tokio::time::sleep_until(time).await,
            // A busy connection must still yield to the others.
            None => tokio::task::coop::consume_budget().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn no_stretch_of_time_carries_more_than_its_share(
            rate in 1024u64..1 << 32,
            transfers in prop::collection::vec((0u64..200, 1usize..1 << 20), 1..30),
        ) {
            let throttle = Throttle::new(rate);
            let mut now = Instant::now();
            // For each transfer: when it was asked for, when it was allowed, and its size.
            let mut log = Vec::new();
            for (pause, bytes) in transfers {
                now += Duration::from_millis(pause);
                log.push((now, throttle.reserve(bytes, now).unwrap_or(now), bytes as f64));
            }
            for first in 0..log.len() {
                let mut total = 0.0;
                for (_, moved, bytes) in &log[first..] {
                    total += bytes;
                    prop_assert!(total <= (*moved - log[first].0 + BURST).as_secs_f64() * rate as f64 + 1.0);
                }
            }
        }
    }
}
