//! The steps that apply a plan's [`Passthrough`](crate::Passthrough).
//!
//! A driver's hooks add links and rebuild the loader's cache, so they need to write a root that the
//! job may not. Their changes go to layers on the stage, which are made read-only before the job exists.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use libc::MOUNT_ATTR_RDONLY;
use rustix::mount::MountFlags;
use serde_json::json;

use super::builder::{ROOT_OWNER, ScriptBuilder, c_string, in_root, staged};
use super::hooks::OCI_VERSION;
use super::step::Step;
use crate::wire::Report;

impl ScriptBuilder<'_> {
    pub(super) fn has_hooks(&self) -> bool {
        !self.plan.passthrough.hooks.is_empty()
    }

    /// Makes a folder on the stage to take an overlay's changes, and gives its path.
    pub(super) fn staged_upper_layer(&mut self) -> PathBuf {
        let unique_number = self.script.reserve_fd();
        let path = staged(format!("upper{unique_number}"));
        self.mkdir(&path, 0o755, ROOT_OWNER);
        path
    }

    /// Makes a mount point for each device in the stage's `/dev`, before that becomes read-only.
    pub(super) fn stage_passthrough_mount_points(&mut self) {
        let devices = &self.plan.passthrough.devices;
        let parents = devices.iter().flat_map(|device| device.path.ancestors().skip(1));
        let subfolders_of_dev: BTreeSet<_> =
            parents.filter(|path| path.iter().count() > 2).collect();
        for folder in subfolders_of_dev {
            self.mkdir(staged(folder), 0o755, ROOT_OWNER);
        }
        for device in devices {
            self.file_mount_point(staged(&device.path));
        }
    }

    /// Root makes new nodes, since the host's may be closed to the job's user. An ordinary user binds the host's.
    pub(super) fn bind_passthrough_devices(&mut self) {
        let plan = self.plan;
        let makes_nodes = plan.ids.is_privileged() && !plan.passthrough.devices.is_empty();
        if makes_nodes {
            // The stage itself is mounted with `nodev`.
            self.folder_mount_point(staged("nodes"));
            self.mount(c"tmpfs", staged("nodes"), MountFlags::NOSUID, "mode=700");
        }
        for (index, device) in plan.passthrough.devices.iter().enumerate() {
            let mut source = device.source.clone();
            if makes_nodes {
                source = staged(format!("nodes/{index}"));
                let (uid, gid) = device.owner;
                let owner = (uid.unwrap_or(plan.user.uid), gid.unwrap_or(plan.user.gid));
                self.script.push(Step::MakeDevice {
                    path: c_string(&source),
                    number: device.number,
                    mode: device.mode,
                    owner: plan.ids.outside(owner),
                });
            }
            // A read-only mount leaves the device writable, and keeps its owner from changing its mode.
            // guard: device-mode-cannot-be-changed
            let attributes = MOUNT_ATTR_RDONLY;
            self.bind_if_present(source, in_root(&device.path), attributes);
        }
    }

    /// Waits while the supervisor runs the hooks, then makes all that was left writable for them read-only.
    pub(super) fn wait_for_hooks(&mut self) {
        let plan = self.plan;
        let mut left_writable: Vec<&Path> =
            plan.passthrough.overlaid.iter().map(PathBuf::as_path).collect();
        if self.has_hooks() {
            // The stage is the hooks' OCI bundle. A relative root is valid both inside the namespace and outside it.
            let config = json!({"ociVersion": OCI_VERSION, "root": {"path": "root"}});
            self.create_file(
                staged("config.json"),
                config.to_string().as_bytes(),
                0o644,
                ROOT_OWNER,
            );
            self.script.push(Step::Report(Report::ReadyForHooks));
            self.script.push(Step::WaitForSupervisor);
            // guard: dev-is-read-only-after-hooks
            left_writable.push(Path::new("/dev"));
            if !plan.writable_root {
                left_writable.push(Path::new("/"));
            }
        }
        for path in left_writable {
            self.script.push(Step::RemountReadOnly(c_string(in_root(path))));
        }
    }
}
