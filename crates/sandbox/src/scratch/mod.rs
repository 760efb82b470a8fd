//! Scratch space on disk: a nameless sparse file, loop-mounted.
//!
//! The file has no name, the loop device clears itself, and the mount exists only in the sandbox. So
//! the kernel frees all three however the job and its supervisor end.

mod ext4;
mod loop_device;
mod seed;

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use pinfold_model::{Error, Result};
use rustix::fs::{self, Access, Mode, OFlags};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};
use rustix::process::{Resource, getrlimit};

pub(crate) use self::ext4::Folder;
pub(crate) use self::seed::seed;
use crate::launch::failed;
use crate::{Ids, Obstacle};

/// Scratch need not survive a crash, and its tables need no background preparation.
const MOUNT_FLAGS: [&str; 4] =
    ["nobarrier", "noauto_da_alloc", "noinit_itable", "no_prefetch_block_bitmaps"];

/// Why scratch cannot be a file in `folder`.
pub fn disk_scratch_obstacle(ids: Ids, folder: &Path) -> Option<Obstacle> {
    if ids == Ids::Caller {
        Some(Obstacle::new("only root can mount a disk", "run Pinfold as root"))
    } else if fs::access(loop_device::CONTROL, Access::WRITE_OK).is_err() {
        Some(Obstacle::new("there are no loop devices", "run `modprobe loop`"))
    } else if fs::statfs(folder).is_ok_and(|about| about.f_type == libc::TMPFS_MAGIC) {
        Some(Obstacle::new("the state folder is in memory", "set PINFOLD_HOME to a folder on disk"))
    } else {
        None
    }
}

/// The most scratch that a file in `folder` could hold just now.
pub fn disk_scratch_room(folder: &Path) -> u64 {
    let free = fs::statvfs(folder).map_or(u64::MAX, |about| about.f_bavail * about.f_frsize);
    free.min(getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX))
}

/// Keeps the filesystem mounted until it is dropped.
pub(crate) struct Disk {
    root: OwnedFd,
    /// Such as `loop0`.
    device: String,
}

impl Disk {
    /// Gives the disk, and its mount, which is not attached anywhere yet.
    pub(crate) fn create(parent: &Path, bytes: u64, folders: &[Folder]) -> Result<(Self, OwnedFd)> {
        let unusable = |error: io::Error| Error::io("create scratch space in", parent, error);
        let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
        let file = fs::open(parent, flags, Mode::RUSR | Mode::WUSR)
            .map_err(|errno| unusable(errno.into()))?;
        let file = File::from(file);
        file.set_len(bytes).map_err(unusable)?;
        // Attaching syncs the file, so it is formatted afterwards. Writing through the device also
        // leaves the blocks in the cache that mounting reads.
        let (path, device) =
            loop_device::attach(&file).map_err(|e| failed("attach a loop device", e))?;
        ext4::format(&device, bytes, folders).map_err(unusable)?;
        Self::mount(&path).map_err(|errno| failed("mount the scratch disk", errno))
    }

    fn mount(device: &str) -> rustix::io::Result<(Self, OwnedFd)> {
        let context = mount::fsopen("ext4", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "source", device)?;
        MOUNT_FLAGS.iter().try_for_each(|flag| mount::fsconfig_set_flag(&context, *flag))?;
        mount::fsconfig_create(&context)?;
        let attributes = MountAttrFlags::MOUNT_ATTR_NOSUID
            | MountAttrFlags::MOUNT_ATTR_NODEV
            | MountAttrFlags::MOUNT_ATTR_NOATIME;
        let mount = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
        let root = fs::openat(&mount, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok((Self { root, device: device.trim_start_matches("/dev/").to_owned() }, mount))
    }

    /// A write that the host cannot store fails long after the job was told that it had succeeded.
    /// ext4 counts a warning or an error for each.
    pub(crate) fn has_failed(&self) -> bool {
        let count =
            |name| std::fs::read_to_string(format!("/sys/fs/ext4/{}/{name}_count", self.device));
        ["warning", "errors"].into_iter().flat_map(count).any(|count| count.trim() != "0")
    }

    /// Gives the disk back if little is on it, so that unmounting it will be quick.
    ///
    /// Unmounting first writes out all that the job left in the page cache. A shutdown skips that,
    /// but puts an alert in the kernel's log, so it is kept for when there is much to write.
    pub(crate) fn release(self) -> Option<OwnedFd> {
        const LITTLE: u64 = 1 << 20;
        const MUCH: u64 = 128 << 20;
        const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587D;
        const WITHOUT_FLUSHING: u32 = 2;
        let about = fs::fstatvfs(&self.root).ok()?;
        let used = (about.f_blocks - about.f_bfree) * about.f_frsize;
        if used >= MUCH {
            // SAFETY: no library wraps this request, which reads one `u32`.
            unsafe {
                libc::ioctl(self.root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &WITHOUT_FLUSHING)
            };
        }
        (used < LITTLE).then_some(self.root)
    }
}
