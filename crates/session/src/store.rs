//! One provider's sessions in the state folder: starting, finding, listing and expiring them.

use std::fs;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{EndedSession, HostPort, Session, split_run_id};
use pinfold_model::units::MIB;
use pinfold_model::{Result, SessionInfo};
use pinfold_state::State;
use serde::Serialize;

use crate::client::{DirectSession, DriverClient, SessionClient, remove_damaged};
use crate::error::session_removed;
use crate::record::{KEPT_SCRATCH, Retention, RunFolder, SessionFolder, SessionRecord};
use crate::supervisor::{SessionPlan, start_supervisor};

/// How often the ended sessions are looked through, and how long a folder that nobody can ask after stays.
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);

pub struct SessionStore {
    pub state: State,
    /// Where the records are, from the state folder. Several providers may share one.
    pub folder: &'static str,
    pub driver: Arc<dyn DriverClient>,
}

impl SessionStore {
    /// Runs this program again with `flag`, which must start with `--supervise-` and lead to
    /// [`supervise`](crate::supervise). Returns once the session takes requests.
    #[tracing::instrument(name = "start_supervisor", level = "debug", skip_all, fields(session = plan.id))]
    pub fn start(
        &self,
        flag: &str,
        plan: &SessionPlan,
        ports: Vec<HostPort>,
        driver_plan: &impl Serialize,
    ) -> Result<Box<dyn Session>> {
        let parent = self.state.folder(self.folder)?;
        let connection = start_supervisor(flag, &self.state, &parent, plan, ports, driver_plan)?;
        let owner = plan.owner_bound.then_some(connection);
        Ok(Box::new(SessionClient::direct(self.expect(&plan.id)?, owner)))
    }

    /// `id` is any text that a user gave. The id of a kept session's latest run finds it too, which is how
    /// the ledger learns what became of that run.
    pub fn open(&self, provider: &str, id: &str) -> Result<Option<Box<dyn Session>>> {
        let (session_id, is_run_id) = split_run_id(id).map_or((id, false), |id| (id, true));
        let Some(record) = self.record(session_id)? else { return Ok(None) };
        let description = &record.description;
        // guard: owner-bound-session-is-hidden
        let is_hidden = record.is_owner_bound();
        if is_hidden
            || description.info.provider != provider
            || is_run_id && description.run_id() != id
        {
            return Ok(None);
        }
        Ok(Some(Box::new(SessionClient::direct(self.direct(record), None))))
    }

    /// A session that must exist, even if it is owner-bound.
    pub fn expect(&self, id: &str) -> Result<DirectSession> {
        let record = self.record(id)?.ok_or_else(|| session_removed(id))?;
        Ok(self.direct(record))
    }

    /// Stops and deletes the session `id` if its description cannot be read. Says whether that was so.
    pub fn remove_damaged(&self, id: &str) -> Result<bool> {
        let folder = SessionFolder::at(&self.path(), id).filter(SessionFolder::has_description);
        let Some(folder) = folder else { return Ok(false) };
        // A later release's description is an error here, so that session is left alone.
        if SessionRecord::open(&self.state, folder.clone())?.is_some() {
            return Ok(false);
        }
        remove_damaged(&folder, &*self.driver).map(|()| true)
    }

    /// A session that is being removed, or that a later release wrote, does not hide the others.
    pub fn list(&self, provider: &str) -> Vec<SessionInfo> {
        let info = |id: String| self.open(provider, &id).ok()??.info().ok();
        self.ids().into_iter().filter_map(info).collect()
    }

    pub fn ids(&self) -> Vec<String> {
        let folders = RunFolder::all(&self.path(), SessionFolder::LAYOUT);
        folders.iter().map(|folder| folder.id().to_owned()).collect()
    }

    /// Where the driver of the kept session `id` is to have its files. The parent folder need not exist yet.
    pub fn kept_scratch(&self, id: &str) -> PathBuf {
        self.path().join(id).join(KEPT_SCRATCH)
    }

