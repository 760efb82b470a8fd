//! Times out a request to a store when it stalls. A request that is slow but advancing may take any time.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::units::{KIB, MIB};

/// How long a request may go without advancing.
const STALL_TIMEOUT: Duration = Duration::from_secs(25);
/// A response must deliver this much to count as advancing, so that a store cannot hold a request open by
/// trickling.
const STEP_BYTES: u64 = 16 * KIB;
/// The kernel's send buffer takes up to this much at once, and nothing shows its progress. So the deadline
/// allows time for it to drain at a slow rate.
const BUFFERED_BYTES: u64 = 4 * MIB;
const DRAIN_BYTES_PER_SECOND: u64 = 128 * KIB;

tokio::task_local! {
    static CURRENT: StallDeadline;
}

/// The time at which a request counts as stalled. A clone shares the same deadline.
#[derive(Clone)]
pub(super) struct StallDeadline(Arc<Mutex<Transfer>>);

struct Transfer {
    until: Instant,
    sent: u64,
    received: u64,
}

impl StallDeadline {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(Transfer {
            until: Instant::now() + STALL_TIMEOUT,
            sent: 0,
            received: 0,
        })))
    }

    /// Runs a request, and returns `None` if it stalls.
    pub(super) async fn watch<T>(request: impl Future<Output = T>) -> Option<T> {
        let deadline = Self::new();
        let mut request = std::pin::pin!(CURRENT.scope(deadline.clone(), request));
        loop {
            let until = deadline.0.lock().until;
            if until <= Instant::now() {
                return None;
            }
            if let Ok(answer) = tokio::time::timeout_at(until.into(), &mut request).await {
                return Some(answer);
            }
        }
    }

    /// The deadline of the request that this task is making.
    pub(super) fn current() -> Self {
        CURRENT.try_with(Self::clone).unwrap_or_else(|_| Self::new())
    }

    pub(super) fn sent(&self, bytes: usize) {
        let mut transfer = self.0.lock();
        transfer.sent += bytes as u64;
        let draining = transfer.sent.min(BUFFERED_BYTES) / DRAIN_BYTES_PER_SECOND;
        transfer.until = Instant::now() + STALL_TIMEOUT + Duration::from_secs(draining);
    }

    pub(super) fn received(&self, bytes: usize) {
        let mut transfer = self.0.lock();
        transfer.received += bytes as u64;
        if transfer.received >= STEP_BYTES {
            transfer.received = 0;
            transfer.until = Instant::now() + STALL_TIMEOUT;
        }
    }
}
