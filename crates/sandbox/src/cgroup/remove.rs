//! Removes cgroups, with whatever is in them.

use std::fs;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Signal, kill_process};

use super::subgroup::members;
use super::{MOUNT, PREFIX, V2_LEAF, group, write};

/// Kills what is in the cgroups that [`Hierarchies::paths`](super::Hierarchies::paths) named, and
/// removes them. Says whether all are gone.
pub fn remove_cgroups(paths: &[PathBuf]) -> bool {
    let ours = |path: &&PathBuf| {
        path.starts_with(MOUNT)
            && path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(PREFIX))
    };
    let mut paths: Vec<_> = paths.iter().filter(ours).collect();
    // On v1 a frozen process cannot die, and would keep its other cgroups busy.
    paths.sort_by_key(|path| !path.starts_with(Path::new(MOUNT).join("freezer")));
    let deadline = Instant::now() + Duration::from_secs(2);
    let folders = paths.iter().flat_map(|path| [path.join(V2_LEAF), path.to_path_buf()]);
    let left = folders.filter(|folder| !remove(folder, deadline)).count();
    paths.iter().for_each(|path| group::remove_if_empty(path));
    left == 0
}

fn remove(folder: &Path, deadline: Instant) -> bool {
    loop {
        match fs::remove_dir(folder).map_err(|error| error.kind()) {
            Ok(()) | Err(ErrorKind::NotFound) => return true,
            Err(ErrorKind::ResourceBusy) if Instant::now() < deadline => {}
            Err(_) => return false,
        }
        for pid in members(folder) {
            let _ = kill_process(pid, Signal::KILL);
        }
        let _ = write(&folder.join("freezer.state"), "THAWED");
        for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                remove(&entry.path(), deadline);
            }
        }
        thread::sleep(Duration::from_millis(1));
    }
}
