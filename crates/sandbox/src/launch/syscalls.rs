//! The system calls of a [`Step`](super::step::Step) that take more than a line. The rules for steps hold here too.

use std::ffi::{CStr, CString, c_char};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::{mem, ptr};

use rustix::fs::{self, AtFlags, FileType, Gid, Mode, OFlags, ResolveFlags, Uid};
use rustix::io::{self, Errno, Result};
use rustix::mount::{self, MoveMountFlags, OpenTreeFlags};
use rustix::thread::{CapabilitySet, remove_capability_from_bounding_set};

/// The host's user and group to give a new file, or `None` to leave it as its creator's.
pub(super) type HostOwner = Option<(u32, u32)>;

/// A program with its arguments laid out for `execve`. It gets no variables.
pub(super) struct Program {
    arguments: Vec<CString>,
    pointers: Vec<*const c_char>,
}

// SAFETY: the pointers lead only into `arguments`, which nothing changes.
unsafe impl Send for Program {}
// SAFETY: as above.
unsafe impl Sync for Program {}

impl Program {
    pub(super) fn new(path: CString, arguments: impl IntoIterator<Item = CString>) -> Self {
        let arguments: Vec<_> = [path].into_iter().chain(arguments).collect();
        let pointers = arguments.iter().map(|text| text.as_ptr()).chain([ptr::null()]).collect();
        Self { arguments, pointers }
    }

    pub(super) fn path(&self) -> &CStr {
        &self.arguments[0]
    }

    /// Returns only if it fails.
    pub(super) fn exec(&self) -> Errno {
        // SAFETY: `pointers` ends in null and points into `arguments`, whose heap data never moves.
        unsafe { libc::execve(self.pointers[0], self.pointers.as_ptr(), [ptr::null()].as_ptr()) };
        last_errno()
    }
}

pub(super) fn borrow(fd: RawFd) -> BorrowedFd<'static> {
    // SAFETY: steps name only descriptors that were inherited, or that an earlier step opened, and the
    // clone has one thread, which closes none of them before it execs or exits.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

/// Turns the return value of a `libc` call into a `Result`.
pub(crate) fn check(result: impl Into<i64>) -> Result<()> {
    if result.into() < 0 { Err(last_errno()) } else { Ok(()) }
}

/// `kept` must be sorted.
pub(super) fn close_all_except(kept: &[RawFd]) -> Result<()> {
    let mut first = 0;
    for end in kept.iter().map(|fd| *fd as u32).chain([u32::MAX]) {
        if first < end {
            // SAFETY: the values that own these descriptors are never used or dropped in the clone.
            check(unsafe { libc::syscall(libc::SYS_close_range, first, end - 1, 0) })?;
        }
        first = end.saturating_add(1);
    }
    Ok(())
}

/// Makes `to` a copy of `from` that stays open across `execve`.
pub(super) fn pass_descriptor(from: RawFd, to: RawFd) -> Result<()> {
    if from == to {
        // `dup2` would do nothing, and leave close-on-exec set.
        return io::fcntl_setfd(borrow(to), io::FdFlags::empty());
    }
    // SAFETY: whatever `to` held is not used again.
    check(unsafe { libc::dup2(from, to) })
}

/// Gives `fd` the number that later steps were written with.
pub(super) fn renumber(fd: OwnedFd, number: RawFd) -> Result<()> {
    if fd.as_raw_fd() == number {
        mem::forget(fd);
        return Ok(());
    }
    // SAFETY: each reserved number is above every inherited descriptor, and is filled once.
    check(unsafe { libc::dup3(fd.as_raw_fd(), number, libc::O_CLOEXEC) })
}

pub(super) fn write_all(file: OwnedFd, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        let written = io::write(&file, bytes)?;
        bytes = bytes.get(written..).unwrap_or_default();
    }
    Ok(())
}

