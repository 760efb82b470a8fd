//! Keeps a job's artifacts in its folder in the history, within its agent's `output_size`.

use std::fs::File;
use std::io::{self, Write};

use pinfold_engine::{ArtifactSink, Shelf};
use pinfold_model::{Error, Result};

use crate::agent::Agent;
use crate::history::{History, Product, Unfinished};

pub(super) struct JobArtifacts<'a> {
    pub(super) history: &'a History,
    pub(super) job: &'a Unfinished,
}

impl ArtifactSink for JobArtifacts<'_> {
    fn create(&self, path: &str, executable: bool) -> io::Result<File> {
        Shelf(self.history.folder(&self.job.id)).create(path, executable)
    }

    fn reserve(&self, bytes: u64) -> Result<()> {
        self.history.claims.reserve(&self.job.agent, &self.job.id, bytes)
    }
}

impl Agent {
    /// Blocks.
    pub(crate) fn send_artifact(&self, id: &str, path: String, to: &mut dyn Write) -> Result<()> {
        let (history, kept) = (&self.service.history, self.job_outcome(&self.job(id)?)?);
        let listed = kept.as_ref().map_or(&[][..], |kept| &kept.outcome.artifacts);
        let mut file = Shelf(history.folder(id)).open(listed, &path)?;
        io::copy(&mut file, to).map_err(|error| Error::io("send", &path, error))?;
        history.claims.note_fetched(&self.name, id, &Product::Artifact(path));
        Ok(())
    }
}
