//! Scratch: the filesystem that holds all that a sandbox writes outside its binds, volumes and `/tmp`.
//!
//! | [`ScratchKind`] | What it is | Size limit | Outlives the sandbox |
//! |---|---|---|---|
//! | `Disk` | ext4 in a nameless file | Hard | No |
//! | `Memory` | tmpfs, which the launcher mounts | Hard | No |
//! | `KeptDisk` | ext4 with a journal, in a named file | Hard | Yes |
//! | `KeptFolder` | A folder of the host's | Watched | Yes |

mod disk;
mod error;
mod ext4;
mod kept;
mod loop_device;
mod marks;
mod seed;
mod size_watcher;
mod tree;

use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;

use pinfold_model::Result;
use rustix::fs::{self, Access};
use rustix::process::{Resource, getrlimit};

use self::disk::Disk;
pub use self::error::ScratchError;
pub(crate) use self::ext4::TopFolder;
pub use self::kept::KeptScratch;
use self::kept::OpenKeptScratch;
pub(crate) use self::kept::files_path as kept_files_path;
use self::size_watcher::SizeWatcher;
use crate::{Ids, Obstacle, Plan, ScratchKind};

/// Why scratch cannot be a disk image in `folder`.
pub fn disk_scratch_obstacle(ids: Ids, folder: &Path) -> Option<Obstacle> {
    if !ids.is_privileged() {
        return Some(Obstacle::new("only root can mount a disk", "run Pinfold as root"));
    }
    if fs::access(loop_device::CONTROL_PATH, Access::WRITE_OK).is_err() {
        return Some(Obstacle::new("there are no loop devices", "run `modprobe loop`"));
    }
    kept_scratch_obstacle(folder)
}

/// Why files in `folder` would not survive a reboot.
pub fn kept_scratch_obstacle(folder: &Path) -> Option<Obstacle> {
    let is_in_memory = fs::statfs(folder).is_ok_and(|stats| stats.f_type == libc::TMPFS_MAGIC);
    is_in_memory.then(|| {
        Obstacle::new("the state folder is in memory", "set PINFOLD_HOME to a folder on disk")
    })
}

/// How many bytes of scratch a file in `folder` could hold just now.
pub fn disk_scratch_room(folder: &Path) -> u64 {
    let free_bytes = fs::statvfs(folder).map_or(u64::MAX, |stats| stats.f_bavail * stats.f_frsize);
    let max_file_bytes = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
    free_bytes.min(max_file_bytes)
}

/// The owner, inside the sandbox, of the folders that a new scratch starts with.
pub(crate) fn top_folder_owner(plan: &Plan) -> (u32, u32) {
    let belongs_to_root = plan.writable_root && !plan.user_owns_top;
    if belongs_to_root { (0, 0) } else { (plan.user.uid, plan.user.gid) }
}

