//! Compiles a plan into a script. This file has the paths and the small operations that the others build on.
//!
//! The root is assembled on the *stage*, a tmpfs that only the clone's mount namespace can see. So nothing is ever
//! mounted on the host, and nothing needs cleaning up.

use std::ffi::{CStr, CString};
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{MOUNT_ATTR_NODEV, MOUNT_ATTR_NOSUID};
use rustix::mount::MountFlags;

use super::script::Script;
use super::step::{NOSUID_NODEV, Step};
use crate::Plan;

/// Where the stage is mounted. Any folder would do: every system has this one, and no runtime needs it.
pub(super) const STAGE: &str = "/dev/shm";
/// Where the init is, inside the sandbox.
pub(super) const INIT_PATH: &str = "/dev/.init";
pub(super) const INIT_PROGRAM: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
/// The sandbox's own root user and group.
pub(super) const ROOT_OWNER: (u32, u32) = (0, 0);
pub(super) const NOSUID_NODEV_NOEXEC: MountFlags = NOSUID_NODEV.union(MountFlags::NOEXEC);
pub(super) const NOSUID_NODEV_ATTRIBUTES: u64 = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;

/// A path on the stage.
pub(super) fn staged(name: impl AsRef<Path>) -> PathBuf {
    join_below(Path::new(STAGE), name.as_ref())
}

/// Where a path inside the sandbox is, before the root is switched.
pub(super) fn in_root(path: impl AsRef<Path>) -> PathBuf {
    join_below(&staged("root"), path.as_ref())
}

/// Where a path of the skeleton is, in the layer that holds it.
pub(super) fn in_skeleton(path: impl AsRef<Path>) -> PathBuf {
    join_below(&staged("skeleton"), path.as_ref())
}

/// `Path::join` would drop `folder` if `path` is absolute.
pub(super) fn join_below(folder: &Path, path: &Path) -> PathBuf {
    folder.join(path.strip_prefix("/").unwrap_or(path))
}

/// A string for a step. One with a NUL becomes empty, which every system call refuses as a path.
pub(super) fn c_string(text: impl AsRef<Path>) -> CString {
    CString::new(text.as_ref().as_os_str().as_bytes()).unwrap_or_default()
}

/// The components of an absolute path.
fn names(path: &Path) -> Vec<CString> {
    path.iter().filter(|name| *name != "/").map(c_string).collect()
}

/// The options that limit a tmpfs. Empty files take none of its space but do take memory, so they are limited too.
pub(super) fn tmpfs_limits(bytes: u64) -> String {
    // guard: tmpfs-limits-its-files
    let max_files = bytes / 8192;
    format!("size={bytes},nr_inodes={max_files}")
}

/// Adds steps to a [`Script`] for one plan. Owners are given as ids inside the sandbox.
pub(super) struct ScriptBuilder<'a> {
    pub(super) script: &'a mut Script,
    pub(super) plan: &'a Plan,
}

