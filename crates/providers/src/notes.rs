//! Notes on sandboxes that exist somewhere else, so that none outlives its owner.
//!
//! Whoever answers for a sandbox holds a shared lock on its note. A small process waits for the lock to come
//! free, and deletes the sandbox if the note is still there. If that is killed too, the next sweep does it.

use std::fs::{self, File};
use std::io::{self, Write};
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::Mutex;
use std::thread;
use std::time::{Duration, SystemTime};

use pinfold_engine::{ProviderSettings, State, supervisor_program};
use pinfold_model::{Error, Outcome, Result};
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

use crate::backend::Backend;
use crate::link::Link;
use crate::{FOLDER, VERSION, lock};

pub(crate) const FLAG: &str = "--reap-delegated";
/// So that a service that is down does not get a try from every command.
const REST: Duration = Duration::from_secs(60);

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    provider: String,
    settings: ProviderSettings,
    handle: String,
}

pub(crate) struct Note {
    link: Link,
    id: String,
    held: Mutex<Option<(String, File)>>,
}

impl Note {
    /// Nothing is on disk until it is written.
    pub(crate) fn new(link: &Link, id: &str) -> Self {
        Self { link: link.clone(), id: id.to_owned(), held: Mutex::default() }
    }

    /// For a process that takes a sandbox over, while its maker still holds the note.
    pub(crate) fn share(link: &Link, id: &str, handle: &str) -> Result<Self> {
        let path = path(&link.state, id);
        let file = File::open(&path).and_then(|file| file.lock_shared().map(|()| file));
        let held =
            Some((handle.to_owned(), file.map_err(|error| Error::io("lock", &path, error))?));
        Ok(Self { held: held.into(), ..Self::new(link, id) })
    }

    pub(crate) fn write(&self, handle: &str) -> Result<()> {
        let Link { id, state, .. } = &self.link;
        let (folder, path) = (state.folder(&format!("{FOLDER}/notes"))?, path(state, &self.id));
        let settings = crate::container::settled(&self.link);
        let stored =
            Stored { version: VERSION, provider: id.clone(), settings, handle: handle.to_owned() };
        let write = || {
            let mut file = NamedTempFile::new_in(folder)?;
            file.as_file().lock_shared()?;
            file.write_all(&serde_json::to_vec(&stored)?)?;
            file.as_file().set_modified(SystemTime::now() - REST)?;
            io::Result::Ok(file.persist(&path)?)
        };
        let file = write().map_err(|error| Error::io("write", &path, error))?;
        *lock(&self.held) = Some((stored.handle, file));
        let _ = spawn(FLAG, state, &self.id, Stdio::null());
        Ok(())
    }

    /// Deletes the sandbox. If that fails, it is tried again once this is dropped.
    pub(crate) fn discharge(&self, backend: &dyn Backend) -> Result<Option<Outcome>> {
        let Some((handle, _lock)) = lock(&self.held).take() else { return Ok(None) };
        backend.delete(&handle).inspect(|_| drop(fs::remove_file(path(&self.link.state, &self.id))))
    }
}

/// Runs this program again, to look after a sandbox.
pub(crate) fn spawn(flag: &str, state: &State, id: &str, stdin: Stdio) -> io::Result<()> {
    let mut command = Command::new(supervisor_program());
    std::os::unix::process::CommandExt::arg0(&mut command, "pinfold");
    command
        .arg(flag)
        .arg(state.home())
        .arg(id)
        .stdin(stdin)
        .stdout(Stdio::null())
        .stderr(Stdio::null());
    let mut child = command.spawn()?;
    thread::spawn(move || child.wait());
    Ok(())
}

/// Waits until nobody answers for the sandbox, and deletes it unless they have.
pub(crate) fn reap(state: &State, id: &str) -> Result<()> {
    let path = path(state, id);
    let file = File::open(&path).and_then(|file| file.lock().map(|()| file));
    let _lock = file.map_err(|error| Error::io("lock", &path, error))?;
    let Some(Stored { provider, settings, handle, .. }) = state.read(&name(id), VERSION)? else {
        return Ok(());
    };
    Link { id: provider, settings, state: state.clone() }.backend().delete(&handle)?;
    fs::remove_file(&path).map_err(|error| Error::io("remove", &path, error))
}

/// The deleting is left to other processes, since it may be slow.
pub(crate) fn sweep(state: &State) {
    for entry in
        fs::read_dir(state.home().join(FOLDER).join("notes")).into_iter().flatten().flatten()
    {
        let has_rested = |file: &File| {
            let tried = file.metadata().and_then(|about| about.modified());
            tried.is_ok_and(|tried| tried.elapsed().is_ok_and(|since| since >= REST))
        };
        let orphan = File::open(entry.path())
            .ok()
            .filter(|file| has_rested(file) && file.try_lock().is_ok());
        let name = entry.file_name();
        if let Some((file, id)) =
            orphan.zip(name.to_str().and_then(|name| name.strip_suffix(".json")))
        {
            let _ = file
                .set_modified(SystemTime::now())
                .and_then(|()| spawn(FLAG, state, id, Stdio::null()));
        }
    }
}

fn name(id: &str) -> String {
    format!("{FOLDER}/notes/{id}.json")
}

fn path(state: &State, id: &str) -> PathBuf {
    state.home().join(name(id))
}
