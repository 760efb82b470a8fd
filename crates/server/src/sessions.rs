//! Counts each agent's live sessions, and copies the outcomes of ended ones into the history.
//!
//! Sessions end without telling the server, so the count can only be too high. It is corrected by
//! housekeeping, and before an agent is refused. Starting a session need not list the others.

use std::collections::{HashMap, HashSet};
use std::sync::Mutex;

use pinfold_engine::{Attachment, Control, Session, SessionSpec, new_id};
use pinfold_model::{Outcome, Result, SessionInfo, SessionState};

use crate::agent::Agent;
use crate::failure::blame_paths;
use crate::history::status_name;
use crate::jobs::CANCEL;
use crate::lock;
use crate::quota::{Slot, Use};
use crate::service::Service;

#[derive(Default)]
pub(crate) struct Sessions(Mutex<HashMap<String, Slot>>);

/// Withdraws a request that needs approval when its client leaves, since nobody else knows its id.
#[derive(Default)]
pub(crate) struct WaitingClient(Control);

impl WaitingClient {
    pub(crate) fn control(&self) -> Control {
        self.0.clone()
    }
}

impl Drop for WaitingClient {
    fn drop(&mut self) {
        self.0.send(CANCEL);
    }
}

impl Agent {
    /// Blocks. A cancel from `client` withdraws a request that needs approval.
    pub(crate) fn create_session(
        &self,
        spec: &SessionSpec,
        client: Control,
    ) -> Result<SessionInfo> {
        let engine = self.service.engine;
        let started = self.start_session(|| {
            let admission = engine.admit_session(&new_id(), spec)?;
            let control = if admission.needs_approval() { client } else { Control::default() };
            engine.open_session(admission, Attachment { control, ..Attachment::default() })
        });
        started.map_err(|error| blame_paths(error, &spec.job.image, &spec.job.binds))
    }

    /// Blocks. A cancel from `client` withdraws a fork that has not started.
    pub(crate) fn fork_session(
        &self,
        parent: &dyn Session,
        client: Control,
    ) -> Result<SessionInfo> {
        let attachment = Attachment { control: client, ..Attachment::default() };
        self.start_session(|| self.service.engine.open_fork(parent, attachment))
    }

    /// Blocks.
    fn start_session(
        &self,
        start: impl FnOnce() -> Result<Box<dyn Session>>,
    ) -> Result<SessionInfo> {
        let slot = self.take(Use::Session).or_else(|_| {
            self.service.review_sessions(Some(&self.name))?;
            self.take(Use::Session)
        })?;
        let session = start()?;
        lock(&self.service.sessions.0).insert(session.id().to_owned(), slot);
        tracing::info!(id = session.id(), agent = &*self.name, "session started");
        session.info()
    }

    /// Blocks.
    pub(crate) fn stop_session(&self, session: &dyn Session, now: bool) -> Result<Outcome> {
        let outcome = session.stop(now)?;
        self.service.note_session(&session.info()?);
        Ok(outcome)
    }
}

impl Service {
    /// Counts the sessions that an earlier server started, even past a limit that was since lowered.
    pub(crate) fn adopt_sessions(&'static self) -> Result<()> {
        for session in self.engine.sessions(None)? {
            let agent = session.agent.filter(|_| session.state != SessionState::Ended);
            let slot = agent
                .and_then(|name| self.quotas.take_within(&name.into(), Use::Session, usize::MAX));
            lock(&self.sessions.0).extend(slot.map(|slot| (session.id, slot)));
        }
        Ok(())
    }

    /// Lists one agent's sessions, or all, and takes note of those that have ended or gone.
    pub(crate) fn review_sessions(&self, agent: Option<&str>) -> Result<Vec<SessionInfo>> {
        // Taken first: one that starts meanwhile is missing from the list, and has not gone.
        let mut gone: HashSet<_> = lock(&self.sessions.0)
            .iter()
            .filter(|(_, slot)| agent.is_none_or(|agent| slot.agent() == agent))
            .map(|(id, _)| id.clone())
            .collect();
        let listed = self.engine.sessions(agent)?;
        for session in &listed {
            gone.remove(&session.id);
            self.note_session(session);
        }
        lock(&self.sessions.0).retain(|id, _| !gone.contains(id));
        Ok(listed)
    }

    pub(crate) fn note_session(&self, session: &SessionInfo) {
        let (Some(agent), Some(outcome)) = (&session.agent, &session.outcome) else {
            return;
        };
        if lock(&self.sessions.0).remove(&session.id).is_some() {
            tracing::info!(
                id = session.id,
                agent,
                status = status_name(outcome.status),
                "session ended"
            );
        }
        self.history.end_session(agent, session, outcome);
    }
}
