//! A volume that is mounted for a job, from taking its lease to the final sync.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_model::{
    AccessMode, Capability, CommitInfo, Error, Presentation, Result, Terms, VolumeReport, code,
};
use pinfold_state::now_unix;

use crate::Volume;
use crate::cache::Cache;
use crate::error::{VolumeError, log_ignored};
use crate::fuse::{self, MappedWrites};
use crate::graft::{find, not_a_folder, show};
use crate::journal::{Journal, JournalHeader};
use crate::lease::{Lease, LeaseRequest, OnFullDisk};
use crate::node::{Name, Node};
use crate::packer::Packer;
use crate::quota::Quota;
use crate::sync::{
    CommitMode, OUTAGE_TIMEOUT, OutageTimer, SharedTree, SyncPhase, SyncStatus, Syncer,
};
use crate::tree::Tree;

/// How long the kernel may take to hand over the last pages that dead processes had mapped.
const RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long an edit from outside a job waits for stores that fail.
const EDIT_OUTAGE_TIMEOUT: Duration = Duration::from_secs(5);
/// After this long, a final sync's data is also written to the journal, in case Pinfold is killed meanwhile.
const SLOW_SYNC: Duration = Duration::from_secs(2);
/// How long a job's outcome may wait for old history to be collected.
const COLLECTION_TIMEOUT: Duration = Duration::from_secs(20);

/// The runner's side of a mount: who it is, and how it caches and syncs.
#[derive(Clone, Copy)]
pub struct MountOptions<'a> {
    /// The address whose signature on a capability is accepted.
    pub issuer_address: &'a str,
    pub runner_address: &'a str,
    pub task_id: &'a str,
    pub sync_interval: Duration,
    pub cache_bytes: u64,
}

/// A job's mount of a volume. Dropping it abandons whatever is in neither a commit nor the journal.
pub struct VolumeMount {
    open_tree: OpenTree,
    name: String,
    terms: Terms,
    mapped_writes: Arc<MappedWrites>,
    closed_at: Option<Instant>,
}

/// A volume's tree in memory, and the thread that stores its changes.
pub(crate) struct OpenTree {
    pub(crate) shared: Arc<SharedTree>,
    /// A reader's lease. A writer's belongs to its sync thread.
    lease: Option<Lease>,
}

/// The state that an [`OpenTree`] starts from, and its limits.
pub(crate) struct TreeSource {
    pub(crate) lease: Lease,
    pub(crate) packer: Packer,
    pub(crate) commit: CommitInfo,
    pub(crate) root: Node,
    pub(crate) max_bytes: u64,
    pub(crate) cache_bytes: u64,
}

/// Where and how often an [`OpenTree`]'s changes are committed.
pub(crate) struct WriterOptions {
    pub(crate) author: String,
    pub(crate) path: Vec<Name>,
    pub(crate) commit_mode: CommitMode,
    pub(crate) interval: Option<Duration>,
}

impl Volume {
    /// Prepares a mount. It fails if the capability is invalid, another writer overlaps, or the volume cannot
    /// be read.
    #[tracing::instrument(name = "mount_volume", level = "debug", skip_all, fields(volume = self.info.name))]
    pub fn attach(&self, capability: &Capability, options: MountOptions) -> Result<VolumeMount> {
        let MountOptions { issuer_address, runner_address, task_id, sync_interval, cache_bytes } =
            options;
        let at = Presentation {
            issuer_address,
            runner_address,
            task_id,
            volume_id: &self.info.id,
            now_unix: now_unix(),
        };
        let terms = capability.verify(at)?.clone();
        let path: Vec<Name> =
            terms.path_prefix.names().map(|name| name.as_bytes().into()).collect();
        let writes = (terms.access_mode != AccessMode::ReadOnly).then_some(&path[..]);
        let request = LeaseRequest {
            holder: task_id,
            writes,
            maintains: false,
            reads_history: false,
            on_full_disk: OnFullDisk::Refuse,
            expires_unix: terms.valid_until_unix,
        };
        let lease = Lease::take(self, request)?;
        let (head, packer) = self.open_latest(&lease)?;
        let (root, commit_mode) = match (find(&head.root, &path, &packer.blobs)?, terms.access_mode)
        {
            (Some(node), _) if !node.is_folder() => return Err(not_a_folder(&path)),
            (None, AccessMode::ReadOnly) => {
                let message =
                    format!("the volume {} has no folder {}", self.info.name, show(&path));
                return Err(Error::new(
                    code::FILE_NOT_FOUND,
                    message,
                    "see `pinfold volume ls NAME`",
                ));
            }
            // guard: write-only-mount-starts-empty
            (below, AccessMode::WriteOnly) => (Node::new_folder(), CommitMode::Overlay(below)),
            (node, _) => (node.unwrap_or_else(Node::new_folder), CommitMode::Subtree),
        };
        // Reading the root's first page now refuses a job that could not even list its volume.
        if let Some(page) = root.pages().first() {
            packer.blobs.read(page)?;
        }
        let writer = writes.is_some().then(|| WriterOptions {
            // On a fleet's runner this is the task, which all its attempts share.
            author: lease.claim.holder.clone(),
            path,
            commit_mode,
            interval: Some(sync_interval),
        });
        let start = TreeSource {
            lease,
            packer,
            commit: head.info(self),
            root,
            // guard: mount-obeys-max-bytes
            max_bytes: terms.max_bytes,
            cache_bytes,
        };
        Ok(VolumeMount {
            open_tree: OpenTree::start(self, start, writer)?,
            name: self.info.name.clone(),
            terms,
            mapped_writes: Arc::default(),
            closed_at: None,
        })
    }
}

