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
use crate::lease::{Lease, Wish};
use crate::node::{Name, Node};
use crate::packer::Packer;
use crate::sync::{FINAL_SYNC, Landing, Phase, Shared, Status, Syncer};
use crate::tree::Tree;
use crate::{Volume, unix_now};

/// How long the kernel may take to hand over the last pages that dead processes had mapped.
const RELEASE: Duration = Duration::from_secs(5);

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

/// Dropping it abandons whatever has not been committed.
pub struct Attachment {
    work: Work,
    name: String,
    terms: Terms,
    loose: Arc<Loose>,
    deadline: Option<Instant>,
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
            expires_unix: terms.valid_until_unix,
        };
        let lease = Lease::take(self, wish)?;
        let mut packer = self.packer(&lease);
        let head = self.head(&mut packer)?;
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
            author: task_id.into(),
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
            deadline: None,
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
        self.deadline.get_or_insert(start + FINAL_SYNC);
        self.work.enter(Phase::Finishing);
    }

    /// Waits for the final sync.
    pub fn finish(mut self) -> VolumeReport {
        if self.deadline.is_none() {
            self.close();
        }
        let synced = self.work.finish(self.deadline);
        let (status, name) = (self.work.shared.status.lock(), &self.name);
        let error = synced.err().or(self.loose.lost_write.lock().take()).map(|cause| {
            let message =
                format!("not all that was written to the volume {name} is stored: {cause}");
            Error::new(code::SYNC_FAILED, message, cause.hint)
        });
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
        let cache = Cache::new(&volume.folder, cache_bytes)?;
        let phase = if writer.is_some() { Phase::Running } else { Phase::Finished };
        let hurried = Arc::<AtomicBool>::default();
        let shared = Arc::new(Shared {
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
            volume: volume.clone(),
            lease,
            packer,
            author,
            path,
            landing,
            interval,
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

    /// Without a deadline, it waits for as long as the stores make progress.
    pub(crate) fn finish(&self, deadline: Option<Instant>) -> Result<()> {
        self.enter(Phase::Finishing);
        let (mut status, mut failing_since) = (self.shared.status.lock(), None);
        while status.phase != Phase::Finished {
            failing_since =
                status.failure.as_ref().map(|_| failing_since.unwrap_or_else(Instant::now));
            if deadline
                .or(failing_since.map(|since| since + RELEASE))
                .is_some_and(|end| Instant::now() >= end)
            {
                status.phase = Phase::Abandoned;
                return Err(status.failure.clone().unwrap_or_else(|| {
                    let message = format!("the stores took more than {} s", FINAL_SYNC.as_secs());
                    Error::new(
                        code::STORE_UNAVAILABLE,
                        message,
                        "check the stores, and the link to them",
                    )
                }));
            }
            self.shared.news.wait_for(&mut status, Duration::from_millis(100));
        }
        status.failure.clone().map_or(Ok(()), Err)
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
