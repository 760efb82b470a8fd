//! `pinfold run`, which runs one job in this process and exits with its status.

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use clap::Args;
use pinfold::{Attachment, Control, Job, Notice, Outcome, Pinfold, Result, RunOptions};
use pinfold_state::new_id;
use rustix::stdio;

use super::job_flags::JobFlags;
use super::operator_flags::OperatorFlags;
use super::output::FetchBar;
use super::products::{ProductDestinations, ProductFlags};
use super::report::ReportFlags;
use super::stream::Streams;
use super::terminal::{self, RawMode};
use super::{EXIT_STATUSES, prepare_process, signals};

#[derive(Args)]
#[command(after_help = EXIT_STATUSES)]
pub(super) struct RunCommand {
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
    #[command(flatten)]
    products: ProductFlags,
    #[command(flatten)]
    report: ReportFlags,
}

impl RunCommand {
    pub(super) fn execute(self) -> Result<u8> {
        // Mistakes are kept rather than returned, because even a refused job gets a signed outcome.
        // The job is read first, since preparing `--result` removes that file, and `-f` could name it too.
        let job = self.job.job(Job::from_file).and_then(|job| self.products.apply(job));
        let destinations = self.products.prepare();
        let (report, result_file_opened) = self.report.prepare();
        let job = match (result_file_opened, &destinations) {
            (Err(error), _) => Err(error),
            (_, Err(error)) => Err(error.clone()),
            _ => job,
        };
        let destinations = destinations.ok();

        prepare_process();
        let streams = Streams::default();
        let opened = tracing::debug_span!("open_state").in_scope(Pinfold::open_default);
        let outcome = match opened {
            Ok(pinfold) => self.run_or_refuse(&pinfold, job, destinations.as_ref(), &streams),
            Err(error) => Outcome::refused(new_id(), "local", error),
        };
        if let Some(destinations) = destinations
            && let Err(error) = destinations.finish(&outcome)
        {
            streams.fail(error);
        }
        report.conclude(&outcome, None, streams)
    }

    fn run_or_refuse(
        &self,
        pinfold: &Pinfold,
        job: Result<Job>,
        destinations: Option<&ProductDestinations>,
        streams: &Streams,
    ) -> Outcome {
        let engine = pinfold.engine();
        match (job, self.operator.options()) {
            (Ok(job), Ok(options)) => self.run(pinfold, &job, options, destinations, streams),
            (Ok(job), Err(error)) => engine.refuse(&job, &RunOptions::default(), error),
            (Err(error), options) => {
                engine.refuse(&Job::default(), &options.unwrap_or_default(), error)
            }
        }
    }

    /// Runs the job, connected to this process's streams, terminal and signals.
    fn run(
        &self,
        pinfold: &Pinfold,
        job: &Job,
        mut options: RunOptions,
        destinations: Option<&ProductDestinations>,
        streams: &Streams,
    ) -> Outcome {
        // The router does not know which providers have terminals, and most have none.
        if self.tty && options.provider.is_none() {
            options.provider = Some("local".to_owned());
        }
        let has_keyboard = self.tty && io::stdin().is_terminal();
        let control = Control::default();
        let bar = FetchBar::default();
        let raw_mode = OnceLock::new();
        let notify = |notice| {
            bar.show(&notice);
            match notice {
                Notice::OutputLost(error) if !self.report.json => streams.fail(error),
                // Until the job starts, a signal simply ends Pinfold: a pull survives being killed.
                Notice::Starting => {
                    signals::forward(control.clone());
                    if has_keyboard {
                        raw_mode.get_or_init(RawMode::enter);
                    }
                }
                _ => {}
            }
        };
        let mut attachment = Attachment {
            terminal: self.tty.then(terminal::size),
            artifacts: destinations.and_then(ProductDestinations::artifact_sink),
            control: control.clone(),
            notify: &notify,
            ..Attachment::default()
        };
        if self.interactive || has_keyboard {
            attachment.stdin = Some(streams.open(stdio::stdin(), "read", "standard input"));
        }
        if !self.report.json {
            let [stdout, stderr] = streams.outputs();
            attachment.stdout = stdout;
            attachment.stderr = stderr;
        }
        pinfold.engine().run(job, &options, attachment)
    }
}
