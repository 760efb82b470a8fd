//! The thread that takes an attachment's changes to the stores, and how it holds back a faster writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_model::units::MIB;
use pinfold_model::{CommitInfo, Error, Result, code};
use rustix::io::Errno;

use crate::Volume;
use crate::cache::Cache;
use crate::graft::{find, overlay};
use crate::lease::Lease;
use crate::node::{Name, Node};
use crate::packer::{Class, Packer};
use crate::tree::Tree;

/// CIP-10's bound on the final sync.
pub(crate) const FINAL_SYNC: Duration = Duration::from_secs(30);
/// While the stores work, a writer may be this far ahead of them, so that the final sync is short.
const BACKLOG_BYTES: u64 = 128 * MIB;
/// How long a write waits for room in a full cache before it fails.
const WRITE_PATIENCE: Duration = Duration::from_secs(30);
const RETRY: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(250)..=Duration::from_secs(5);
/// A pack's worth.
const EAGER_CHUNKS: usize = 16;

/// What the tree's users and the thread share.
pub(crate) struct Shared {
    pub(crate) tree: Mutex<Tree>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) status: Mutex<Status>,
    /// For any change of `status`, and for room in the cache.
    pub(crate) news: Condvar,
    /// The job is ending, so nothing that it does should wait long.
    pub(crate) hurried: Arc<AtomicBool>,
}

pub(crate) struct Status {
    /// The last commit that was made, or else the one at the start.
    pub(crate) commit: CommitInfo,
    pub(crate) degraded: bool,
    /// Why the last attempt failed.
    pub(crate) failure: Option<Error>,
    pub(crate) phase: Phase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    Running,
    Finishing,
    /// Nothing more may be committed.
    Abandoned,
    /// The thread has ended, and its lease is withdrawn.
    Finished,
}

/// How the tree's root becomes a change to the volume.
pub(crate) enum Landing {
    /// It is the subtree at the path.
    Whole,
    /// It is laid over what was at the path, which the tree never held.
    Over(Option<Node>),
    /// It is the volume's root, of which only the path is taken.
    Part,
}

pub(crate) struct Syncer {
    pub(crate) shared: Arc<Shared>,
    pub(crate) volume: Volume,
    pub(crate) lease: Lease,
    pub(crate) packer: Packer,
    pub(crate) author: String,
    pub(crate) path: Vec<Name>,
    pub(crate) landing: Landing,
    /// Without one, only the end is committed.
    pub(crate) interval: Option<Duration>,
}

impl Shared {
    fn backlog_limit(&self) -> u64 {
        BACKLOG_BYTES.min(self.cache.limit)
    }

    /// Call this before a write, without holding the tree.
    pub(crate) fn make_room(&self) -> Result<(), Errno> {
        if self.cache.finished_count() >= EAGER_CHUNKS || self.is_pressed() {
            // With the lock, the thread is either waiting or has yet to look.
            drop(self.status.lock());
            self.news.notify_all();
        }
        let (mut status, mut stuck_since) = (self.status.lock(), None);
        loop {
            let limit =
                if status.failure.is_some() { self.cache.limit } else { self.backlog_limit() };
            if self.hurried.load(Relaxed) || self.cache.dirty_bytes() < limit {
                return Ok(());
            }
            if status.failure.is_some()
                && stuck_since.get_or_insert_with(Instant::now).elapsed() > WRITE_PATIENCE
            {
                return Err(Errno::NOSPC);
            }
            self.news.wait_for(&mut status, Duration::from_millis(2));
        }
    }

    fn is_pressed(&self) -> bool {
        self.cache.dirty_bytes() >= self.backlog_limit() / 4 * 3
    }
}

