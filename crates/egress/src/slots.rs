//! Caps how many connections a job has open, and knows when they have nothing more to send.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, Weak};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use tokio::net::TcpStream;
use tokio::sync::Notify;

use crate::context::lock;

pub(crate) struct Slots {
    limit: usize,
    table: Mutex<Table>,
    progress: Notify,
}

#[derive(Default)]
struct Table {
    next: u64,
    /// Oldest first.
    open: BTreeMap<u64, Entry>,
}

struct Entry {
    /// The job's side. A UDP flow has none.
    stream: Option<Weak<TcpStream>>,
    sending: bool,
    evict: Arc<Notify>,
}

/// Dropping it frees the slot.
pub(crate) struct Slot {
    slots: Arc<Slots>,
    id: u64,
    evict: Arc<Notify>,
}

impl Slots {
    pub(crate) fn new(limit: u64) -> Arc<Self> {
        Arc::new(Self { limit: limit as usize, table: Mutex::default(), progress: Notify::new() })
    }

    /// The gate cannot tell a connection that the job has closed from one that it has half closed,
    /// nor see a UDP flow end. So at the limit, the oldest of those makes room.
    pub(crate) fn take(self: &Arc<Self>, stream: Option<&Arc<TcpStream>>) -> Option<Slot> {
        let mut table = lock(&self.table);
        if table.open.len() >= self.limit {
            let (&oldest, _) = table.open.iter().find(|(_, entry)| entry.may_be_over())?;
            table.open.remove(&oldest)?.evict.notify_one();
        }
        table.next += 1;
        let (id, evict) = (table.next, Arc::new(Notify::new()));
        let entry = Entry {
            stream: stream.map(Arc::downgrade),
            sending: stream.is_some(),
            evict: evict.clone(),
        };
        table.open.insert(id, entry);
        Some(Slot { slots: self.clone(), id, evict })
    }

    /// Waits until every connection has passed on all that the job wrote to it.
    pub(crate) async fn all_sent(&self) {
        while lock(&self.table).open.values().any(|entry| entry.sending) {
            self.progress.notified().await;
        }
    }
}

impl Entry {
    fn may_be_over(&self) -> bool {
        let Some(stream) = self.stream.as_ref().and_then(Weak::upgrade) else { return true };
        let hung_up =
            poll(&mut [PollFd::new(&stream, PollFlags::RDHUP)], Some(&Timespec::default()))
                == Ok(1);
        hung_up && rustix::io::ioctl_fionread(&stream) == Ok(0)
    }
}

impl Slot {
    pub(crate) fn finished_sending(&self) {
        lock(&self.slots.table).open.entry(self.id).and_modify(|entry| entry.sending = false);
        self.slots.progress.notify_one();
    }

    pub(crate) async fn evicted(&self) {
        self.evict.notified().await;
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        lock(&self.slots.table).open.remove(&self.id);
        self.slots.progress.notify_one();
    }
}
