//! The thread that takes a mount's changes to the stores, and how it holds back a faster writer.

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
use crate::packer::{BlobClass, Packer};
use crate::quota::Quota;
use crate::tree::Tree;

/// How long a job's write or its final sync waits for stores that fail and take nothing.
pub(crate) const OUTAGE_TIMEOUT: Duration = Duration::from_secs(30);
/// While the stores work, a writer may be this far ahead of them, so that the final sync is short.
const BACKLOG_BYTES: u64 = 128 * MIB;
const RETRY: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(250)..=Duration::from_secs(5);
/// This many finished chunks fill a pack, and are uploaded without waiting for the next sync.
const EAGER_CHUNKS: usize = 16;

/// What the tree's users and the thread share.
pub(crate) struct SharedTree {
    pub(crate) volume: Volume,
    /// A mount that can be written has one. Lock it before the tree.
    pub(crate) journal: Option<Mutex<Journal>>,
    pub(crate) quota: Option<Quota>,
    /// Counts the packs of files' data that the stores have taken.
    pub(crate) packs_stored: AtomicU64,
    pub(crate) tree: Mutex<Tree>,
    pub(crate) cache: Arc<Cache>,
    pub(crate) status: Mutex<SyncStatus>,
    /// Signalled when `status` changes, or when there may be work for the thread.
    pub(crate) wakeup: Condvar,
    /// The job is ending, so nothing that it does should wait long.
    pub(crate) is_ending: Arc<AtomicBool>,
}

pub(crate) struct SyncStatus {
    /// The last commit that was made, or else the one at the start.
    pub(crate) commit: CommitInfo,
    pub(crate) degraded: bool,
    /// Why the last attempt failed.
    pub(crate) failure: Option<Error>,
    pub(crate) phase: SyncPhase,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum SyncPhase {
    Running,
    Finishing,
    /// Nothing more may be committed.
    Abandoned,
    /// The thread has ended, and its lease is withdrawn.
    Finished,
}

/// How the tree's root becomes a change to the volume.
pub(crate) enum CommitMode {
    /// The tree is the subtree at the path, and replaces it.
    Subtree,
    /// The tree is laid over what was at the path, which a write-only mount never sees.
    Overlay(Option<Node>),
    /// The tree is the whole volume, and only its subtree at the path is committed.
    PathOnly,
}

pub(crate) struct Syncer {
    pub(crate) shared: Arc<SharedTree>,
    pub(crate) lease: Lease,
    pub(crate) packer: Packer,
    pub(crate) author: String,
    pub(crate) path: Vec<Name>,
    pub(crate) commit_mode: CommitMode,
    /// The time between commits. Without one, there is only the final commit.
    pub(crate) interval: Option<Duration>,
    pub(crate) has_tried_commit: bool,
}

/// Tells stores that are down from stores that are slow.
pub(crate) struct OutageTimer {
    since: Instant,
    packs_stored: u64,
}

impl OutageTimer {
    pub(crate) fn start(shared: &SharedTree) -> Self {
        Self { since: Instant::now(), packs_stored: shared.packs_stored.load(Relaxed) }
    }

