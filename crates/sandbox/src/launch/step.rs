//! The steps that turn a fresh clone into a sandbox.
//!
//! They run after a raw clone of a process that may have threads, where a lock held by another
//! thread is never released. So a step holds everything it needs ready-made, and only makes system
//! calls: no allocation, no formatting, no panic.

use std::ffi::{CStr, CString, c_char};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, IntoRawFd, OwnedFd, RawFd};
use std::{mem, ptr};

use rustix::fs::{self, AtFlags, CWD, Gid, Mode, OFlags, Uid};
use rustix::io::{self, Errno, Result};
use rustix::mount::{
    self, MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags,
};
use rustix::thread::{self, CapabilitySet, CapabilitySets, UnshareFlags};
use rustix::{net, process};

use crate::channel;
use crate::wire::Header;

/// Host ids to give a new file, if there is a choice.
pub(super) type Owner = Option<(u32, u32)>;

pub(super) enum Step {
    /// Closes every descriptor but these, which are sorted.
    KeepOnly(Vec<RawFd>),
    /// Leaves the caller's session, umask and standard streams behind.
    Detach,
    /// Copies a descriptor to where the next program expects it.
    Pass {
        from: RawFd,
        to: RawFd,
    },
    JoinCgroup(RawFd),
    Unshare(UnshareFlags),
    Notify(u32),
    /// Waits for the supervisor, and keeps the descriptor that it sends, if any, as `slot`.
    Await {
        slot: Option<RawFd>,
    },
    Chdir(CString),
    Mkdir {
        path: CString,
        mode: u32,
        owner: Owner,
    },
    Create {
        path: CString,
        bytes: Vec<u8>,
        mode: u32,
        owner: Owner,
    },
    Write {
        path: CString,
        bytes: Vec<u8>,
    },
    Symlink {
        path: CString,
        target: CString,
        owner: Owner,
    },
    Open {
        path: CString,
        slot: RawFd,
    },
    MakeMountsPrivate,
    Mount {
        kind: &'static CStr,
        target: CString,
        flags: MountFlags,
        options: CString,
    },
    /// A bind mount that is skipped if either end is missing, for files that not every kernel has.
    BindIfPresent {
        source: CString,
        target: CString,
        read_only: bool,
    },
    /// Copies the mounts at `source`, detached and with the given `MOUNT_ATTR_` flags.
    CloneTree {
        source: CString,
        attributes: u64,
        slot: RawFd,
    },
    /// Translates a detached tree's owners through a user namespace.
    MapOwners {
        tree: RawFd,
        namespace: RawFd,
        required: bool,
        source: CString,
    },
    /// Mounts a detached tree below `root`, making what is missing and following no link.
    Attach {
        tree: RawFd,
        root: CString,
        names: Vec<CString>,
        is_folder: bool,
        owner: Owner,
    },
    /// Makes the current folder the root, and lets go of the host's.
    PivotRoot,
    SetHostname(Vec<u8>),
    LoopbackUp,
    DropBoundingSet,
    SetIds {
        uid: Uid,
        gid: Gid,
        groups: Vec<Gid>,
    },
    DropCapabilities,
    Exec(Program),
}

