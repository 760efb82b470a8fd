//! A volume in use, from its lease to its final sync.

use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_model::{
    AccessMode, Capability, CommitInfo, Error, Presentation, Result, Terms, VolumeReport, code,
};

use crate::cache::Cache;
use crate::fuse::{self, Loose};
use crate::graft::{find, not_a_folder, show};
use crate::journal::{Header, Journal};
use crate::lease::{Lease, OnFullDisk, Wish};
use crate::node::{Name, Node};
use crate::packer::Packer;
use crate::quota::Quota;
use crate::sync::{Landing, OUTAGE, OutageTimer, Phase, Shared, Status, Syncer};
use crate::tree::Tree;
use crate::{Volume, unix_now};

/// How long the kernel may take to hand over the last pages that dead processes had mapped.
const RELEASE: Duration = Duration::from_secs(5);
/// After this long, a final sync is backed by the journal, in case someone loses timeout and kills Pinfold.
const SLOW_SYNC: Duration = Duration::from_secs(2);
/// How long a job's outcome may wait for old history to be collected.
const COLLECTION: Duration = Duration::from_secs(20);

/// This machine's side of an attachment.
#[derive(Clone, Copy)]
pub struct Mounting<'a> {
    /// Whose signature counts.
    pub issuer_address: &'a str,
    pub runner_address: &'a str,
    pub task_id: &'a str,
    pub sync_interval: Duration,
    pub cache_bytes: u64,
}

/// Dropping it abandons whatever is in neither a commit nor the journal.
pub struct Attachment {
    work: Work,
    name: String,
    terms: Terms,
    loose: Arc<Loose>,
    closed_at: Option<Instant>,
}

/// A tree, and the thread that stores it. One that is only read has just a lease.
pub(crate) struct Work {
    pub(crate) shared: Arc<Shared>,
    lease: Option<Lease>,
}

pub(crate) struct Start {
    pub(crate) lease: Lease,
    pub(crate) packer: Packer,
    pub(crate) commit: CommitInfo,
    pub(crate) root: Node,
    pub(crate) max_bytes: u64,
    pub(crate) cache_bytes: u64,
}

pub(crate) struct Writer {
    pub(crate) author: String,
    pub(crate) path: Vec<Name>,
    pub(crate) landing: Landing,
    pub(crate) interval: Option<Duration>,
}

impl Volume {
    /// Refuses unless the capability holds, no other writer overlaps, and the volume can be read.
    pub fn attach(&self, capability: &Capability, mounting: Mounting) -> Result<Attachment> {
        let Mounting { issuer_address, runner_address, task_id, sync_interval, cache_bytes } =
            mounting;
        let at = Presentation {
            issuer_address,
            runner_address,
            task_id,
            volume_id: &self.info.id,
            now_unix: unix_now(),
        };
        let terms = capability.verify(at)?.clone();
        let path: Vec<Name> =
            terms.path_prefix.names().map(|name| name.as_bytes().into()).collect();
        let writes = (terms.access_mode != AccessMode::ReadOnly).then_some(&path[..]);
        let wish = Wish {
            holder: task_id,
            writes,
            maintains: false,
            reads_history: false,
            on_full_disk: OnFullDisk::Refuse,
            expires_unix: terms.valid_until_unix,
        };
        let lease = Lease::take(self, wish)?;
        let (head, packer) = self.open_latest(&lease)?;
        let (root, landing) = match (find(&head.root, &path, &packer.blobs)?, terms.access_mode) {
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
            (below, AccessMode::WriteOnly) => (Node::new_folder(), Landing::Over(below)),
            (node, _) => (node.unwrap_or_else(Node::new_folder), Landing::Whole),
        };
        // Better a refusal now than a job that cannot even list its volume.
        root.pages().first().map(|page| packer.blobs.read(page)).transpose()?;
        let writer = writes.is_some().then(|| Writer {
            // On a fleet's runner this is the task, which all its attempts share.
            author: lease.claim.holder.clone(),
            path,
            landing,
            interval: Some(sync_interval),
        });
        let start = Start {
            lease,
            packer,
            commit: head.info(self),
            root,
            max_bytes: terms.max_bytes,
            cache_bytes,
        };
        Ok(Attachment {
            work: Work::start(self, start, writer)?,
            name: self.info.name.clone(),
            terms,
            loose: Arc::default(),
            closed_at: None,
        })
    }
}

