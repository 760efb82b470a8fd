//! `pinfold run`

use std::fs::File;
use std::io::{self, IsTerminal, Read};
use std::path::PathBuf;
use std::sync::OnceLock;

use clap::Args;
use pinfold::{
    Attachment, Control, Error, Job, Leniency, Notice, Outcome, Pinfold, Result, RunOptions,
};
use pinfold_engine::new_job_id;

use super::job_flags::JobFlags;
use super::output::{self, FetchBar};
use super::terminal::{self, RawMode, Stream};
use super::{files, signals};

#[derive(Args)]
#[command(after_help = "Exits with the command's own status, or: 124 timed out, 125 refused, \
                        126 not executable, 127 not found, 137 out of memory.")]
pub(super) struct Run {
    #[command(flatten)]
    job: JobFlags,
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
    /// Where to run: local
    #[arg(long, value_name = "ID", help_heading = "Machine")]
    provider: Option<String>,
    /// builtin (the default), runc, crun or runsc
    #[arg(long, value_name = "NAME", help_heading = "Machine")]
    runtime: Option<String>,
    /// Run, with a warning, even if a limit cannot be enforced
    #[arg(long, help_heading = "Machine")]
    best_effort: bool,
    /// Log in to the image's registry with the USER:PASSWORD in this file, for this job only
    #[arg(long, value_name = "FILE", help_heading = "Machine")]
    registry_auth: Option<PathBuf>,
}

impl Run {
    pub(super) fn execute(self) -> Result<u8> {
        // The job is read first, in case the two flags name one file. The result file is opened
        // before the job runs, so that its record cannot be lost to a typo.
        let job = self.job.job();
        let result = self
            .result
            .as_ref()
            .map(|path| File::create(path).map_err(|error| Error::io("create", path, error)));
        let (result, job) = match result.transpose() {
            Ok(file) => (file, job),
            Err(error) => (None, Err(error)),
        };
        pinfold_sandbox::enter_user_scope();
        let (mut stdout, mut stderr) = (Stream::new(io::stdout()), Stream::new(io::stderr()));
        let outcome = match Pinfold::open_default() {
            Ok(pinfold) => self.submit(&pinfold, job, &mut stdout, &mut stderr),
            Err(error) => Outcome::refused(new_job_id(), "local", error),
        };

        outcome.error.iter().for_each(output::error);
        if let Some((file, path)) = result.zip(self.result) {
            output::write_json(file, &outcome).map_err(|error| Error::io("write", path, error))?;
        }
        if self.json {
            output::json(&outcome)?;
        }
        output::written(stdout.finish()).map(|()| outcome.exit_status())
    }

    fn submit(
        &self,
        pinfold: &Pinfold,
        job: Result<Job>,
        stdout: &mut Stream<io::Stdout>,
        stderr: &mut Stream<io::Stderr>,
    ) -> Outcome {
        let mut options = RunOptions {
            provider: self.provider.clone(),
            runtime: self.runtime.clone(),
            leniency: if self.best_effort { Leniency::All } else { Leniency::Defaults },
            credentials: None,
        };
        let job = match (job, self.registry_auth.as_deref().map(files::credentials).transpose()) {
            (Ok(job), Ok(credentials)) => {
                options.credentials = credentials;
                job
            }
            (Ok(job), Err(error)) => return pinfold.engine().refuse(&job, &options, error),
            (Err(error), _) => return pinfold.engine().refuse(&Job::default(), &options, error),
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
                .then(|| Box::new(Stream::new(io::stdin())) as Box<dyn Read + Send>),
            terminal: self.tty.then(terminal::size),
            control: control.clone(),
            notify: &notify,
            ..Attachment::default()
        };
        if !self.json {
            (attachment.stdout, attachment.stderr) = (Box::new(stdout), Box::new(stderr));
        }
        pinfold.engine().run(&job, &options, attachment)
    }
}
