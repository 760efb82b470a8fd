//! What a watcher is told of a running job.

use std::sync::atomic::Ordering::Relaxed;

use pinfold_engine::Admission;
use pinfold_model::Job;

use super::Running;
use crate::now_unix;
use crate::runs::{COMMAND_CHARS, Gauges, Run};

/// The part of a job that may be shown. Its variables may be secret.
pub(super) struct Outline {
    image: String,
    command: String,
    created_unix: u64,
    bounds: Gauges,
}

impl Outline {
    pub(super) fn of(job: &Job, admission: Option<&Admission>) -> Self {
        Self {
            image: job.image.to_string(),
            command: job.command_line().chars().take(COMMAND_CHARS).collect(),
            created_unix: now_unix(),
            bounds: admission.map(|own| Gauges::unread(job, own.limits())).unwrap_or_default(),
        }
    }
}

impl Running {
    pub(crate) fn describe(&self) -> Run {
        Run {
            id: self.entry.id.clone(),
            kind: "job",
            agent: Some(self.entry.agent.clone()),
            status: if self.is_waiting.load(Relaxed) { "waiting" } else { "running" }.into(),
            is_live: true,
            provider: self.entry.provider.clone(),
            image: Some(self.outline.image.clone()),
            command: Some(self.outline.command.clone()).filter(|line| !line.is_empty()),
            created_unix: self.outline.created_unix,
            output_end: Some(self.log.end()),
        }
    }

    /// Blocks.
    pub(crate) fn gauges(&self) -> Gauges {
        Gauges { vitals: self.control.ask_vitals(), ..self.outline.bounds.clone() }
    }
}
