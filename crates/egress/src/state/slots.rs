//! Caps how many connections a job has open, and knows which still have something to send.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::Protocol;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;
use tokio::sync::Notify;

/// How often a wait for other connections looks again.
pub(crate) const POLL_INTERVAL: Duration = Duration::from_millis(2);
/// A dial that has taken this long can give up its slot, since the job may have stopped waiting for it.
const SLOW_DIAL: Duration = Duration::from_secs(1);

/// Each TCP connection and each UDP flow holds a slot while it is open.
pub(crate) struct Slots {
    limit: usize,
    table: Mutex<SlotTable>,
    /// Of those who wait for a slot, only the first looks for one. Each look costs a system call for every connection.
    turn: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct SlotTable {
    last_id: u64,
    /// Ids only grow, so the oldest comes first.
    open: BTreeMap<u64, OpenSlot>,
}

struct OpenSlot {
    protocol: Protocol,
    status: Arc<SlotStatus>,
}

impl OpenSlot {
    fn may_have_ended(&self) -> bool {
        let has_closed = |job: &Weak<TcpStream>| job.upgrade().is_none_or(|job| has_hung_up(&job));
        self.protocol == Protocol::Udp || self.status.job.get().is_some_and(has_closed)
    }

    fn can_be_evicted(&self) -> bool {
        // guard: eviction-waits-for-delivery
        let is_sending = self.status.is_sending();
        let dial_start = *self.status.dial_start.lock();
        !is_sending && self.may_have_ended()
            || dial_start.is_some_and(|start| start.elapsed() >= SLOW_DIAL)
    }
}

/// What the table and a connection's task tell each other.
#[derive(Default)]
pub(crate) struct SlotStatus {
    /// The job's side may have more that the gate must pass on.
    pub(crate) unread: AtomicBool,
    /// The gate holds bytes that the outside socket has not taken yet.
    pub(crate) unwritten: AtomicBool,
    /// The address that was last dialled.
    pub(crate) remote: Mutex<Option<IpAddr>>,
    /// Set while the job's SYN waits for a dial.
    pub(crate) dial_start: Mutex<Option<Instant>>,
    /// The job's side of a TCP connection, once it is accepted.
    job: OnceLock<Weak<TcpStream>>,
    evict: Notify,
}

impl SlotStatus {
    pub(crate) fn is_sending(&self) -> bool {
        self.unread.load(Relaxed) || self.unwritten.load(Relaxed)
    }

    pub(crate) async fn evicted(&self) {
        self.evict.notified().await;
    }
}

enum Vacancy {
    Now,
    /// A connection has ended, and can be evicted once its data is out.
    Soon,
    Never,
}

/// Dropping it frees the slot.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    id: u64,
    pub(crate) status: Arc<SlotStatus>,
}

impl Slots {
    pub(crate) fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit as usize, table: Mutex::default(), turn: Default::default() })
    }

    /// Takes a slot for a TCP connection or a UDP flow. Gives `None` if all are in use.
    ///
    /// The gate cannot tell a connection that the job has closed from one that it has half closed,
    /// nor see a UDP flow end. So at the limit the oldest of those makes room, once its data is out.
    /// So does a slow dial, since nothing tells the gate that the job has given up on one.
    pub(crate) async fn take(self: &Arc<Self>, protocol: Protocol) -> Option<Slot> {
        let _turn = self.turn.lock().await;
        loop {
            match self.make_room() {
                Vacancy::Now => break,
                Vacancy::Soon => tokio::time::sleep(POLL_INTERVAL).await,
                Vacancy::Never => return None,
            }
        }
        let unread = (protocol == Protocol::Tcp).into();
        let status = Arc::new(SlotStatus { unread, ..SlotStatus::default() });
        let mut table = self.table.lock();
        table.last_id += 1;
        let id = table.last_id;
        table.open.insert(id, OpenSlot { protocol, status: status.clone() });
        Some(Slot { slots: self.clone(), id, status })
    }

    fn make_room(&self) -> Vacancy {
        let mut table = self.table.lock();
        // guard: connections-are-limited
        if table.open.len() < self.limit {
            return Vacancy::Now;
        }
        if let Some((&id, slot)) = table.open.iter().find(|(_, slot)| slot.can_be_evicted()) {
            slot.status.evict.notify_one();
            table.open.remove(&id);
            return Vacancy::Now;
        }
        if table.open.values().any(OpenSlot::may_have_ended) {
            Vacancy::Soon
        } else {
            Vacancy::Never
        }
    }

    pub(crate) fn open_count(&self) -> usize {
        self.table.lock().open.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.table.lock().open.is_empty()
    }

    pub(crate) fn any_sending(&self) -> bool {
        self.table.lock().open.values().any(|slot| slot.status.is_sending())
    }
}

/// Whether the peer has closed its writing side, even if its data is still unread.
pub(crate) fn has_hung_up(stream: &TcpStream) -> bool {
    poll(&mut [PollFd::new(stream, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
}

impl Slot {
    /// From now on the slot can be taken back once the job has closed `job`.
    pub(crate) fn attach(&self, job: &Arc<TcpStream>) {
        self.status.job.get_or_init(|| Arc::downgrade(job));
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.slots.table.lock().open.remove(&self.id);
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;

    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn slots_go_to_those_who_wait_in_turn() {
        let slots = Slots::new(1);
        let held = slots.take(Protocol::Udp).await.unwrap();
        held.status.unwritten.store(true, Relaxed);
        let mut first = pin!(slots.take(Protocol::Tcp));
        assert!(first.as_mut().now_or_never().is_none());
        drop(held);
        assert!(slots.take(Protocol::Tcp).now_or_never().is_none());
        assert!(first.await.is_some());
    }
}
