//! Scratch as an ext4 image: a sparse file on a loop device.
//!
//! The loop device clears itself, and the mount exists only in the sandbox. So the kernel frees both however the
//! sandbox and its supervisor end, and with them a temporary image, which has no name.

use std::fs::File;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::path::Path;

use rustix::fs::{self, Mode, OFlags};
use rustix::mount::{self, FsMountFlags, FsOpenFlags, MountAttrFlags};

use super::ScratchError;
use super::ext4::{self, Journal, TopFolder};
use super::loop_device::LoopDevice;
use crate::kernel_file;

/// A temporary disk need not survive a crash, and its tables need no preparation in the background.
const TEMPORARY_OPTIONS: &[&str] =
    &["nobarrier", "noauto_da_alloc", "noinit_itable", "no_prefetch_block_bitmaps"];
/// A kept disk has ext4's usual barriers, which the loop device turns into syncs of the image. With `discard`,
/// deleting a file gives its room back to the host.
const KEPT_OPTIONS: &[&str] = &["discard", "noinit_itable", "no_prefetch_block_bitmaps"];

/// Keeps the filesystem mounted until it is dropped.
pub(super) struct Disk {
    root: OwnedFd,
    /// Such as `loop0`.
    device_name: String,
    /// What [`Disk::problem_count`] gave when the disk was mounted.
    earlier_problems: u64,
}

impl Disk {
    /// Makes a nameless image in `folder`. Gives the disk, and its mount, which is not attached anywhere yet.
    #[tracing::instrument(name = "scratch_disk", level = "debug", skip_all, fields(bytes = bytes))]
    pub(super) fn mount_temporary(
        folder: &Path,
        bytes: u64,
        top_folders: &[TopFolder],
    ) -> Result<(Self, OwnedFd), ScratchError> {
        let create_error = ScratchError::io::<io::Error>("create scratch space in", folder);
        let image = create_nameless_file(folder, bytes).map_err(&create_error)?;
        // Attaching syncs the file, so it is formatted afterwards. Writing through the device also
        // leaves the blocks in the cache that mounting reads.
        let device = LoopDevice::attach(&image).map_err(ScratchError::LoopDevice)?;
        ext4::format(&device.file, bytes, top_folders, Journal::NONE).map_err(create_error)?;
        Self::mount(&device, TEMPORARY_OPTIONS).map_err(ScratchError::Mount)
    }

    /// Mounts an image that has been formatted. After a crash, the kernel replays its journal.
    #[tracing::instrument(name = "kept_scratch_disk", level = "debug", skip_all)]
    pub(super) fn mount_kept(image: &File) -> Result<(Self, OwnedFd), ScratchError> {
        let device = LoopDevice::attach(image).map_err(ScratchError::LoopDevice)?;
        let (mut disk, mount) = Self::mount(&device, KEPT_OPTIONS).map_err(ScratchError::Mount)?;
        // ext4 stores its count of errors in the image, where one full host disk would fail every later start.
        disk.earlier_problems = disk.problem_count();
        Ok((disk, mount))
    }

    fn mount(device: &LoopDevice, options: &[&str]) -> io::Result<(Self, OwnedFd)> {
        let context = mount::fsopen("ext4", FsOpenFlags::FSOPEN_CLOEXEC)?;
        mount::fsconfig_set_string(&context, "source", format!("/dev/{}", device.name))?;
        for option in options {
            mount::fsconfig_set_flag(&context, *option)?;
        }
        mount::fsconfig_create(&context)?;
        let attributes = MountAttrFlags::MOUNT_ATTR_NOSUID
            | MountAttrFlags::MOUNT_ATTR_NODEV
            | MountAttrFlags::MOUNT_ATTR_NOATIME;
        let mount = mount::fsmount(&context, FsMountFlags::FSMOUNT_CLOEXEC, attributes)?;
        let root = fs::openat(&mount, ".", OFlags::DIRECTORY | OFlags::CLOEXEC, Mode::empty())?;
        Ok((Self { root, device_name: device.name.clone(), earlier_problems: 0 }, mount))
    }

    /// Writes everything that is cached through to the host's disk.
    pub(super) fn sync(&self) -> io::Result<()> {
        Ok(fs::syncfs(&self.root)?)
    }

    /// Whether a write has failed since the disk was mounted. A write that the host cannot store fails long after
    /// the job was told that it had succeeded.
    pub(super) fn has_failed(&self) -> bool {
        self.problem_count() > self.earlier_problems
    }

    /// ext4 counts a warning or an error for each write that fails.
    fn problem_count(&self) -> u64 {
        let read = |counter: &str| {
            let path = format!("/sys/fs/ext4/{}/{counter}", self.device_name);
            kernel_file::read(path).ok()?.trim().parse::<u64>().ok()
        };
        read("warning_count").unwrap_or(0) + read("errors_count").unwrap_or(0)
    }

    /// Gives up a temporary disk. If little is on it, so that unmounting will be quick, its root is given back.
    ///
    /// Unmounting first writes out all that the job left in the page cache. A shutdown skips that,
    /// but puts an alert in the kernel's log, so it is used only when there is much to write.
    pub(super) fn discard(self) -> Option<OwnedFd> {
        const QUICK_UNMOUNT_BYTES: u64 = 1 << 20;
        const SHUTDOWN_BYTES: u64 = 128 << 20;
        const EXT4_IOC_SHUTDOWN: u32 = 0x8004_587D;
        const WITHOUT_FLUSHING: u32 = 2;
        let stats = fs::fstatvfs(&self.root).ok()?;
        let used_bytes = (stats.f_blocks - stats.f_bfree) * stats.f_frsize;
        if used_bytes >= SHUTDOWN_BYTES {
            // SAFETY: no library wraps this request, which reads one `u32`.
            unsafe {
                libc::ioctl(self.root.as_raw_fd(), EXT4_IOC_SHUTDOWN as _, &WITHOUT_FLUSHING)
            };
        }
        (used_bytes < QUICK_UNMOUNT_BYTES).then_some(self.root)
    }
}

fn create_nameless_file(folder: &Path, bytes: u64) -> io::Result<File> {
    let flags = OFlags::TMPFILE | OFlags::RDWR | OFlags::CLOEXEC;
    let file = File::from(fs::open(folder, flags, Mode::RUSR | Mode::WUSR)?);
    file.set_len(bytes)?;
    Ok(file)
}
