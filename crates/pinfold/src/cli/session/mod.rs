//! `pinfold session`

mod attach;
mod copy;
mod exec;
mod list;
mod logs;
mod new;

use clap::Subcommand;
use pinfold::{Error, Pinfold, Result, Session};
use pinfold_model::code;
use rustix::process::Signal;
use signal_hook::low_level::signal_name;

use super::job_flags::flag;
use super::output::{self, FetchBar};
use super::prepare_process;
use super::report::{ReportFlags, warn_about_volumes};

#[derive(Subcommand)]
#[command(defer = true)]
pub(super) enum SessionCommand {
    /// Start a sandbox that stays alive between commands, and print its id
    New(Box<new::New>),
    /// Run a command in a session
    Exec(exec::Exec),
    /// Open a shell in a session
    Shell { id: String },
    /// Follow a command to its end, as `exec` would have
    Attach(exec::Attach),
    /// End a command and all that it started, or send it a signal
    Kill {
        id: String,
        command: String,
        /// Only send this, such as USR1 or 10, to its process group
        #[arg(short, long)]
        signal: Option<String>,
    },
    /// Copy a file or folder into or out of a session
    Cp(copy::Copy),
    /// Print a session's changes to its repository, for `git apply`
    Patch { id: String },
    /// Print what commands have written
    Logs(logs::Logs),
    /// List sessions, or one session's commands
    Ls(list::List),
    /// Freeze a session's processes
    Pause { id: String },
    /// Let a paused session go on
    Resume { id: String },
    /// Save a session's files as an image, and print its reference
    #[cfg(local)]
    Snapshot {
        id: String,
        /// Also give the image this name, such as work:v1
        name: Option<String>,
        /// Also write it to this file, as an OCI archive
        #[arg(short, long, value_name = "FILE")]
        output: Option<std::path::PathBuf>,
    },
    /// Start an independent session from this one's present files, and print its id
    Fork { id: String },
    /// End a session; its record and logs stay for a day
    Stop {
        id: String,
        /// Kill its processes at once, with no grace period
        #[arg(long)]
        now: bool,
        #[command(flatten)]
        report: ReportFlags,
    },
    /// Stop sessions at once, and delete their records and logs
    Rm {
        #[arg(required = true)]
        ids: Vec<String>,
    },
}

impl SessionCommand {
    pub(super) fn execute(self) -> Result<u8> {
        match self {
            Self::New(new) => return new.execute(),
            Self::Exec(exec) => return exec.execute(),
            Self::Shell { id } => return exec::Exec::shell(id).execute(),
            Self::Attach(attach) => return attach.execute(),
            Self::Kill { id, command, signal } => match flag("--signal", &signal, signal_number)? {
                Some(signal) => open(&id)?.signal(&command, signal),
                None => open(&id)?.cancel(&command, Signal::TERM.as_raw()),
            },
            Self::Cp(copy) => copy.execute(),
            Self::Patch { id } => {
                prepare_process();
                let pinfold = Pinfold::open_default()?;
                output::text(&pinfold.engine().patch(&*find(&pinfold, &id)?)?)
            }
            Self::Logs(logs) => logs.execute(),
            Self::Ls(list) => list.execute(),
            Self::Pause { id } => open(&id)?.pause(),
            Self::Resume { id } => open(&id)?.resume(),
            #[cfg(local)]
            Self::Snapshot { id, name, output } => {
                let (pinfold, name) =
                    (Pinfold::open_default()?, flag("NAME", &name, super::image::image_name)?);
                let digest = find(&pinfold, &id)?.snapshot(name.as_ref())?.digest.to_string();
                // Printed first, so that the snapshot is not lost with a file that cannot be written.
                if output.as_deref().is_none_or(|file| file != "-") {
                    output::data(&digest)?;
                }
                output.map_or(Ok(()), |file| {
                    super::image::save(pinfold.local().images(), &digest, &file)
                })
            }
            Self::Fork { id } => {
                prepare_process();
                let (pinfold, bar) = (Pinfold::open_default()?, FetchBar::default());
                let parent = find(&pinfold, &id)?;
                new::announce(
                    &*pinfold.engine().fork_session(&*parent, &|notice| bar.show(&notice))?,
                    false,
                )
            }
            Self::Stop { id, now, report } => {
                let (session, (report, usable)) = (open(&id)?, report.prepare());
                usable?;
                let outcome = session.stop(now)?;
                warn_about_volumes(&outcome);
                match outcome.error.clone() {
                    Some(error) if error.code != code::SYNC_FAILED => output::warning(&format!(
                        "the session did not end in the usual way: {error}"
                    )),
                    error => error.iter().for_each(output::error),
                }
                let synced = outcome.volumes.iter().all(|volume| volume.error.is_none());
                return report.write(&outcome).map(|()| (!synced).into());
            }
            Self::Rm { ids } => {
                let errors =
                    ids.iter().filter_map(|id| open(id).and_then(|session| session.remove()).err());
                return Ok(errors.map(|error| output::error(&error)).count().min(1) as u8);
            }
        }
        .map(|()| 0)
    }
}

/// With hundreds of sessions alive, a sweep would take longer than a command does.
fn open_unswept() -> Result<Pinfold> {
    Pinfold::open_unswept(&Pinfold::default_home()?)
}

/// For work on sessions that exist, which have read their settings already.
fn despite_settings(opened: Result<Pinfold>) -> Result<Pinfold> {
    opened.or_else(|error| {
        if error.code != code::INVALID_CONFIG {
            return Err(error);
        }
        output::warning(&error.message);
        Pinfold::open_unconfigured(&Pinfold::default_home()?)
    })
}

fn open(id: &str) -> Result<Box<dyn Session>> {
    find(&despite_settings(open_unswept())?, id)
}

/// By its id, or by enough of the start of it.
fn find(pinfold: &Pinfold, id: &str) -> Result<Box<dyn Session>> {
    pinfold.session(id).or_else(|error| {
        let mut all = pinfold.engine().sessions(None)?;
        all.retain(|session| !id.is_empty() && session.id.starts_with(id));
        match &all[..] {
            [] if error.code != code::SESSION_NOT_FOUND => Err(error),
            [] => Err(Error { hint: "see `pinfold session ls --all`".into(), ..error }),
            [session] => pinfold.session(&session.id),
            several => {
                let message = format!("{} sessions' ids start with {id}", several.len());
                Err(Error::new(code::SESSION_NOT_FOUND, message, "give more of the id"))
            }
        }
    })
}

fn signal_number(text: &str) -> Result<i32> {
    let name = text.to_ascii_uppercase();
    let named =
        |number: &i32| signal_name(*number).is_some_and(|full| full == name || full[3..] == name);
    text.parse().ok().or_else(|| (1..32).find(named)).ok_or_else(|| {
        Error::new(
            code::INVALID_SIGNAL,
            format!("{text:?} is not a signal"),
            "write one such as TERM or 15",
        )
    })
}
