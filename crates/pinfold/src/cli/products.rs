//! `--artifact`, `--out` and `--patch`: what a job gives back as files.

use std::io::Write;
use std::path::PathBuf;

use clap::Args;
use pinfold::{ArtifactSink, Error, Job, Outcome, Result, code};
use pinfold_engine::OutputFolder;

use super::job_flags::repo_for;
use super::result_file::ResultFile;

#[derive(Args)]
pub(super) struct ProductFlags {
    /// Bring back the files that match, such as 'dist/*' or '**/*.xml'
    #[arg(long, value_name = "GLOB", help_heading = "Input and output")]
    artifact: Vec<String>,
    /// Put them in this folder; otherwise the outcome only lists them
    #[arg(long, value_name = "DIR", help_heading = "Input and output")]
    out: Option<PathBuf>,
    /// Write the job's changes to the repository to this file, for `git apply`
    #[arg(long, value_name = "FILE", help_heading = "Repository")]
    patch: Option<PathBuf>,
}

/// The opened `--out` folder and `--patch` file.
pub(super) struct ProductDestinations {
    out: Option<OutputFolder>,
    patch: Option<ResultFile>,
}

impl ProductFlags {
    /// Makes the job ask for what these flags are to receive.
    pub(super) fn apply(&self, mut job: Job) -> Result<Job> {
        job.artifacts.extend_from_slice(&self.artifact);
        if self.patch.is_some() {
            repo_for("--patch", &mut job)?.patch = true;
        }
        if self.out.is_some() && job.artifacts.is_empty() {
            let message = "--out has no artifacts to take";
            return Err(Error::new(code::INVALID_JOB, message, "add --artifact GLOB"));
        }
        Ok(job)
    }

    /// Opens the destinations. This comes before the job, so that its work is not lost to a mistyped path.
    pub(super) fn prepare(&self) -> Result<ProductDestinations> {
        Ok(ProductDestinations {
            out: self.out.as_deref().map(OutputFolder::open).transpose()?,
            patch: self.patch.as_deref().map(ResultFile::prepare).transpose()?,
        })
    }
}

impl ProductDestinations {
    pub(super) fn artifact_sink(&self) -> Option<&dyn ArtifactSink> {
        self.out.as_ref().map(|out| out as _)
    }

    /// Writes the patch, and checks that the outcome's artifacts have really arrived.
    pub(super) fn finish(self, outcome: &Outcome) -> Result<()> {
        let patch = outcome.repo.as_ref().and_then(|repo| repo.patch.as_ref());
        if let (Some(file), Some(patch)) = (self.patch, patch) {
            file.write(|mut file| file.write_all(patch.as_bytes()))?;
        }
        if !outcome.artifacts.is_empty() && self.out.is_some_and(|out| !out.is_used()) {
            return Err(Error::new(
                code::OUTPUT_LOST,
                "this repeats a job whose artifacts went to its first run",
                "take them from that run's folder, or run it again with a new key",
            ));
        }
        Ok(())
    }
}
