//! Sessions at a delegating provider.
//!
//! Each has a keeper: a small process on this machine that holds its commands' streams, keeps its time, and
//! deletes its sandbox at the end. Clients read logs and outcomes from the session's folder, and use its files
//! straight at the provider.

mod client;
mod commands;
mod keeper;
mod protocol;
mod record;

use std::fs;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use pinfold_engine::{
    Control, EndedSession, Keeping, Notice, Request, Session, SessionProvider, SessionSpec, State,
    supervisor_failed,
};
use pinfold_model::{Job, Result, SessionInfo, SessionState};

use self::client::Client;
pub(crate) use self::keeper::keep;
use self::record::{Folder, Record};
use crate::delegate::Delegate;
use crate::notes::{self, Note};
use crate::plan::Plan;
use crate::{VERSION, now_unix};

pub(crate) const FLAG: &str = "--keep-delegated";

impl SessionProvider for Delegate {
    fn start(
        &self,
        request: &Request,
        keeping: Keeping,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>> {
        if keeping.parent.is_some() {
            return Err(self.link.unsupported("fork a session"));
        }
        let (began, terms) = (Instant::now(), self.terms(request, notify)?);
        let (note, control) = (Note::new(&self.link, request.id), Control::default());
        // Until there is a session to cancel, a signal can simply end this process.
        let quiet = |notice| {
            if notice != Notice::Starting {
                notify(notice)
            }
        };
        let plan = Plan {
            request,
            terms: &terms,
            control: &control,
            is_session: true,
            note: &note,
            notify: &quiet,
        };
        let started = self.backend().create(&plan).and_then(|sandbox| {
            self.measure(began);
            let (created_unix, limits) = (now_unix(), terms.limits);
            let info = SessionInfo {
                id: request.id.to_owned(),
                name: request.job.name.clone(),
                labels: request.job.labels.clone(),
                provider: self.link.id.clone(),
                agent: request.options.agent.clone(),
                task_id: request.job.task_id.clone(),
                state: SessionState::Running,
                image: sandbox
                    .provenance
                    .image
                    .clone()
                    .or(sandbox.provenance.handle.clone())
                    .unwrap_or_default(),
                limits,
                working_dir: sandbox.folder.clone(),
                created_unix,
                expires_unix: created_unix + limits.max_duration_ms.div_ceil(1000),
                idle_timeout_ms: keeping.idle_timeout.map(|idle| idle.as_millis() as u64),
                forked_from: None,
                outcome: None,
            };
            let job = Job { command: None, ..request.job.clone() };
            let record = Record {
                version: VERSION,
                settings: crate::container::settled(&self.link),
                spec: SessionSpec {
                    job,
                    options: request.options.clone(),
                    idle_timeout: keeping.idle_timeout,
                },
                bill: request.reservation.bill(),
                is_tethered: keeping.tethered,
                log_bytes: self.session_settings.log_bytes(),
                info,
                sandbox,
            };
            launch(Folder::new(&self.link.state, request.id), record)
        });
        let client = started.inspect_err(|_| drop(note.discharge(self.backend())))?;
        notify(Notice::Starting);
        Ok(Box::new(client))
    }

    fn clones(&self, job: &Job) -> bool {
        self.backend().clones(job)
    }

    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>> {
        let folder = Folder::find(&self.link.state, id);
        let record = folder.as_ref().map(Folder::record).transpose()?.flatten();
        let record =
            record.filter(|record| record.info.provider == self.link.id && !record.is_tethered);
        Ok(folder
            .zip(record)
            .map(|(folder, record)| Box::new(Client::new(folder, record, None)) as _))
    }

    fn list(&self) -> Result<Vec<SessionInfo>> {
        let records =
            Folder::all(&self.link.state).filter_map(|folder| folder.record().ok().flatten());
        let own =
            records.filter(|record| record.info.provider == self.link.id && !record.is_tethered);
        Ok(own.map(|record| record.info).collect())
    }

    fn ids(&self) -> Vec<String> {
        Folder::all(&self.link.state).map(|folder| folder.id).collect()
    }

    fn ended(&self, id: &str) -> Option<EndedSession> {
        let folder = Folder::find(&self.link.state, id).filter(|folder| !folder.has_keeper())?;
        let agent = folder.record().ok()?.filter(|record| !record.is_tethered)?.info.agent;
        Some(EndedSession { agent, folder: folder.path(""), commands: folder.path("") })
    }
}

fn launch(folder: Folder, record: Record) -> Result<Client> {
    let _until_the_keeper_has_it = folder.create(&record)?;
    let start = || {
        let (mut ours, theirs) = UnixStream::pair()?;
        notes::spawn(FLAG, &folder.state, &record.info.id, OwnedFd::from(theirs).into())?;
        ours.set_read_timeout(Some(Duration::from_secs(60)))?;
        protocol::receive::<Result<()>>(&mut ours).map(|ready| ready.map(|()| ours))
    };
    let tether = start().unwrap_or_else(|cause| Err(supervisor_failed(&cause)));
    let tether = tether.inspect_err(|_| drop(fs::remove_dir_all(folder.path(""))))?;
    Ok(Client::new(folder, record, Some(tether)))
}

/// Removes the folders of sessions that nobody can ask after any more.
pub(crate) fn expire(state: &State, keep: Duration) {
    for folder in Folder::all(state).filter(|folder| !folder.has_keeper()) {
        let changed = fs::metadata(folder.path("")).and_then(|about| about.modified());
        let is_old = changed.is_ok_and(|changed| changed.elapsed().is_ok_and(|age| age > keep));
        let is_dropped = || {
            folder
                .record()
                .is_ok_and(|record| record.is_some_and(|own| own.is_tethered && own.is_cold()))
        };
        if is_old || is_dropped() {
            let _ = fs::remove_dir_all(folder.path(""));
        }
    }
}