impl Attachment {
    /// Answers the kernel on `device`, a mounted `/dev/fuse`, until it is unmounted. Every file is `owner`'s.
    pub fn serve(&self, device: OwnedFd, owner: (u32, u32)) -> Result<()> {
        fuse::serve(device, self.work.shared.clone(), self.terms.clone(), owner, self.loose.clone())
            .map_err(|cause| {
                Error::new(
                    code::MOUNT_FAILED,
                    format!("cannot serve the volume {}: {cause}", self.name),
                    "raise `ulimit -u`, and see the system log",
                )
            })
    }

    /// Call this before the job's processes are killed, since one cannot die while it waits for the stores.
    pub fn hurry(&self) {
        self.work.shared.hurried.store(true, Relaxed);
    }

    /// Starts the final sync. Call this when the job's processes are dead, and before the mount goes.
    pub fn close(&mut self) {
        let start = Instant::now();
        // A file is released only after the pages that were mapped from it have been written.
        while self.work.lease.is_none() && self.loose.mappable.load(Relaxed) > 0 {
            if start.elapsed() > RELEASE {
                let error = Error::new(
                    code::SYNC_FAILED,
                    "a file was still open after the job had ended",
                    "check the stores",
                );
                self.loose.lost_write.lock().get_or_insert(error);
                break;
            }
            thread::sleep(Duration::from_micros(200));
        }
        self.closed_at.get_or_insert(start);
        self.work.enter(Phase::Finishing);
    }

    /// Returns once the final sync is over, or all that it has to store is in the journal. Call this for each
    /// of a job's volumes before waiting for any.
    pub fn secure(&mut self) {
        if self.closed_at.is_none() {
            self.close();
        }
        let (shared, slow) =
            (&self.work.shared, self.closed_at.unwrap_or_else(Instant::now) + SLOW_SYNC);
        let is_running = |status: &mut Status| status.phase != Phase::Finished;
        let is_slow =
            shared.news.wait_while_until(&mut shared.status.lock(), is_running, slow).timed_out();
        // A fleet's runner may be waiting to hear that its task has gone to another.
        if is_slow && shared.volume.fence.is_none() {
            let _ = shared.sync_journal();
        }
    }

