//! Hands an outcome to the user: `--json`, `--result` and the exit status.

use std::path::PathBuf;

use clap::Args;
use pinfold::{Outcome, Result, VolumeReport};

use super::result_file::ResultFile;
use super::stream::Streams;
use super::{denials, output, signals};

#[derive(Args, Default)]
pub(super) struct ReportFlags {
    /// Print the outcome, in place of any output
    #[arg(long, help_heading = "Input and output")]
    pub(super) json: bool,
    /// Write the outcome to this file
    #[arg(long, value_name = "FILE", help_heading = "Input and output")]
    pub(super) result: Option<PathBuf>,
}

/// Where an outcome is to go.
pub(super) struct Report {
    json: bool,
    file: Option<ResultFile>,
}

impl ReportFlags {
    /// Opens the `--result` file, before anything runs. If that fails, the error comes with a report that
    /// has no file, through which the caller can still print its refusal.
    pub(super) fn prepare(&self) -> (Report, Result<()>) {
        let (file, opened) = match self.result.as_deref().map(ResultFile::prepare).transpose() {
            Ok(file) => (file, Ok(())),
            Err(error) => (None, Err(error)),
        };
        (Report { json: self.json, file }, opened)
    }
}

impl Report {
    pub(super) fn write(self, outcome: &Outcome) -> Result<()> {
        // The outcome is printed even if it cannot be saved.
        let saved = match self.file {
            Some(file) => file.write(|file| output::write_json(file, outcome)),
            None => Ok(()),
        };
        if self.json {
            output::json(outcome)?;
        }
        saved
    }

    /// Reports the outcome of a command whose output went to `streams`, and gives the status to exit with.
    /// `session` is the one that it ran in, if any.
    pub(super) fn conclude(
        self,
        outcome: &Outcome,
        session: Option<&str>,
        streams: Streams,
    ) -> Result<u8> {
        denials::explain(outcome, session);
        warn_about_volumes(outcome);
        if let Some(error) = &outcome.error {
            output::error(error);
        }
        self.write(outcome)?;
        streams.finish()?;
        signals::repeat_interrupt(outcome.signal);
        Ok(outcome.exit_status())
    }
}

/// Prints the volumes' problems, except one that is already the outcome's own error.
pub(super) fn warn_about_volumes(outcome: &Outcome) {
    for VolumeReport { volume_name: name, error, degraded, .. } in &outcome.volumes {
        match error {
            Some(error) if outcome.error.as_ref() != Some(error) => output::error(error),
            None if *degraded => output::warning(&format!(
                "some of the stores of {name} missed writes; run `pinfold volume repair {name}`"
            )),
            _ => {}
        }
    }
}
