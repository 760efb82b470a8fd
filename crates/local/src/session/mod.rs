//! Sessions on this machine: how one is planned, and what its clients do for themselves.
//!
//! The supervisor, the record and the protocol are `pinfold_session`'s, with the [driver](crate::driver) beneath.

mod file_errors;
mod files;
mod image_links;
mod snapshot;
mod start;
mod upload;
mod watch;

use std::path::Path;
use std::sync::Arc;

use pinfold_engine::{
    EndedSession, Files, FolderWatch, Notice, ProviderRequest, Session, SessionProvider,
    SessionStart,
};
use pinfold_model::{ImageInfo, RegistryRef, Result, SessionInfo};
use pinfold_sandbox::KeptScratch;
use pinfold_session::{DirectSession, DriverClient, SessionStore};

use self::files::SessionFiles;
pub use self::start::init;
use self::watch::InotifyWatch;
use crate::provider::ID;
use crate::{Local, allocation_file};

impl Local {
    fn session_store(&self) -> SessionStore {
        SessionStore {
            state: self.state.clone(),
            folder: "sessions",
            driver: Arc::new(self.clone()),
        }
    }
}

impl SessionProvider for Local {
    fn start(
        &self,
        request: &ProviderRequest,
        start: SessionStart,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        self.start_session(request, start, notify)
    }

    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>> {
        self.session_store().open(ID, id)
    }

    fn list(&self) -> Result<Vec<SessionInfo>> {
        Ok(self.session_store().list(ID))
    }

    fn remove_damaged(&self, id: &str) -> Result<bool> {
        self.session_store().remove_damaged(id)
    }

    fn has_ports(&self) -> bool {
        true
    }

    fn ids(&self) -> Vec<String> {
        self.session_store().ids()
    }

    fn ended(&self, id: &str) -> Option<EndedSession> {
        self.session_store().ended(id)
    }

    fn kept_bytes(&self, id: &str) -> Option<u64> {
        self.session_store().kept_bytes(id)
    }
}

impl DriverClient for Local {
    fn files(&self, session: &DirectSession, user: Option<&str>) -> Result<Box<dyn Files>> {
        Ok(Box::new(SessionFiles::open(session, user)?))
    }

    fn watch(
        &self,
        session: &DirectSession,
        user: Option<&str>,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>> {
        Ok(Box::new(InotifyWatch::start(SessionFiles::open(session, user)?, folder, recursive)?))
    }

    fn snapshot(&self, session: &DirectSession, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        let digest = self.commit_session(session, name, true)?.digest;
        self.store.info(digest)
    }

    fn clean_up_after_supervisor(&self) {
        allocation_file::sweep(&self.jobs);
    }

    fn remove_kept(&self, id: &str, scratch: &Path) -> Result<()> {
        KeptScratch::at(scratch).remove()?;
        self.store.release(id)
    }
}

/// Removes the records of sessions that ended long ago, and frees the images of kept sessions that have gone.
pub(crate) fn expire(local: &Local) {
    let sessions = local.session_store();
    if !sessions.expire(local.session_settings.keep_ended()) {
        return;
    }
    // A supervisor makes its folder before it retains its image, so no starting session is taken for gone.
    for id in local.store.retaining_owners().unwrap_or_default() {
        if !sessions.exists(&id)
            && let Err(error) = local.store.release(&id)
        {
            tracing::debug!(id, %error, "cannot release a removed session's image");
        }
    }
}
