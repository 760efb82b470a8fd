//! System calls for [`step`](super::step) that take more than a line. Its rules hold here too.

use std::ffi::{CStr, CString, c_char};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::{mem, ptr};

use rustix::fs::{self, AtFlags, Gid, Mode, OFlags, Uid};
use rustix::io::{self, Errno, Result};

/// Host ids to give a new file, if there is a choice.
pub(super) type Owner = Option<(u32, u32)>;

/// A program with its arguments laid out for `execve`. It gets no variables.
pub(super) struct Program {
    pub(super) arguments: Vec<CString>,
    pointers: Vec<*const c_char>,
}

// SAFETY: the pointers lead only into `arguments`, which nothing changes.
unsafe impl Send for Program {}
// SAFETY: as above.
unsafe impl Sync for Program {}

impl Program {
    pub(super) fn new(path: CString, rest: impl IntoIterator<Item = CString>) -> Self {
        let arguments: Vec<_> = [path].into_iter().chain(rest).collect();
        let pointers = arguments.iter().map(|text| text.as_ptr()).chain([ptr::null()]).collect();
        Self { arguments, pointers }
    }

    pub(super) fn exec(&self) -> Errno {
        // SAFETY: `pointers` ends in null and points into `arguments`, whose heap data never moves.
        unsafe { libc::execve(self.pointers[0], self.pointers.as_ptr(), [ptr::null()].as_ptr()) };
        last_errno()
    }
}

pub(super) fn borrow(fd: RawFd) -> BorrowedFd<'static> {
    // SAFETY: steps name only descriptors that were kept, or that an earlier step opened, and the
    // clone has one thread, which closes none of them before it execs or exits.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

pub(super) fn check(result: impl Into<i64>) -> Result<()> {
    if result.into() < 0 { Err(last_errno()) } else { Ok(()) }
}

pub(super) fn keep_only(kept: &[RawFd]) -> Result<()> {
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

pub(super) fn pass(from: RawFd, to: RawFd) -> Result<()> {
    // SAFETY: whatever `to` held is not used again.
    check(unsafe { libc::dup2(from, to) })?;
    io::fcntl_setfd(borrow(to), io::FdFlags::empty())
}

/// Gives `fd` the number that later steps were written with.
pub(super) fn keep(fd: OwnedFd, slot: RawFd) -> Result<()> {
    if fd.as_raw_fd() == slot {
        mem::forget(fd);
        return Ok(());
    }
    // SAFETY: each slot is above every kept descriptor, and is filled once.
    check(unsafe { libc::dup3(fd.as_raw_fd(), slot, libc::O_CLOEXEC) })
}

pub(super) fn write_all(file: OwnedFd, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        bytes = bytes.get(io::write(&file, bytes)?..).unwrap_or_default();
    }
    Ok(())
}

pub(super) fn chown(folder: BorrowedFd, path: &CStr, owner: Owner) -> Result<()> {
    owner.map_or(Ok(()), |(uid, gid)| {
        let (uid, gid) = (Uid::from_raw_unchecked(uid), Gid::from_raw_unchecked(gid));
        fs::chownat(folder, path, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW)
    })
}

pub(super) fn set_attributes(
    folder: BorrowedFd,
    path: &CStr,
    attributes: u64,
    namespace: RawFd,
) -> Result<()> {
    let change = libc::mount_attr {
        attr_set: attributes,
        attr_clr: 0,
        propagation: 0,
        userns_fd: namespace as u64,
    };
    let (fd, flags) = (folder.as_raw_fd(), libc::AT_EMPTY_PATH | libc::AT_RECURSIVE);
    // SAFETY: `rustix` lacks this call. The kernel reads the path, and `change` at the size given.
    check(unsafe {
        libc::syscall(
            libc::SYS_mount_setattr,
            fd,
            path.as_ptr(),
            flags,
            &raw const change,
            size_of_val(&change),
        )
    })
}

/// The path may cross a host folder that an earlier job could write, hence no links.
pub(super) fn walk(
    root: &CStr,
    names: &[CString],
    is_folder: bool,
    owner: Owner,
) -> Result<OwnedFd> {
    let mut at = fs::open(root, OFlags::PATH, Mode::empty())?;
    for (index, name) in names.iter().enumerate() {
        let open = || {
            fs::openat2(&at, &**name, OFlags::PATH, Mode::empty(), fs::ResolveFlags::NO_SYMLINKS)
        };
        at = match open() {
            Err(Errno::NOENT) => {
                make(at.as_fd(), name, is_folder || index + 1 < names.len(), owner)?;
                open()?
            }
            other => other?,
        };
    }
    Ok(at)
}

fn make(parent: BorrowedFd, name: &CStr, is_folder: bool, owner: Owner) -> Result<()> {
    let make = || match is_folder {
        true => fs::mkdirat(parent, name, Mode::from_raw_mode(0o755)),
        false => {
            fs::mknodat(parent, name, fs::FileType::RegularFile, Mode::from_raw_mode(0o644), 0)
        }
    };
    let act_as = |(uid, gid): (u32, u32)| {
        // SAFETY: `rustix` lacks these calls, which take only numbers.
        unsafe { (libc::syscall(libc::SYS_setfsgid, gid), libc::syscall(libc::SYS_setfsuid, uid)) };
    };
    match (make(), owner) {
        // In a bind with mapped owners, only the job's user can make anything.
        (Err(Errno::OVERFLOW), Some(owner)) => {
            act_as(owner);
            let made = make();
            act_as((0, 0));
            made
        }
        (made, _) => made.and_then(|()| chown(parent, name, owner)),
    }
}
