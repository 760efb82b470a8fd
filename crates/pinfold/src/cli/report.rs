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

pub(super) struct Report {
    json: bool,
    file: Option<ResultFile>,
}

impl ReportFlags {
    /// Call this before anything runs. After an error, the report is still good for a refusal.
    pub(super) fn prepare(&self) -> (Report, Result<()>) {
        let (file, usable) = match self.result.as_deref().map(ResultFile::prepare).transpose() {
            Ok(file) => (file, Ok(())),
            Err(error) => (None, Err(error)),
        };
        (Report { json: self.json, file }, usable)
    }
}

impl Report {
    pub(super) fn write(self, outcome: &Outcome) -> Result<()> {
        let saved =
            self.file.map_or(Ok(()), |file| file.write(|file| output::write_json(file, outcome)));
        if self.json {
            output::json(outcome)?;
        }
        saved
    }

    /// For a command whose output went to `streams`. Gives the status to exit with.
    pub(super) fn conclude(self, outcome: &Outcome, streams: Streams) -> Result<u8> {
        denials::explain(&outcome.network);
        warn_about_volumes(outcome);
        outcome.error.iter().for_each(output::error);
        self.write(outcome).and(streams.finish())?;
        signals::repeat_interrupt(outcome.signal);
        Ok(outcome.exit_status())
    }
}

/// Says what the outcome's own error does not.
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
