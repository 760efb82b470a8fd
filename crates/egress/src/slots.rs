//! Caps how many connections a job has open, and knows which still have something to send.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::context::lock;

/// How often a wait for other connections looks again.
pub(crate) const RECHECK: Duration = Duration::from_millis(2);

pub(crate) struct Slots {
    limit: usize,
    table: Mutex<Table>,
}

#[derive(Default)]
struct Table {
    next: u64,
    /// Oldest first, each with the job's side. A UDP flow has none.
    open: BTreeMap<u64, (Weak<TcpStream>, Arc<Status>)>,
}

#[derive(Default)]
pub(crate) struct Status {
    /// The job's side may have more that the gate must pass on.
    pub(crate) unread: AtomicBool,
    /// The gate holds bytes that the outside socket has not taken yet.
    pub(crate) unwritten: AtomicBool,
    evict: Notify,
}

impl Status {
    pub(crate) fn is_sending(&self) -> bool {
        self.unread.load(Relaxed) || self.unwritten.load(Relaxed)
    }

    pub(crate) async fn evicted(&self) {
        self.evict.notified().await;
    }
}

/// Dropping it frees the slot.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    id: u64,
    pub(crate) status: Arc<Status>,
}

impl Slots {
    pub(crate) fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit as usize, table: Mutex::default() })
    }

    /// The gate cannot tell a connection that the job has closed from one that it has half closed,
    /// nor see a UDP flow end. So at the limit the oldest of those makes room, once its data is out.
    pub(crate) async fn take(self: &Arc<Self>, stream: Option<&Arc<TcpStream>>) -> Option<Slot> {
        while !self.make_room()? {
            tokio::time::sleep(RECHECK).await;
        }
        let status = Arc::new(Status { unread: stream.is_some().into(), ..Status::default() });
        let mut table = lock(&self.table);
        table.next += 1;
        let id = table.next;
        table.open.insert(id, (stream.map(Arc::downgrade).unwrap_or_default(), status.clone()));
        Some(Slot { slots: self.clone(), id, status })
    }

    /// Whether there is room now, or `None` if waiting would not bring any.
    fn make_room(&self) -> Option<bool> {
        let mut table = lock(&self.table);
        if table.open.len() < self.limit {
            return Some(true);
        }
        let left =
            |stream: &Weak<TcpStream>| stream.upgrade().is_none_or(|stream| has_hung_up(&stream));
        let Some((&id, _)) =
            table.open.iter().find(|(_, (stream, status))| !status.is_sending() && left(stream))
        else {
            return table.open.values().any(|(stream, _)| left(stream)).then_some(false);
        };
        table.open.remove(&id)?.1.evict.notify_one();
        Some(true)
    }

    pub(crate) fn open_count(&self) -> usize {
        lock(&self.table).open.len()
    }

    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.table).open.is_empty()
    }

    pub(crate) fn any_sending(&self) -> bool {
        lock(&self.table).open.values().any(|(_, status)| status.is_sending())
    }
}

/// Whether the peer has closed its writing side, even if its data is still unread.
pub(crate) fn has_hung_up(stream: &TcpStream) -> bool {
    poll(&mut [PollFd::new(stream, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1)
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.slots.table).open.remove(&self.id);
    }
}
