//! Assembles the sandbox's root filesystem, the same way for every runtime.
//!
//! The root is an overlay of the image's layers and the skeleton. Scratch folders, volumes and the host's mounts go on
//! top of it, in that order.

use std::os::fd::{AsRawFd, OwnedFd, RawFd};
use std::path::PathBuf;

use libc::{MOUNT_ATTR_NOEXEC, MOUNT_ATTR_RDONLY};
use pinfold_model::Profile;
use rustix::mount::MountFlags;

use super::builder::{
    INIT_PATH, INIT_PROGRAM, ROOT_OWNER, STAGE, ScriptBuilder, c_string, in_root, in_skeleton,
    staged, tmpfs_limits,
};
use super::step::{NOSUID_NODEV, Step};
use crate::scratch::{kept_files_path, top_folder_owner};
use crate::wire::Report;
use crate::{Mount, NodeKind, Runtime, ScratchKind};

impl ScriptBuilder<'_> {
    /// `owner_maps` has, for each of the plan's mounts, the user namespace that maps its owners.
    /// `meanwhile` adds steps that need the root but not scratch, which takes longest to be ready.
    pub(super) fn assemble_root(
        &mut self,
        owner_maps: &[Option<OwnedFd>],
        meanwhile: impl FnOnce(&mut Self),
    ) {
        let plan = self.plan;
        self.script.push(Step::MakeMountsPrivate);
        // Host paths are opened first, since the stage could hide them.
        let mut layers: Vec<_> = plan.layers.iter().map(|layer| self.open(layer)).collect();
        let mut host_trees = Vec::new();
        for (mount, owner_map) in plan.mounts.iter().zip(owner_maps) {
            let is_native = !plan.is_served(mount);
            host_trees.push(is_native.then(|| self.clone_host_tree(mount, owner_map.as_ref())));
        }
        let kept_files = match &plan.scratch {
            ScratchKind::KeptFolder(path) => Some(self.clone_tree(kept_files_path(path), 0)),
            _ => None,
        };

        self.mount_stage();
        self.write_skeleton();
        if layers.is_empty() {
            // A read-only overlay needs two layers.
            layers.push(self.open(staged("empty")));
        }
        layers.push(self.open(in_skeleton("/")));
        let upper = if plan.writable_root {
            self.mount_scratch(kept_files);
            Some(staged("scratch/root"))
        } else {
            self.has_hooks().then(|| self.staged_upper_layer())
        };
        self.mount_overlay(&layers, upper, in_root("/"));
        self.mount_shared_tmpfs("/tmp", NOSUID_NODEV, plan.tmp_bytes);
        meanwhile(self);
        if !plan.writable_root {
            self.mount_scratch(kept_files);
            self.mount_scratch_dirs();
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

    fn mount_stage(&mut self) {
        self.mount(c"tmpfs", STAGE, NOSUID_NODEV, "mode=755");
        self.folder_mount_point(staged("root"));
        self.folder_mount_point(staged("scratch"));
        self.mkdir(staged("skeleton"), 0o755, ROOT_OWNER);
        self.mkdir(staged("empty"), 0o755, ROOT_OWNER);
    }

    fn write_skeleton(&mut self) {
        for node in &self.plan.skeleton {
            let path = in_skeleton(&node.path);
            match &node.kind {
                NodeKind::Folder => self.mkdir(path, node.mode, node.owner),
                NodeKind::File(bytes) => self.create_file(path, bytes, node.mode, node.owner),
                NodeKind::Link(target) => self.symlink(path, target),
            }
        }
        if self.plan.runtime != Runtime::Builtin {
            // It is bound again over the runtime's own `/dev`. gVisor needs it to exist beneath that too.
            self.create_file(in_skeleton(INIT_PATH), INIT_PROGRAM, 0o555, ROOT_OWNER);
        }
    }

    /// Mounts scratch on the stage. `kept_files` is the copied tree of a [`ScratchKind::KeptFolder`].
    fn mount_scratch(&mut self, kept_files: Option<RawFd>) {
        let top = staged("scratch");
        if let Some(tree) = kept_files {
            self.script.push(Step::MoveTree { tree, target: c_string(&top) });
        } else if self.plan.scratch == ScratchKind::Memory {
            let options = format!("mode=755,{}", tmpfs_limits(self.plan.scratch_bytes));
            self.mount(c"tmpfs", &top, NOSUID_NODEV, &options);
            for (name, _) in self.plan.scratch_places() {
                self.mkdir(top.join(name), 0o755, top_folder_owner(self.plan));
            }
        } else {
            self.script.push(Step::ReceiveScratchDisk { target: c_string(&top) });
        }
        if self.plan.lend_scratch {
            let fd = self.open(top);
            self.script.push(Step::ReportWithDescriptor(Report::ScratchMounted, fd));
            // The supervisor copies the seed now, since an overlay's upper layer must not change once it is mounted.
            self.script.push(Step::WaitForSupervisor);
        }
    }

    /// Each target is a real folder of the skeleton, which is the root's top layer, so no link is followed.
    fn mount_scratch_dirs(&mut self) {
        for (dir, (name, _)) in self.plan.scratch_dirs.iter().zip(self.plan.scratch_places()) {
            let source = staged("scratch").join(name);
            let target = in_root(&dir.path);
            if dir.keep_contents {
                let lower = self.open(&target);
                self.mount_overlay(&[lower], Some(source), target);
            } else {
                self.bind(source, target);
            }
        }
    }

    /// Mounts an overlay of `lowers`, lowest first. It is read-only unless it has an `upper` layer.
    fn mount_overlay(&mut self, lowers: &[RawFd], upper: Option<PathBuf>, target: PathBuf) {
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
