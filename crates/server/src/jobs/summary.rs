//! Describes a running job for `/v1/activity` and its `vitals` route.

use std::sync::atomic::Ordering::Relaxed;

use pinfold_engine::Admission;
use pinfold_model::Job;
use pinfold_state::now_unix;

use super::RunningJob;
use crate::activity::{LiveUsage, MAX_COMMAND_CHARS, RunSummary};

/// The parts of a job that may be shown. Its environment may hold secrets, so the job itself is not kept.
pub(super) struct JobDescription {
    image: String,
    command: String,
    created_unix: u64,
    limits_and_hosts: LiveUsage,
}

impl JobDescription {
    /// A job that was refused has no `admission`.
    pub(super) fn new(job: &Job, admission: Option<&Admission>) -> Self {
        let limits_and_hosts =
            admission.map(|admission| LiveUsage::without_vitals(job, admission.limits()));
        Self {
            image: job.image.to_string(),
            command: job.command_line().chars().take(MAX_COMMAND_CHARS).collect(),
            created_unix: now_unix(),
            limits_and_hosts: limits_and_hosts.unwrap_or_default(),
        }
    }
}

impl RunningJob {
    pub(crate) fn summary(&self) -> RunSummary {
        let status = if self.awaits_approval.load(Relaxed) { "waiting" } else { "running" };
        RunSummary {
            id: self.record.id.clone(),
            kind: "job",
            name: self.record.identity.name.clone(),
            labels: self.record.identity.labels.clone(),
            agent: Some(self.record.agent.clone()),
            status: status.into(),
            is_live: true,
            provider: self.record.provider.clone(),
            image: Some(self.description.image.clone()),
            command: Some(self.description.command.clone()).filter(|line| !line.is_empty()),
            created_unix: self.description.created_unix,
            output_end: Some(self.log.end()),
        }
    }

    /// Asks the job's supervisor for its usage. Blocks, for up to a second.
    pub(crate) fn live_usage(&self) -> LiveUsage {
        LiveUsage { vitals: self.control.ask_vitals(), ..self.description.limits_and_hosts.clone() }
    }
}
