//! Stores a job's artifacts in its folder in the history, within its agent's `output_size`, and opens them again.

use std::fs::File;
use std::io;

use pinfold_engine::{ArtifactSink, ArtifactStore};
use pinfold_model::Result;

use crate::agent::Agent;
use crate::history::{History, UnfinishedJob};

pub(super) struct JobArtifacts<'a> {
    pub(super) history: &'a History,
    pub(super) job: &'a UnfinishedJob,
}

impl ArtifactSink for JobArtifacts<'_> {
    fn create(&self, path: &str, executable: bool) -> io::Result<File> {
        ArtifactStore(self.history.job_folder(&self.job.id)).create(path, executable)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.history.claims.reserve(&self.job.agent, &self.job.id, bytes)
    }
}

impl Agent {
    /// Opens an artifact that the outcome of one of this agent's jobs lists. Blocks.
    pub(crate) fn open_artifact(&self, job_id: &str, path: &str) -> Result<File> {
        let stored = self.job_outcome(&self.find_job(job_id)?)?;
        let listed = stored.as_ref().map_or(&[][..], |stored| &stored.outcome.artifacts);
        ArtifactStore(self.service.history.job_folder(job_id)).open(listed, path)
    }
}