impl Step {
    pub(super) fn run(&self, control: BorrowedFd) -> Result<()> {
        match self {
            Self::KeepOnly(kept) => keep_only(kept),
            Self::Detach => {
                process::umask(Mode::empty());
                process::setsid()?;
                let null = fs::open(c"/dev/null", OFlags::RDWR, Mode::empty())?.into_raw_fd();
                (0..3).try_for_each(|stream| pass(null, stream))
            }
            Self::Pass { from, to } => pass(*from, *to),
            Self::JoinCgroup(tasks) => io::write(borrow(*tasks), b"0").map(drop),
            // SAFETY: only unsharing the descriptor table is unsafe, and no caller asks for that.
            Self::Unshare(flags) => unsafe { thread::unshare_unsafe(*flags) },
            Self::Notify(kind) => channel::send(control, Header::new(*kind, 0, 0), &[], &[]),
            Self::Await { slot } => match (channel::receive(control)?.1, slot) {
                (Some(fd), Some(slot)) => keep(fd, *slot),
                (None, None) => Ok(()),
                _ => Err(Errno::PROTO),
            },
            Self::Chdir(path) => process::chdir(&**path),
            Self::Mkdir { path, mode, owner } => {
                fs::mkdir(&**path, Mode::from_raw_mode(*mode))?;
                chown(CWD, path, *owner)
            }
            Self::Create { path, bytes, mode, owner } => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
                write_all(fs::open(&**path, flags, Mode::from_raw_mode(*mode))?, bytes)?;
                chown(CWD, path, *owner)
            }
            Self::Write { path, bytes } => {
                write_all(fs::open(&**path, OFlags::WRONLY, Mode::empty())?, bytes)
            }
            Self::Symlink { path, target, owner } => {
                fs::symlink(&**target, &**path)?;
                chown(CWD, path, *owner)
            }
            Self::Open { path, slot } => {
                keep(fs::open(&**path, OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?, *slot)
            }
            Self::MakeMountsPrivate => mount::mount_change(
                c"/",
                MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
            ),
            Self::Mount { kind, target, flags, options } => {
                mount::mount(*kind, &**target, *kind, *flags, &**options)
            }
            Self::BindIfPresent { source, target, read_only } => {
                match mount::mount_bind_recursive(&**source, &**target) {
                    Ok(()) if *read_only => set_attributes(CWD, target, libc::MOUNT_ATTR_RDONLY, 0),
                    Err(Errno::NOENT) => Ok(()),
                    other => other,
                }
            }
            Self::CloneTree { source, attributes, slot } => {
                let flags = OpenTreeFlags::OPEN_TREE_CLONE | OpenTreeFlags::OPEN_TREE_CLOEXEC;
                keep(
                    mount::open_tree(CWD, &**source, flags | OpenTreeFlags::AT_RECURSIVE)?,
                    *slot,
                )?;
                set_attributes(borrow(*slot), c"", *attributes, 0)
            }
            Self::MapOwners { tree, namespace, required, .. } => {
                let mapped = set_attributes(borrow(*tree), c"", libc::MOUNT_ATTR_IDMAP, *namespace);
                if *required { mapped } else { Ok(()) }
            }
            Self::Attach { tree, root, names, is_folder, owner } => {
                let target = walk(root, names, *is_folder, *owner)?;
                let flags = MoveMountFlags::MOVE_MOUNT_F_EMPTY_PATH
                    | MoveMountFlags::MOVE_MOUNT_T_EMPTY_PATH;
                mount::move_mount(borrow(*tree), c"", target, c"", flags)
            }
            Self::PivotRoot => {
                process::pivot_root(c".", c".")?;
                mount::unmount(c".", UnmountFlags::DETACH)?;
                process::chdir(c"/")
            }
            Self::SetHostname(name) => rustix::system::sethostname(name),
            Self::LoopbackUp => loopback_up(),
            Self::DropBoundingSet => (0..64).try_for_each(|bit| {
                match thread::remove_capability_from_bounding_set(CapabilitySet::from_bits_retain(
                    1 << bit,
                )) {
                    Err(Errno::INVAL) => Ok(()), // Past this kernel's last capability.
                    other => other,
                }
            }),
            Self::SetIds { uid, gid, groups } => {
                thread::set_thread_groups(groups)?;
                thread::set_thread_res_gid(*gid, *gid, *gid)?;
                thread::set_thread_res_uid(*uid, *uid, *uid)
            }
            Self::DropCapabilities => {
                let none = CapabilitySet::empty();
                thread::set_capabilities(
                    None,
                    CapabilitySets { effective: none, permitted: none, inheritable: none },
                )
            }
            Self::Exec(program) => Err(program.exec()),
        }
    }

    /// Completes "cannot …". Only the supervisor calls this.
    pub(super) fn describe(&self) -> String {
        match self {
            Self::KeepOnly(_) | Self::Detach | Self::Pass { .. } => "arrange descriptors".into(),
            Self::JoinCgroup(_) => "join the job's cgroup".into(),
            Self::Unshare(_) => "create namespaces".into(),
            Self::Notify(_) | Self::Await { .. } => "reach the supervisor".into(),
            Self::Chdir(path) | Self::Open { path, .. } => format!("open {path:?}"),
            Self::Mkdir { path, .. } | Self::Create { path, .. } | Self::Symlink { path, .. } => {
                format!("create {path:?}")
            }
            Self::Write { path, .. } => format!("write {path:?}"),
            Self::MakeMountsPrivate => "make mounts private".into(),
            Self::Mount { kind, target, .. } => format!("mount {kind:?} on {target:?}"),
            Self::BindIfPresent { source, .. } | Self::CloneTree { source, .. } => {
                format!("bind {source:?}")
            }
            Self::MapOwners { source, .. } => format!("let the job write {source:?} as its owner"),
            Self::Attach { names, .. } => {
                let path: String =
                    names.iter().map(|name| format!("/{}", name.to_string_lossy())).collect();
                format!("mount on {path}")
            }
            Self::PivotRoot => "switch to the image's root".into(),
            Self::SetHostname(_) => "set the host name".into(),
            Self::LoopbackUp => "bring up loopback".into(),
            Self::DropBoundingSet | Self::DropCapabilities => "drop capabilities".into(),
            Self::SetIds { .. } => "become the job's user".into(),
            Self::Exec(program) => format!("start {:?}", program.arguments[0]),
        }
    }
}

