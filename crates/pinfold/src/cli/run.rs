//! `pinfold run`

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::OnceLock;

use clap::Args;
use pinfold::{Attachment, Control, Job, Notice, Outcome, Pinfold, Result, RunOptions};
use pinfold_engine::new_job_id;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::stdio;

use super::job_flags::JobFlags;
use super::operator_flags::OperatorFlags;
use super::output::{self, FetchBar};
use super::result_file::ResultFile;
use super::stream::Streams;
use super::terminal::{self, RawMode};
use super::{denials, signals};

#[derive(Args)]
#[command(after_help = "Exits with the command's own status, or: 124 timed out, 125 refused, \
                        126 not executable, 127 not found, 137 out of memory.")]
pub(super) struct Run {
    #[command(flatten)]
    job: JobFlags,
    #[command(flatten)]
    operator: OperatorFlags,
    /// Pass standard input to the job
    #[arg(short, long, help_heading = "Input and output")]
    interactive: bool,
    /// Give the job a terminal
    #[arg(short, long, help_heading = "Input and output")]
    tty: bool,
    /// Print the outcome in place of the job's output
    #[arg(long, help_heading = "Input and output")]
    json: bool,
    /// Write the outcome to this file
    #[arg(long, value_name = "FILE", help_heading = "Input and output")]
    result: Option<PathBuf>,
}

impl Run {
    pub(super) fn execute(self) -> Result<u8> {
        // The job is read first, in case the two flags name one file.
        let job = self.job.job();
        let (result, job) = match self.result.as_deref().map(ResultFile::prepare).transpose() {
            Ok(file) => (file, job),
            Err(error) => (None, Err(error)),
        };
        pinfold_sandbox::enter_user_scope();
        // Each layer, bind and connection takes a descriptor.
        let files = getrlimit(Resource::Nofile);
        let _ = setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files });
        let streams = Streams::default();
        let outcome = match Pinfold::open_default() {
            Ok(pinfold) => self.submit(&pinfold, job, &streams),
            Err(error) => Outcome::refused(new_job_id(), "local", error),
        };

        denials::explain(&outcome.network);
        outcome.error.iter().for_each(output::error);
        let saved = result.map_or(Ok(()), |file| file.write(&outcome));
        if self.json {
            output::json(&outcome)?;
        }
        saved.and(streams.finish())?;
        signals::repeat_interrupt(outcome.signal);
        Ok(outcome.exit_status())
    }

    fn submit(&self, pinfold: &Pinfold, job: Result<Job>, streams: &Streams) -> Outcome {
        let (job, options) = match (job, self.operator.options()) {
            (Ok(job), Ok(options)) => (job, options),
            (Ok(job), Err(error)) => {
                return pinfold.engine().refuse(&job, &RunOptions::default(), error);
            }
            (Err(error), options) => {
                return pinfold.engine().refuse(
                    &Job::default(),
                    &options.unwrap_or_default(),
                    error,
                );
            }
        };

        let keyboard = self.tty && io::stdin().is_terminal();
        let (control, bar, raw_mode) = (Control::default(), FetchBar::default(), OnceLock::new());
        let notify = |notice| match notice {
            Notice::Fetching { done_bytes, total_bytes } => bar.update(done_bytes, total_bytes),
            Notice::Warning(text) => {
                bar.clear();
                output::warning(&text);
            }
            // Until now a signal could simply end Pinfold: a pull survives being killed.
            Notice::Starting => {
                bar.clear();
                signals::forward(control.clone());
                raw_mode.get_or_init(|| keyboard.then(RawMode::enter));
            }
            _ => {}
        };
        let mut attachment = Attachment {
            stdin: (self.interactive || keyboard)
                .then(|| streams.open(stdio::stdin(), "read", "standard input") as _),
            terminal: self.tty.then(terminal::size),
            control: control.clone(),
            notify: &notify,
            ..Attachment::default()
        };
        if !self.json {
            attachment.stdout = streams.open(stdio::stdout(), "write to", "standard output");
            attachment.stderr = streams.open(stdio::stderr(), "write to", "standard error");
        }
        pinfold.engine().run(&job, &options, attachment)
    }
}
