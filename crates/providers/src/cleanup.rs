//! Makes sure that no sandbox at another provider outlives its owner.
//!
//! Each has a file in `delegated/notes`, on which whoever answers for the sandbox holds a shared lock. A small
//! process, the reaper, waits for the lock to come free, and deletes the sandbox if the file is still there. If
//! the reaper is killed too, the next sweep starts another.
//!
//! Another Pinfold chooses its own ids. Until its answer has come, the request has a file of its own, whose handle
//! holds the request's idempotency key.
//!
//! A kept session's sandbox is only stopped in that way. It has a second file, in `delegated/kept`, which moves
//! to `delegated/notes` when the session is removed.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::thread;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use pinfold_config::ProviderSettings;
use pinfold_model::{Error, Outcome, Result};
use pinfold_session::spawn_helper;
use pinfold_state::{FileLock, LockMode, State};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::backend::Backend;
use crate::container::resolved_settings;
use crate::context::ProviderContext;
use crate::{FOLDER, VERSION};

pub(crate) const REAPER_FLAG: &str = "--reap-delegated";
/// A service that is down must not get a try from every command. The file's time is that of the last try.
const RETRY_INTERVAL: Duration = Duration::from_secs(60);
const REQUEST_SUFFIX: &str = "-request";
const REAPER: &str = "a reaper of delegated sandboxes";

#[derive(Serialize, Deserialize)]
struct SandboxToDelete {
    version: u32,
    provider: String,
    settings: ProviderSettings,
    handle: String,
}

pub(crate) struct CleanupFile {
    context: ProviderContext,
    /// The request's.
    id: String,
    /// Once the file has been written: the sandbox's handle, and the lock.
    held: Mutex<Option<(String, FileLock)>>,
}

impl CleanupFile {
    /// Nothing is on disk until it is written.
    pub(crate) fn new(context: &ProviderContext, id: &str) -> Self {
        Self { context: context.clone(), id: id.to_owned(), held: Mutex::default() }
    }

    /// For the request `id` while it is unanswered. Each run of a kept session has an id of its own, so two that
    /// start at once do not share this file.
    pub(crate) fn for_request(context: &ProviderContext, id: &str) -> Self {
        Self::new(context, &format!("{id}{REQUEST_SUFFIX}"))
    }

    /// For a supervisor, while the process that made the sandbox still holds the lock.
    pub(crate) fn take_over(context: &ProviderContext, id: &str, handle: &str) -> Result<Self> {
        let path = path(&context.state, id);
        let lock = FileLock::acquire(&path, LockMode::Shared, REAPER, FileLock::SHORT_TIMEOUT)?;
        Ok(Self { held: Mutex::new(Some((handle.to_owned(), lock))), ..Self::new(context, id) })
    }

    /// From now on the sandbox `handle` is deleted, whatever happens to this process.
    pub(crate) fn write(&self, handle: &str) -> Result<()> {
        let state = &self.context.state;
        let folder = state.folder(&format!("{FOLDER}/notes"))?;
        let path = path(state, &self.id);
        let contents = self.contents(handle);
        let unwritable = |error| Error::io("write", &path, error);
        let (file, temporary) =
            write_temporary(&folder, &contents).map_err(unwritable)?.into_parts();
        // It is locked before it has its name, or a sweep could take it for an orphan.
        let lock =
            FileLock::acquire_open(file, &path, LockMode::Shared, REAPER, FileLock::SHORT_TIMEOUT)?;
        temporary.persist(&path).map_err(|error| unwritable(error.error))?;
        *self.held.lock() = Some((contents.handle, lock));
        // guard: reaper-deletes-a-killed-jobs-sandbox
        start_reaper(state, &self.id);
        Ok(())
    }

    /// From now on the sandbox `handle` is deleted once its kept session has gone.
    pub(crate) fn write_kept(&self, handle: &str) -> Result<()> {
        self.context.state.folder(&format!("{FOLDER}/kept"))?;
        self.context.state.replace(&kept_name(&self.id), &self.contents(handle))
    }

    fn contents(&self, handle: &str) -> SandboxToDelete {
        SandboxToDelete {
            version: VERSION,
            provider: self.context.id.clone(),
            settings: resolved_settings(&self.context),
            handle: handle.to_owned(),
        }
    }

    /// Another Pinfold gives its session's outcome. If deleting fails, the reaper tries again.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn delete_sandbox(&self, backend: &dyn Backend) -> Result<Option<Outcome>> {
        let Some((handle, _lock)) = self.held.lock().take() else { return Ok(None) };
        let outcome = backend.delete(&handle)?;
        if let Err(error) = self.remove() {
            tracing::debug!(%error, "cannot remove a deleted sandbox's file");
        }
        Ok(outcome)
    }

    /// From now on this file has nothing deleted.
    pub(crate) fn remove(&self) -> Result<()> {
        let path = path(&self.context.state, &self.id);
        fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
    }
}

/// Waits until nobody answers for the sandbox, and deletes it unless they have.
pub(crate) fn reap(state: &State, id: &str) -> Result<()> {
    // Its owner may run for as long as it likes.
    reap_within(state, id, Duration::MAX)
}

