//! Makes sure that no sandbox at another provider outlives its owner.
//!
//! Each has a file in `delegated/notes`, on which whoever answers for the sandbox holds a shared lock. A small
//! process, the reaper, waits for the lock to come free, and deletes the sandbox if the file is still there. If
//! the reaper is killed too, the next sweep starts another.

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

    /// For a supervisor, while the process that made the sandbox still holds the lock.
    pub(crate) fn take_over(context: &ProviderContext, id: &str, handle: &str) -> Result<Self> {
        let path = path(&context.state, id);
        let lock = FileLock::acquire(&path, LockMode::Shared, REAPER, FileLock::SHORT_TIMEOUT)?;
        Ok(Self { held: Mutex::new(Some((handle.to_owned(), lock))), ..Self::new(context, id) })
    }

    /// From now on the sandbox `handle` is deleted, whatever happens to this process.
    pub(crate) fn write(&self, handle: &str) -> Result<()> {
        let ProviderContext { id: provider, state, .. } = &self.context;
        let folder = state.folder(&format!("{FOLDER}/notes"))?;
        let path = path(state, &self.id);
        let contents = SandboxToDelete {
            version: VERSION,
            provider: provider.clone(),
            settings: resolved_settings(&self.context),
            handle: handle.to_owned(),
        };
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

    /// Another Pinfold gives its session's outcome. If deleting fails, the reaper tries again.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn delete_sandbox(&self, backend: &dyn Backend) -> Result<Option<Outcome>> {
        let Some((handle, _lock)) = self.held.lock().take() else { return Ok(None) };
        let outcome = backend.delete(&handle)?;
        if let Err(error) = fs::remove_file(path(&self.context.state, &self.id)) {
            tracing::debug!(%error, "cannot remove a deleted sandbox's file");
        }
        Ok(outcome)
    }
}

/// Waits until nobody answers for the sandbox, and deletes it unless they have.
pub(crate) fn reap(state: &State, id: &str) -> Result<()> {
    let path = path(state, id);
    // Its owner may run for as long as it likes.
    let _lock =
        FileLock::acquire(&path, LockMode::Exclusive, "the sandbox's owner", Duration::MAX)?;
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
    let entries = fs::read_dir(state.home().join(FOLDER).join("notes"));
    for entry in entries.into_iter().flatten().flatten() {
        let name = entry.file_name();
        let Some(id) = name.to_str().and_then(|name| name.strip_suffix(".json")) else { continue };
        let last_try = entry.metadata().and_then(|metadata| metadata.modified());
        if last_try.is_ok_and(|time| time.elapsed().is_ok_and(|since| since >= RETRY_INTERVAL))
            && let Ok(Some(lock)) = FileLock::try_acquire(&entry.path(), LockMode::Exclusive)
            && lock.file().set_modified(SystemTime::now()).is_ok()
        {
            start_reaper(state, id);
        }
    }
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

fn path(state: &State, id: &str) -> PathBuf {
    state.home().join(name(id))
}
