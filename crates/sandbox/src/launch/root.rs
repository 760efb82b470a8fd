//! Assembles the sandbox's root filesystem, the same way for every runtime.
//!
//! The work is done on a tmpfs that only the clone's mount namespace can see, so nothing is ever
//! mounted on the host, and nothing needs cleaning up.

use std::ffi::CStr;
use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};

use libc::{MOUNT_ATTR_NODEV, MOUNT_ATTR_NOEXEC, MOUNT_ATTR_NOSUID, MOUNT_ATTR_RDONLY};
use rustix::mount::MountFlags;

use super::script::{Script, c};
use super::step::Step;
use crate::machine::FUSE_DEVICE;
use crate::scratch::{kept_files_path, top_folders};
use crate::{Cgroup, Mount, NodeKind, Plan, Runtime, ScratchKind};

/// Any folder would do. Every system has this one, and no runtime needs it.
const STAGE: &str = "/dev/shm";
/// The init, inside the sandbox.
pub(super) const INIT_PATH: &str = "/dev/.init";
pub(super) const INIT: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/init"));
pub(super) const SAFE: MountFlags = MountFlags::NOSUID.union(MountFlags::NODEV);
pub(super) const SAFE_TREE: u64 = MOUNT_ATTR_NOSUID | MOUNT_ATTR_NODEV;

pub(super) fn staged(name: impl AsRef<Path>) -> PathBuf {
    below(Path::new(STAGE), name.as_ref())
}

/// Where a path inside the sandbox is, before the root is switched.
pub(super) fn in_root(path: impl AsRef<Path>) -> PathBuf {
    below(&staged("root"), path.as_ref())
}

fn below(folder: &Path, path: &Path) -> PathBuf {
    folder.join(path.strip_prefix("/").unwrap_or(path))
}

/// Empty files take no space on a tmpfs, but they do take memory.
pub(super) fn tmpfs_size(bytes: u64) -> String {
    format!("size={bytes},nr_inodes={}", bytes / 8192)
}

/// Builds on a [`Script`] for one plan.
pub(super) struct Builder<'a> {
    pub(super) script: &'a mut Script,
    pub(super) plan: &'a Plan,
}

