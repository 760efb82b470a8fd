//! Finds where this process may make cgroups.

use std::fs;
use std::path::{Path, PathBuf};

use rustix::fs::{Access, access, statfs};
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

use super::{Controller, MOUNT};
use crate::Obstacle;

/// A folder that cgroups can be made in, and what they then control.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Parent {
    pub(super) path: PathBuf,
    pub(super) controllers: Vec<Controller>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hierarchies {
    pub(super) unified: bool,
    pub(super) parents: Vec<Parent>,
    /// The limit of the group that was joined, if one was.
    pub(super) group_pids: Option<u64>,
}

impl Hierarchies {
    /// Those that limit and measure.
    pub fn discover() -> Self {
        let mut found = Self::discover_with_freezer();
        found.parents.retain(|parent| parent.controllers != [Controller::Freezer]);
        found
    }

    /// For a session. A job has no use for the freezer, which would slow its start.
    pub fn discover_with_freezer() -> Self {
        let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
        let lines = membership.lines().filter_map(|line| line.split_once(':')?.1.split_once(":/"));
        let unified = statfs(MOUNT).is_ok_and(|about| about.f_type == libc::CGROUP2_SUPER_MAGIC);
        let parents = lines.filter_map(|(names, own)| match (unified, names) {
            (true, "") => v2_parent(own),
            (true, _) => None,
            (false, _) => v1_parent(names, own),
        });
        Self { unified, parents: parents.collect(), group_pids: None }
    }

    pub fn version(&self) -> u8 {
        if self.unified { 2 } else { 1 }
    }

    /// Why `controller` cannot limit a job here.
    pub fn obstacle(&self, controller: Controller) -> Option<Obstacle> {
        let built_in =
            self.unified && matches!(controller, Controller::Freezer | Controller::CpuAccounting);
        if self.parents.iter().any(|parent| built_in || parent.controllers.contains(&controller)) {
            return None;
        }
        let name = controller.name();
        let (cause, cure) = match (geteuid().is_root(), self.unified, self.parents.is_empty()) {
            (true, _, _) => (
                format!("the {name} cgroup controller is missing, read-only or in use at {MOUNT}"),
                "enable it in the kernel; in a container, make the cgroup tree writable and keep processes out of its root",
            ),
            (false, false, _) => (
                "cgroup v1 is not delegated to ordinary users".to_owned(),
                "run Pinfold as root, or boot with systemd.unified_cgroup_hierarchy=1",
            ),
            (false, true, true) => (
                "no cgroup is delegated to this user".to_owned(),
                "start a systemd user manager with `loginctl enable-linger`, or run Pinfold as root",
            ),
            (false, true, false) => (
                format!("the {name} cgroup controller is not delegated to this user"),
                "run `sudo systemctl edit user@.service`, add `Delegate=cpu memory pids` under [Service], and log in again",
            ),
        };
        Some(Obstacle::new(cause, cure))
    }
}

/// On v1, cgroups go beneath the caller's own, so that they stay within its limits.
fn v1_parent(names: &str, own: &str) -> Option<Parent> {
    let controllers = known(names.split(','));
    let mount = Path::new(MOUNT).join(controllers.first()?.name());
    // A container may have its own cgroup mounted as if it were the root.
    let path = Some(mount.join(own)).filter(|path| path.exists()).unwrap_or(mount);
    writable(&path).then_some(Parent { path, controllers })
}

/// On v2 a cgroup with processes cannot have limited children, so go to the top of what is ours.
fn v2_parent(own: &str) -> Option<Parent> {
    let own = Path::new(MOUNT).join(own);
    let ours = own.ancestors().take_while(|path| path.starts_with(MOUNT) && writable(path));
    // Only the true root, which has no `cgroup.type`, is exempt from that rule.
    let path = ours.last().filter(|top| *top != own || !top.join("cgroup.type").exists())?;
    let read =
        |file| known(fs::read_to_string(path.join(file)).unwrap_or_default().split_whitespace());
    let (available, mut controllers) = (read("cgroup.controllers"), read("cgroup.subtree_control"));
    if available != controllers && super::hand_down(path, &available).is_ok() {
        controllers = available;
    }
    Some(Parent { path: path.to_owned(), controllers })
}

fn known<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Controller> {
    names
        .filter_map(|name| Controller::ALL.into_iter().find(|known| known.name() == name))
        .collect()
}

pub(super) fn writable(cgroup: &Path) -> bool {
    access(cgroup.join("cgroup.procs"), Access::WRITE_OK).is_ok()
}
