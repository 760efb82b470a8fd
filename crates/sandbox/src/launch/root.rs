//! Assembles the sandbox's root filesystem, the same way for every runtime.
//!
//! The root is an overlay of the image's layers and the skeleton. Scratch folders, volumes, the host's mounts and
//! private mounts go on top of it, in that order.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::{Path, PathBuf};

use libc::{MOUNT_ATTR_NOEXEC, MOUNT_ATTR_RDONLY};
use pinfold_model::Profile;
use rustix::mount::MountFlags;

use super::builder::{
    INIT_PATH, INIT_PROGRAM, ROOT_OWNER, STAGE, ScriptBuilder, c_string, in_root, in_skeleton,
    join_below, staged, tmpfs_limits,
};
use super::owner_maps::OwnerMaps;
use super::step::{NOSUID_NODEV, Step};
use crate::scratch::{host_folder, top_folders_inside};
use crate::wire::Report;
use crate::{FolderLayer, Mount, NodeKind, Plan, Runtime, ScratchDir, ScratchKind, SkeletonNode};

/// A [`FolderLayer`] that the launcher has opened.
enum OpenLayer {
    Folder(RawFd),
    DetachedTree(RawFd),
}

impl ScriptBuilder<'_> {
    /// `meanwhile` adds steps that need the root but not scratch, which takes longest to be ready.
    pub(super) fn assemble_root(
        &mut self,
        owner_maps: &OwnerMaps,
        meanwhile: impl FnOnce(&mut Self),
    ) {
        let plan = self.plan;
        self.script.push(Step::MakeMountsPrivate);
        // Host paths are opened first, since the stage could hide them.
        let mut layers: Vec<_> = plan.layers.iter().map(|layer| self.open(layer)).collect();
        let mut host_trees = Vec::new();
        for (mount, owner_map) in plan.mounts.iter().zip(&owner_maps.mounts) {
            let is_native = !plan.is_served(mount);
            host_trees.push(is_native.then(|| self.clone_host_tree(mount, owner_map.as_ref())));
        }
        let host_scratch = host_folder(plan).map(|path| self.clone_tree(path, 0));
        let mut scratch_dirs = Vec::new();
        for dir in &plan.scratch_dirs {
            let open = |layer| self.open_folder_layer(layer, owner_maps);
            scratch_dirs.push((dir, dir.layers.iter().map(open).collect()));
        }
        let private_layers = self.open_private_layers();

        self.mount_stage();
        self.write_skeleton();
        if layers.is_empty() {
            // A read-only overlay needs two layers.
            layers.push(self.open(staged("empty")));
        }
        layers.push(self.open(in_skeleton("/")));
        let upper = if plan.writable_root {
            self.mount_scratch(host_scratch);
            Some(staged("scratch").join(Plan::ROOT_SCRATCH_NAME))
        } else {
            self.has_hooks().then(|| self.staged_upper_layer())
        };
        self.mount_overlay(&layers, upper, in_root("/"));
        meanwhile(self);
        if !plan.writable_root {
            self.mount_scratch(host_scratch);
        }
        // A folder is mounted before any that is inside it.
        scratch_dirs.sort_by_key(|(dir, _)| &dir.path);
        for (dir, layers) in scratch_dirs {
            self.mount_scratch_dir(dir, layers);
        }

        self.mount_volumes();
        for (position, (mount, tree)) in plan.mounts.iter().zip(host_trees).enumerate() {
            let tree = tree.unwrap_or_else(|| self.stage_served_mount(position));
            self.attach_tree(tree, &mount.target, mount.is_folder);
            if plan.passthrough.overlaid.contains(&mount.target) {
                let lower = self.open(in_root(&mount.target));
                let upper = self.staged_upper_layer();
                self.mount_overlay(&[lower], Some(upper), in_root(&mount.target));
            }
        }
        for cover in &plan.covers {
            let source = cover.with.as_ref().map_or(staged("empty"), in_skeleton);
            let tree = self.clone_tree(source, MOUNT_ATTR_RDONLY);
            self.attach_tree(tree, &cover.target, cover.with.is_none());
        }
        self.attach_private_mounts(private_layers);
        if let Some(path) = &plan.new_folder {
            self.make_folders_in_root(path);
        }
        if plan.lend_scratch {
            let root = self.open(in_root("/"));
            self.script.push(Step::ReportWithDescriptor(Report::RootMounted, root));
        }
    }

    fn clone_host_tree(&mut self, mount: &Mount, owner_map: Option<&OwnedFd>) -> RawFd {
        let mut attributes = 0;
        if !mount.writable {
            attributes |= MOUNT_ATTR_RDONLY;
        }
        if self.plan.passthrough.no_exec.contains(&mount.target) {
            attributes |= MOUNT_ATTR_NOEXEC;
        }
        let tree = self.clone_tree(&mount.source, attributes);
        if let Some(namespace) = owner_map {
            self.script.push(Step::MapOwners {
                tree,
                namespace: namespace.as_raw_fd(),
                is_required: mount.writable,
                source: c_string(&mount.source),
            });
        }
        tree
    }

    fn open_folder_layer(&mut self, layer: &FolderLayer, owner_maps: &OwnerMaps) -> OpenLayer {
        let Some(namespace) = layer.acts_as.and_then(|owner| owner_maps.layers.get(&owner)) else {
            return OpenLayer::Folder(self.open(&layer.source));
        };
        let tree = self.clone_tree(&layer.source, 0);
        // On a filesystem with no id-mapped mounts, the files keep the image's owners.
        self.script.push(Step::MapOwners {
            tree,
            namespace: namespace.as_raw_fd(),
            is_required: false,
            source: c_string(&layer.source),
        });
        OpenLayer::DetachedTree(tree)
    }

    fn mount_stage(&mut self) {
        self.mount(c"tmpfs", STAGE, NOSUID_NODEV, "mode=755");
        self.folder_mount_point(staged("root"));
        self.folder_mount_point(staged("scratch"));
        self.mkdir(staged("skeleton"), 0o755, ROOT_OWNER);
        self.mkdir(staged("empty"), 0o755, ROOT_OWNER);
    }

    /// Makes `nodes` below `top`, a folder of the stage.
    pub(super) fn write_nodes(&mut self, top: &Path, nodes: &[SkeletonNode]) {
        for node in nodes {
            let path = join_below(top, &node.path);
            match &node.kind {
                NodeKind::Folder => self.mkdir(path, node.mode, node.owner),
                NodeKind::File(bytes) => self.create_file(path, bytes, node.mode, node.owner),
                NodeKind::Link(target) => self.symlink(path, target),
            }
        }
    }

    fn write_skeleton(&mut self) {
        self.write_nodes(&in_skeleton("/"), &self.plan.skeleton);
        if self.plan.runtime != Runtime::Builtin {
            // It is bound again over the runtime's own `/dev`. gVisor needs it to exist beneath that too.
            self.create_file(in_skeleton(INIT_PATH), INIT_PROGRAM, 0o555, ROOT_OWNER);
        }
    }

    /// Mounts scratch on the stage. `host_scratch` is the copied tree of scratch that is a folder of the host's.
    fn mount_scratch(&mut self, host_scratch: Option<RawFd>) {
        let top = staged("scratch");
        if let Some(tree) = host_scratch {
            self.script.push(Step::MoveTree { tree, target: c_string(&top) });
        } else if self.plan.scratch == ScratchKind::Memory {
            let options = format!("mode=755,{}", tmpfs_limits(self.plan.scratch_bytes));
            self.mount(c"tmpfs", &top, NOSUID_NODEV, &options);
        } else {
            self.script.push(Step::ReceiveScratchDisk { target: c_string(&top) });
        }
        if matches!(self.plan.scratch, ScratchKind::Memory | ScratchKind::Folder(_)) {
            for folder in top_folders_inside(self.plan) {
                self.mkdir(top.join(folder.name), folder.mode, folder.owner);
            }
        }
        if self.plan.lend_scratch {
            let fd = self.open(top);
            self.script.push(Step::ReportWithDescriptor(Report::ScratchMounted, fd));
            // The supervisor copies the seed now, since an overlay's upper layer must not change once it is mounted.
            self.script.push(Step::WaitForSupervisor);
        }
    }

    fn mount_scratch_dir(&mut self, dir: &ScratchDir, layers: Vec<OpenLayer>) {
        let place = self.plan.scratch_places().into_iter().find(|(_, path)| *path == dir.path);
        let changes = place.map(|(name, _)| staged("scratch").join(name));
        self.mount_at(&dir.path, |builder, target| match changes {
            Some(changes) if !dir.keep_contents => builder.bind(changes, target),
            changes => {
                let mut lowers: Vec<_> =
                    layers.into_iter().map(|layer| builder.attach_layer(layer)).collect();
                lowers.push(builder.open(in_skeleton(&dir.path)));
                builder.mount_overlay(&lowers, changes, target);
            }
        });
    }

    /// Has `mount` put something on a folder of the skeleton, by giving it a target that is safe to follow.
    ///
    /// The skeleton is the root's top layer, so the image's links are not in the way. But where the job can write, an
    /// earlier run or a fork's parent may have left one. Then the mount is made on the stage, and attached afterwards.
    pub(super) fn mount_at(&mut self, path: &Path, mount: impl FnOnce(&mut Self, PathBuf)) {
        let is_above = |dir: &ScratchDir| dir.path != path && path.starts_with(&dir.path);
        // guard: scratch-folder-follows-no-link
        let may_cross_link = self.plan.writable_root || self.plan.scratch_dirs.iter().any(is_above);
        if !may_cross_link {
            return mount(self, in_root(path));
        }
        let target = self.staged_mount_point();
        mount(self, target.clone());
        let tree = self.clone_tree(target, 0);
        self.attach_tree(tree, path, true);
    }

    /// Before Linux 6.15, overlayfs takes a layer only from a mount that is attached.
    fn attach_layer(&mut self, layer: OpenLayer) -> RawFd {
        match layer {
            OpenLayer::Folder(fd) => fd,
            OpenLayer::DetachedTree(tree) => {
                let target = c_string(self.staged_mount_point());
                self.script.push(Step::MoveTree { tree, target });
                tree
            }
        }
    }

    fn staged_mount_point(&mut self) -> PathBuf {
        let unique_number = self.script.reserve_fd();
        let path = staged(format!("mount{unique_number}"));
        self.folder_mount_point(&path);
        path
    }

    /// Mounts an overlay of `lowers`, lowest first. It is read-only unless it has an `upper` layer.
    pub(super) fn mount_overlay(
        &mut self,
        lowers: &[RawFd],
        upper: Option<PathBuf>,
        target: PathBuf,
    ) {
        // Mount options hold one page, too little for many paths. So layers are named by their descriptors.
        self.script.push(Step::Chdir(c_string("/proc/self/fd")));
        let names: Vec<_> = lowers.iter().rev().map(RawFd::to_string).collect();
        // `redirect_dir` lets a job rename a lower layer's folder, and needs marks that only root can write.
        let marks =
            if self.plan.ids.has_trusted_xattrs() { "redirect_dir=on" } else { "userxattr" };
        // Some distributions turn `metacopy` and `index` on. Both leave part of a file outside the upper layer, where a
        // snapshot would miss it, and an index ties kept scratch to one start's skeleton.
        let mut options = format!("{marks},metacopy=off,index=off,lowerdir={}", names.join(":"));
        let Some(upper) = upper else {
            return self.mount(c"overlay", target, NOSUID_NODEV | MountFlags::RDONLY, &options);
        };
        let work = upper.with_extension("work");
        self.script.push(Step::EnsureFolder(c_string(&work)));
        options += &format!(",upperdir={},workdir={}", upper.display(), work.display());
        // `volatile` skips every sync, which kept scratch needs.
        // guard: kept-overlay-is-not-volatile
        let is_kept = self.plan.scratch.is_kept();
        options += if is_kept { "" } else { ",volatile" };
        // Under `dev`, setuid programs work in the image and scratch. Binds and volumes are always `nosuid`.
        let honours_setuid = self.plan.profile == Profile::Dev && target == in_root("/");
        let flags = if honours_setuid { MountFlags::NODEV } else { NOSUID_NODEV };
        self.mount(c"overlay", target, flags, &options);
    }
}