impl Builder<'_> {
    /// `namespaces` has, for each of the plan's mounts, the user namespace that maps its owners.
    /// `meanwhile` adds steps that need the root but not scratch, which takes longest to be ready.
    pub(super) fn assemble_root(
        &mut self,
        namespaces: &[Option<OwnedFd>],
        meanwhile: impl FnOnce(&mut Self),
    ) {
        let plan = self.plan;
        self.script.push(Step::MakeMountsPrivate);
        // Host paths are opened first, as the stage could hide them.
        let mut lowers: Vec<_> = plan.layers.iter().map(|layer| self.open(layer)).collect();
        let trees = self.clone_host_trees(namespaces);
        let kept_files = match &plan.scratch {
            ScratchKind::KeptFolder(path) => Some(self.clone_tree(&kept_files_path(path), 0)),
            _ => None,
        };

        self.mount(c"tmpfs", STAGE, SAFE, "mode=755".into());
        for name in ["root", "skeleton", "empty", "scratch"] {
            self.mkdir(staged(name), 0o755, (0, 0));
        }
        self.write_skeleton();
        if plan.runtime != Runtime::Builtin {
            // Bound again over the runtime's own `/dev`. gVisor needs it to exist beneath, too.
            self.create(below(&staged("skeleton"), INIT_PATH.as_ref()), INIT, 0o555, (0, 0));
        }
        if lowers.is_empty() {
            lowers.push(self.open(staged("empty"))); // An overlay needs two folders.
        }
        lowers.push(self.open(staged("skeleton")));

        if plan.writable_root {
            self.mount_scratch(kept_files);
            self.overlay(&lowers, Some("root"), in_root("/"));
        } else if self.has_hooks() {
            let upper = self.staged_upper();
            self.overlay(&lowers, Some(&upper), in_root("/"));
        } else {
            self.overlay(&lowers, None, in_root("/"));
        }
        self.tmpfs("/tmp", SAFE, plan.tmp_bytes);
        meanwhile(self);
        if !plan.writable_root {
            self.mount_scratch(kept_files);
            self.mount_scratch_dirs();
        }
        self.mount_fuse();
        for (mount, tree) in plan.mounts.iter().zip(trees) {
            self.attach(tree, in_root("/"), &mount.target, mount.is_folder);
            if plan.passthrough.overlaid.contains(&mount.target) {
                let (lower, upper) = (self.open(in_root(&mount.target)), self.staged_upper());
                self.overlay(&[lower], Some(&upper), in_root(&mount.target));
            }
        }
        for cover in &plan.covers {
            let source = cover
                .with
                .as_ref()
                .map_or(staged("empty"), |file| below(&staged("skeleton"), file));
            self.bind(source, &cover.target, cover.with.is_none(), MOUNT_ATTR_RDONLY);
        }
    }

    fn clone_host_trees(&mut self, namespaces: &[Option<OwnedFd>]) -> Vec<RawFd> {
        let mounts = self.plan.mounts.iter().zip(namespaces);
        let clone = |(mount, namespace): (&Mount, &Option<OwnedFd>)| {
            let no_exec = self.plan.passthrough.no_exec.contains(&mount.target);
            let attributes = if mount.writable { 0 } else { MOUNT_ATTR_RDONLY }
                | if no_exec { MOUNT_ATTR_NOEXEC } else { 0 };
            let tree = self.clone_tree(&mount.source, attributes);
            if let Some(namespace) = namespace.as_ref().map(AsRawFd::as_raw_fd) {
                let (required, source) = (mount.writable, c(&mount.source));
                self.script.push(Step::MapOwners { tree, namespace, required, source });
            }
            tree
        };
        mounts.map(clone).collect()
    }

    /// The kernel honours only a device that was opened in the user namespace that mounts it.
    fn mount_fuse(&mut self) {
        let (uid, gid) = self.plan.fuse_owner();
        for (index, mount) in (0..).zip(&self.plan.fuse_mounts) {
            let slot = self.script.slot();
            let options = format!(
                "fd={slot},rootmode=40000,user_id={uid},group_id={gid},allow_other,default_permissions"
            );
            let flags = SAFE
                | MountFlags::NOATIME
                | if mount.writable { MountFlags::empty() } else { MountFlags::RDONLY };
            let (device, target) = (c(FUSE_DEVICE), c(in_root(&mount.target)));
            self.script.push(Step::MountFuse {
                index,
                slot,
                device,
                target,
                flags,
                options: c(options),
            });
        }
    }

    fn write_skeleton(&mut self) {
        for node in &self.plan.skeleton {
            let path = below(&staged("skeleton"), &node.path);
            match &node.kind {
                NodeKind::Folder => self.mkdir(path, node.mode, node.owner),
                NodeKind::File(bytes) => self.create(path, bytes, node.mode, node.owner),
                NodeKind::Link(target) => self.symlink(path, target),
            }
        }
    }

    fn mount_scratch(&mut self, kept_files: Option<RawFd>) {
        match self.plan.scratch {
            // The supervisor has been preparing the disk meanwhile.
            ScratchKind::Disk(_) | ScratchKind::KeptDisk(_) | ScratchKind::KeptFolder(_) => {
                let tree = kept_files.unwrap_or_else(|| {
                    let tree = self.script.slot();
                    self.script.push(Step::Await { slot: Some(tree) });
                    tree
                });
                self.attach(tree, staged("/"), "scratch".as_ref(), true);
            }
            ScratchKind::Memory => {
                let options = format!("mode=755,{}", tmpfs_size(self.plan.scratch_bytes));
                self.mount(c"tmpfs", staged("scratch"), SAFE, options);
                for folder in top_folders(self.plan) {
                    self.mkdir(
                        staged("scratch").join(folder.name),
                        0o755,
                        self.plan.ids.inside(folder.owner),
                    );
                }
            }
        }
        if self.plan.lend_scratch {
            let top = self.open(staged("scratch"));
            self.script.push(Step::Lend(top));
            // An overlay's upper folder must not be changed once it is mounted.
            self.script.push(Step::Await { slot: None });
        }
    }

    fn mount_scratch_dirs(&mut self) {
        for (index, dir) in self.plan.scratch_dirs.iter().enumerate() {
            let name = index.to_string();
            if dir.keep_contents {
                let lower = self.open(in_root(&dir.path));
                self.overlay(&[lower], Some(&name), in_root(&dir.path));
            } else {
                self.bind(staged("scratch").join(name), &dir.path, true, 0);
            }
        }
    }

    /// Layers are named by descriptor: mount options hold one page, too little for many paths.
    /// `upper` is a folder of scratch, or an absolute path.
    fn overlay(&mut self, lowers: &[RawFd], upper: Option<&str>, target: PathBuf) {
        let names: Vec<_> = lowers.iter().rev().map(RawFd::to_string).collect();
        let mut options = format!("userxattr,lowerdir={}", names.join(":"));
        let mut flags = SAFE | MountFlags::RDONLY;
        if let Some(upper) = upper.map(|name| staged("scratch").join(name)) {
            let work = upper.with_extension("work");
            self.script.push(Step::EnsureFolder(c(&work)));
            let mode = if self.plan.scratch.is_kept() { "index=off" } else { "volatile" };
            options += &format!(",{mode},upperdir={},workdir={}", upper.display(), work.display());
            flags = SAFE;
        }
        self.script.push(Step::Chdir(c("/proc/self/fd")));
        self.mount(c"overlay", target, flags, options);
    }

    /// A folder that anyone in the sandbox may write, in memory.
    pub(super) fn tmpfs(&mut self, path: &str, flags: MountFlags, bytes: u64) {
        let owner = self.plan.ids.outside((0, 0)).map(|(uid, gid)| format!(",uid={uid},gid={gid}"));
        self.mount(
            c"tmpfs",
            in_root(path),
            flags,
            format!("mode=1777,{}{}", tmpfs_size(bytes), owner.unwrap_or_default()),
        );
    }

    pub(super) fn mount(
        &mut self,
        kind: &'static CStr,
        target: impl AsRef<Path>,
        flags: MountFlags,
        options: String,
    ) {
        self.script.push(Step::Mount { kind, target: c(target), flags, options: c(options) });
    }

    /// Shows `source` at `path` inside the sandbox.
    pub(super) fn bind(
        &mut self,
        source: impl AsRef<Path>,
        path: &Path,
        is_folder: bool,
        attributes: u64,
    ) {
        let tree = self.clone_tree(source.as_ref(), attributes);
        self.attach(tree, in_root("/"), path, is_folder);
    }

    pub(super) fn mkdir(&mut self, path: impl AsRef<Path>, mode: u32, owner: (u32, u32)) {
        self.script.push(Step::Mkdir { path: c(path), mode, owner: self.plan.ids.outside(owner) });
    }

    pub(super) fn create(
        &mut self,
        path: impl AsRef<Path>,
        bytes: &[u8],
        mode: u32,
        owner: (u32, u32),
    ) {
        let owner = self.plan.ids.outside(owner);
        self.script.push(Step::Create { path: c(path), bytes: bytes.to_vec(), mode, owner });
    }

    pub(super) fn write(&mut self, path: &str, text: String) {
        self.script.push(Step::Write { path: c(path), bytes: text.into_bytes() });
    }

    pub(super) fn symlink(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) {
        let owner = self.plan.ids.outside((0, 0));
        self.script.push(Step::Symlink { path: c(path), target: c(target), owner });
    }

    fn open(&mut self, path: impl AsRef<Path>) -> RawFd {
        let slot = self.script.slot();
        self.script.push(Step::Open { path: c(path), slot });
        slot
    }

    fn clone_tree(&mut self, source: &Path, attributes: u64) -> RawFd {
        let slot = self.script.slot();
        self.script.push(Step::CloneTree {
            source: c(source),
            attributes: attributes | SAFE_TREE,
            slot,
        });
        slot
    }

    fn attach(&mut self, tree: RawFd, root: PathBuf, path: &Path, is_folder: bool) {
        let names = path.iter().filter(|name| *name != "/").map(c).collect();
        let owner = self.plan.ids.outside((self.plan.user.uid, self.plan.user.gid));
        self.script.push(Step::Attach { tree, root: c(root), names, is_folder, owner });
    }

    /// Stages what the job sees at `/sys/fs/cgroup`: its own limits, by which runtimes such as Go's
    /// and Java's size themselves.
    pub(super) fn stage_cgroup_view(&mut self, cgroup: &Cgroup) {
        self.mkdir(staged("cgroup"), 0o755, (0, 0));
        for (name, source) in cgroup.view() {
            let tree = self.clone_tree(source, MOUNT_ATTR_RDONLY);
            self.attach(tree, staged("cgroup"), name.as_ref(), true);
        }
    }
}
