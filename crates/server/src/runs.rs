//! Jobs and sessions in one shape, for someone who watches them.

use std::cmp::Reverse;

use pinfold_engine::Session;
use pinfold_model::{Job, Limits, Result, SessionInfo, SessionState, Vitals, code};
use serde::Serialize;
use utoipa::ToSchema;

use crate::history::status_name;
use crate::viewer::Viewer;

pub(crate) const COMMAND_CHARS: usize = 500;
pub(crate) const MOST_ENDED: usize = 50;

/// A job or a session.
#[derive(Clone, Default, Serialize, ToSchema)]
pub(crate) struct Run {
    pub(crate) id: String,
    /// `job` or `session`.
    pub(crate) kind: &'static str,
    /// `null` for a session that the operator started on the command line.
    pub(crate) agent: Option<String>,
    /// `waiting` for approval, `running`, `paused`, or the status of its outcome.
    pub(crate) status: String,
    pub(crate) is_live: bool,
    pub(crate) provider: String,
    pub(crate) image: Option<String>,
    /// A job's first 500 characters. `null` for a session, and for a job that never ran.
    pub(crate) command: Option<String>,
    pub(crate) created_unix: u64,
    /// For a job: the cursor at the end of its output so far.
    pub(crate) output_end: Option<u64>,
}

/// What a job or a session may use, and what it is using. All is `null` once it has ended: see its outcome.
#[derive(Clone, Default, Serialize, ToSchema)]
pub(crate) struct Gauges {
    pub(crate) limits: Option<Limits>,
    /// Each as `HOST[:PORT][/udp]`, whether or not it has been used.
    pub(crate) allowed_hosts: Option<Vec<String>>,
    /// `null` before its command starts, and at a provider that does not measure it.
    pub(crate) vitals: Option<Vitals>,
}

impl Gauges {
    pub(crate) fn unread(job: &Job, limits: Limits) -> Self {
        let allowed_hosts = job.egress_rules().iter().map(ToString::to_string).collect();
        Self { limits: Some(limits), allowed_hosts: Some(allowed_hosts), vitals: None }
    }

    /// Blocks.
    pub(crate) fn of_session(session: &dyn Session) -> Result<Self> {
        let read = || -> Result<Self> {
            let unread = Self::unread(&session.spec()?.job, session.info()?.limits);
            match session.vitals() {
                Err(error) if error.code == code::UNSUPPORTED => Ok(unread),
                vitals => Ok(Self { vitals: Some(vitals?), ..unread }),
            }
        };
        // Asked last, since it may end meanwhile.
        let gauges = read();
        if session.info()?.state == SessionState::Ended { Ok(Self::default()) } else { gauges }
    }
}

impl From<SessionInfo> for Run {
    fn from(session: SessionInfo) -> Self {
        let status = match (session.outcome, session.state) {
            (Some(outcome), _) => status_name(outcome.status),
            (None, SessionState::Paused) => "paused".into(),
            (None, _) => "running".into(),
        };
        Self {
            id: session.id,
            kind: "session",
            agent: session.agent,
            status,
            is_live: session.state != SessionState::Ended,
            provider: session.provider,
            image: Some(session.image),
            created_unix: session.created_unix,
            ..Self::default()
        }
    }
}

impl Viewer {
    /// Blocks. All that are live and then the latest that have ended, each newest first.
    pub(crate) fn runs(&self) -> Result<Vec<Run>> {
        let (service, scope) = (self.agent.service, self.scope());
        // In this order, a job that ends meanwhile is found in one place or in both.
        let mut runs: Vec<_> = service.jobs.running().iter().map(|job| job.describe()).collect();
        runs.retain(|run| scope.is_none() || run.agent.as_deref() == scope);
        runs.sort_by(|a, b| a.id.cmp(&b.id));
        let ended = service.history.ended_jobs(scope)?;
        runs.retain(|run| ended.iter().all(|other| other.id != run.id));
        runs.extend(ended);
        runs.extend(service.engine.sessions(scope)?.into_iter().map(Run::from));
        runs.sort_by_key(|run| Reverse((run.is_live, run.created_unix)));
        runs.truncate(runs.partition_point(|run| run.is_live) + MOST_ENDED);
        Ok(runs)
    }
}