    /// Waits for the final sync, for as long as it advances.
    pub fn finish(mut self) -> VolumeReport {
        self.secure();
        let (shared, name) = (self.work.shared.clone(), &self.name);
        let unstored = |cause: Error, fate: &str| {
            let message =
                format!("not all that was written to the volume {name} is stored{fate}: {cause}");
            Error::new(code::SYNC_FAILED, message, cause.hint)
        };
        let failure = self.work.wait(OUTAGE).err().map(|cause| {
            // What a fleet's dispatcher has refused must not come back.
            let is_wanted = shared.volume.fence.is_none() || cause.code == code::STORE_UNAVAILABLE;
            match is_wanted.then(|| shared.sync_journal()) {
                Some(Ok(())) => Error {
                    hint: format!(
                        "{}; the data is stored when this machine next opens the volume",
                        cause.hint
                    ),
                    ..unstored(cause, " yet")
                },
                Some(Err(error)) => {
                    unstored(cause, &format!(", and this machine cannot keep it ({error})"))
                }
                None => unstored(cause, ""),
            }
        });
        self.work.enter(Phase::Abandoned);
        if failure.is_none() && self.terms.access_mode != AccessMode::ReadOnly {
            shared.volume.collect_if_due(Some(Instant::now() + COLLECTION));
        }
        let refusal = shared.quota.as_ref().and_then(|quota| quota.refusal.lock().take());
        let lost_write = self.loose.lost_write.lock().take().map(|cause| unstored(cause, ""));
        let (error, status) = (failure.or(refusal).or(lost_write), shared.status.lock());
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

impl Work {
    pub(crate) fn start(volume: &Volume, start: Start, writer: Option<Writer>) -> Result<Self> {
        let Start { lease, packer, commit, root, max_bytes, cache_bytes } = start;
        let cache = Cache::new(&volume.folder, cache_bytes);
        let quota = writer.as_ref().and_then(|_| Quota::new(volume, &lease.claim.id));
        let journal = writer.as_ref().and_then(|writer| {
            let (committed, below) = match &writer.landing {
                Landing::Whole => (Some(root.clone()), None),
                Landing::Over(below) => (below.clone(), below.clone()),
                Landing::Part => return None,
            };
            let header =
                Header { claim: lease.claim.clone(), commit: commit.number, committed, below };
            Some(Mutex::new(Journal::new(volume, header, quota.as_ref().map(|quota| quota.limit))))
        });
        let phase = if writer.is_some() { Phase::Running } else { Phase::Finished };
        let hurried = Arc::<AtomicBool>::default();
        let shared = Arc::new(Shared {
            volume: volume.clone(),
            journal,
            quota,
            packs_stored: Default::default(),
            tree: Mutex::new(Tree::new(
                root,
                Arc::new(packer.blobs.hurried_by(&hurried)),
                cache.clone(),
                max_bytes,
            )),
            cache,
            status: Mutex::new(Status { commit, degraded: false, failure: None, phase }),
            news: Condvar::new(),
            hurried,
        });
        let Some(Writer { author, path, landing, interval }) = writer else {
            return Ok(Self { shared, lease: Some(lease) });
        };
        let syncer = Syncer {
            shared: shared.clone(),
            lease,
            packer,
            author,
            path,
            landing,
            interval,
            has_tried_commit: false,
        };
        thread::Builder::new().name("sync".into()).spawn(|| syncer.run()).map_err(|cause| {
            Error::new(
                code::MOUNT_FAILED,
                format!("cannot start a thread: {cause}"),
                "raise `ulimit -u`",
            )
        })?;
        Ok(Self { shared, lease: None })
    }

    fn enter(&self, phase: Phase) {
        let mut status = self.shared.status.lock();
        if status.phase == Phase::Running
            || (status.phase, phase) == (Phase::Finishing, Phase::Abandoned)
        {
            status.phase = phase;
            self.shared.hurried.store(true, Relaxed);
            self.shared.news.notify_all();
        }
    }

    /// Commits what is left, or gives it up if the stores fail for a few seconds.
    pub(crate) fn finish(&self) -> Result<()> {
        self.wait(RELEASE).inspect_err(|_| self.enter(Phase::Abandoned))
    }

    /// Starts the final sync, and waits until it is done or the stores have taken nothing for `timeout`.
    fn wait(&self, timeout: Duration) -> Result<()> {
        self.enter(Phase::Finishing);
        let (mut status, mut outage) =
            (self.shared.status.lock(), OutageTimer::start(&self.shared));
        while status.phase != Phase::Finished {
            // A right that has ended does not come back.
            let has_expired =
                status.failure.as_ref().is_some_and(|own| own.code == code::CAPABILITY_INVALID);
            outage.check(
                &self.shared,
                &status,
                if has_expired { Duration::ZERO } else { timeout },
            )?;
            self.shared.news.wait_for(&mut status, Duration::from_millis(100));
        }
        Ok(())
    }
}

impl Drop for Work {
    /// Gives the thread a moment to withdraw its lease, which would otherwise bar other machines until it expires.
    fn drop(&mut self) {
        self.enter(Phase::Abandoned);
        self.shared.news.notify_all();
        let mut status = self.shared.status.lock();
        self.shared.news.wait_while_for(
            &mut status,
            |status| status.phase != Phase::Finished,
            Duration::from_secs(3),
        );
    }
}