    /// Returns the last failure as an error once the stores have taken no data for `timeout`.
    pub(crate) fn check(
        &mut self,
        shared: &SharedTree,
        status: &SyncStatus,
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

impl SharedTree {
    /// Returns once every change so far would survive a crash of this machine.
    pub(crate) fn sync_journal(&self) -> std::io::Result<()> {
        self.journal.as_ref().map_or(Ok(()), |journal| journal.lock().sync(&self.tree))
    }

    /// Reserves quota for a change that writes `bytes`. Call it before any change but a removal, without the
    /// tree's lock.
    pub(crate) fn check_quota(&self, bytes: u64) -> Result<()> {
        self.quota.as_ref().map_or(Ok(()), |quota| quota.admit(self.pending_bytes(bytes)))
    }

    /// What the changes that are not stored yet take of the disk, or will, with `more` bytes of data.
    fn pending_bytes(&self, more: u64) -> u64 {
        let journal = self.journal.as_ref().map_or(0, |journal| journal.lock().bytes());
        let names = self.tree.lock().new_name_bytes;
        // The journal mostly repeats what is in the cache.
        // guard: names-count-towards-quota
        let unstored = self.cache.dirty_bytes() + names + more;
        self.volume.footprint(unstored).max(journal)
    }

    fn backlog_limit(&self) -> u64 {
        BACKLOG_BYTES.min(self.cache.limit)
    }

    /// Waits until the cache has room for a write. The caller must not hold the tree's lock.
    pub(crate) fn make_room(&self) -> Result<()> {
        if self.cache.finished_count() >= EAGER_CHUNKS || self.is_cache_nearly_full() {
            // Taking the lock first ensures that the thread is either waiting or has yet to look for work.
            drop(self.status.lock());
            self.wakeup.notify_all();
        }
        let mut status = self.status.lock();
        let mut outage = None;
        loop {
            let limit =
                if status.failure.is_some() { self.cache.limit } else { self.backlog_limit() };
            if self.is_ending.load(Relaxed) || self.cache.dirty_bytes() < limit {
                return Ok(());
            }
            outage.get_or_insert_with(|| OutageTimer::start(self)).check(
                self,
                &status,
                OUTAGE_TIMEOUT,
            )?;
            self.wakeup.wait_for(&mut status, Duration::from_millis(2));
        }
    }

    fn is_cache_nearly_full(&self) -> bool {
        self.cache.dirty_bytes() >= self.backlog_limit() / 4 * 3
    }
}

impl Syncer {
    pub(crate) fn run(mut self) {
        let shared = self.shared.clone();
        let mut stored = 0;
        let mut uncommitted = None;
        let mut due = self.next_due();
        let mut pause = None;
        let for_callback = shared.clone();
        let expiry = self.lease.expiry.clone();
        self.packer.on_stored = Some(Box::new(move |class| {
            // Pages are written again by each attempt at a commit, even one that fails.
            for_callback
                .packs_stored
                .fetch_add(u64::from(!matches!(class, BlobClass::Page)), Relaxed);
            if let Some(quota) = &for_callback.quota {
                quota.expire();
            }
            expiry.renew(&for_callback.volume);
        }));
        loop {
            let phase = self.wait(due, pause);
            let result = match phase {
                SyncPhase::Abandoned => break,
                SyncPhase::Running if due.is_none_or(|due| Instant::now() < due) => {
                    self.free_cache_space(&mut stored, &mut uncommitted)
                }
                _ => self.sync(&mut stored, &mut uncommitted).inspect(|()| due = self.next_due()),
            };
            pause = result.is_err().then(|| {
                pause.map_or(*RETRY.start(), |pause: Duration| (pause * 2).min(*RETRY.end()))
            });
            if let Err(error) = &result {
                tracing::debug!(%error, ?pause, "a sync failed");
            }
            let mut status = shared.status.lock();
            status.degraded = self.packer.degraded;
            status.failure = result.err();
            if phase == SyncPhase::Finishing && status.failure.is_none() {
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
        shared.status.lock().phase = SyncPhase::Finished;
        shared.wakeup.notify_all();
    }

    fn next_due(&self) -> Option<Instant> {
        self.interval.map(|interval| Instant::now() + interval)
    }

    /// Returns when there is work, or after a failure when `pause` is over.
    fn wait(&self, due: Option<Instant>, pause: Option<Duration>) -> SyncPhase {
        let shared = &self.shared;
        let mut status = self.shared.status.lock();
        let phase = status.phase;
        let until = match pause {
            Some(pause) => Some(
                Instant::now() + if phase == SyncPhase::Running { pause } else { *RETRY.start() },
            ),
            None => due,
        };
        let has_work = || {
            phase != SyncPhase::Running
                || shared.cache.finished_count() >= EAGER_CHUNKS
                || shared.is_cache_nearly_full()
        };
        while status.phase == phase && (pause.is_some() || !has_work()) {
            match until {
                Some(until) if shared.wakeup.wait_until(&mut status, until).timed_out() => break,
                Some(_) => {}
                None => shared.wakeup.wait(&mut status),
            }
        }
        status.phase
    }

    /// Makes room in the cache between syncs.
    fn free_cache_space(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        let cache = self.shared.cache.clone();
        let mut buffer = Vec::new();
        let count = cache.finished_count().min(EAGER_CHUNKS);
        for dirty in std::iter::from_fn(|| cache.take_finished()).take(count) {
            self.packer.add_dirty_chunk(BlobClass::LargeFile, &dirty, &mut buffer)?;
        }
        if count < EAGER_CHUNKS { self.store(stored, uncommitted) } else { Ok(()) }
    }

    /// Makes all that has changed since `stored` durable, though not yet part of the volume.
    fn store(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        let is_nearly_full = self.shared.is_cache_nearly_full();
        let mut tree = self.shared.tree.lock();
        if tree.clock() == *stored && !is_nearly_full {
            drop(tree);
            return self.packer.flush();
        }
        let mut snapshot = tree.snapshot(*stored, is_nearly_full);
        drop(tree);
        let root = snapshot.store(&mut self.packer)?;
        self.packer.flush()?;
        *stored = snapshot.clock;
        *uncommitted = root.or(uncommitted.take());
        self.shared.tree.lock().record(snapshot);
        Ok(())
    }

    /// Stores and commits whatever has changed.
    #[tracing::instrument(name = "sync_volume", level = "debug", skip_all, fields(volume = self.shared.volume.info.name))]
    fn sync(&mut self, stored: &mut u64, uncommitted: &mut Option<Node>) -> Result<()> {
        let shared = self.shared.clone();
        let before = *stored;
        self.store(stored, uncommitted)?;
        if let Some(root) = uncommitted.clone() {
            if shared.status.lock().phase == SyncPhase::Abandoned {
                return Ok(());
            }
            self.commit(root, *stored)?;
            *uncommitted = None;
        } else if *stored == before {
            return Ok(());
        }
        if let Some(journal) = &shared.journal {
            journal.lock().committed(*stored, &shared.tree);
        }
        if let Some(quota) = &shared.quota {
            quota.shrink(shared.pending_bytes(0));
        }
        Ok(())
    }

    /// Commits `root`, which is the tree as it was at `clock`.
    fn commit(&mut self, root: Node, clock: u64) -> Result<()> {
        let shared = &self.shared;
        let claim = &self.lease.claim;
        let change = match &self.commit_mode {
            CommitMode::Subtree | CommitMode::Overlay(None) => Some(root),
            CommitMode::Overlay(Some(below)) => {
                Some(overlay(below, &root, &claim.conflict_suffix(), 0, &mut self.packer)?)
            }
            CommitMode::PathOnly => find(&root, &self.path, &self.packer.blobs)?,
        };
        self.lease.expiry.check_in_force()?;
        self.has_tried_commit = true;
        let origin = Some(Origin { lease: claim.id, clock });
        let commit =
            shared.volume.commit(&self.author, &self.path, change, origin, &mut self.packer)?;
        shared.status.lock().commit = commit.info(&shared.volume);
        if let Some(journal) = &shared.journal {
            journal.lock().rebase(commit.id.number, commit.change);
        }
        Ok(())
    }
}