impl Syncer {
    pub(crate) fn run(mut self) {
        let (shared, mut stored, mut uncommitted) = (self.shared.clone(), 0, None);
        let (mut due, mut pause) = (self.next_due(), None);
        loop {
            let phase = self.wait(due, pause);
            let result = match phase {
                Phase::Abandoned => break,
                Phase::Running if due.is_none_or(|due| Instant::now() < due) => {
                    self.relieve(&mut stored, &mut uncommitted)
                }
                _ => self.sync(&mut stored, &mut uncommitted).inspect(|()| due = self.next_due()),
            };
            pause = result.is_err().then(|| {
                pause.map_or(*RETRY.start(), |pause: Duration| (pause * 2).min(*RETRY.end()))
            });
            let mut status = shared.status.lock();
            (status.degraded, status.failure) = (self.packer.degraded, result.err());
            // A right that has ended does not come back.
            let is_final =
                status.failure.as_ref().is_none_or(|own| own.code == code::CAPABILITY_INVALID);
            if phase == Phase::Finishing && is_final {
                break;
            }
        }
        drop(self);
        shared.status.lock().phase = Phase::Finished;
        shared.news.notify_all();
    }

    fn next_due(&self) -> Option<Instant> {
        self.interval.map(|interval| Instant::now() + interval)
    }

    /// Returns when there is work, or after a failure when `pause` is over.
    fn wait(&self, due: Option<Instant>, pause: Option<Duration>) -> Phase {
        let (shared, mut status) = (&self.shared, self.shared.status.lock());
        let phase = status.phase;
        let until = match pause {
            Some(pause) => {
                Some(Instant::now() + if phase == Phase::Running { pause } else { *RETRY.start() })
            }
            None => due,
        };
        let has_work = || {
            phase != Phase::Running
                || shared.cache.finished_count() >= EAGER_CHUNKS
                || shared.is_pressed()
        };
        while status.phase == phase && (pause.is_some() || !has_work()) {
            match until {
                Some(until) if shared.news.wait_until(&mut status, until).timed_out() => break,
                Some(_) => {}
                None => shared.news.wait(&mut status),
            }
        }
        status.phase
    }

    /// Makes room in the cache between syncs.
    fn relieve(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        let (cache, mut buffer) = (self.shared.cache.clone(), Vec::new());
        let count = cache.finished_count().min(EAGER_CHUNKS);
        for draft in std::iter::from_fn(|| cache.take_finished()).take(count) {
            self.packer.add_draft(Class::LargeFile, &draft, &mut buffer)?;
        }
        if count < EAGER_CHUNKS { self.store(stored, uncommitted) } else { Ok(()) }
    }

    /// Makes all that has changed since `stored` durable, though not yet part of the volume.
    fn store(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        let pressed = self.shared.is_pressed();
        let mut tree = self.shared.tree.lock();
        if tree.clock() == *stored && !pressed {
            drop(tree);
            return self.packer.flush();
        }
        let mut snapshot = tree.snapshot(*stored, pressed);
        drop(tree);
        let root = snapshot.store(&mut self.packer)?;
        self.packer.flush()?;
        (*stored, *uncommitted) = (snapshot.clock, root.or(uncommitted.take()));
        self.shared.tree.lock().record(snapshot);
        Ok(())
    }

    fn sync(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        self.store(stored, uncommitted)?;
        let Some(root) = uncommitted.clone() else { return Ok(()) };
        let change = match &self.landing {
            Landing::Whole | Landing::Over(None) => Some(root),
            Landing::Over(Some(below)) => {
                let suffix = format!(".conflict-{}", hex::encode(&self.lease.claim.id[..4]));
                Some(overlay(below, &root, &suffix, 0, &mut self.packer)?)
            }
            Landing::Part => find(&root, &self.path, &self.packer.blobs)?,
        };
        self.lease.check_in_force()?;
        if self.shared.status.lock().phase != Phase::Abandoned {
            let commit = self.volume.commit(&self.author, &self.path, change, &mut self.packer)?;
            self.shared.status.lock().commit = commit.info(&self.volume);
            *uncommitted = None;
        }
        Ok(())
    }
}
