//! Makes a plan's private mounts. Each is finished on the stage, and then attached in the root.

use std::os::fd::RawFd;
use std::path::{Path, PathBuf};

use libc::MOUNT_ATTR_RDONLY;

use super::builder::{ROOT_OWNER, ScriptBuilder, c_string, staged};
use super::step::{NOSUID_NODEV, Step};
use crate::{OverlayMount, Plan, PrivateMount, PrivateMountKind, Runtime};

/// Where the private mount of this index is on the stage.
pub(super) fn staged_private_mount(index: usize) -> PathBuf {
    staged(format!("private{index}"))
}

/// An OCI runtime makes `/dev` itself, which would hide anything that was mounted there before.
pub(super) fn is_left_to_runtime(plan: &Plan, mount: &PrivateMount) -> bool {
    plan.runtime != Runtime::Builtin && mount.target.starts_with("/dev")
}

impl ScriptBuilder<'_> {
    /// Opens the layers of each private mount. This must come before the stage, which could hide them.
    pub(super) fn open_private_layers(&mut self) -> Vec<Vec<RawFd>> {
        let plan = self.plan;
        let open_layers = |mount: &PrivateMount| match &mount.kind {
            PrivateMountKind::Overlay(overlay) => {
                overlay.layers.iter().map(|layer| self.open(layer)).collect()
            }
            _ => Vec::new(),
        };
        plan.private_mounts.iter().map(open_layers).collect()
    }

    pub(super) fn attach_private_mounts(&mut self, layers: Vec<Vec<RawFd>>) {
        let plan = self.plan;
        for (index, (mount, layers)) in plan.private_mounts.iter().zip(layers).enumerate() {
            let place = staged_private_mount(index);
            let on_scratch = staged("scratch").join(PrivateMount::scratch_name(index));
            match &mount.kind {
                PrivateMountKind::Tmpfs { bytes } => self.stage_tmpfs(&place, *bytes),
                PrivateMountKind::Scratch => {
                    self.mkdir(&on_scratch, 0o1777, ROOT_OWNER);
                    self.folder_mount_point(&place);
                    self.bind(on_scratch, &place);
                }
                PrivateMountKind::File { contents, mode, owner } => {
                    self.create_file(&place, contents, *mode, *owner);
                    // Nothing limits the stage's size, so the sandbox must not be able to write there.
                    // guard: private-file-is-read-only
                    self.bind_if_present(&place, &place, MOUNT_ATTR_RDONLY);
                }
                PrivateMountKind::Overlay(overlay) => {
                    self.stage_overlay(&place, overlay, layers, on_scratch);
                }
            }
            if !is_left_to_runtime(plan, mount) {
                let tree = self.clone_tree(place, 0);
                self.attach_tree(tree, &mount.target, mount.is_folder());
            }
        }
    }

    fn stage_tmpfs(&mut self, place: &Path, bytes: u64) {
        // Empty files take none of the size. There is room for as many files as pages, and in a tiny one for more.
        let max_files = (bytes / 4096).max(4096);
        let owner = self.root_owner_options();
        self.folder_mount_point(place);
        let options = format!("mode=1777,size={bytes},nr_inodes={max_files}{owner}");
        self.mount(c"tmpfs", place, NOSUID_NODEV, &options);
    }

    /// Mounts the whole image, and binds its source at `place`. So a single file can be written too, and nothing
    /// outside the launcher has to look into layers that belong to subordinate ids.
    fn stage_overlay(
        &mut self,
        place: &Path,
        overlay: &OverlayMount,
        mut layers: Vec<RawFd>,
        changes: PathBuf,
    ) {
        let skeleton = place.with_extension("skeleton");
        self.mkdir(&skeleton, 0o755, ROOT_OWNER);
        self.write_nodes(&skeleton, &overlay.skeleton);
        if layers.is_empty() {
            // A read-only overlay needs two layers.
            layers.push(self.open(staged("empty")));
        }
        layers.push(self.open(skeleton));
        // guard: private-overlay-is-read-only
        let is_writable = overlay.is_writable;
        if is_writable {
            self.mkdir(&changes, 0o755, ROOT_OWNER);
        }
        let image = place.with_extension("image");
        self.folder_mount_point(&image);
        self.mount_overlay(&layers, is_writable.then_some(changes), image.clone());

        if overlay.is_folder {
            self.folder_mount_point(place);
        } else {
            self.file_mount_point(place);
        }
        let root = self.open(image);
        let (source, target) = (c_string(&overlay.source), c_string(place));
        self.script.push(Step::BindFromImage { root, source, target });
    }
}