/// Stops what is left of a kept session's last run, so that no reaper can stop the next one in its place.
pub(crate) fn finish_last_run(state: &State, id: &str) -> Result<()> {
    let finish = |note: &str| match reap_within(state, note, FileLock::SHORT_TIMEOUT) {
        Err(_) if !path(state, note).exists() => Ok(()),
        result => result,
    };
    finish(id)?;
    // A start that was killed before its answer may have left the session running there.
    let is_unanswered_start =
        |note: &String| note.starts_with(id) && note.ends_with(REQUEST_SUFFIX);
    note_ids(state).filter(is_unanswered_start).try_for_each(|note| finish(&note))
}

/// Deletes the sandbox of the kept session `id`, if it has one. If its service fails, sweeps try again.
pub(crate) fn delete_kept(state: &State, id: &str) -> Result<()> {
    let Some(note) = release_kept(state, id)? else { return Ok(()) };
    if let Err(error) = reap(state, &note) {
        tracing::warn!("the sandbox is not deleted yet, and will be tried again: {error}");
    }
    Ok(())
}

/// Starts a reaper for each kept sandbox whose session has gone without being removed, or never started.
pub(crate) fn sweep_kept(state: &State, session_exists: impl Fn(&str) -> bool) {
    for entry in
        fs::read_dir(state.home().join(FOLDER).join("kept")).into_iter().flatten().flatten()
    {
        let name = entry.file_name();
        let Some(id) = name.to_str().and_then(|name| name.strip_suffix(".json")) else { continue };
        let written = entry.metadata().and_then(|metadata| metadata.modified());
        let is_old =
            written.is_ok_and(|time| time.elapsed().is_ok_and(|age| age >= RETRY_INTERVAL));
        // guard: kept-sandbox-is-not-swept
        let is_wanted = path(state, id).exists() || session_exists(id);
        if is_old
            && !is_wanted
            && let Ok(Some(note)) = release_kept(state, id)
        {
            start_reaper(state, &note);
        }
    }
}

/// Marks a kept sandbox for deletion, and gives the id to reap it by.
fn release_kept(state: &State, id: &str) -> Result<Option<String>> {
    let note = format!("{id}-kept");
    let kept = state.home().join(kept_name(id));
    state.folder(&format!("{FOLDER}/notes"))?;
    match fs::rename(&kept, path(state, &note)) {
        Ok(()) => Ok(Some(note)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        Err(error) => Err(Error::io("move", &kept, error)),
    }
}

fn reap_within(state: &State, id: &str, timeout: Duration) -> Result<()> {
    let path = path(state, id);
    let lock = FileLock::acquire(&path, LockMode::Exclusive, "the sandbox's owner", timeout)?;
    // A kept session's next run may have written a file of its own meanwhile.
    if !lock.is_still_at(&path) {
        return Ok(());
    }
    let Some(SandboxToDelete { provider, settings, handle, .. }) =
        state.read(&name(id), VERSION)?
    else {
        return Ok(());
    };
    ProviderContext { id: provider, settings, state: state.clone() }.backend().delete(&handle)?;
    fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
}

/// Starts a reaper for each sandbox that has neither an owner nor a reaper. Deleting may be slow.
pub(crate) fn sweep(state: &State) {
    for id in note_ids(state) {
        let path = path(state, &id);
        let last_try = fs::metadata(&path).and_then(|metadata| metadata.modified());
        if last_try.is_ok_and(|time| time.elapsed().is_ok_and(|since| since >= RETRY_INTERVAL))
            && let Ok(Some(lock)) = FileLock::try_acquire(&path, LockMode::Exclusive)
            && lock.file().set_modified(SystemTime::now()).is_ok()
        {
            start_reaper(state, &id);
        }
    }
}

fn note_ids(state: &State) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(state.home().join(FOLDER).join("notes"));
    let id = |entry: fs::DirEntry| Some(entry.file_name().to_str()?.strip_suffix(".json")?.into());
    entries.into_iter().flatten().flatten().filter_map(id)
}

fn write_temporary(folder: &Path, contents: &SandboxToDelete) -> io::Result<NamedTempFile<File>> {
    let mut file = NamedTempFile::new_in(folder)?;
    file.write_all(&serde_json::to_vec(contents)?)?;
    file.as_file().set_modified(SystemTime::now() - RETRY_INTERVAL)?;
    Ok(file)
}

fn start_reaper(state: &State, id: &str) {
    let arguments = [REAPER_FLAG.as_ref(), state.home().as_os_str(), id.as_ref()];
    let started = spawn_helper(&arguments, Stdio::null())
        .and_then(|mut child| thread::Builder::new().spawn(move || child.wait()));
    if let Err(error) = started {
        tracing::debug!(%error, "cannot start a reaper, so a later sweep will");
    }
}

fn name(id: &str) -> String {
    format!("{FOLDER}/notes/{id}.json")
}

fn kept_name(id: &str) -> String {
    format!("{FOLDER}/kept/{id}.json")
}

fn path(state: &State, id: &str) -> PathBuf {
    state.home().join(name(id))
}
