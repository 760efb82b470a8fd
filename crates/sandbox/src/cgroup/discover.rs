//! Finds where this process may make cgroups.

use std::path::{Path, PathBuf};

use rustix::fs::{Access, access, statfs};
use rustix::io::Errno;
use rustix::process::geteuid;
use serde::{Deserialize, Serialize};

use super::{Controller, MOUNT_POINT, enable_for_children};
use crate::{Obstacle, kernel_file};

/// A cgroup, and the controllers that it or its children have.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct CgroupFolder {
    pub(super) path: PathBuf,
    pub(super) controllers: Vec<Controller>,
}

/// Where this process can make cgroups: at most one place on v2, and one for each hierarchy on v1.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Hierarchies {
    /// Whether this is cgroup v2.
    pub(super) unified: bool,
    pub(super) parents: Vec<CgroupFolder>,
    /// On v1, this process's own cgroup in the `cpuset` hierarchy, which its sandboxes stay in.
    pub(super) cpuset: Option<PathBuf>,
    /// The process limit of the agent's group, after [`Hierarchies::join_group`].
    pub(super) group_pids: Option<u64>,
}

impl Hierarchies {
    /// For a job, which has no use for the freezer. Another cgroup would only slow its start.
    pub fn discover() -> Self {
        Self::find(false)
    }

    /// For a session, which can be paused.
    pub fn discover_with_freezer() -> Self {
        Self::find(true)
    }

    fn find(needs_freezer: bool) -> Self {
        let unified =
            statfs(MOUNT_POINT).is_ok_and(|stats| stats.f_type == libc::CGROUP2_SUPER_MAGIC);
        let mut parents = Vec::new();
        let mut cpuset = None;
        // Each line is `NUMBER:CONTROLLERS:/PATH`, and that of v2 names no controller.
        for line in kernel_file::read("/proc/self/cgroup").unwrap_or_default().lines() {
            let Some((_, rest)) = line.split_once(':') else { continue };
            let Some((names, current)) = rest.split_once(":/") else { continue };
            if unified && names.is_empty() {
                parents.extend(v2_parent(current));
            } else if !unified && names == "cpuset" {
                let hierarchy = Path::new(MOUNT_POINT).join(names);
                // A container may have its own cgroup mounted as if it were the root.
                let own = Some(hierarchy.join(current)).filter(|path| path.exists());
                cpuset = Some(own.unwrap_or(hierarchy));
            } else if !unified && (needs_freezer || names != Controller::Freezer.name()) {
                parents.extend(v1_parent(names, current));
            }
        }
        let cpuset = cpuset.filter(|_| !parents.is_empty());
        Self { unified, parents, cpuset, group_pids: None }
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
        let obstacle = if geteuid().is_root() {
            Obstacle::new(
                format!(
                    "the {name} cgroup controller is missing, read-only or in use at {MOUNT_POINT}"
                ),
                "enable it in the kernel; in a container, make the cgroup tree writable and keep processes out of its root",
            )
        } else if !self.unified {
            Obstacle::new(
                "cgroup v1 is not delegated to ordinary users",
                "run Pinfold as root, or boot with systemd.unified_cgroup_hierarchy=1",
            )
        } else if self.parents.is_empty() {
            Obstacle::new(
                "no cgroup is delegated to this user",
                "start a systemd user manager with `loginctl enable-linger`, or run Pinfold as root",
            )
        } else {
            Obstacle::new(
                format!("the {name} cgroup controller is not delegated to this user"),
                "run `sudo systemctl edit user@.service`, add `Delegate=cpu memory pids` under [Service], and log in again",
            )
        };
        Some(obstacle)
    }
}

/// On v1, cgroups go beneath the `current` one, so that they stay within its limits.
fn v1_parent(names: &str, current: &str) -> Option<CgroupFolder> {
    let controllers = known_controllers(names.split(','));
    let hierarchy = Path::new(MOUNT_POINT).join(controllers.first()?.name());
    let path = hierarchy.join(current);
    match access(path.join("cgroup.procs"), Access::WRITE_OK) {
        Ok(()) => Some(CgroupFolder { path, controllers }),
        // A container may have its own cgroup mounted as if it were the root.
        Err(Errno::NOENT) if is_writable(&hierarchy) => {
            Some(CgroupFolder { path: hierarchy, controllers })
        }
        Err(_) => None,
    }
}

/// On v2 a cgroup with processes cannot have limited children. So cgroups go beneath the highest ancestor of the
/// `current` one that this process may write.
fn v2_parent(current: &str) -> Option<CgroupFolder> {
    let current = Path::new(MOUNT_POINT).join(current);
    let path = current
        .ancestors()
        .take_while(|path| path.starts_with(MOUNT_POINT) && is_writable(path))
        .last()?;
    // Only the true root, which has no `cgroup.type`, may have both processes and limited children.
    if path == current && path.join("cgroup.type").exists() {
        return None;
    }
    let read = |file| {
        known_controllers(kernel_file::read(path.join(file)).unwrap_or_default().split_whitespace())
    };
    let available = read("cgroup.controllers");
    let mut controllers = read("cgroup.subtree_control");
    if available != controllers && enable_for_children(path, &available).is_ok() {
        controllers = available;
    }
    Some(CgroupFolder { path: path.to_owned(), controllers })
}

fn known_controllers<'a>(names: impl Iterator<Item = &'a str>) -> Vec<Controller> {
    names
        .filter_map(|name| Controller::ALL.into_iter().find(|known| known.name() == name))
        .collect()
}

pub(super) fn is_writable(cgroup: &Path) -> bool {
    access(cgroup.join("cgroup.procs"), Access::WRITE_OK).is_ok()
}
