//! Sessions on this machine.
//!
//! Each has a supervisor process of its own, which holds the sandbox and writes the session's
//! [`record`]. A [`client`] reads that record directly, and asks the supervisor over a Unix socket
//! only for what is live. Input and files travel on descriptors that the supervisor hands over, so no
//! client, however slow, can hold it up.

mod changes;
mod client;
mod clock;
mod command;
mod commands;
mod file_errors;
mod files;
mod freeze;
mod launch;
mod output;
mod protocol;
mod record;
mod requests;
mod settle;
mod snapshot;
mod start;
mod starting;
mod stop;
mod supervisor;
mod tree;

use std::fs;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{EndedSession, Keeping, Notice, Request, Session, SessionProvider};
use pinfold_model::{Result, SessionInfo};
use pinfold_sandbox::Hierarchies;

use self::client::Client;
use self::launch::Origin;
pub use self::launch::init;
use self::record::{FOLDER, Folder};
pub(crate) use self::snapshot::commit_build;
use crate::Local;

/// How often the ended sessions are looked through.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

impl SessionProvider for Local {
    fn start(
        &self,
        request: &Request,
        keeping: Keeping,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        let decision = self.decide(request, Hierarchies::discover_with_freezer(), false)?;
        // The leases last until the supervisor has its own, or has copied the parent's files.
        let (image, fork) =
            match keeping.parent.map(|parent| Client::expect(self, parent)).transpose()? {
                Some(parent) => {
                    let image = parent.image()?;
                    self.vet(&request.job.image, image.as_ref(), request.options, request.vetting)?;
                    let files = parent.commit(None, false)?;
                    (image, Some((parent.record.info.id, files)))
                }
                None => (self.fetch(request, notify)?, None),
            };
        decision.warn(request.job, notify);
        notify(Notice::Starting);
        let origin = fork.as_ref().map(|(parent, files)| Origin {
            parent: parent.clone(),
            layer: files.layers.last().cloned(),
        });
        let started = launch::spawn(self, request, keeping, origin, image.as_ref());
        if let Some(files) = fork.map(|(_, files)| files.digest) {
            self.store.discard_unkept(files);
        }
        let tether = Some(Arc::new(started?)).filter(|_| keeping.tethered);
        Ok(Box::new(Client { _tether: tether, ..Client::expect(self, request.id)? }))
    }

    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>> {
        let found = Client::open(self, id)?.filter(|client| !client.folder.is_tethered());
        Ok(found.map(|client| Box::new(client) as _))
    }

    /// One that is being removed, or that a later release wrote, does not hide the others.
    fn list(&self) -> Result<Vec<SessionInfo>> {
        let info = |id: String| SessionProvider::open(self, &id).ok()??.info().ok();
        Ok(ids(self).filter_map(info).collect())
    }

    fn ids(&self) -> Vec<String> {
        ids(self).collect()
    }

    fn ended(&self, id: &str) -> Option<EndedSession> {
        let folder =
            Folder::at(self, id).filter(|folder| !folder.is_live() && !folder.is_tethered())?;
        let agent = folder.record().ok()??.info.agent;
        Some(EndedSession { agent, folder: folder.path().to_owned(), commands: folder.commands() })
    }
}

fn ids(local: &Local) -> impl Iterator<Item = String> {
    let entries = fs::read_dir(local.state.home().join(FOLDER)).into_iter().flatten().flatten();
    entries.filter_map(|entry| entry.file_name().into_string().ok())
}

/// Removes the records that have been kept long enough.
pub(crate) fn expire(local: &Local) {
    let (sessions, keep) = (local.state.home().join(FOLDER), local.session_settings.keep_ended());
    let stamp = sessions.join("swept");
    if record::age(&stamp).is_some_and(|age| age < EXPIRY_INTERVAL.min(keep))
        || fs::write(&stamp, "\n").is_err()
    {
        return;
    }
    for id in ids(local) {
        let Some(folder) = Folder::at(local, &id).filter(|folder| !folder.is_live()) else {
            continue;
        };
        let expired = match Client::open(local, &id) {
            Ok(Some(_)) if folder.is_tethered() => {
                record::age(folder.path()) > Some(EXPIRY_INTERVAL)
            }
            // Asking settles one whose supervisor was killed.
            Ok(Some(client)) => {
                let ended = || folder.ended_for();
                ended().or_else(|| client.info().ok().and(ended())).is_some_and(|age| age >= keep)
            }
            // A supervisor was killed while it was starting.
            Ok(None) => record::age(folder.path()).is_some_and(|age| age > EXPIRY_INTERVAL),
            Err(_) => false,
        };
        if expired {
            let _ = folder.remove();
        }
    }
}
