//! Starts and stops sessions within each agent's quota, and copies the outcomes of ended ones into the history.
//!
//! A session can end without the server hearing of it, so an agent's count can be too high, but never too low. It is
//! corrected by housekeeping, and before an agent is refused. That way, starting a session does not list all the others.

use std::collections::{HashMap, HashSet};
use std::time::Instant;

use parking_lot::Mutex;
use pinfold_engine::{Attachment, Control, Session, SessionSpec};
use pinfold_model::{Outcome, Result, SessionInfo, SessionState};
use pinfold_state::new_id;

use crate::agent::Agent;
use crate::failure::classify_host_path_error;
use crate::history::status_name;
use crate::jobs::CANCEL;
use crate::quota::{Quota, QuotaPermit};
use crate::service::Service;

/// The sessions that have not been seen to end, by their ids.
#[derive(Default)]
pub(crate) struct LiveSessions(Mutex<HashMap<String, LiveSession>>);

struct LiveSession {
    permit: QuotaPermit,
    /// A kept session can run again, so news that it has ended counts only if it is more recent than this.
    counted_at: Instant,
}

/// Sends a cancel when it is dropped, which a handler's locals are when its client leaves.
///
/// This withdraws a request that waits for approval. Nobody else knows that request's id.
#[derive(Default)]
pub(crate) struct CancelOnDrop(Control);

impl CancelOnDrop {
    pub(crate) fn control(&self) -> Control {
        self.0.clone()
    }
}

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.send(CANCEL);
    }
}

impl Agent {
    /// Starts a session. A cancel on `client` withdraws the request if it needs approval. Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn create_session(
        &self,
        spec: &SessionSpec,
        client: Control,
    ) -> Result<SessionInfo> {
        let engine = self.service.engine;
        let started = self.start_within_quota(|| {
            let admission = engine.admit_session(&new_id(), spec)?;
            let control = if admission.needs_approval() { client } else { Control::default() };
            engine.open_session(admission, Attachment { control, ..Attachment::default() })
        });
        started.map_err(|error| classify_host_path_error(error, &spec.job.image, &spec.job.binds))
    }

    /// Forks a session. A cancel on `client` withdraws a fork that has not started. Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn fork_session(
        &self,
        parent: &dyn Session,
        idempotency_key: Option<String>,
        client: Control,
    ) -> Result<SessionInfo> {
        let attachment = Attachment {
            // guard: waiting-fork-follows-its-client
            control: client,
            ..Attachment::default()
        };
        self.start_within_quota(|| {
            self.service.engine.open_fork(parent, idempotency_key, attachment)
        })
    }

    /// Starts a stopped session again. A cancel on `client` withdraws a start that needs approval. Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn start_kept_session(
        &self,
        session: &dyn Session,
        idempotency_key: Option<String>,
        client: Control,
    ) -> Result<SessionInfo> {
        // Once the session runs again, it no longer shows the outcome of its last run.
        // guard: restart-records-the-last-run
        self.service.check_for_end(session)?;
        let attachment = Attachment { control: client, ..Attachment::default() };
        self.start_within_quota(|| {
            self.service.engine.start_kept_session(session, idempotency_key, attachment)
        })
    }

    /// Stops a session and records its outcome. `now` skips the grace period. Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn stop_session(&self, session: &dyn Session, now: bool) -> Result<Outcome> {
        let outcome = session.stop(now)?;
        self.service.check_for_end(session)?;
        Ok(outcome)
    }

    fn start_within_quota(
        &self,
        start: impl FnOnce() -> Result<Box<dyn Session>>,
    ) -> Result<SessionInfo> {
        let permit = self.acquire(Quota::Session).or_else(|_| {
            self.service.reconcile_sessions(Some(&self.name))?;
            self.acquire(Quota::Session)
        })?;
        let session = start()?;
        self.service.sessions.insert(session.id().to_owned(), permit);
        tracing::info!(id = session.id(), agent = &*self.name, "session started");
        session.info()
    }
}

impl Service {
    /// Counts the sessions that an earlier server started, even past a limit that has since been lowered.
    pub(crate) fn count_existing_sessions(&'static self) -> Result<()> {
        for session in self.engine.sessions(None)? {
            if session.state != SessionState::Ended
                && let Some(agent) = session.agent
            {
                let permit = self.quotas.acquire_unchecked(&agent.into(), Quota::Session);
                self.sessions.insert(session.id, permit);
            }
        }
        Ok(())
    }

    /// Finds the sessions that have ended or been removed, frees their permits and records their outcomes. Without an
    /// `agent`, it looks at every agent's. Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn reconcile_sessions(&self, agent: Option<&str>) -> Result<()> {
        let asked_at = Instant::now();
        let mut removed = self.sessions.ids(agent);
        for session in self.engine.sessions(agent)? {
            removed.remove(&session.id);
            self.record_if_ended(&session, asked_at);
        }
        for id in removed {
            self.sessions.remove(&id, asked_at);
        }
        Ok(())
    }

    fn check_for_end(&self, session: &dyn Session) -> Result<()> {
        let asked_at = Instant::now();
        self.record_if_ended(&session.info()?, asked_at);
        Ok(())
    }

    fn record_if_ended(&self, session: &SessionInfo, asked_at: Instant) {
        let (Some(agent), Some(outcome)) = (&session.agent, &session.outcome) else {
            return;
        };
        if self.sessions.remove(&session.id, asked_at) {
            let status = status_name(outcome.status);
            tracing::info!(id = session.id, agent, status, "session ended");
        }
        self.history.record_session_end(agent, session, outcome);
    }
}

impl LiveSessions {
    fn insert(&self, id: String, permit: QuotaPermit) {
        self.0.lock().insert(id, LiveSession { permit, counted_at: Instant::now() });
    }

    /// Stops counting a session that was found ended or gone, unless it has started since `asked_at`, when the engine
    /// was asked about it. Returns whether it was removed.
    fn remove(&self, id: &str, asked_at: Instant) -> bool {
        let mut sessions = self.0.lock();
        let is_stale = sessions.get(id).is_some_and(|session| session.counted_at <= asked_at);
        if is_stale {
            sessions.remove(id);
        }
        is_stale
    }

    fn ids(&self, agent: Option<&str>) -> HashSet<String> {
        let sessions = self.0.lock();
        let matching = sessions
            .iter()
            .filter(|(_, session)| agent.is_none_or(|agent| session.permit.agent() == agent));
        matching.map(|(id, _)| id.clone()).collect()
    }
}
