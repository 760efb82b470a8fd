//! Removes cgroups, with whatever is in them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};

use super::{MOUNT_POINT, NAME_PREFIX, agent_group, processes_in};
use crate::kernel_file;

/// How long killed processes may take to leave their cgroups.
const REMOVAL_TIMEOUT: Duration = Duration::from_secs(2);

/// Kills what is in the cgroups that [`Hierarchies::paths`](super::Hierarchies::paths) named, and
/// removes them. Says whether all are gone.
#[tracing::instrument(level = "debug", skip_all)]
pub fn remove_cgroups(paths: &[PathBuf]) -> bool {
    // The paths may come from a file, so any that Pinfold cannot have made is left alone.
    let mut paths: Vec<_> = paths.iter().filter(|path| is_pinfolds(path)).collect();
    // The freezer goes first: on v1 a frozen process cannot die, and would keep its other cgroups busy.
    paths.sort_by_key(|path| !path.starts_with(Path::new(MOUNT_POINT).join("freezer")));
    let deadline = Instant::now() + REMOVAL_TIMEOUT;
    let mut are_all_gone = true;
    for path in paths {
        are_all_gone &= remove_tree(path, deadline);
        agent_group::remove_if_empty(path);
    }
    are_all_gone
}

fn is_pinfolds(path: &Path) -> bool {
    path.starts_with(MOUNT_POINT)
        && path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(NAME_PREFIX))
}

fn remove_tree(folder: &Path, deadline: Instant) -> bool {
    loop {
        match fs::remove_dir(folder) {
            Ok(()) => return true,
            Err(error) if error.kind() == ErrorKind::NotFound => return true,
            // It still has processes or children.
            Err(error) if error.kind() == ErrorKind::ResourceBusy && Instant::now() < deadline => {}
            Err(error) => {
                tracing::debug!(%error, path = %folder.display(), "cannot remove a cgroup");
                return false;
            }
        }
        // Whatever fails here shows in the next attempt to remove the folder.
        for pid in processes_in(folder) {
            let _ = kill_process(pid, Signal::KILL);
        }
        let _ = kernel_file::write(folder.join("freezer.state"), "THAWED");
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                remove_tree(&entry.path(), deadline);
            }
        }
        thread::sleep(Duration::from_millis(1));
    }
}
