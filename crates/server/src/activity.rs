//! Describes jobs and sessions in one shape, for `/v1/activity`, the `vitals` routes and the dashboard.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use pinfold_engine::Session;
use pinfold_model::{
    Job, Limits, ListFilter, NetworkAccess, Result, SessionInfo, SessionState, Vitals, code,
};
use serde::Serialize;
use utoipa::ToSchema;

use crate::history::status_name;
use crate::viewer::Viewer;

/// How much of a job's command line is shown.
pub(crate) const MAX_COMMAND_CHARS: usize = 500;
/// How many ended jobs and sessions are listed.
pub(crate) const MAX_ENDED_RUNS: usize = 50;

/// A job or a session.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = Run)]
pub(crate) struct RunSummary {
    pub(crate) id: String,
    /// `job` or `session`.
    pub(crate) kind: &'static str,
    pub(crate) name: Option<String>,
    pub(crate) labels: BTreeMap<String, String>,
    /// `null` for a session that the operator started on the command line.
    pub(crate) agent: Option<String>,
    /// `waiting` for approval, `running`, `paused`, or the status of its outcome.
    pub(crate) status: String,
    pub(crate) is_live: bool,
    pub(crate) provider: String,
    pub(crate) image: Option<String>,
    /// The first 500 characters of a job's command. `null` for a session, and for a job that never ran.
    pub(crate) command: Option<String>,
    pub(crate) created_unix: u64,
    /// For a job, the cursor at the end of its output so far.
    pub(crate) output_end: Option<u64>,
}

/// What a job or a session may use, and what it is using. Every field is `null` once it has ended: see its outcome.
#[derive(Clone, Default, Serialize, ToSchema)]
#[schema(as = Gauges)]
pub(crate) struct LiveUsage {
    pub(crate) limits: Option<Limits>,
    /// Each host as `HOST[:PORT][/udp]`, whether or not it has been used.
    pub(crate) allowed_hosts: Option<Vec<String>>,
    /// How far it can reach now. It is absent once it has ended.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) network: Option<NetworkAccess>,
    /// Its deny rules, if it has any.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) denied_hosts: Vec<String>,
    /// `null` before its command starts, and at a provider that does not measure usage.
    pub(crate) vitals: Option<Vitals>,
}

impl LiveUsage {
    pub(crate) fn without_vitals(job: &Job, limits: Limits) -> Self {
        let allowed_hosts = job.egress_rules().iter().map(ToString::to_string).collect();
        Self {
            limits: Some(limits),
            allowed_hosts: Some(allowed_hosts),
            network: Some(job.network_access()),
            denied_hosts: job.network.deny.iter().map(ToString::to_string).collect(),
            vitals: None,
        }
    }

    /// Asks the session for its usage. Blocks.
    pub(crate) fn of_session(session: &dyn Session) -> Result<Self> {
        let usage = Self::of_live_session(session);
        // The state is checked afterwards, since a session that ends meanwhile makes the reading fail.
        if session.info()?.state == SessionState::Ended { Ok(Self::default()) } else { usage }
    }

    fn of_live_session(session: &dyn Session) -> Result<Self> {
        let mut usage = Self::without_vitals(&session.spec()?.job, session.info()?.limits);
        match session.vitals() {
            Ok(vitals) => usage.vitals = Some(vitals),
            Err(error) if error.code == code::UNSUPPORTED => {}
            Err(error) => return Err(error),
        }
        Ok(usage)
    }
}

impl From<SessionInfo> for RunSummary {
    fn from(session: SessionInfo) -> Self {
        let status = match session.outcome {
            Some(outcome) => status_name(outcome.status),
            None if session.state == SessionState::Paused => "paused".into(),
            None => "running".into(),
        };
        Self {
            id: session.id,
            kind: "session",
            name: session.name,
            labels: session.labels,
            agent: session.agent,
            status,
            is_live: session.state != SessionState::Ended,
            provider: session.provider,
            image: Some(session.image),
            command: None,
            created_unix: session.created_unix,
            output_end: None,
        }
    }
}

impl Viewer {
    /// Lists all live jobs and sessions and then the latest that have ended, each group newest first. Blocks.
    pub(crate) fn list_runs(&self, filter: &ListFilter) -> Result<Vec<RunSummary>> {
        let service = self.agent.service;
        let scope = self.scope();

        // Running jobs are read before the history, so a job that ends meanwhile is in one list or in both.
        let mut runs: Vec<_> = service.jobs.running().iter().map(|job| job.summary()).collect();
        // guard: activity-hides-other-agents-running-jobs
        runs.retain(|run| scope.is_none() || run.agent.as_deref() == scope);
        // The final sort is stable, so this keeps jobs of the same second in the same order from call to call.
        runs.sort_by(|a, b| a.id.cmp(&b.id));
        let ended_jobs = service.history.latest_ended_jobs(scope, filter)?;
        runs.retain(|run| ended_jobs.iter().all(|ended| ended.id != run.id));
        runs.extend(ended_jobs);
        runs.extend(service.engine.sessions(scope)?.into_iter().map(RunSummary::from));
        runs.retain(|run| filter.matches(run.name.as_deref(), &run.labels));

        runs.sort_by_key(|run| Reverse((run.is_live, run.created_unix)));
        let live_count = runs.partition_point(|run| run.is_live);
        runs.truncate(live_count + MAX_ENDED_RUNS);
        Ok(runs)
    }
}
