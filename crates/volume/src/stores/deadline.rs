//! A request to a store fails when it stops advancing, and not because it is slow.

use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::units::{KIB, MIB};

/// How long a request may go without advancing.
const SILENCE: Duration = Duration::from_secs(25);
/// Less than this is no advance, so a store cannot hold a request open by trickling.
const STEP_BYTES: u64 = 16 * KIB;
/// The kernel takes up to this much at once, and nothing shows it draining from there.
const BUFFERED_BYTES: u64 = 4 * MIB;
const DRAIN_BYTES_PER_SECOND: u64 = 128 * KIB;

tokio::task_local! {
    static CURRENT: Deadline;
}

/// A copy is another handle on the same request's deadline.
#[derive(Clone)]
pub(super) struct Deadline(Arc<Mutex<Transfer>>);

struct Transfer {
    until: Instant,
    sent: u64,
    received: u64,
}

impl Deadline {
    fn new() -> Self {
        Self(Arc::new(Mutex::new(Transfer {
            until: Instant::now() + SILENCE,
            sent: 0,
            received: 0,
        })))
    }

    /// Gives `None` if the request stalls.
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
        transfer.until = Instant::now() + SILENCE + Duration::from_secs(draining);
    }

    pub(super) fn received(&self, bytes: usize) {
        let mut transfer = self.0.lock();
        transfer.received += bytes as u64;
        if transfer.received >= STEP_BYTES {
            (transfer.received, transfer.until) = (0, Instant::now() + SILENCE);
        }
    }
}