    /// Whether the session has a folder, as one that is being started does.
    pub fn exists(&self, id: &str) -> bool {
        SessionFolder::at(&self.path(), id).is_some_and(|folder| folder.run.has(""))
    }

    /// `None` unless the session has ended for good, and is not owner-bound.
    pub fn ended(&self, id: &str) -> Option<EndedSession> {
        let folder = SessionFolder::at(&self.path(), id).filter(|folder| !folder.run.is_live())?;
        let record = SessionRecord::open(&self.state, folder).ok()??;
        if record.is_kept() || record.is_running() || record.is_owner_bound() {
            return None;
        }
        let folder = record.folder.run.path().to_owned();
        let commands = record.commands_path();
        Some(EndedSession { agent: record.description.info.agent, folder, commands })
    }

    /// The disk that a kept session counts for: all that its scratch may hold, and its commands' records.
    pub fn kept_bytes(&self, id: &str) -> Option<u64> {
        let record = self.record(id).ok()?.filter(SessionRecord::is_kept)?;
        Some(record.description.info.limits.scratch_disk_mib * MIB + record.commands_disk_usage())
    }

    /// Removes the records of sessions that ended over `keep_ended` ago, but never a kept one's. Gives `false`
    /// and does nothing if that was done lately.
    pub fn expire(&self, keep_ended: Duration) -> bool {
        let stamp = self.path().join("swept");
        let last_sweep = fs::metadata(&stamp).and_then(|metadata| metadata.modified());
        let since_last_sweep = last_sweep.map(|time| time.elapsed().unwrap_or_default());
        if since_last_sweep.is_ok_and(|since| since < EXPIRY_INTERVAL.min(keep_ended))
            || fs::write(&stamp, "\n").is_err()
        {
            return false;
        }
        let _span = tracing::debug_span!("expire_sessions").entered();
        let retention = Retention { max_age: keep_ended, max_bytes: None };
        RunFolder::expire(&self.path(), SessionFolder::LAYOUT, retention, |folder| {
            self.ended_for(SessionFolder { run: folder.clone() })
        });
        true
    }

    /// How long ago the session in an unlocked folder ended. `None` if it must stay.
    fn ended_for(&self, folder: SessionFolder) -> Option<Duration> {
        match SessionRecord::open(&self.state, folder.clone()).ok()? {
            Some(record) if record.is_running() => None,
            // Its owner died, and nobody else can ask after it.
            Some(record) if record.is_owner_bound() => self.abandoned_for(&folder),
            // guard: kept-session-never-expires
            Some(record) if record.is_kept() => None,
            Some(record) => {
                let session = self.direct(record);
                // Asking gives an outcome to a session whose supervisor was killed.
                session.info().ok()?;
                session.record.ended_for()
            }
            // A damaged description must not cost a kept session its files.
            None if folder.holds_kept_session() => None,
            // A supervisor was killed while it was starting, or a removal was cut short.
            None => self.abandoned_for(&folder),
        }
    }

    /// A folder that nobody can ask after goes as soon as its creator cannot still be reading it.
    fn abandoned_for(&self, folder: &SessionFolder) -> Option<Duration> {
        folder.run.age("").filter(|age| *age > EXPIRY_INTERVAL)?;
        if folder.run.has(KEPT_SCRATCH) {
            let id = folder.run.id();
            self.driver.remove_kept(id, &self.kept_scratch(id)).ok()?;
        }
        Some(Duration::MAX)
    }

    fn path(&self) -> PathBuf {
        self.state.home().join(self.folder)
    }

    fn record(&self, id: &str) -> Result<Option<SessionRecord>> {
        match SessionFolder::at(&self.path(), id) {
            Some(folder) => SessionRecord::open(&self.state, folder),
            None => Ok(None),
        }
    }

    fn direct(&self, record: SessionRecord) -> DirectSession {
        DirectSession { record, driver: self.driver.clone() }
    }
}