/// The folders that a new scratch starts with, owned by the host's ids.
pub(crate) fn top_folders(plan: &Plan) -> Vec<TopFolder> {
    let owner = plan.ids.outside(top_folder_owner(plan)).unwrap_or_default();
    plan.scratch_places().into_iter().map(|(name, _)| TopFolder { name, owner }).collect()
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ScratchUsage {
    pub used_bytes: u64,
    pub total_bytes: u64,
}

/// What the supervisor holds of a sandbox's scratch. For scratch in memory, that is nothing.
#[derive(Default)]
pub(crate) struct Scratch {
    watcher: Option<SizeWatcher>,
    disk: Option<Disk>,
    /// Last, so that its lock is released after the disk.
    kept: Option<OpenKeptScratch>,
}

impl Scratch {
    /// Does what must come before the clone: kept scratch is locked, and made if it is new.
    pub(crate) fn open(plan: &Plan) -> Result<Self> {
        let kept = match &plan.scratch {
            ScratchKind::KeptDisk(path) | ScratchKind::KeptFolder(path) => {
                Some(KeptScratch::at(path).open(plan)?)
            }
            ScratchKind::Disk(_) | ScratchKind::Memory => None,
        };
        Ok(Self { kept, ..Self::default() })
    }

    /// Mounts the disk image, if the plan has one. The mount is not attached anywhere yet.
    pub(crate) fn mount_disk(&mut self, plan: &Plan) -> Result<Option<OwnedFd>, ScratchError> {
        let (disk, mount) = match (&plan.scratch, &mut self.kept) {
            (ScratchKind::Disk(folder), _) => {
                Disk::mount_temporary(folder, plan.scratch_bytes, &top_folders(plan))?
            }
            (ScratchKind::KeptDisk(_), Some(kept)) => Disk::mount_kept(kept.mount_lock())?,
            _ => return Ok(None),
        };
        self.disk = Some(disk);
        Ok(Some(mount))
    }

    /// Readies `top` for its overlays: copies the plan's seed layer there, unless an earlier start has done so.
    pub(crate) fn seed(&self, plan: &Plan, top: BorrowedFd) -> Result<(), ScratchError> {
        if self.kept.is_some() && plan.ids.has_trusted_xattrs() {
            marks::convert(top).map_err(|errno| ScratchError::ConvertMarks(errno.into()))?;
        }
        let is_new = self.kept.as_ref().is_none_or(OpenKeptScratch::is_new);
        match &plan.seed {
            Some(layer) if is_new => seed::seed(plan, layer, top).map_err(ScratchError::Seed),
            _ => Ok(()),
        }
    }

    /// A descriptor that the init must keep open for as long as the sandbox has processes.
    pub(crate) fn lock_for_init(&self) -> Option<BorrowedFd<'_>> {
        self.kept.as_ref()?.lock_for_init()
    }

    /// Marks new kept scratch as complete, and starts to watch a folder's size. `init` is the sandbox's pidfd.
    pub(crate) fn finish_start(
        &mut self,
        plan: &Plan,
        init: BorrowedFd,
    ) -> Result<(), ScratchError> {
        if let Some(kept) = &self.kept {
            kept.commit(plan, self.disk.as_ref())?;
        }
        if let ScratchKind::KeptFolder(path) = &plan.scratch {
            let files = kept_files_path(path);
            let watcher = SizeWatcher::start(&files, plan.scratch_bytes, init);
            self.watcher = Some(watcher.map_err(ScratchError::io("watch the size of", &files))?);
        }
        Ok(())
    }

    /// Whether the host failed to store something that the job wrote.
    pub(crate) fn has_lost_data(&self) -> bool {
        self.disk.as_ref().is_some_and(Disk::has_failed)
    }

    /// Writes a kept disk through to the host's disk. Other scratch needs nothing.
    pub(crate) fn sync(&self) -> Result<(), ScratchError> {
        match &self.disk {
            Some(disk) if self.kept.is_some() => disk.sync().map_err(ScratchError::Sync),
            _ => Ok(()),
        }
    }

    /// The reason why the watcher killed the sandbox, if it did.
    pub(crate) fn limit_error(&self) -> Option<ScratchError> {
        self.watcher.as_ref()?.limit_error()
    }

    /// `top` is the top folder of scratch.
    pub(crate) fn usage(&self, top: BorrowedFd) -> Option<ScratchUsage> {
        if let Some(watcher) = &self.watcher {
            return Some(watcher.usage());
        }
        let stats = fs::fstatvfs(top).ok()?;
        Some(ScratchUsage {
            used_bytes: (stats.f_blocks - stats.f_bfree) * stats.f_frsize,
            total_bytes: stats.f_blocks * stats.f_frsize,
        })
    }

    /// Lets go of scratch, once the sandbox has ended. A temporary disk that is quick to unmount is given back,
    /// for the caller to close in the background.
    pub(crate) fn release(self) -> Option<OwnedFd> {
        if self.kept.is_none() {
            return self.disk?.discard();
        }
        // Unmounting would sync too, but a client that still has a descriptor could put that off.
        if let Err(error) = self.sync() {
            tracing::warn!("{error}");
        }
        None
    }
}