/// A program with its arguments laid out for `execve`. It gets no variables.
pub(super) struct Program {
    arguments: Vec<CString>,
    pointers: Vec<*const c_char>,
}

impl Program {
    pub(super) fn new(path: CString, rest: impl IntoIterator<Item = CString>) -> Self {
        let arguments: Vec<_> = [path].into_iter().chain(rest).collect();
        let pointers = arguments.iter().map(|text| text.as_ptr()).chain([ptr::null()]).collect();
        Self { arguments, pointers }
    }

    fn exec(&self) -> Errno {
        // SAFETY: `pointers` ends in null and points into `arguments`, whose heap data never moves.
        unsafe { libc::execve(self.pointers[0], self.pointers.as_ptr(), [ptr::null()].as_ptr()) };
        last_errno()
    }
}

fn borrow(fd: RawFd) -> BorrowedFd<'static> {
    // SAFETY: steps name only descriptors that were kept, or that an earlier step opened, and the
    // clone has one thread, which closes none of them before it execs or exits.
    unsafe { BorrowedFd::borrow_raw(fd) }
}

fn last_errno() -> Errno {
    Errno::from_io_error(&std::io::Error::last_os_error()).unwrap_or(Errno::IO)
}

fn check(result: impl Into<i64>) -> Result<()> {
    if result.into() < 0 { Err(last_errno()) } else { Ok(()) }
}

fn keep_only(kept: &[RawFd]) -> Result<()> {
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

fn pass(from: RawFd, to: RawFd) -> Result<()> {
    // SAFETY: whatever `to` held is not used again.
    check(unsafe { libc::dup2(from, to) })?;
    io::fcntl_setfd(borrow(to), io::FdFlags::empty())
}

/// Gives `fd` the number that later steps were written with.
fn keep(fd: OwnedFd, slot: RawFd) -> Result<()> {
    if fd.as_raw_fd() == slot {
        mem::forget(fd);
        return Ok(());
    }
    // SAFETY: each slot is above every kept descriptor, and is filled once.
    check(unsafe { libc::dup3(fd.as_raw_fd(), slot, libc::O_CLOEXEC) })
}

fn write_all(file: OwnedFd, mut bytes: &[u8]) -> Result<()> {
    while !bytes.is_empty() {
        bytes = bytes.get(io::write(&file, bytes)?..).unwrap_or_default();
    }
    Ok(())
}

fn chown(folder: BorrowedFd, path: &CStr, owner: Owner) -> Result<()> {
    owner.map_or(Ok(()), |(uid, gid)| {
        let (uid, gid) = (Uid::from_raw_unchecked(uid), Gid::from_raw_unchecked(gid));
        fs::chownat(folder, path, Some(uid), Some(gid), AtFlags::SYMLINK_NOFOLLOW)
    })
}

fn set_attributes(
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
fn walk(root: &CStr, names: &[CString], is_folder: bool, owner: Owner) -> Result<OwnedFd> {
    let mut at = fs::open(root, OFlags::PATH, Mode::empty())?;
    for (index, name) in names.iter().enumerate() {
        let open = || {
            fs::openat2(&at, &**name, OFlags::PATH, Mode::empty(), fs::ResolveFlags::NO_SYMLINKS)
        };
        at = match open() {
            Err(Errno::NOENT) => {
                if is_folder || index + 1 < names.len() {
                    fs::mkdirat(&at, &**name, Mode::from_raw_mode(0o755))?;
                } else {
                    fs::mknodat(
                        &at,
                        &**name,
                        fs::FileType::RegularFile,
                        Mode::from_raw_mode(0o644),
                        0,
                    )?;
                }
                chown(at.as_fd(), name, owner)?;
                open()?
            }
            other => other?,
        };
    }
    Ok(at)
}

fn loopback_up() -> Result<()> {
    let socket = net::socket(net::AddressFamily::INET, net::SocketType::DGRAM, None)?;
    // SAFETY: `rustix` lacks this request. All zeros is a valid `ifreq`, and the kernel only reads it.
    check(unsafe {
        let mut request: libc::ifreq = mem::zeroed();
        (request.ifr_name[0], request.ifr_name[1]) = (b'l' as c_char, b'o' as c_char);
        request.ifr_ifru.ifru_flags = libc::IFF_UP as i16;
        libc::ioctl(socket.as_raw_fd(), libc::SIOCSIFFLAGS as _, &raw const request)
    })
}
