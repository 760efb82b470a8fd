//! `pinfold session new`: starts a session and prints its id.

use std::io;
use std::time::Duration;

use clap::Args;
use pinfold::{Attachment, Error, Exec, Job, Pinfold, Result, RunOptions, Session, SessionSpec};
use pinfold_model::units::parse_millis;
use pinfold_model::{Digest, code};
use pinfold_state::new_id;
use serde_json::json;

use super::exec::warn_if_unstarted;
use crate::cli::docker_habits::check_first_command;
use crate::cli::job_flags::{JobFlags, flag};
use crate::cli::operator_flags::OperatorFlags;
use crate::cli::output::{self, FetchBar};
use crate::cli::{prepare_process, terminal};

#[derive(Args)]
#[command(
    mut_arg("timeout", |arg| arg.visible_alias("lifetime").help("How long the session may live; under strict, up to 24h [default: 1h, or 24h under dev]")),
    mut_arg("command", |arg| arg.help("A first command, which runs in the background"))
)]
pub(in crate::cli) struct New {
    #[command(flatten)]
    job: JobFlags,
    /// End the session after this long with no command running, no file in transfer and no caller on a port
    #[arg(long, value_name = "TIME", help_heading = "Limits")]
    idle_timeout: Option<String>,
    /// Keep the session's files when it stops, until `session rm`, so that `session start` can run it again
    #[arg(long)]
    keep: bool,
    #[command(flatten)]
    operator: OperatorFlags,
    /// Keep the first command's input open, for `session attach -i`
    #[arg(short, long, help_heading = "Input and output")]
    interactive: bool,
    /// Give the first command a terminal
    #[arg(short, long, help_heading = "Input and output")]
    tty: bool,
    /// Describe the session in JSON, in place of its id
    #[arg(long, help_heading = "Input and output")]
    json: bool,
    /// Accepted only to say where it belongs
    #[arg(long, hide = true)]
    result: Option<String>,
}

impl New {
    pub(super) fn execute(self) -> Result<u8> {
        if self.result.is_some() {
            let hint = "give --result to `session exec`, or to `session stop`";
            return Err(Error::new(
                code::INVALID_JOB,
                "a session that has just started has no outcome",
                hint,
            ));
        }
        let mut job = self.job.job(Job::session_from_file)?;
        job.admit_session()?;
        check_first_command(&job)?;
        let first = job.command.take().map(|command| Exec {
            stdin: self.interactive,
            terminal: self.tty.then(terminal::size),
            ..Exec::new(command)
        });
        let idle_timeout =
            flag("--idle-timeout", &self.idle_timeout, parse_millis)?.map(Duration::from_millis);
        let context = first.as_ref().map(|exec| Digest::of(json!(exec.command).to_string()));
        let first_command = first.as_ref().map(|exec| exec.command.clone());
        let options = RunOptions { context, first_command, ..self.operator.options()? };
        let spec = SessionSpec { job, options, idle_timeout, keep: self.keep };

        prepare_process();
        let pinfold = Pinfold::open_default()?;
        let progress = FetchBar::default();
        let admission = pinfold.engine().admit_session(&new_id(), &spec)?;
        let is_repeat = admission.is_repeat();
        // Standard output is for the session's id.
        let attachment = Attachment {
            stdout: Box::new(io::stderr()),
            stderr: Box::new(io::stderr()),
            notify: &|notice| progress.show(&notice),
            ..Attachment::default()
        };
        let session = pinfold.engine().open_session(admission, attachment)?;
        if let Some(first) = first.filter(|_| !is_repeat) {
            let command = session.start(&first).inspect_err(|_| drop(session.remove()))?;
            warn_if_unstarted(&*session, &command);
        }
        if is_repeat {
            describe(&*session, self.json)?;
        } else {
            announce_new(&*session, self.json)?;
        }
        Ok(0)
    }
}

/// A new session whose id cannot be printed would only be in the way, and is removed.
pub(super) fn announce_new(session: &dyn Session, json: bool) -> Result<()> {
    describe(session, json).inspect_err(|_| drop(session.remove()))
}

pub(super) fn describe(session: &dyn Session, json: bool) -> Result<()> {
    if json { output::json(&session.info()?) } else { output::data(session.id()) }
}
