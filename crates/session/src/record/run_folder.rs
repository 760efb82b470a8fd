//! The folder of one run, which one process writes and any number read.
//!
//! ```text
//! PARENT/ID/              locked for as long as the run's process lives
//! PARENT/ID/DESCRIPTION   JSON, whose `version` covers the whole folder
//! PARENT/ID/…             the run's outcome, logs and markers, under names that its owner chooses
//! ```
//!
//! The folder is locked before its description appears, so a run that has a description but neither a lock
//! nor an outcome has lost its process. Files appear by rename, so a reader never sees part of one.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::{JobIdentity, LogReader, LogWriter, Signer};
use pinfold_model::{Error, Outcome, Provenance, Result};
use pinfold_state::{
    FileLock, LockMode, OUTCOME_ROOM_BYTES, ReservedFile, State, Versioned, new_id,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// A folder that is younger than this may be between its creation and its lock, or about to be read.
const SETTLING_TIME: Duration = Duration::from_secs(60);

/// What one kind of run calls its description, and the newest version of it that this release reads.
#[derive(Debug, Clone, Copy)]
pub struct RunLayout {
    pub description: &'static str,
    pub version: u32,
}

/// How long finished runs stay, and how much disk they may take together.
#[derive(Debug, Clone, Copy)]
pub struct Retention {
    pub max_age: Duration,
    pub max_bytes: Option<u64>,
}

#[derive(Debug, Clone)]
pub struct RunFolder {
    path: PathBuf,
    layout: RunLayout,
}

impl RunFolder {
    /// `id` is any text that a user gave. `None` unless it has the form of an id, which is safe as a name.
    pub fn at(parent: &Path, id: &str, layout: RunLayout) -> Option<Self> {
        let is_id = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        is_id.then(|| Self { path: parent.join(id), layout })
    }

    /// Every run in `parent`, in no order.
    pub fn all(parent: &Path, layout: RunLayout) -> Vec<Self> {
        let entries = fs::read_dir(parent).into_iter().flatten().flatten();
        entries.filter_map(|entry| Self::at(parent, entry.file_name().to_str()?, layout)).collect()
    }

    pub fn id(&self) -> &str {
        self.path.file_name().and_then(|name| name.to_str()).unwrap_or_default()
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// Makes the folder, whose parent must exist, and locks it. `None` if it exists already.
    pub fn create(&self) -> Result<Option<FileLock>> {
        match fs::create_dir(&self.path) {
            Ok(()) => self.lock().map(Some),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(Error::io("create", &self.path, error)),
        }
    }

    /// The run is live for as long as this is held.
    pub fn lock(&self) -> Result<FileLock> {
        let waits_for = "the run's previous process";
        Ok(FileLock::acquire(&self.path, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?)
    }

    pub fn is_live(&self) -> bool {
        FileLock::is_held(&self.path)
    }

    /// `None` if it is missing, or a crash left it unreadable. One from a later release is an error.
    pub fn description<T: DeserializeOwned>(&self) -> Result<Option<T>> {
        let Some(bytes) = self.read_bytes(self.layout.description)? else { return Ok(None) };
        match serde_json::from_slice(&bytes) {
            Ok(Versioned { version }) if version > self.layout.version => {
                Err(Error::newer_version(self.path.display(), version, self.layout.version))
            }
            _ => Ok(serde_json::from_slice(&bytes).ok()),
        }
    }

    /// Call it with the folder locked. `description` must have a `version`.
    pub fn write_description(&self, description: &impl Serialize) -> Result<()> {
        self.write(self.layout.description, description)
    }

    /// A JSON file. `None` if it is missing, or a crash left it unreadable.
    pub fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        Ok(self.read_bytes(name)?.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    /// Replaces a JSON file whole. It may be lost if the machine crashes.
    pub fn write(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.publish(name, value, |_| Ok(()))
    }

    /// As [`RunFolder::write`], for a file that must survive a power cut.
    pub fn write_synced(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.publish(name, value, File::sync_all)?;
        self.sync()
    }

    /// Makes the folder's entries, and the folder's own entry, survive a power cut.
    pub fn sync(&self) -> Result<()> {
        for folder in self.path.ancestors().take(2) {
            let synced = File::open(folder).and_then(|folder| folder.sync_all());
            synced.map_err(|error| Error::io("sync", folder, error))?;
        }
        Ok(())
    }

    pub fn has(&self, name: &str) -> bool {
        self.path.join(name).exists()
    }

    /// Makes or removes an empty file, which [`RunFolder::has`] finds.
    pub fn set_marker(&self, name: &str, is_set: bool) -> Result<()> {
        let path = self.path.join(name);
        let done = if is_set { fs::write(&path, "") } else { remove_if_present(&path) };
        done.map_err(|error| Error::io("write", &path, error))
    }

    /// Takes room for an outcome when the run starts, so that it can end on a full disk.
    pub fn reserve_outcome(&self, name: &str) -> Result<ReservedFile> {
        ReservedFile::create(self.path.join(name), OUTCOME_ROOM_BYTES)
    }

    /// Whether the run ended in order, but the disk would not take the outcome that had room reserved.
    pub fn is_outcome_unsaved(&self, name: &str) -> bool {
        ReservedFile::was_refused(&self.path.join(name))
    }

    /// Signs and stores an outcome for a run that is no longer live and has left none. Signing is
    /// deterministic, so if the disk is full, the next caller gets the same outcome again.
    pub fn record_lost(
        &self,
        name: &str,
        state: &State,
        id: &str,
        job: JobIdentity,
        provenance: Provenance,
        error: Error,
    ) -> Result<Outcome> {
        let outcome = Signer::open(state)?.lost(id.to_owned(), job, provenance, error);
        if let Err(error) = self.write(name, &outcome) {
            tracing::debug!(id, %error, "cannot store a lost run's outcome");
        }
        Ok(outcome)
    }

    /// A log that keeps about the last `limit` bytes.
    pub fn log_writer(&self, name: &str, limit: u64) -> LogWriter {
        LogWriter::new(self.path.join(name), limit)
    }

    pub fn log_reader(&self, name: &str, cursor: u64) -> LogReader {
        LogReader::new(self.path.join(name), cursor)
    }

    /// How long ago a file in the folder was last changed. With `""`, the folder itself.
    pub fn age(&self, name: &str) -> Option<Duration> {
        let modified = fs::metadata(self.path.join(name)).ok()?.modified().ok()?;
        Some(modified.elapsed().unwrap_or_default())
    }

    /// The disk that a file or folder in the folder takes, in whole blocks. With `""`, all of it.
    pub fn disk_usage(&self, name: &str) -> u64 {
        disk_usage(&self.path.join(name))
    }

    /// The description goes first, so that a removal that is cut short leaves no run with parts missing.
    pub fn remove(&self) -> Result<()> {
        self.remove_description()?;
        let removed = if_present(fs::remove_dir_all(&self.path));
        removed.map(drop).map_err(|error| Error::io("remove", &self.path, error))
    }

    /// From now on nobody finds the run, though its other files remain.
    pub fn remove_description(&self) -> Result<()> {
        let path = self.path.join(self.layout.description);
        remove_if_present(&path).map_err(|error| Error::io("remove", &path, error))
    }

    /// Removes the runs in `parent` that ended too long ago, and then the oldest of those that take too much
    /// disk together. `ended_for` is asked about each run that is not live, and gives `None` to spare it.
    /// Gives the ids of those that were removed.
    pub fn expire(
        parent: &Path,
        layout: RunLayout,
        retention: Retention,
        mut ended_for: impl FnMut(&Self) -> Option<Duration>,
    ) -> Vec<String> {
        let finished = Self::all(parent, layout).into_iter().filter(|folder| !folder.is_live());
        let mut finished: Vec<_> =
            finished.filter_map(|folder| Some((ended_for(&folder)?, folder))).collect();
        finished.sort_by_key(|(age, _)| *age);
        let mut total_bytes = 0;
        let mut removed = Vec::new();
        for (age, folder) in finished {
            let is_too_much = retention.max_bytes.is_some_and(|max_bytes| {
                total_bytes += folder.disk_usage("");
                total_bytes > max_bytes && age > SETTLING_TIME
            });
            if age < retention.max_age && !is_too_much {
                continue;
            }
            match folder.remove() {
                Ok(()) => removed.push(folder.id().to_owned()),
                Err(error) => tracing::debug!(%error, "cannot remove an expired run"),
            }
        }
        removed
    }

    fn read_bytes(&self, name: &str) -> Result<Option<Vec<u8>>> {
        let path = self.path.join(name);
        if_present(fs::read(&path)).map_err(|error| Error::io("read", &path, error))
    }

    fn publish(
        &self,
        name: &str,
        value: &impl Serialize,
        sync: fn(&File) -> io::Result<()>,
    ) -> Result<()> {
        let temporary = self.path.join(new_id());
        let path = self.path.join(name);
        let write = || {
            let mut file = File::create(&temporary)?;
            file.write_all(&serde_json::to_vec(value)?)?;
            sync(&file)?;
            fs::rename(&temporary, &path)
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&temporary);
            Error::io("write", &path, error)
        })
    }
}

/// Turns "not found" into `None`.
pub(super) fn if_present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    if_present(fs::remove_file(path)).map(drop)
}

fn disk_usage(path: &Path) -> u64 {
    let Ok(metadata) = fs::symlink_metadata(path) else { return 0 };
    let mut bytes = metadata.blocks() * 512;
    if metadata.is_dir() {
        let entries = fs::read_dir(path).into_iter().flatten().flatten();
        bytes += entries.map(|entry| disk_usage(&entry.path())).sum::<u64>();
    }
    bytes
}

#[cfg(test)]
mod tests {
    use pinfold_model::code;
    use serde_json::{Value, json};

    use super::*;

    const LAYOUT: RunLayout = RunLayout { description: "run.json", version: 3 };

    fn new_run(parent: &Path) -> (RunFolder, FileLock) {
        let folder = RunFolder::at(parent, &new_id(), LAYOUT).unwrap();
        let lock = folder.create().unwrap().unwrap();
        (folder, lock)
    }

    #[test]
    fn a_run_is_created_once_and_is_live_while_it_is_locked() {
        let parent = tempfile::tempdir().unwrap();
        assert!(RunFolder::at(parent.path(), "../elsewhere", LAYOUT).is_none());
        let (folder, lock) = new_run(parent.path());
        assert!(folder.is_live() && folder.create().unwrap().is_none());
        drop(lock);
        assert!(!folder.is_live());
    }

    #[test]
    fn a_later_releases_description_is_refused() {
        let parent = tempfile::tempdir().unwrap();
        let (folder, _lock) = new_run(parent.path());
        folder.write_description(&json!({"version": 3})).unwrap();
        assert_eq!(folder.description(), Ok(Some(json!({"version": 3}))));
        folder.write_description(&json!({"version": 4})).unwrap();
        assert_eq!(folder.description::<Value>().unwrap_err().code, code::STATE_UNREADABLE);
    }

    #[test]
    fn expiry_takes_the_old_and_then_the_oldest_but_never_a_live_or_spared_run() {
        let parent = tempfile::tempdir().unwrap();
        let hours = [Some(1), Some(2), Some(30), None];
        let runs = hours.map(|hours| (new_run(parent.path()).0, hours));
        let (_live, _lock) = new_run(parent.path());
        for (folder, _) in &runs {
            folder.write("bulk", &"x".repeat(100_000)).unwrap();
        }
        let ended_for = |folder: &RunFolder| {
            let (_, hours) = runs.iter().find(|(run, _)| run.id() == folder.id()).unwrap();
            hours.map(Duration::from_hours)
        };
        let expire = |max_bytes| {
            let retention = Retention { max_age: Duration::from_hours(24), max_bytes };
            RunFolder::expire(parent.path(), LAYOUT, retention, ended_for)
        };
        assert_eq!(expire(None), [runs[2].0.id()]);
        assert_eq!(expire(Some(150_000)), [runs[1].0.id()]);
        assert_eq!(RunFolder::all(parent.path(), LAYOUT).len(), 3);
    }
}
