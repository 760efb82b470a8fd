//! The files and watches of a session at another Pinfold.
//!
//! The session protocol does the work. These wrappers keep the session from being idle here, and repeat a
//! request that the other server was too busy for.

use std::collections::BTreeMap;
use std::io::{Read, Seek, Write};
use std::path::Path;
use std::time::Duration;

use pinfold_engine::{Files, FolderChange, FolderWatch, Readiness, Session, Writing};
use pinfold_model::{Error, FileInfo, Result};
use pinfold_session::AccessHold;

use super::Remote;
use crate::shell::buffer_in_file;

pub(super) struct RemoteFiles {
    remote: Remote,
    session_id: String,
    /// In place of the session's own.
    user: Option<String>,
    /// The connection, from the first operation on.
    files: Option<Box<dyn Files>>,
    _hold: AccessHold,
}

impl RemoteFiles {
    pub(super) fn new(
        remote: &Remote,
        session_id: &str,
        user: Option<&str>,
        hold: AccessHold,
    ) -> Self {
        Self {
            remote: remote.clone(),
            session_id: session_id.to_owned(),
            user: user.map(String::from),
            files: None,
            _hold: hold,
        }
    }

    fn call<T>(&mut self, mut operation: impl FnMut(&mut dyn Files) -> Result<T>) -> Result<T> {
        let user = self.user.as_deref();
        let files = match &mut self.files {
            Some(files) => files,
            none => {
                none.insert(self.remote.ask(&self.session_id, |session| session.files_as(user))?)
            }
        };
        self.remote.call(|| operation(&mut **files))
    }
}

impl Files for RemoteFiles {
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo> {
        self.call(|files| files.stat(path, follow))
    }

    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>> {
        self.call(|files| files.list(path))
    }

    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64> {
        self.call(|files| files.read(path, offset, length, to))
    }

    /// The contents are gathered first, since the other server refuses an upload that pauses.
    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo> {
        let (mut contents, _) = buffer_in_file(from)?;
        self.call(|files| {
            contents.rewind().map_err(|error| Error::io("read the data for", path, error))?;
            files.write(path, how, &mut contents)
        })
    }

    fn append(&mut self, path: &Path, bytes: &[u8]) -> Result<()> {
        self.call(|files| files.append(path, bytes))
    }

    fn make_folder(&mut self, path: &Path) -> Result<()> {
        self.call(|files| files.make_folder(path))
    }

    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()> {
        self.call(|files| files.make_link(path, target))
    }

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()> {
        self.call(|files| files.set_mode(path, mode))
    }

    fn rename(&mut self, from: &Path, to: &Path) -> Result<()> {
        self.call(|files| files.rename(from, to))
    }

    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()> {
        self.call(|files| files.remove(path, recursive))
    }

    fn attributes(&mut self, path: &Path, prefix: &str) -> Result<BTreeMap<String, String>> {
        self.call(|files| files.attributes(path, prefix))
    }

    fn set_attribute(&mut self, path: &Path, name: &str, value: &str) -> Result<()> {
        self.call(|files| files.set_attribute(path, name, value))
    }

    fn remove_attribute(&mut self, path: &Path, name: &str) -> Result<()> {
        self.call(|files| files.remove_attribute(path, name))
    }
}

pub(super) struct RemoteWatch {
    pub(super) remote: Remote,
    pub(super) watch: Box<dyn FolderWatch>,
    pub(super) _hold: AccessHold,
}

impl FolderWatch for RemoteWatch {
    fn next(&mut self, timeout: Duration) -> Result<Vec<FolderChange>> {
        self.watch.next(timeout).map_err(|error| self.remote.forward(error))
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        self.watch.readiness()
    }
}
