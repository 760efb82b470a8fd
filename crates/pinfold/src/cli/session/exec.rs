//! `pinfold session exec`, `shell` and `attach`

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::sync::Arc;

use clap::Args;
use pinfold::{CommandInfo, Control, Job, Outcome, Result, RunOptions, Session};
use pinfold_model::units::parse_millis;

use super::attach::AttachedCommand;
use super::{find, open, open_unswept};
use crate::cli::job_flags::{flag, variables};
use crate::cli::report::ReportFlags;
use crate::cli::stream::Streams;
use crate::cli::{EXIT_STATUSES, output, signals, terminal};

const BEST_SHELL: &str = "command -v bash >/dev/null && exec bash; exec sh";

#[derive(Args, Default)]
#[command(after_help = EXIT_STATUSES)]
pub(in crate::cli) struct Exec {
    id: String,
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true)]
    command: Vec<String>,
    /// Set a variable; with no value, copy it from this shell
    #[arg(short, long, value_name = "NAME[=VALUE]")]
    env: Vec<String>,
    /// Set variables from NAME=VALUE lines
    #[arg(long, value_name = "FILE")]
    env_file: Vec<PathBuf>,
    /// The working folder [default: the session's]
    #[arg(short, long, value_name = "DIR")]
    workdir: Option<String>,
    /// Run as this user, in a dev session [default: the session's]
    #[arg(short, long, value_name = "USER[:GROUP]")]
    user: Option<String>,
    /// If it still runs after this long, end it and all that it started [default: the session's lifetime]
    #[arg(long, value_name = "TIME")]
    timeout: Option<String>,
    /// Print the command's id, and leave it running
    #[arg(short, long, conflicts_with = "result", help_heading = "Input and output")]
    detach: bool,
    /// Pass standard input to the command
    #[arg(short, long, help_heading = "Input and output")]
    interactive: bool,
    /// Give the command a terminal
    #[arg(short, long, help_heading = "Input and output")]
    tty: bool,
    #[command(flatten)]
    report: ReportFlags,
}

#[derive(Args)]
#[command(after_help = EXIT_STATUSES)]
pub(in crate::cli) struct Attach {
    id: String,
    /// The command's id
    command: String,
    /// Skip this many bytes of its output
    #[arg(long, default_value_t = 0)]
    cursor: u64,
    /// Pass standard input to the command
    #[arg(short, long, help_heading = "Input and output")]
    interactive: bool,
    #[command(flatten)]
    report: ReportFlags,
}

impl Exec {
    pub(super) fn shell(id: String, user: Option<String>) -> Self {
        let command = pinfold::Exec::shell(BEST_SHELL).command;
        Self {
            id,
            command,
            user,
            interactive: true,
            tty: io::stdin().is_terminal(),
            ..Self::default()
        }
    }

    pub(super) fn execute(self) -> Result<u8> {
        let pinfold = open_unswept()?;
        let (report, usable) = self.report.prepare();
        let control = Control::default();
        let streams = Streams::default();
        let mut found = None;
        let started = usable.and_then(|()| {
            let session: &Arc<dyn Session> = found.insert(find(&pinfold, &self.id)?.into());
            let exec = self.exec()?;
            if !self.detach {
                signals::forward(control.clone());
            }
            Ok((session.start(&exec)?, session.clone()))
        });
        let outcome = match started {
            Err(error) => {
                let info = found.and_then(|session| session.info().ok());
                let profile = info.map(|info| info.profile).unwrap_or_default();
                let job = Job { command: Some(self.command), profile, ..Job::default() };
                pinfold.engine().refuse(&job, &RunOptions::default(), error)
            }
            Ok((command, session)) if self.detach => {
                warn_if_unstarted(&*session, &command);
                if self.report.json {
                    output::json(&command)?;
                } else {
                    output::data(&command.id)?;
                }
                return Ok(0);
            }
            Ok((command, session)) => {
                let attached = AttachedCommand {
                    session,
                    command,
                    control,
                    streams: &streams,
                    is_starter: true,
                };
                attached.follow(self.interactive, (!self.report.json).then_some(0))?
            }
        };
        report.conclude(&outcome, Some(&self.id), streams)
    }

    fn exec(&self) -> Result<pinfold::Exec> {
        Ok(pinfold::Exec {
            command: self.command.clone(),
            env: variables(&self.env_file, &self.env)?,
            working_dir: self.workdir.clone(),
            user: self.user.clone(),
            timeout_ms: flag("--timeout", &self.timeout, parse_millis)?,
            stdin: self.interactive,
            terminal: self.tty.then(terminal::size),
        })
    }
}

/// For a command that is left to run in the background.
pub(super) fn warn_if_unstarted(session: &dyn Session, command: &CommandInfo) {
    if let Ok(Some(Outcome { error: Some(error), .. })) = session.outcome(&command.id) {
        output::warning(&format!("command {} has failed: {error}", command.id));
    }
}

impl Attach {
    pub(super) fn execute(self) -> Result<u8> {
        let session = open(&self.id)?;
        let (report, usable) = self.report.prepare();
        usable?;
        let command = session.command(&self.command)?;
        let streams = Streams::default();
        let control = Control::default();
        // Otherwise a signal ends only this process, and the command goes on.
        if command.terminal && io::stdin().is_terminal() {
            signals::forward_resizes(control.clone());
        }
        let attached = AttachedCommand {
            session: session.into(),
            command,
            control,
            streams: &streams,
            is_starter: false,
        };
        let outcome =
            attached.follow(self.interactive, (!self.report.json).then_some(self.cursor))?;
        report.conclude(&outcome, Some(&self.id), streams)
    }
}
