//! A note for each running sandbox: its share of the machine, and what to clean up if it is killed.
//!
//! The kernel frees a job's processes, mounts and scratch by itself, but not its cgroups. So
//! `jobs/ID.json` lists them before they are made. The supervisor holds a lock on its note, and a
//! note that can be locked has lost its supervisor.

use std::fs::{self, File};
use std::io::{self, BufReader, Read, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use pinfold_sandbox::remove_cgroups;
use serde::{Deserialize, Serialize};

use crate::capacity::Share;

const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    cgroups: Vec<PathBuf>,
    #[serde(default)]
    share: Share,
}

pub(crate) struct Note {
    path: PathBuf,
    cgroups: Vec<PathBuf>,
    _lock: File,
}

impl Note {
    pub(crate) fn write(
        folder: &Path,
        id: &str,
        cgroups: Vec<PathBuf>,
        share: Share,
    ) -> Result<Self> {
        let path = folder.join(format!("{id}.json"));
        let contents = Contents { version: VERSION, cgroups, share };
        let create = || -> io::Result<File> {
            loop {
                let mut file = File::create(&path)?;
                file.lock()?;
                // A sweep may have taken the empty file before it was locked.
                if file.metadata()?.nlink() > 0 {
                    return file.write_all(&serde_json::to_vec(&contents)?).map(|()| file);
                }
            }
        };
        let lock = create().map_err(|error| Error::io("write", &path, error))?;
        Ok(Self { path, cgroups: contents.cgroups, _lock: lock })
    }
}

impl Drop for Note {
    fn drop(&mut self) {
        if !self.cgroups.iter().any(|cgroup| cgroup.exists()) {
            let _ = fs::remove_file(&self.path);
        }
    }
}

/// If not, the sandbox has no process left.
pub(crate) fn exists(folder: &Path, id: &str) -> bool {
    folder.join(format!("{id}.json")).exists()
}

pub(crate) fn live_shares(folder: &Path) -> Vec<Share> {
    let share = |(_, file): (_, File)| {
        file.try_lock_shared().err()?;
        Some(serde_json::from_reader::<_, Contents>(BufReader::new(file)).ok()?.share)
    };
    open_all(folder).filter_map(share).collect()
}

fn open_all(folder: &Path) -> impl Iterator<Item = (PathBuf, File)> {
    let paths = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    paths.filter_map(|path| File::open(&path).ok().map(|file| (path, file)))
}

/// As [`sweep`], but among many sandboxes only once a second, or each start would cost more than the last.
pub(crate) fn sweep_if_due(folder: &Path) {
    const MANY: usize = 100;
    let stamp = folder.with_extension("swept");
    let age = fs::metadata(&stamp).and_then(|about| about.modified()).ok().map(|at| at.elapsed());
    if age.is_some_and(|age| age.is_ok_and(|age| age < Duration::from_secs(1))) {
        return;
    }
    if fs::read_dir(folder).is_ok_and(|mut notes| notes.nth(MANY).is_some()) {
        let _ = fs::write(&stamp, "\n");
    }
    sweep(folder);
}

/// Removes what dead supervisors left. Whatever resists is tried again next time.
pub(crate) fn sweep(folder: &Path) {
    for (path, mut file) in open_all(folder) {
        let mut bytes = Vec::new();
        // Once unlinked, the name may belong to a new, live note.
        let orphaned =
            file.try_lock().is_ok() && file.metadata().is_ok_and(|about| about.nlink() > 0);
        if !orphaned || file.read_to_end(&mut bytes).is_err() {
            continue;
        }
        // A note that was cut short names nothing that had been made yet.
        let done = match serde_json::from_slice::<Contents>(&bytes) {
            Ok(note) => note.version == VERSION && remove_cgroups(&note.cgroups),
            Err(error) => error.is_eof(),
        };
        if done {
            let _ = fs::remove_file(&path);
        }
    }
}
