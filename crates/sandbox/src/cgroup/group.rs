//! A cgroup above all of one agent's sandboxes, which bounds their processes together.
//!
//! It is made with the first of them, and removed with the last.

use std::fs;
use std::io::{self, ErrorKind};
use std::path::Path;

use super::{Controller, Hierarchies, MOUNT, Parent, hand_down, write};

const PREFIX: &str = "pinfold-group-";

impl Hierarchies {
    /// Puts the cgroups that are made from now on inside the group `name`, which holds up to
    /// `max_pids` processes.
    pub fn join_group(&mut self, name: &str, max_pids: u64) {
        for parent in self.parents.iter_mut().filter(|parent| parent.limits_pids()) {
            parent.path.push(format!("{PREFIX}{name}"));
        }
        self.group_pids = Some(max_pids);
    }

    /// How many processes and threads all sandboxes could have: the lowest of the kernel's limits,
    /// and of those of the cgroups that they are made in.
    pub fn process_capacity(&self) -> u64 {
        let parents = self.parents.iter().filter(|parent| parent.limits_pids());
        let cgroups = parents.flat_map(|parent| parent.path.ancestors());
        let files =
            cgroups.filter(|path| path.starts_with(MOUNT)).map(|path| path.join("pids.max"));
        let kernel = ["/proc/sys/kernel/pid_max", "/proc/sys/kernel/threads-max"].map(Into::into);
        let limits = files
            .chain(kernel)
            .filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok());
        limits.min().unwrap_or(u64::MAX)
    }

    /// Makes the cgroup `path` in `parent`, and before it the group, if that is what `parent` is.
    pub(super) fn create_in(&self, parent: &Parent, path: &Path) -> io::Result<()> {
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
            hand_down(&parent.path, &parent.controllers)?;
        }
        write(&parent.path.join("pids.max"), &max_pids.to_string())
    }
}

impl Parent {
    fn limits_pids(&self) -> bool {
        self.controllers.contains(&Controller::Pids)
    }
}

/// Removes the group that the cgroup `path` was in, unless it still has other sandboxes.
pub(super) fn remove_if_empty(path: &Path) {
    let is_group = |parent: &&Path| {
        parent.file_name().is_some_and(|name| name.to_string_lossy().starts_with(PREFIX))
    };
    let _ = path.parent().filter(is_group).map(fs::remove_dir);
}

/// A cgroup that is being removed gives `ENODEV`.
fn is_gone(error: &io::Error) -> bool {
    error.kind() == ErrorKind::NotFound || error.raw_os_error() == Some(libc::ENODEV)
}