impl VolumeMount {
    /// Answers the kernel on `device`, a mounted `/dev/fuse`, until it is unmounted. Every file is `owner`'s.
    pub fn serve(&self, device: OwnedFd, owner: (u32, u32)) -> Result<()> {
        fuse::serve(
            device,
            self.open_tree.shared.clone(),
            self.terms.clone(),
            owner,
            self.mapped_writes.clone(),
        )
        .map_err(|source| VolumeError::Serve { name: self.name.clone(), source }.into())
    }

    /// Stops requests from waiting for slow stores. Call it before killing the job's processes, since a
    /// process cannot die while its request is unanswered.
    pub fn hurry(&self) {
        self.open_tree.shared.is_ending.store(true, Relaxed);
    }

    /// Starts the final sync. Call this when the job's processes are dead, and before the mount goes.
    pub fn close(&mut self) {
        let start = Instant::now();
        // A file is released only after the pages that were mapped from it have been written.
        while self.open_tree.lease.is_none() && self.mapped_writes.mappable.load(Relaxed) > 0 {
            if start.elapsed() > RELEASE_TIMEOUT {
                let error = Error::new(
                    code::SYNC_FAILED,
                    "a file was still open after the job had ended",
                    "check the stores",
                );
                self.mapped_writes.lost_write.lock().get_or_insert(error);
                break;
            }
            thread::sleep(Duration::from_micros(200));
        }
        self.closed_at.get_or_insert(start);
        self.open_tree.enter(SyncPhase::Finishing);
    }

    /// Waits until the final sync is over, or until its data is safe in the journal. Call it for each of a
    /// job's volumes before calling [`Self::finish`] on any.
    pub fn secure(&mut self) {
        if self.closed_at.is_none() {
            self.close();
        }
        let shared = &self.open_tree.shared;
        let slow = self.closed_at.unwrap_or_else(Instant::now) + SLOW_SYNC;
        let is_running = |status: &mut SyncStatus| status.phase != SyncPhase::Finished;
        let is_slow =
            shared.wakeup.wait_while_until(&mut shared.status.lock(), is_running, slow).timed_out();
        // A fleet's runner writes no journal yet: it may be about to hear that its task has gone to another.
        // guard: slow-final-sync-is-journaled
        if is_slow && shared.volume.fence.is_none() {
            log_ignored("write the journal", shared.sync_journal());
        }
    }

    /// Waits for the final sync, for as long as it advances, and reports the result.
    #[tracing::instrument(name = "final_sync", level = "debug", skip_all, fields(volume = self.name))]
    pub fn finish(mut self) -> VolumeReport {
        self.secure();
        let shared = self.open_tree.shared.clone();
        let name = &self.name;
        let unstored = |cause: Error, fate: &str| {
            let message =
                format!("not all that was written to the volume {name} is stored{fate}: {cause}");
            Error::new(code::SYNC_FAILED, message, &cause.hint).with_source(cause)
        };
        let failure = self.open_tree.wait(OUTAGE_TIMEOUT).err().map(|cause| {
            // A commit that a fleet's dispatcher has refused must not come back through the journal.
            let is_wanted = shared.volume.fence.is_none() || cause.code == code::STORE_UNAVAILABLE;
            match is_wanted.then(|| shared.sync_journal()) {
                Some(Ok(())) => {
                    let hint = format!(
                        "{}; the data is stored when this machine next opens the volume",
                        cause.hint
                    );
                    unstored(cause, " yet").with_hint(hint)
                }
                Some(Err(error)) => {
                    unstored(cause, &format!(", and this machine cannot keep it ({error})"))
                }
                None => unstored(cause, ""),
            }
        });
        self.open_tree.enter(SyncPhase::Abandoned);
        if failure.is_none() && self.terms.access_mode != AccessMode::ReadOnly {
            shared.volume.collect_if_due(Some(Instant::now() + COLLECTION_TIMEOUT));
        }
        let refusal = shared.quota.as_ref().and_then(|quota| quota.refusal.lock().take());
        // guard: lost-mapped-write-is-reported
        let lost_write =
            self.mapped_writes.lost_write.lock().take().map(|cause| unstored(cause, ""));
        let error = failure.or(refusal).or(lost_write);
        let status = shared.status.lock();
        VolumeReport {
            volume_name: name.clone(),
            access_mode: self.terms.access_mode,
            path_prefix: self.terms.path_prefix.clone(),
            commit: status.commit.number,
            root: status.commit.root.clone(),
            degraded: status.degraded,
            error,
        }
    }
}