pub(super) fn chown(folder: BorrowedFd, path: &CStr, owner: HostOwner) -> Result<()> {
    let Some((uid, gid)) = owner else { return Ok(()) };
    let uid = Some(Uid::from_raw_unchecked(uid));
    let gid = Some(Gid::from_raw_unchecked(gid));
    fs::chownat(folder, path, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
}

pub(super) fn limit_bounding_set(kept: u64) -> Result<()> {
    for bit in (0..64).filter(|bit| kept & (1 << bit) == 0) {
        match remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(1 << bit)) {
            // Capabilities are numbered without gaps, so this is past the kernel's last one.
            Err(Errno::INVAL) => break,
            result => result?,
        }
    }
    Ok(())
}

/// Adds `MOUNT_ATTR_` flags to the mount at `path`, and to all below it. An empty path is `folder` itself.
pub(super) fn add_mount_attributes(
    folder: BorrowedFd,
    path: &CStr,
    attributes: u64,
    user_namespace: Option<RawFd>,
) -> Result<()> {
    let change = libc::mount_attr {
        attr_set: attributes,
        attr_clr: 0,
        propagation: 0,
        userns_fd: user_namespace.unwrap_or(0) as u64,
    };
    let flags = libc::AT_EMPTY_PATH | libc::AT_RECURSIVE;
    // SAFETY: `rustix` lacks this call. The kernel reads the path, and `change` at the size given.
    check(unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            folder.as_raw_fd(),
            path.as_ptr(),
            flags,
            &raw const change,
            size_of_val(&change),
        )
    })
}

/// Mounts a detached tree on `path`. An empty path is `folder` itself.
pub(super) fn move_tree(tree: BorrowedFd, folder: BorrowedFd, path: &CStr) -> Result<()> {
    let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
    mount::move_mount(tree, c"", folder, path, flags)
}

/// Binds the `source` of the image that is mounted at `root` on `target`. A link would lead to the host's files.
pub(super) fn bind_from_image(root: BorrowedFd, source: &CStr, target: &CStr) -> Result<()> {
    let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    let source = fs::openat2(root, source, OFlags::PATH, Mode::empty(), resolve)?;
    let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::AT_EMPTY_PATH;
    move_tree(mount::open_tree(source, c"", flags)?.as_fd(), fs::CWD, target)
}

/// Opens the path `names` below `root`, and makes whatever is missing. The path may cross a host folder that an
/// earlier job could write, so no link is followed.
pub(super) fn open_mount_point(
    root: &CStr,
    names: &[CString],
    is_folder: bool,
    owner: HostOwner,
) -> Result<OwnedFd> {
    // guard: mount-point-follows-no-link
    let resolve = ResolveFlags::NO_SYMLINKS;
    let mut current = fs::open(root, OFlags::PATH, Mode::empty())?;
    for (index, name) in names.iter().enumerate() {
        let open = || fs::openat2(&current, name.as_c_str(), OFlags::PATH, Mode::empty(), resolve);
        current = match open() {
            Err(Errno::NOENT) => {
                let is_last = index + 1 == names.len();
                create_entry(current.as_fd(), name, is_folder || !is_last, owner)?;
                open()?
            }
            result => result?,
        };
    }
    Ok(current)
}

fn create_entry(parent: BorrowedFd, name: &CStr, is_folder: bool, owner: HostOwner) -> Result<()> {
    let create = || {
        if is_folder {
            fs::mkdirat(parent, name, Mode::from_raw_mode(0o755))
        } else {
            fs::mknodat(parent, name, FileType::RegularFile, Mode::from_raw_mode(0o644), 0)
        }
    };
    match (create(), owner) {
        // In a bind with mapped owners, the host's root has no id, and only the job's user can make anything.
        (Err(Errno::OVERFLOW), Some(owner)) => {
            set_filesystem_ids(owner);
            let created = create();
            set_filesystem_ids((0, 0));
            created
        }
        (Err(errno), _) => Err(errno),
        (Ok(()), _) => chown(parent, name, owner),
    }
}

fn set_filesystem_ids((uid, gid): (u32, u32)) {
    // SAFETY: `rustix` lacks these calls, which take only numbers.
    unsafe {
        libc::syscall(libc::SYS_setfsgid, gid);
        libc::syscall(libc::SYS_setfsuid, uid);
    }
}
