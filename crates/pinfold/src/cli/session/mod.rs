//! `pinfold session`: its subcommands, and how they find the session that they are about.

mod attach;
mod copy;
mod exec;
mod forward;
mod list;
mod logs;
mod network;
mod new;
mod preview;

use clap::Subcommand;
use pinfold::{Attachment, Error, Pinfold, Result, Session};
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
    Shell {
        id: String,
        /// As this user, in a dev session [default: the session's]
        #[arg(short, long, value_name = "USER[:GROUP]")]
        user: Option<String>,
    },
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
    /// Open a session's ports on this machine and print their addresses, until Ctrl-C
    Forward(forward::Forward),
    /// Print a session's changes to its repository, for `git apply`
    Patch { id: String },
    /// Print a link that opens one of a session's ports in a browser, through `pinfold serve`
    Preview(preview::PreviewCommand),
    /// Print what commands have written
    Logs(logs::Logs),
    /// List sessions, or one session's commands
    Ls(list::List),
    /// Show where a session may connect, or change that while it runs
    Network(network::Network),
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
    /// Start a stopped session again, if it was made with --keep, and print its id
    Start {
        id: String,
        /// Describe the session in JSON, in place of its id
        #[arg(long)]
        json: bool,
    },
    /// End a session; its record and logs stay for a day, or with its files until `rm` if it is kept
    Stop {
        id: String,
        /// Kill its processes at once, with no grace period
        #[arg(long)]
        now: bool,
        #[command(flatten)]
        report: ReportFlags,
    },
    /// Stop sessions at once, and delete their records, logs and kept files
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
            Self::Shell { id, user } => return exec::Exec::shell(id, user).execute(),
            Self::Attach(attach) => return attach.execute(),
            Self::Kill { id, command, signal } => match flag("--signal", &signal, signal_number)? {
                Some(signal) => open(&id)?.signal(&command, signal),
                None => open(&id)?.cancel(&command, Signal::TERM.as_raw()),
            },
            Self::Cp(copy) => copy.execute(),
            Self::Forward(forward) => forward.execute(),
            Self::Patch { id } => {
                prepare_process();
                let pinfold = Pinfold::open_default()?;
                output::text(&pinfold.engine().patch(&*find(&pinfold, &id)?)?)
            }
            Self::Preview(preview) => preview.execute(),
            Self::Logs(logs) => logs.execute(),
            Self::Ls(list) => list.execute(),
            Self::Network(network) => network.execute(),
            Self::Pause { id } => open(&id)?.pause(),
            Self::Resume { id } => open(&id)?.resume(),
            #[cfg(local)]
            Self::Snapshot { id, name, output } => snapshot(&id, &name, output.as_deref()),
            Self::Fork { id } => fork(&id),
            Self::Start { id, json } => start(&id, json),
            Self::Stop { id, now, report } => return stop(&id, now, report),
            Self::Rm { ids } => return Ok(remove(&ids)),
        }
        .map(|()| 0)
    }
}

#[cfg(local)]
fn snapshot(id: &str, name: &Option<String>, file: Option<&std::path::Path>) -> Result<()> {
    let pinfold = Pinfold::open_default()?;
    let name = flag("NAME", name, super::image::image_name)?;
    let session = find(&pinfold, id)?;
    let digest = session.snapshot(name.as_ref())?.digest;
    // The digest is printed first, so that the snapshot is not lost with a file that cannot be written.
    if file.is_none_or(|file| file != "-") {
        output::data(&digest.to_string())?;
    }
    let Some(file) = file else { return Ok(()) };
    let provider = pinfold.engine().route(&session.info()?.provider)?;
    super::image::write_archive(file, &|mut output| match provider
        .sessions()
        .and_then(|sessions| sessions.save_snapshot(digest, output))
    {
        Some(saved) => saved,
        None => pinfold.local().images().save(&digest.to_string(), None, &mut output).map(drop),
    })
}

fn fork(id: &str) -> Result<()> {
    prepare_process();
    let pinfold = Pinfold::open_default()?;
    let parent = find(&pinfold, id)?;
    let progress = FetchBar::default();
    let fork = pinfold.engine().fork_session(&*parent, &|notice| progress.show(&notice))?;
    new::announce_new(&*fork, false)
}

fn start(id: &str, json: bool) -> Result<()> {
    prepare_process();
    let pinfold = Pinfold::open_default()?;
    let stopped = find(&pinfold, id)?;
    let progress = FetchBar::default();
    let attachment =
        Attachment { notify: &|notice| progress.show(&notice), ..Attachment::default() };
    new::describe(&*pinfold.engine().start_kept_session(&*stopped, None, attachment)?, json)
}

/// Exits with 1 if a volume's final sync failed.
fn stop(id: &str, now: bool, report: ReportFlags) -> Result<u8> {
    let session = open(id)?;
    let (report, usable) = report.prepare();
    usable?;
    let outcome = session.stop(now)?;
    warn_about_volumes(&outcome);
    match &outcome.error {
        Some(error) if error.code == code::SYNC_FAILED => output::error(error),
        Some(error) => {
            output::warning(&format!("the session did not end in the usual way: {error}"))
        }
        None => {}
    }
    report.write(&outcome)?;
    Ok(outcome.volumes.iter().any(|volume| volume.error.is_some()).into())
}

/// One that cannot be removed does not keep the others.
fn remove(ids: &[String]) -> u8 {
    let mut status = 0;
    for id in ids {
        if let Err(error) = remove_one(id) {
            output::error(&error);
            status = 1;
        }
    }
    status
}

fn remove_one(id: &str) -> Result<()> {
    let pinfold = despite_settings(open_unswept())?;
    match find(&pinfold, id) {
        Ok(session) => session.remove(),
        Err(_) if pinfold.engine().remove_damaged_session(id)? => Ok(()),
        Err(error) => Err(error),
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

/// Finds a session by its id or name, or by enough of the start of its id.
fn find(pinfold: &Pinfold, id: &str) -> Result<Box<dyn Session>> {
    pinfold.session(id).or_else(|error| {
        let mut all = pinfold.engine().sessions(None)?;
        all.retain(|session| !id.is_empty() && session.id.starts_with(id));
        match &all[..] {
            [] if error.code != code::SESSION_NOT_FOUND => Err(error),
            [] => Err(error.with_hint("see `pinfold session ls --all`")),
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
