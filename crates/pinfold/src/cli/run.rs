//! `pinfold run`

use std::io::{self, IsTerminal};
use std::sync::OnceLock;

use clap::Args;
use pinfold::{Attachment, Control, Job, Notice, Outcome, Pinfold, Result, RunOptions};
use pinfold_engine::new_id;
use rustix::stdio;

use super::job_flags::JobFlags;
use super::operator_flags::OperatorFlags;
use super::output::FetchBar;
use super::products::{Destinations, ProductFlags};
use super::report::ReportFlags;
use super::stream::Streams;
use super::terminal::{self, RawMode};
use super::{EXIT_STATUSES, prepare_process, signals};

#[derive(Args)]
#[command(after_help = EXIT_STATUSES)]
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
    #[command(flatten)]
    products: ProductFlags,
    #[command(flatten)]
    report: ReportFlags,
}

impl Run {
    pub(super) fn execute(self) -> Result<u8> {
        // The job is read first, in case the two flags name one file.
        let job = self.job.job(Job::from_file).and_then(|job| self.products.apply(job));
        let destinations = self.products.prepare();
        let (report, usable) = self.report.prepare();
        prepare_process();
        let streams = Streams::default();
        let outcome = match Pinfold::open_default() {
            Ok(pinfold) => {
                let usable = usable.and(destinations.as_ref().map_err(Clone::clone));
                self.submit(&pinfold, usable.and(job), destinations.as_ref().ok(), &streams)
            }
            Err(error) => Outcome::refused(new_id(), "local", error),
        };
        if let Ok(Err(error)) = destinations.map(|destinations| destinations.finish(&outcome)) {
            streams.fail(error);
        }
        report.conclude(&outcome, streams)
    }

    fn submit(
        &self,
        pinfold: &Pinfold,
        job: Result<Job>,
        to: Option<&Destinations>,
        streams: &Streams,
    ) -> Outcome {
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

        // No other provider gives a job a terminal.
        let provider = options.provider.or(self.tty.then(|| "local".to_owned()));
        let options = RunOptions { provider, ..options };
        let keyboard = self.tty && io::stdin().is_terminal();
        let (control, bar, raw_mode) = (Control::default(), FetchBar::default(), OnceLock::new());
        let notify = |notice| {
            bar.show(&notice);
            if let Notice::OutputLost(error) = &notice
                && !self.report.json
            {
                streams.fail(error.clone());
            }
            // Until now a signal could simply end Pinfold: a pull survives being killed.
            if notice == Notice::Starting {
                signals::forward(control.clone());
                raw_mode.get_or_init(|| keyboard.then(RawMode::enter));
            }
        };
        let mut attachment = Attachment {
            stdin: (self.interactive || keyboard)
                .then(|| streams.open(stdio::stdin(), "read", "standard input") as _),
            terminal: self.tty.then(terminal::size),
            artifacts: to.and_then(Destinations::sink),
            control: control.clone(),
            notify: &notify,
            ..Attachment::default()
        };
        if !self.report.json {
            let [stdout, stderr] = streams.outputs();
            (attachment.stdout, attachment.stderr) = (stdout, stderr);
        }
        pinfold.engine().run(&job, &options, attachment)
    }
}
