//! A file for each running sandbox, `jobs/ID.json`: its share of the machine, and what to clean up if it is killed.
//!
//! The kernel frees a job's processes, mounts and scratch by itself, but not its cgroups, nor scratch that is a plain
//! folder. So the file is written before those are made. The supervisor holds a lock on its file, and a file that can be locked has lost its
//! supervisor.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use pinfold_sandbox::{remove_cgroups, remove_scratch_folder};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use crate::capacity::ResourceShare;

const VERSION: u32 = 1;
/// With more sandboxes than this, a sweep at every start would make each start cost more than the last.
const MANY_SANDBOXES: usize = 100;
const SWEEP_INTERVAL_AMONG_MANY: Duration = Duration::from_secs(1);

#[derive(Serialize, Deserialize)]
struct Allocation {
    version: u32,
    cgroups: Vec<PathBuf>,
    #[serde(default)]
    share: ResourceShare,
}

/// Dropping it removes the sandbox's scratch folder, and then the file unless something is left for a sweep.
pub(crate) struct AllocationFile {
    path: PathBuf,
    cgroups: Vec<PathBuf>,
    _lock: FileLock,
}

impl AllocationFile {
    pub(crate) fn write(
        folder: &Path,
        id: &str,
        cgroups: Vec<PathBuf>,
        share: ResourceShare,
    ) -> Result<Self> {
        let path = path_of(folder, id);
        let lock = create_locked(&path)?;
        let allocation = Allocation { version: VERSION, cgroups, share };
        let write = || lock.file().write_all(&serde_json::to_vec(&allocation)?);
        write().map_err(|error| Error::io("write", &path, error))?;
        Ok(Self { path, cgroups: allocation.cgroups, _lock: lock })
    }
}

impl Drop for AllocationFile {
    fn drop(&mut self) {
        if remove_scratch(&self.path) && !self.cgroups.iter().any(|cgroup| cgroup.exists()) {
            remove_file(&self.path);
        }
    }
}

fn create_locked(path: &Path) -> Result<FileLock> {
    loop {
        let file = File::create(path).map_err(|error| Error::io("write", path, error))?;
        let waits_for = "a sweep of ended sandboxes";
        let lock = FileLock::acquire_open(
            file,
            path,
            LockMode::Exclusive,
            waits_for,
            FileLock::SHORT_TIMEOUT,
        )?;
        // A sweep may have removed the empty file before it was locked.
        if lock.is_still_at(path) {
            return Ok(lock);
        }
    }
}

fn path_of(folder: &Path, id: &str) -> PathBuf {
    folder.join(format!("{id}.json"))
}

/// Where the sandbox has its temporary scratch, if that is a plain folder: `scratch/ID`, beside `folder`.
pub(crate) fn scratch_folder(folder: &Path, id: impl AsRef<Path>) -> PathBuf {
    folder.with_file_name("scratch").join(id)
}

/// Removes the scratch folder that belongs to the allocation file at `path`, and says whether none is left.
fn remove_scratch(path: &Path) -> bool {
    let (Some(folder), Some(id)) = (path.parent(), path.file_stem()) else { return true };
    // guard: scratch-folder-is-removed
    let removed = remove_scratch_folder(&scratch_folder(folder, id));
    removed.inspect_err(|error| tracing::debug!(%error, "cannot remove a scratch folder")).is_ok()
}

/// Whether the sandbox has its file. One that has none has no process left.
pub(crate) fn exists(folder: &Path, id: &str) -> bool {
    path_of(folder, id).exists()
}

/// The shares of the sandboxes whose supervisors are alive.
pub(crate) fn live_shares(folder: &Path) -> Vec<ResourceShare> {
    let read = |path: PathBuf| serde_json::from_slice::<Allocation>(&fs::read(path).ok()?).ok();
    let live = list(folder).into_iter().filter(|path| FileLock::is_held(path));
    live.filter_map(read).map(|allocation| allocation.share).collect()
}

fn list(folder: &Path) -> Vec<PathBuf> {
    let Ok(entries) = fs::read_dir(folder) else { return Vec::new() };
    entries.flatten().map(|entry| entry.path()).collect()
}

/// As [`sweep`], but among many sandboxes only once a second.
pub(crate) fn sweep_if_due(folder: &Path) {
    let stamp = folder.with_extension("swept");
    let last_sweep = fs::metadata(&stamp).and_then(|metadata| metadata.modified());
    if last_sweep.is_ok_and(|time| time.elapsed().is_ok_and(|age| age < SWEEP_INTERVAL_AMONG_MANY))
    {
        return;
    }
    let paths = list(folder);
    if paths.len() > MANY_SANDBOXES
        && let Err(error) = fs::write(&stamp, "\n")
    {
        tracing::debug!(%error, "cannot record the time of this sweep");
    }
    for path in paths {
        clean_up_if_orphaned(&path);
    }
}

/// Removes what dead supervisors left. Whatever resists is tried again next time.
pub(crate) fn sweep(folder: &Path) {
    for path in list(folder) {
        clean_up_if_orphaned(&path);
    }
}

fn clean_up_if_orphaned(path: &Path) {
    // guard: sweep-spares-live-sandboxes
    let lock = FileLock::try_acquire(path, LockMode::Exclusive);
    let Ok(Some(lock)) = lock else { return };
    // If another sweep has removed the file meanwhile, its name may belong to a new, live sandbox.
    if !lock.is_still_at(path) {
        return;
    }
    let is_cleaned_up = match serde_json::from_reader::<_, Allocation>(BufReader::new(lock.file()))
    {
        Ok(allocation) => allocation.version == VERSION && remove_cgroups(&allocation.cgroups),
        // A file was cut short before any cgroup was made, or by a power cut, which leaves none.
        Err(error) => error.is_eof(),
    };
    if is_cleaned_up && remove_scratch(path) {
        remove_file(path);
    }
}

fn remove_file(path: &Path) {
    if let Err(error) = fs::remove_file(path) {
        tracing::debug!(%error, path = %path.display(), "cannot remove an allocation file");
    }
}