impl OpenTree {
    pub(crate) fn start(
        volume: &Volume,
        start: TreeSource,
        writer: Option<WriterOptions>,
    ) -> Result<Self> {
        let TreeSource { lease, packer, commit, root, max_bytes, cache_bytes } = start;
        let cache = Cache::new(&volume.folder, cache_bytes);
        let quota = writer.as_ref().and_then(|_| Quota::new(volume, &lease.claim.id));
        let journal = writer.as_ref().and_then(|writer| {
            let (committed, below) = match &writer.commit_mode {
                CommitMode::Subtree => (Some(root.clone()), None),
                CommitMode::Overlay(below) => (below.clone(), below.clone()),
                CommitMode::PathOnly => return None,
            };
            let header = JournalHeader {
                claim: lease.claim.clone(),
                commit: commit.number,
                committed,
                below,
            };
            Some(Mutex::new(Journal::new(volume, header, quota.as_ref().map(|quota| quota.limit))))
        });
        let phase = if writer.is_some() { SyncPhase::Running } else { SyncPhase::Finished };
        let is_ending = Arc::<AtomicBool>::default();
        let shared = Arc::new(SharedTree {
            volume: volume.clone(),
            journal,
            quota,
            packs_stored: Default::default(),
            tree: Mutex::new(Tree::new(
                root,
                Arc::new(packer.blobs.for_job(&is_ending)),
                cache.clone(),
                max_bytes,
            )),
            cache,
            status: Mutex::new(SyncStatus { commit, degraded: false, failure: None, phase }),
            wakeup: Condvar::new(),
            is_ending,
        });
        let Some(WriterOptions { author, path, commit_mode, interval }) = writer else {
            return Ok(Self { shared, lease: Some(lease) });
        };
        let syncer = Syncer {
            shared: shared.clone(),
            lease,
            packer,
            author,
            path,
            commit_mode,
            interval,
            has_tried_commit: false,
        };
        thread::Builder::new()
            .name("sync".into())
            .spawn(|| syncer.run())
            .map_err(VolumeError::ThreadSpawn)?;
        Ok(Self { shared, lease: None })
    }

    /// Moves the sync thread on to `phase`. Phases never go back.
    fn enter(&self, phase: SyncPhase) {
        let mut status = self.shared.status.lock();
        if status.phase == SyncPhase::Running
            || (status.phase, phase) == (SyncPhase::Finishing, SyncPhase::Abandoned)
        {
            status.phase = phase;
            self.shared.is_ending.store(true, Relaxed);
            self.shared.wakeup.notify_all();
        }
    }

    /// Commits what is left, or gives it up if the stores fail for a few seconds.
    pub(crate) fn finish(&self) -> Result<()> {
        self.wait(EDIT_OUTAGE_TIMEOUT).inspect_err(|_| self.enter(SyncPhase::Abandoned))
    }

    /// Starts the final sync, and waits until it is done or the stores have taken nothing for `timeout`.
    fn wait(&self, timeout: Duration) -> Result<()> {
        self.enter(SyncPhase::Finishing);
        let mut status = self.shared.status.lock();
        let mut outage = OutageTimer::start(&self.shared);
        while status.phase != SyncPhase::Finished {
            // An expired capability cannot become valid again, so there is no point in waiting.
            let has_expired =
                status.failure.as_ref().is_some_and(|error| error.code == code::CAPABILITY_INVALID);
            outage.check(
                &self.shared,
                &status,
                if has_expired { Duration::ZERO } else { timeout },
            )?;
            self.shared.wakeup.wait_for(&mut status, Duration::from_millis(100));
        }
        Ok(())
    }
}

impl Drop for OpenTree {
    /// Gives the thread a moment to withdraw its lease, which would otherwise bar other machines until it expires.
    fn drop(&mut self) {
        self.enter(SyncPhase::Abandoned);
        self.shared.wakeup.notify_all();
        let mut status = self.shared.status.lock();
        self.shared.wakeup.wait_while_for(
            &mut status,
            |status| status.phase != SyncPhase::Finished,
            Duration::from_secs(3),
        );
    }
}
