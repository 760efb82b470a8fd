//! The thread that takes an attachment's changes to the stores, and how it holds back a faster writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_model::units::MIB;
use pinfold_model::{CommitInfo, Error, Result};

use crate::Volume;
use crate::cache::Cache;
use crate::graft::{find, overlay};
use crate::history::Origin;
use crate::journal::Journal;
use crate::lease::Lease;
use crate::node::{Name, Node};
use crate::packer::{Class, Packer};
use crate::quota::Quota;
use crate::tree::Tree;

/// How long a job's write or its final sync waits for stores that fail and take nothing.
pub(crate) const OUTAGE: Duration = Duration::from_secs(30);
/// While the stores work, a writer may be this far ahead of them, so that the final sync is short.
const BACKLOG_BYTES: u64 = 128 * MIB;
const RETRY: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(250)..=Duration::from_secs(5);
/// A pack's worth.
const EAGER_CHUNKS: usize = 16;

/// What the tree's users and the thread share.
pub(crate) struct Shared {
    pub(crate) volume: Volume,
    /// A mount that can be written has one. Lock it before the tree.
    pub(crate) journal: Option<Mutex<Journal>>,
    pub(crate) quota: Option<Quota>,
    /// Counts the packs of files' data that the stores have taken.
    pub(crate) packs_stored: AtomicU64,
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
    pub(crate) lease: Lease,
    pub(crate) packer: Packer,
    pub(crate) author: String,
    pub(crate) path: Vec<Name>,
    pub(crate) landing: Landing,
    /// Without one, only the end is committed.
    pub(crate) interval: Option<Duration>,
    pub(crate) has_tried_commit: bool,
}

/// Tells stores that are down from stores that are slow.
pub(crate) struct OutageTimer {
    since: Instant,
    packs_stored: u64,
}

impl OutageTimer {
    pub(crate) fn start(shared: &Shared) -> Self {
        Self { since: Instant::now(), packs_stored: shared.packs_stored.load(Relaxed) }
    }

    /// The last failure, once the stores have taken no data for `timeout`.
    pub(crate) fn check(
        &mut self,
        shared: &Shared,
        status: &Status,
        timeout: Duration,
    ) -> Result<()> {
        if shared.packs_stored.load(Relaxed) != self.packs_stored {
            *self = Self::start(shared);
        }
        match &status.failure {
            Some(failure) if self.since.elapsed() > timeout => Err(failure.clone()),
            _ => Ok(()),
        }
    }
}

impl Shared {
    /// Returns once every change so far would survive a crash of this machine.
    pub(crate) fn sync_journal(&self) -> std::io::Result<()> {
        self.journal.as_ref().map_or(Ok(()), |journal| journal.lock().sync(&self.tree))
    }

    /// Call this before any change but a removal, with the bytes that it writes, without holding the tree.
    pub(crate) fn check_quota(&self, bytes: u64) -> Result<()> {
        self.quota.as_ref().map_or(Ok(()), |quota| quota.admit(self.pending_bytes(bytes)))
    }

    /// What the changes that are not stored yet take of the disk, or will, with `more` bytes of data.
    fn pending_bytes(&self, more: u64) -> u64 {
        let journal = self.journal.as_ref().map_or(0, |journal| journal.lock().bytes());
        let names = self.tree.lock().new_name_bytes;
        // The journal mostly repeats what is in the cache.
        self.volume.footprint(self.cache.dirty_bytes() + names + more).max(journal)
    }

    fn backlog_limit(&self) -> u64 {
        BACKLOG_BYTES.min(self.cache.limit)
    }

    /// Call this before a write, without holding the tree.
    pub(crate) fn make_room(&self) -> Result<()> {
        if self.cache.finished_count() >= EAGER_CHUNKS || self.is_pressed() {
            // With the lock, the thread is either waiting or has yet to look.
            drop(self.status.lock());
            self.news.notify_all();
        }
        let (mut status, mut outage) = (self.status.lock(), None);
        loop {
            let limit =
                if status.failure.is_some() { self.cache.limit } else { self.backlog_limit() };
            if self.hurried.load(Relaxed) || self.cache.dirty_bytes() < limit {
                return Ok(());
            }
            outage.get_or_insert_with(|| OutageTimer::start(self)).check(self, &status, OUTAGE)?;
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
        let (told, term) = (shared.clone(), self.lease.term.clone());
        self.packer.on_stored = Some(Box::new(move |class| {
            // Pages are written again by each attempt at a commit, even one that fails.
            told.packs_stored.fetch_add(u64::from(!matches!(class, Class::Page)), Relaxed);
            told.quota.iter().for_each(Quota::expire);
            term.renew(&told.volume);
        }));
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
            if phase == Phase::Finishing && status.failure.is_none() {
                break;
            }
        }
        match &shared.journal {
            Some(journal) => journal.lock().close(),
            // An edit that was given up must not use up its owner's space.
            None if !self.has_tried_commit => self.packer.discard(),
            None => {}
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
        let (shared, before) = (self.shared.clone(), *stored);
        self.store(stored, uncommitted)?;
        if let Some(root) = uncommitted.clone() {
            if shared.status.lock().phase == Phase::Abandoned {
                return Ok(());
            }
            self.commit(root, *stored)?;
            *uncommitted = None;
        } else if *stored == before {
            return Ok(());
        }
        shared.journal.iter().for_each(|journal| journal.lock().committed(*stored, &shared.tree));
        shared.quota.iter().for_each(|quota| quota.shrink(shared.pending_bytes(0)));
        Ok(())
    }

    /// `root` is the tree as it was at `clock`.
    fn commit(&mut self, root: Node, clock: u64) -> Result<()> {
        let (shared, claim) = (&self.shared, &self.lease.claim);
        let change = match &self.landing {
            Landing::Whole | Landing::Over(None) => Some(root),
            Landing::Over(Some(below)) => {
                Some(overlay(below, &root, &claim.conflict_suffix(), 0, &mut self.packer)?)
            }
            Landing::Part => find(&root, &self.path, &self.packer.blobs)?,
        };
        self.lease.term.check_in_force()?;
        self.has_tried_commit = true;
        let origin = Some(Origin { lease: claim.id, clock });
        let commit =
            shared.volume.commit(&self.author, &self.path, change, origin, &mut self.packer)?;
        shared.status.lock().commit = commit.info(&shared.volume);
        shared
            .journal
            .iter()
            .for_each(|journal| journal.lock().rebase(commit.id.number, commit.change.clone()));
        Ok(())
    }
}