impl ScriptBuilder<'_> {
    pub(super) fn mkdir(&mut self, path: impl AsRef<Path>, mode: u32, owner: (u32, u32)) {
        self.script.push(Step::Mkdir {
            path: c_string(path),
            mode,
            owner: self.plan.ids.outside(owner),
        });
    }

    /// Makes a folder that a mount will hide, so its owner does not matter.
    pub(super) fn folder_mount_point(&mut self, path: impl AsRef<Path>) {
        self.script.push(Step::Mkdir { path: c_string(path), mode: 0o755, owner: None });
    }

    pub(super) fn file_mount_point(&mut self, path: impl AsRef<Path>) {
        self.script.push(Step::CreateEmptyFile(c_string(path)));
    }

    pub(super) fn create_file(
        &mut self,
        path: impl AsRef<Path>,
        bytes: &[u8],
        mode: u32,
        owner: (u32, u32),
    ) {
        let owner = self.plan.ids.outside(owner);
        self.script.push(Step::CreateFile {
            path: c_string(path),
            bytes: bytes.to_vec(),
            mode,
            owner,
        });
    }

    /// Writes to a file that exists, such as one in `/proc`.
    pub(super) fn write_file(&mut self, path: &str, text: &str) {
        self.script.push(Step::WriteFile { path: c_string(path), bytes: text.into() });
    }

    pub(super) fn symlink(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        let owner = self.plan.ids.outside(ROOT_OWNER);
        self.script.push(Step::Symlink { path: c_string(path), target: c_string(target), owner });
    }

    /// Gives the descriptor that the clone will have for `path`.
    pub(super) fn open(&mut self, path: impl AsRef<Path>) -> RawFd {
        let fd = self.script.reserve_fd();
        self.script.push(Step::Open { path: c_string(path), fd });
        fd
    }

    pub(super) fn mount(
        &mut self,
        filesystem: &'static CStr,
        target: impl AsRef<Path>,
        flags: MountFlags,
        options: &str,
    ) {
        self.script.push(Step::Mount {
            filesystem,
            target: c_string(target),
            flags,
            options: c_string(options),
        });
    }

    /// Mounts a folder in memory that anyone in the sandbox may write, at `path` inside it.
    pub(super) fn mount_shared_tmpfs(&mut self, path: &str, flags: MountFlags, bytes: u64) {
        let options = format!("mode=1777,{}{}", tmpfs_limits(bytes), self.root_owner_options());
        self.mount(c"tmpfs", in_root(path), flags, &options);
    }

    /// The options, each after a comma, that give a tmpfs to the sandbox's root.
    pub(super) fn root_owner_options(&self) -> String {
        let owner = self.plan.ids.outside(ROOT_OWNER);
        owner.map(|(uid, gid)| format!(",uid={uid},gid={gid}")).unwrap_or_default()
    }

    /// A bind mount, which keeps the flags of its source. It follows links, so `target` must be a path that Pinfold or
    /// the kernel made. For any other, use [`Self::attach_tree`], which takes several times as many system calls.
    pub(super) fn bind(&mut self, source: impl AsRef<Path>, target: impl AsRef<Path>) {
        self.push_bind(source.as_ref(), target.as_ref(), 0, false);
    }

    /// As [`Self::bind`], but skipped if either end is missing, for files that not every kernel has. It adds these
    /// `MOUNT_ATTR_` flags.
    pub(super) fn bind_if_present(
        &mut self,
        source: impl AsRef<Path>,
        target: impl AsRef<Path>,
        attributes: u64,
    ) {
        self.push_bind(source.as_ref(), target.as_ref(), attributes, true);
    }

    fn push_bind(&mut self, source: &Path, target: &Path, attributes: u64, is_optional: bool) {
        self.script.push(Step::Bind {
            source: c_string(source),
            target: c_string(target),
            attributes,
            is_optional,
        });
    }

    /// Adds `MOUNT_ATTR_` flags to the mount at `path`, and to all below it.
    pub(super) fn restrict_mounts(&mut self, path: impl AsRef<Path>, attributes: u64) {
        self.script.push(Step::RestrictMounts { path: c_string(path), attributes });
    }

    /// Copies the mounts at `source`, with `nosuid`, `nodev` and these `MOUNT_ATTR_` flags, to be attached later.
    pub(super) fn clone_tree(&mut self, source: impl AsRef<Path>, attributes: u64) -> RawFd {
        let fd = self.script.reserve_fd();
        let attributes = attributes | NOSUID_NODEV_ATTRIBUTES;
        self.script.push(Step::CloneTree { source: c_string(source), attributes, fd });
        fd
    }

    /// Mounts a copied tree at `path` inside the sandbox, following no link.
    pub(super) fn attach_tree(&mut self, tree: RawFd, path: &Path, is_folder: bool) {
        let owner = self.plan.ids.outside((self.plan.user.uid, self.plan.user.gid));
        self.script.push(Step::AttachTree {
            tree,
            root: c_string(in_root("/")),
            names: names(path),
            is_folder,
            owner,
        });
    }

    /// Makes the folder `path` inside the sandbox, and any that is missing above it, for root. It follows no link.
    pub(super) fn make_folders_in_root(&mut self, path: &Path) {
        self.script.push(Step::MakeFolders {
            root: c_string(in_root("/")),
            names: names(path),
            owner: self.plan.ids.outside(ROOT_OWNER),
        });
    }
}
