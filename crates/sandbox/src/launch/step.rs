//! The steps that turn a fresh clone into a sandbox.
//!
//! They run after a raw clone of a process that may have threads, where a lock held by another
//! thread is never released. So a step holds everything it needs ready-made, and only makes system
//! calls: no allocation, no formatting, no panic.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, RawFd};

use pinfold_model::GateSocket;
use rustix::fs::{self, CWD, Gid, Mode, OFlags, Uid};
use rustix::io::{self, Errno, Result};
use rustix::mount::{
    self, MountFlags, MountPropagationFlags, MoveMountFlags, OpenTreeFlags, UnmountFlags,
};
use rustix::process;
use rustix::thread::{self, CapabilitySet, CapabilitySets, UnshareFlags};

use super::calls::{
    Owner, Program, borrow, chown, keep, keep_only, pass, set_attributes, walk, write_all,
};
use super::network;
use super::root::SAFE;
use crate::channel;
use crate::wire::{self, Header};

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
    EnsureFolder(CString),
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
    MakeDevice {
        path: CString,
        number: u64,
        mode: u32,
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
    /// Makes one mount read-only, and not those below it.
    Seal(CString),
    /// Makes the current folder the root, and lets go of the host's.
    PivotRoot,
    SetHostname(Vec<u8>),
    Netlink(Vec<u8>),
    /// Makes a socket, and sends it to the supervisor.
    Offer(GateSocket),
    /// Opens the FUSE device as `slot`, which `options` name, mounts it and sends it to the supervisor.
    MountFuse {
        index: u32,
        slot: RawFd,
        device: CString,
        target: CString,
        flags: MountFlags,
        options: CString,
    },
    /// Sends the top of scratch to the supervisor.
    Lend(RawFd),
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
            Self::EnsureFolder(path) => match fs::mkdir(&**path, Mode::RWXU) {
                Err(Errno::EXIST) => Ok(()),
                other => other,
            },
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
            Self::MakeDevice { path, number, mode, owner } => {
                let (kind, mode) = (fs::FileType::CharacterDevice, Mode::from_raw_mode(*mode));
                fs::mknodat(CWD, &**path, kind, mode, *number)?;
                chown(CWD, path, *owner)
            }
            Self::Seal(path) => {
                mount::mount_remount(&**path, SAFE | MountFlags::BIND | MountFlags::RDONLY, c"")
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
            Self::Netlink(request) => network::netlink(request),
            Self::Offer(socket) => channel::send(
                control,
                Header::new(wire::SOCKET, 0, 0),
                &[network::open(*socket)?.as_fd()],
                &[],
            ),
            Self::MountFuse { index, slot, device, target, flags, options } => {
                keep(fs::open(&**device, OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?, *slot)?;
                mount::mount(c"pinfold", &**target, c"fuse", *flags, &**options)?;
                channel::send(control, Header::new(wire::FUSE, *index, 0), &[borrow(*slot)], &[])
            }
            Self::Lend(top) => {
                channel::send(control, Header::new(wire::SCRATCH, 0, 0), &[borrow(*top)], &[])
            }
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
            Self::Notify(_) | Self::Await { .. } | Self::Lend(_) => "reach the supervisor".into(),
            Self::Chdir(path) | Self::Open { path, .. } => format!("open {path:?}"),
            Self::EnsureFolder(path)
            | Self::Mkdir { path, .. }
            | Self::Create { path, .. }
            | Self::Symlink { path, .. } => {
                format!("create {path:?}")
            }
            Self::Write { path, .. } => format!("write {path:?}"),
            Self::MakeDevice { .. } => "make a device node".into(),
            Self::Seal(path) => format!("make {path:?} read-only"),
            Self::MountFuse { .. } => "mount a volume".into(),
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
            Self::Netlink(_) => "set up loopback".into(),
            Self::Offer(GateSocket::Tcp(address) | GateSocket::Udp(address)) => {
                format!("put the gate at {address}")
            }
            Self::Offer(_) => "open a raw socket for the gate".into(),
            Self::DropBoundingSet | Self::DropCapabilities => "drop capabilities".into(),
            Self::SetIds { .. } => "become the job's user".into(),
            Self::Exec(program) => format!("start {:?}", program.arguments[0]),
        }
    }
}
