//! Scratch: the filesystem that holds all that a sandbox writes outside its binds, volumes and `/dev`.
//!
//! | [`ScratchKind`] | What it is | Size limit | Outlives the sandbox |
//! |---|---|---|---|
//! | `Disk` | ext4 in a nameless file | Hard | No |
//! | `Folder` | A folder of the host's | Watched | No |
//! | `Memory` | tmpfs, which the launcher mounts | Hard | No |
//! | `KeptDisk` | ext4 with a journal, in a named file | Hard | Yes |
//! | `KeptFolder` | A folder of the host's | Watched | Yes |

mod disk;
mod error;
mod ext4;
mod folder;
mod kept;
mod loop_device;
mod marks;
mod processes;
mod seed;
mod size_watcher;
mod tree;

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::{self, Access};
use rustix::process::{Pid, Resource, getrlimit};

use self::disk::Disk;
pub use self::error::ScratchError;
pub(crate) use self::ext4::TopFolder;
pub use self::folder::{folder_scratch_obstacle, remove_scratch_folder};
pub use self::kept::KeptScratch;
use self::kept::OpenKeptScratch;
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
    let max_file_bytes = getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX);
    free_bytes(folder).min(max_file_bytes)
}

fn free_bytes(folder: &Path) -> u64 {
    fs::statvfs(folder).map_or(u64::MAX, |stats| stats.f_bavail * stats.f_frsize)
}

/// Runs `work` with the right to read and remove every file that a sandbox with these ids can make.
fn with_power_over<T>(ids: Ids, work: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
    match ids {
        Ids::Subordinate(ids) => ids.as_root(work).map_err(io::Error::other)?,
        Ids::Shifted { .. } | Ids::Caller => work(),
    }
}

/// The top of scratch, if that is a folder of the host's.
pub(crate) fn host_folder(plan: &Plan) -> Option<PathBuf> {
    match &plan.scratch {
        ScratchKind::Folder(path) => Some(path.clone()),
        ScratchKind::KeptFolder(path) => Some(kept::files_path(path)),
        ScratchKind::Disk(_) | ScratchKind::KeptDisk(_) | ScratchKind::Memory => None,
    }
}

/// The folders that a new scratch starts with, owned by the sandbox's ids.
pub(crate) fn top_folders_inside(plan: &Plan) -> Vec<TopFolder> {
    let user = (plan.user.uid, plan.user.gid);
    let top_folder = |(name, path): (String, PathBuf)| {
        let dir = plan.scratch_dirs.iter().find(|dir| dir.path == path);
        let (mode, owner) = match dir.map(|dir| dir.access) {
            Some(access) => access.initial_mode_and_owner(user),
            // This is a writable root.
            None if !plan.user_owns_top => (0o755, (0, 0)),
            None => (0o755, user),
        };
        TopFolder { name, mode, owner }
    };
    plan.scratch_places().into_iter().map(top_folder).collect()
}

/// The same folders, owned by the launcher's ids.
fn top_folders(plan: &Plan) -> Vec<TopFolder> {
    let mut folders = top_folders_inside(plan);
    for folder in &mut folders {
        folder.owner = plan.ids.outside(folder.owner).unwrap_or_default();
    }
    folders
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
            ScratchKind::Folder(path) => {
                folder::create(path).map_err(ScratchError::io("create scratch space in", path))?;
                None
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
            (ScratchKind::KeptDisk(_), Some(kept)) => {
                let (disk, mount) = Disk::mount_kept(kept.mount_lock())?;
                kept.add_missing_folders(plan, mount.as_fd())?;
                (disk, mount)
            }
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

    /// Marks new kept scratch as complete, and starts to watch a folder's size. `init` is the sandbox's pid and pidfd.
    pub(crate) fn finish_start(
        &mut self,
        plan: &Plan,
        init: (Pid, BorrowedFd),
    ) -> Result<(), ScratchError> {
        if let Some(kept) = &self.kept {
            kept.commit(plan, self.disk.as_ref())?;
        }
        if let Some(files) = host_folder(plan) {
            let watcher = SizeWatcher::start(&files, plan, init);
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

    /// Has the watcher, if there is one, measure now.
    pub(crate) fn measure(&self) {
        self.watcher.iter().for_each(SizeWatcher::measure);
    }

    /// The reason why the watcher killed the sandbox, if it did.
    pub(crate) fn limit_error(&self) -> Option<ScratchError> {
        self.watcher.as_ref()?.limit_error()
    }

    pub(crate) fn file_size_error(&self) -> Option<ScratchError> {
        self.watcher.as_ref()?.file_size_error()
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

    /// Lets go of scratch, once the sandbox has ended. If the sandbox's mounts may be closed in the background,
    /// this gives the descriptors to close with them.
    pub(crate) fn release(self) -> Option<Vec<OwnedFd>> {
        if self.kept.is_none() {
            return match self.disk {
                Some(disk) => disk.discard().map(|root| vec![root]),
                // Removing a folder frees its space. Scratch in memory is freed only by unmounting.
                None => self.watcher.map(|_| Vec::new()),
            };
        }
        // Unmounting would sync too, but a client that still has a descriptor could put that off.
        if let Err(error) = self.sync() {
            tracing::warn!("{error}");
        }
        None
    }
}
