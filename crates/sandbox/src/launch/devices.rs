//! The steps that apply a plan's [`Passthrough`](crate::Passthrough).
//!
//! A driver's hooks add links and rebuild the loader's cache, so they need to write a root that the
//! job may not. Their changes go to layers on the stage, which are sealed before the job exists.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use rustix::mount::MountFlags;
use serde_json::json;

use super::hooks::OCI_VERSION;
use super::root::{Builder, in_root, staged};
use super::script::c;
use super::step::Step;
use crate::{Ids, wire};

impl Builder<'_> {
    pub(super) fn has_hooks(&self) -> bool {
        !self.plan.passthrough.hooks.is_empty()
    }

    /// Makes a folder on the stage to take an overlay's changes, and gives its path.
    pub(super) fn staged_upper(&mut self) -> String {
        let path = staged(format!("upper{}", self.script.slot()));
        self.mkdir(&path, 0o755, (0, 0));
        path.to_string_lossy().into_owned()
    }

    /// Before `/dev` is bound.
    pub(super) fn stage_device_points(&mut self) {
        let devices = &self.plan.passthrough.devices;
        let parents = devices.iter().flat_map(|device| device.path.ancestors().skip(1));
        let folders: BTreeSet<_> = parents.filter(|path| path.iter().count() > 2).collect();
        for folder in folders {
            self.mkdir(staged(folder), 0o755, (0, 0));
        }
        for device in devices {
            self.create(staged(&device.path), b"", 0, (0, 0));
        }
    }

    /// Root makes nodes afresh, since the host's may be closed to the job's user.
    pub(super) fn bind_devices(&mut self) {
        let plan = self.plan;
        let fresh = plan.ids != Ids::Caller && !plan.passthrough.devices.is_empty();
        if fresh {
            self.mkdir(staged("nodes"), 0o755, (0, 0));
            self.mount(c"tmpfs", staged("nodes"), MountFlags::NOSUID, "mode=700".into());
        }
        for (index, device) in plan.passthrough.devices.iter().enumerate() {
            let mut source = c(&device.source);
            if fresh {
                source = c(staged(format!("nodes/{index}")));
                let (uid, gid) = device.owner;
                let owner = (uid.unwrap_or(plan.user.uid), gid.unwrap_or(plan.user.gid));
                self.script.push(Step::MakeDevice {
                    path: source.clone(),
                    number: device.number,
                    mode: device.mode,
                    owner: plan.ids.outside(owner),
                });
            }
            // Read-only leaves the device writable, and keeps its owner from changing its mode.
            let target = c(in_root(&device.path));
            self.script.push(Step::BindIfPresent { source, target, read_only: true });
        }
    }

    /// Waits while the supervisor runs the hooks, then seals all that was left open.
    pub(super) fn await_hooks(&mut self) {
        let plan = self.plan;
        let mut open: Vec<&Path> = plan.passthrough.overlaid.iter().map(PathBuf::as_path).collect();
        if self.has_hooks() {
            // The stage is the bundle. A relative root holds from inside the namespace and out.
            let config = json!({"ociVersion": OCI_VERSION, "root": {"path": "root"}});
            self.create(staged("config.json"), config.to_string().as_bytes(), 0o644, (0, 0));
            self.script.push(Step::Notify(wire::HOOKS));
            self.script.push(Step::Await { slot: None });
            open.push("/dev".as_ref());
            open.extend((!plan.writable_root).then_some(Path::new("/")));
        }
        self.script.steps.extend(open.into_iter().map(|path| Step::Seal(c(in_root(path)))));
    }
}
