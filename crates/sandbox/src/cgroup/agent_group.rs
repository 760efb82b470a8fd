//! A cgroup above all of one agent's sandboxes, which bounds their processes together.
//!
//! It is made with the first of them, and removed with the last.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::{CgroupFolder, Controller, Hierarchies, MOUNT_POINT, enable_for_children};
use crate::kernel_file;

const GROUP_PREFIX: &str = "pinfold-group-";

impl Hierarchies {
    /// Puts the cgroups that are made from now on inside the group `name`, which holds up to
    /// `max_pids` processes.
    pub fn join_group(&mut self, name: &str, max_pids: u64) {
        for parent in self.parents.iter_mut().filter(|parent| parent.limits_pids()) {
            parent.path.push(format!("{GROUP_PREFIX}{name}"));
        }
        self.group_pids = Some(max_pids);
    }

    /// How many processes and threads all sandboxes could have: the lowest of the kernel's limits,
    /// and of those of the cgroups that they are made in.
    pub fn process_capacity(&self) -> u64 {
        let mut files =
            vec!["/proc/sys/kernel/pid_max".into(), "/proc/sys/kernel/threads-max".into()];
        for parent in self.parents.iter().filter(|parent| parent.limits_pids()) {
            let cgroups = parent.path.ancestors().filter(|path| path.starts_with(MOUNT_POINT));
            files.extend(cgroups.map(|path| path.join("pids.max")));
        }
        // A cgroup with no limit has `max` there, which is skipped.
        let limits =
            files.into_iter().filter_map(|path| kernel_file::read(path).ok()?.trim().parse().ok());
        limits.min().unwrap_or(u64::MAX)
    }

    /// Makes the cgroup `path` in `parent`. If `parent` is an agent's group, that is made and limited too.
    pub(super) fn create_in(&self, parent: &CgroupFolder, path: &Path) -> io::Result<()> {
        let Some(max_pids) = self.group_pids.filter(|_| parent.limits_pids()) else {
            return fs::create_dir(path);
        };
        loop {
            match fs::create_dir(&parent.path) {
                Err(error) if error.kind() != ErrorKind::AlreadyExists => return Err(error),
                _ => {}
            }
            // Another sandbox's end can remove the group for as long as it is empty.
            match fs::create_dir(path) {
                Err(error) if is_gone(&error) => {}
                made => break made?,
            }
        }
        if self.unified {
            enable_for_children(&parent.path, &parent.controllers)?;
        }
        // guard: agents-processes-are-limited-together
        let limit = max_pids.to_string();
        kernel_file::write(parent.path.join("pids.max"), &limit)
    }
}

impl CgroupFolder {
    fn limits_pids(&self) -> bool {
        self.controllers.contains(&Controller::Pids)
    }
}

/// Removes the group that the cgroup `path` was in, unless it still has other sandboxes.
pub(super) fn remove_if_empty(path: &Path) {
    if let Some(parent) = path.parent()
        && parent.file_name().is_some_and(|name| name.to_string_lossy().starts_with(GROUP_PREFIX))
    {
        // The kernel refuses while the group has children.
        let _ = fs::remove_dir(parent);
    }
}

/// A cgroup that is being removed gives `ENODEV`.
fn is_gone(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(libc::ENODEV)
}
