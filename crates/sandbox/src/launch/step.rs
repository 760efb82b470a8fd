//! The steps that turn a fresh clone into a sandbox.
//!
//! They run in a clone that shares the memory of a process with other threads, and that can be killed at any moment.
//! So a step holds everything that it needs ready-made, and only makes system calls: no allocation, no lock, no
//! formatting, no tracing and no panic.

use std::ffi::{CStr, CString};
use std::os::fd::{AsFd, BorrowedFd, IntoRawFd, RawFd};

use rustix::fs::{self, CWD, FileType, Gid, Mode, OFlags, Uid};
use rustix::io::{self, Errno, Result};
use rustix::mount::{self, MountFlags, MountPropagationFlags, OpenTreeFlags, UnmountFlags};
use rustix::process;
use rustix::thread::{self, CapabilitySet, CapabilitySets, UnshareFlags};

use super::network;
use super::syscalls::{self, HostOwner, Program, borrow, chown};
use crate::channel;
use crate::network::{InterceptorSetup, netlink};
use crate::wire::Report;

pub(super) const NOSUID_NODEV: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);

/// A field named `fd` is a number from [`Script::reserve_fd`](super::script::Script::reserve_fd), which the step
/// fills. `attributes` are `MOUNT_ATTR_` flags.
pub(super) enum Step {
    /// The descriptors are sorted.
    CloseAllExcept(Vec<RawFd>),
    /// Leaves the caller's session, umask and standard streams behind.
    Detach,
    /// Copies a descriptor to where the next program expects it.
    PassDescriptor {
        from: RawFd,
        to: RawFd,
    },
    /// Writes to a v1 cgroup's `tasks` file.
    JoinCgroup(RawFd),
    Unshare(UnshareFlags),
    Report(Report),
    ReportWithDescriptor(Report, RawFd),
    WaitForSupervisor,
    /// Waits for the supervisor to send the disk's mount, and attaches it.
    ReceiveScratchDisk {
        target: CString,
    },
    Chdir(CString),
    Mkdir {
        path: CString,
        mode: u32,
        owner: HostOwner,
    },
    /// Makes a private folder, unless an earlier start on the same scratch has made it.
    EnsureFolder(CString),
    CreateFile {
        path: CString,
        bytes: Vec<u8>,
        mode: u32,
        owner: HostOwner,
    },
    CreateEmptyFile(CString),
    WriteFile {
        path: CString,
        bytes: Vec<u8>,
    },
    Symlink {
        path: CString,
        target: CString,
        owner: HostOwner,
    },
    MakeDevice {
        path: CString,
        number: u64,
        mode: u32,
        owner: HostOwner,
    },
    Open {
        path: CString,
        fd: RawFd,
    },
    MakeMountsPrivate,
    Mount {
        filesystem: &'static CStr,
        target: CString,
        flags: MountFlags,
        options: CString,
    },
    /// An optional bind is skipped if either end is missing.
    Bind {
        source: CString,
        target: CString,
        attributes: u64,
        is_optional: bool,
    },
    /// Adds attributes to a mount, and to all below it.
    RestrictMounts {
        path: CString,
        attributes: u64,
    },
    /// Makes one mount read-only, and not those below it.
    RemountReadOnly(CString),
    /// Makes a detached copy of the mounts at `source`.
    CloneTree {
        source: CString,
        attributes: u64,
        fd: RawFd,
    },
    /// Translates a detached tree's owners through a user namespace. `source` is only for messages.
    MapOwners {
        tree: RawFd,
        namespace: RawFd,
        is_required: bool,
        source: CString,
    },
    /// Mounts a detached tree on a folder of the stage.
    MoveTree {
        tree: RawFd,
        target: CString,
    },
    /// Mounts a detached tree below `root`, making what is missing and following no link.
    AttachTree {
        tree: RawFd,
        root: CString,
        names: Vec<CString>,
        is_folder: bool,
        owner: HostOwner,
    },
    /// Makes what is missing of a folder below `root`, following no link.
    MakeFolders {
        root: CString,
        names: Vec<CString>,
        owner: HostOwner,
    },
    /// Binds `source`, a path with no link in the image that is mounted at `root`, on a path of the stage.
    BindFromImage {
        root: RawFd,
        source: CString,
        target: CString,
    },
    /// Opens the FUSE device as `fd`, which `options` name, and mounts it.
    MountFuse {
        fd: RawFd,
        device: CString,
        target: CString,
        flags: MountFlags,
        options: CString,
    },
    /// Makes the current folder the root, and lets go of the host's.
    PivotRoot,
    SetHostname(Vec<u8>),
    /// Sends a request to the kernel's routing service.
    Netlink(netlink::Request),
    SendNetworkNamespace,
    SendInterceptor(InterceptorSetup),
    /// Drops every capability from the bounding set but those in this mask.
    LimitBoundingSet(u64),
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
            Self::CloseAllExcept(kept) => syscalls::close_all_except(kept),
            Self::Detach => {
                process::umask(Mode::empty());
                process::setsid()?;
                let null = fs::open(c"/dev/null", OFlags::RDWR, Mode::empty())?.into_raw_fd();
                (0..3).try_for_each(|stream| syscalls::pass_descriptor(null, stream))
            }
            Self::PassDescriptor { from, to } => syscalls::pass_descriptor(*from, *to),
            Self::JoinCgroup(tasks_file) => io::write(borrow(*tasks_file), b"0").map(drop),
            // SAFETY: only unsharing the descriptor table is unsafe, and no caller asks for that.
            Self::Unshare(flags) => unsafe { thread::unshare_unsafe(*flags) },
            Self::Report(report) => channel::send(control, *report, &[], &[]),
            Self::ReportWithDescriptor(report, fd) => {
                channel::send(control, *report, &[borrow(*fd)], &[])
            }
            Self::WaitForSupervisor => channel::receive(control).map(drop),
            Self::ReceiveScratchDisk { target } => {
                let (_, tree) = channel::receive(control)?;
                syscalls::move_tree(tree.ok_or(Errno::PROTO)?.as_fd(), CWD, target)
            }
            Self::Chdir(path) => process::chdir(path.as_c_str()),
            Self::Mkdir { path, mode, owner } => {
                fs::mkdir(path.as_c_str(), Mode::from_raw_mode(*mode))?;
                // `mkdir` ignores the setgid bit.
                if Mode::from_raw_mode(*mode).contains(Mode::SGID) {
                    fs::chmod(path.as_c_str(), Mode::from_raw_mode(*mode))?;
                }
                chown(CWD, path, *owner)
            }
            Self::EnsureFolder(path) => match fs::mkdir(path.as_c_str(), Mode::RWXU) {
                Err(Errno::EXIST) => Ok(()),
                result => result,
            },
            Self::CreateFile { path, bytes, mode, owner } => {
                let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL;
                syscalls::write_all(
                    fs::open(path.as_c_str(), flags, Mode::from_raw_mode(*mode))?,
                    bytes,
                )?;
                chown(CWD, path, *owner)
            }
            Self::CreateEmptyFile(path) => {
                fs::mknodat(CWD, path.as_c_str(), FileType::RegularFile, Mode::empty(), 0)
            }
            Self::WriteFile { path, bytes } => syscalls::write_all(
                fs::open(path.as_c_str(), OFlags::WRONLY, Mode::empty())?,
                bytes,
            ),
            Self::Symlink { path, target, owner } => {
                fs::symlink(target.as_c_str(), path.as_c_str())?;
                chown(CWD, path, *owner)
            }
            Self::MakeDevice { path, number, mode, owner } => {
                let mode = Mode::from_raw_mode(*mode);
                fs::mknodat(CWD, path.as_c_str(), FileType::CharacterDevice, mode, *number)?;
                chown(CWD, path, *owner)
            }
            Self::Open { path, fd } => {
                let opened =
                    fs::open(path.as_c_str(), OFlags::PATH | OFlags::CLOEXEC, Mode::empty())?;
                syscalls::renumber(opened, *fd)
            }
            Self::MakeMountsPrivate => mount::mount_change(
                c"/",
                MountPropagationFlags::PRIVATE | MountPropagationFlags::REC,
            ),
            Self::Mount { filesystem, target, flags, options } => mount::mount(
                *filesystem,
                target.as_c_str(),
                *filesystem,
                *flags,
                options.as_c_str(),
            ),
            Self::Bind { source, target, attributes, is_optional } => {
                match mount::mount_bind_recursive(source.as_c_str(), target.as_c_str()) {
                    Ok(()) if *attributes != 0 => {
                        syscalls::add_mount_attributes(CWD, target, *attributes, None)
                    }
                    Err(Errno::NOENT) if *is_optional => Ok(()),
                    result => result,
                }
            }
            Self::RestrictMounts { path, attributes } => {
                syscalls::add_mount_attributes(CWD, path, *attributes, None)
            }
            Self::RemountReadOnly(path) => mount::mount_remount(
                path.as_c_str(),
                NOSUID_NODEV | MountFlags::BIND | MountFlags::RDONLY,
                c"",
            ),
            Self::CloneTree { source, attributes, fd } => {
                let flags = OpenTreeFlags::OPEN_TREE_CLONE
                    | OpenTreeFlags::OPEN_TREE_CLOEXEC
                    | OpenTreeFlags::AT_RECURSIVE;
                syscalls::renumber(mount::open_tree(CWD, source.as_c_str(), flags)?, *fd)?;
                syscalls::add_mount_attributes(borrow(*fd), c"", *attributes, None)
            }
            Self::MapOwners { tree, namespace, is_required, .. } => {
                let mapped = syscalls::add_mount_attributes(
                    borrow(*tree),
                    c"",
                    libc::MOUNT_ATTR_IDMAP,
                    Some(*namespace),
                );
                if *is_required { mapped } else { Ok(()) }
            }
            Self::MoveTree { tree, target } => syscalls::move_tree(borrow(*tree), CWD, target),
            Self::AttachTree { tree, root, names, is_folder, owner } => {
                let mount_point = syscalls::open_mount_point(root, names, *is_folder, *owner)?;
                syscalls::move_tree(borrow(*tree), mount_point.as_fd(), c"")
            }
            Self::MakeFolders { root, names, owner } => {
                syscalls::open_mount_point(root, names, true, *owner).map(drop)
            }
            Self::BindFromImage { root, source, target } => {
                syscalls::bind_from_image(borrow(*root), source, target)
            }
            Self::MountFuse { fd, device, target, flags, options } => {
                let opened =
                    fs::open(device.as_c_str(), OFlags::RDWR | OFlags::CLOEXEC, Mode::empty())?;
                syscalls::renumber(opened, *fd)?;
                mount::mount(c"pinfold", target.as_c_str(), c"fuse", *flags, options.as_c_str())
            }
            Self::PivotRoot => {
                // The old root ends up mounted on top of the new one, from where it is detached.
                process::pivot_root(c".", c".")?;
                mount::unmount(c".", UnmountFlags::DETACH)?;
                process::chdir(c"/")
            }
            Self::SetHostname(name) => rustix::system::sethostname(name),
            Self::Netlink(request) => request.send(),
            Self::SendNetworkNamespace => network::send_namespace(control),
            Self::SendInterceptor(setup) => network::send_interceptor(setup, control),
            Self::LimitBoundingSet(kept) => syscalls::limit_bounding_set(*kept),
            Self::SetIds { uid, gid, groups } => {
                // The user comes last, since changing it gives up the right to change the others.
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

    /// What the step does, in words that complete "cannot …". Only the supervisor calls this.
    pub(super) fn describe(&self) -> String {
        match self {
            Self::CloseAllExcept(_) | Self::Detach | Self::PassDescriptor { .. } => {
                "arrange descriptors".into()
            }
            Self::JoinCgroup(_) => "join the job's cgroup".into(),
            Self::Unshare(_) => "create namespaces".into(),
            Self::Report(_) | Self::ReportWithDescriptor(..) => "reach the supervisor".into(),
            Self::WaitForSupervisor => "wait for the supervisor".into(),
            Self::ReceiveScratchDisk { .. } => "take the scratch disk from the supervisor".into(),
            Self::Chdir(path) | Self::Open { path, .. } => format!("open {path:?}"),
            Self::Mkdir { path, .. }
            | Self::EnsureFolder(path)
            | Self::CreateFile { path, .. }
            | Self::CreateEmptyFile(path)
            | Self::Symlink { path, .. } => format!("create {path:?}"),
            Self::WriteFile { path, .. } => format!("write {path:?}"),
            Self::MakeDevice { .. } => "make a device node".into(),
            Self::MakeMountsPrivate => "make mounts private".into(),
            Self::Mount { filesystem, target, .. } => format!("mount {filesystem:?} on {target:?}"),
            Self::Bind { source, target, .. } | Self::BindFromImage { source, target, .. } => {
                format!("bind {source:?} on {target:?}")
            }
            Self::RestrictMounts { path, .. } | Self::RemountReadOnly(path) => {
                format!("make {path:?} read-only")
            }
            Self::CloneTree { source, .. } => format!("bind {source:?}"),
            Self::MapOwners { source, .. } => format!("let the job write {source:?} as its owner"),
            Self::MoveTree { target, .. } => format!("mount on {target:?}"),
            Self::AttachTree { names, .. } => format!("mount on {}", path_of(names)),
            Self::MakeFolders { names, .. } => format!("make the folder {}", path_of(names)),
            Self::MountFuse { .. } => "mount a FUSE filesystem".into(),
            Self::PivotRoot => "switch to the image's root".into(),
            Self::SetHostname(_) => "set the host name".into(),
            Self::Netlink(_) => "set up loopback".into(),
            Self::SendNetworkNamespace => "hand over the network namespace".into(),
            Self::SendInterceptor(_) => "intercept the sandbox's traffic".into(),
            Self::LimitBoundingSet(_) | Self::DropCapabilities => "drop capabilities".into(),
            Self::SetIds { .. } => "become the job's user".into(),
            Self::Exec(program) => format!("start {:?}", program.path()),
        }
    }
}

fn path_of(names: &[CString]) -> String {
    names.iter().map(|name| format!("/{}", name.to_string_lossy())).collect()
}
