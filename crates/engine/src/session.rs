//! Sandboxes that stay alive between commands, whichever provider holds them.
//!
//! Every call blocks, and a session outlives its handle.

mod ended;
mod starts;

use std::collections::BTreeMap;
use std::io::{Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{
    CommandInfo, EgressRule, Error, Exec, FileInfo, ImageInfo, Job, Outcome, RegistryRef, Result,
    SessionInfo, Stream, TerminalSize, Vitals, code,
};
use serde::{Deserialize, Serialize};

pub use self::ended::{EndedSession, EndedSessions, check_commands_kept};
pub use self::starts::{STARTER_GRACE, Starts};
use crate::{Notice, Request, RunOptions, lacks};

/// What a provider offers if it can keep sessions.
pub trait SessionProvider: Send + Sync {
    /// Returns once commands can run. When a session that is not tethered ends, its provider settles
    /// the request's bill in the ledger, or leaves that to [`Engine::recover`](crate::Engine::recover).
    fn start(
        &self,
        request: &Request,
        keeping: Keeping,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>>;

    /// Whether `start` itself clones the job's repository, and writes its commit to `.git/pinfold-base`.
    fn clones(&self, _job: &Job) -> bool {
        false
    }

    /// `id` is any text that a user gave.
    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>>;

    /// Every agent's, ended ones included.
    fn list(&self) -> Result<Vec<SessionInfo>>;

    /// The ids of at least the sessions that `list` gives, without the cost of reading them.
    fn ids(&self) -> Vec<String>;

    /// `None` unless this is one of those `ids`, has ended, and is not tethered.
    fn ended(&self, id: &str) -> Option<EndedSession>;
}

#[derive(Debug, Clone, Copy, Default)]
pub struct Keeping<'a> {
    pub idle_timeout: Option<Duration>,
    /// The session starts from this one's files.
    pub parent: Option<&'a str>,
    /// Until [`Session::keep`], it is neither listed nor opened, and it ends with the handle that
    /// `start` gives.
    pub tethered: bool,
}

/// What a session is made from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SessionSpec {
    /// Its time limit is the session's lifetime, an hour by default. Its command, if it has one, is
    /// started as the session's first. Its `commands` run to their end before anyone can use it.
    pub job: Job,
    pub options: RunOptions,
    /// Ends the session after this long with no command running and no file in transfer.
    pub idle_timeout: Option<Duration>,
}

pub trait Session: Send + Sync {
    fn id(&self) -> &str;

    /// Whose it is. `None` is the operator.
    fn agent(&self) -> Option<&str>;

    fn info(&self) -> Result<SessionInfo>;

    /// What it was made from, without its first command or any registry login.
    fn spec(&self) -> Result<SessionSpec>;

    /// What it is using now. Asking does not keep it from being idle.
    fn vitals(&self) -> Result<Vitals> {
        Err(lacks(&self.info()?.provider, "live figures"))
    }

    /// Returns once the command has started. One that cannot be executed has an outcome that says so.
    fn start(&self, exec: &Exec) -> Result<CommandInfo>;

    /// The commands whose own process is alive, oldest first.
    fn processes(&self) -> Result<Vec<Process>> {
        Err(lacks(&self.info()?.provider, "a list of processes"))
    }

    /// Oldest first.
    fn commands(&self) -> Result<Vec<CommandInfo>>;

    fn command(&self, command: &str) -> Result<CommandInfo>;

    /// `None` while the command runs.
    fn outcome(&self, command: &str) -> Result<Option<Outcome>>;

    /// Reads a command's log from `cursor`, which counts the bytes of both streams from 0.
    ///
    /// On the handle that started the command, the first reader that follows it slows it down, as a
    /// pipe's does, and so misses nothing. Open it within 10 seconds of the start, and drop it to let
    /// the command run on. Any other reader that falls too far behind gets an [`Output::Gap`].
    fn output(&self, command: &str, cursor: u64, until: Until) -> Result<Box<dyn OutputReader>>;

    fn input(&self, command: &str) -> Result<Box<dyn Input>>;

    /// The command reads end-of-file once every [`Input`] has been dropped too.
    fn close_input(&self, command: &str) -> Result<()>;

    /// Signals the command's process group.
    fn signal(&self, command: &str, signal: i32) -> Result<()>;

    /// Signals every process that the command started, even after it has ended, and kills them after
    /// the grace period or at the next cancel.
    fn cancel(&self, command: &str, signal: i32) -> Result<()>;

    fn resize(&self, command: &str, size: TerminalSize) -> Result<()>;

    /// The session is not idle while this is held.
    fn files(&self) -> Result<Box<dyn Files>>;

    /// Reports what changes in a folder from now on. The session is not idle while this is held.
    fn watch(&self, _folder: &Path, _recursive: bool) -> Result<Box<dyn Watch>> {
        Err(lacks(&self.info()?.provider, "watches on files"))
    }

    /// Replaces the session's deadline, which stands still during a pause. Its lifetime holds as well.
    fn set_deadline(&self, _after: Duration, _then: AtDeadline) -> Result<()> {
        Err(lacks(&self.info()?.provider, "deadlines"))
    }

    /// Narrows its allowlist to these of the rules that it started with, and its secrets' hosts.
    /// Connections to the others are cut.
    fn allow_only(&self, _rules: &[EgressRule]) -> Result<()> {
        Err(lacks(&self.info()?.provider, "an allowlist that can change"))
    }

    /// Makes a tethered session an ordinary one.
    fn keep(&self) -> Result<()>;

    fn pause(&self) -> Result<()>;

    fn resume(&self) -> Result<()>;

    /// Saves the session's files as an image, which is kept until it is removed.
    fn snapshot(&self, name: Option<&RegistryRef>) -> Result<ImageInfo>;

    /// Ends the session, whatever state it is in, and gives its outcome. `now` skips the grace period.
    fn stop(&self, now: bool) -> Result<Outcome>;

    /// Stops the session at once, and deletes its record and logs.
    fn remove(&self) -> Result<()>;

    /// Runs a command to its end.
    fn run(&self, exec: &Exec) -> Result<Outcome> {
        let command = self.start(exec)?;
        loop {
            if let Some(outcome) = self.wait(&command.id, Duration::from_secs(60))? {
                return Ok(outcome);
            }
        }
    }

    /// Gives the command's outcome, or `None` if it still runs after `timeout`.
    fn wait(&self, command: &str, timeout: Duration) -> Result<Option<Outcome>>;
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Process {
    /// Its command's id.
    pub command: String,
    /// Inside the sandbox.
    pub pid: u32,
    pub exec: Exec,
    /// How far its output has come.
    pub cursor: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AtDeadline {
    /// With no grace period.
    Stop,
    /// A session that cannot be paused is stopped.
    Pause,
}

pub trait Watch: Send {
    /// Empty if nothing changed within `timeout`. After an error, changes have been missed.
    fn next(&mut self, timeout: Duration) -> Result<Vec<Change>>;
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Change {
    /// From the watched folder.
    pub path: PathBuf,
    pub kind: ChangeKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ChangeKind {
    /// Or renamed to this path.
    Created,
    Written,
    Removed,
    /// From this path.
    Renamed,
    /// Its mode, times or attributes.
    Altered,
}

/// How far an [`OutputReader`] reads.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Until {
    /// What has been written so far.
    Now,
    /// The command's end.
    #[default]
    Ended,
    /// The end of the command and of every background process that shares its streams.
    Closed,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Output {
    /// `cursor` is where to go on from after these bytes.
    Data { stream: Stream, bytes: Vec<u8>, cursor: u64 },
    /// The log no longer holds this many bytes before `cursor`.
    Gap { lost_bytes: u64, cursor: u64 },
    /// Nothing follows. Only [`Until::Now`] can end without an outcome.
    End(Option<Box<Outcome>>),
}

pub trait OutputReader: Send {
    /// `None` if nothing came within `timeout`.
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>>;
}

pub trait Input: Send {
    /// Gives how many bytes were taken, which is 0 if the command made no room within `timeout`.
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize>;
}

/// A session's files, with the rights of its user. A path is absolute or relative to the working
/// folder, and it and every link on its way are resolved inside the sandbox.
pub trait Files: Send {
    /// `follow` looks at where a final link leads, rather than at the link.
    fn stat(&mut self, path: &Path, follow: bool) -> Result<FileInfo>;

    /// In order of name.
    fn list(&mut self, path: &Path) -> Result<Vec<FileInfo>>;

    /// Copies up to `length` bytes of a regular file, and gives their count.
    fn read(
        &mut self,
        path: &Path,
        offset: u64,
        length: Option<u64>,
        to: &mut dyn Write,
    ) -> Result<u64>;

    /// Makes missing folders. If `from` fails, a file that was being replaced stays as it was.
    fn write(&mut self, path: &Path, how: Writing, from: &mut dyn Read) -> Result<FileInfo>;

    /// Adds to the end of a file that exists. A provider with other writers should do it in one step.
    fn append(&mut self, path: &Path, mut bytes: &[u8]) -> Result<()> {
        let offset = Some(self.stat(path, true)?.size_bytes);
        self.write(path, Writing { offset, mode: None }, &mut bytes).map(drop)
    }

    /// Makes its parents too. It may exist already.
    fn make_folder(&mut self, path: &Path) -> Result<()>;

    /// Replaces a file or link at `path`.
    fn make_link(&mut self, path: &Path, target: &Path) -> Result<()>;

    fn set_mode(&mut self, path: &Path, mode: u32) -> Result<()>;

    /// Replaces a file at `to`, and makes its missing folders.
    fn rename(&mut self, from: &Path, to: &Path) -> Result<()>;

    /// Never follows a final link. Without `recursive`, a folder must be empty.
    fn remove(&mut self, path: &Path, recursive: bool) -> Result<()>;

    /// The extended attributes whose names start with `prefix`, which is taken off them.
    fn attributes(&mut self, _path: &Path, _prefix: &str) -> Result<BTreeMap<String, String>> {
        Err(no_attributes())
    }

    fn set_attribute(&mut self, _path: &Path, _name: &str, _value: &str) -> Result<()> {
        Err(no_attributes())
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Writing {
    /// Writes here and keeps the rest of the file, rather than replacing it.
    pub offset: Option<u64>,
    /// Permission bits. Otherwise a new file gets 0644, and an old one keeps its own.
    pub mode: Option<u32>,
}

fn no_attributes() -> Error {
    Error::new(code::UNSUPPORTED, "these files have no extended attributes", "use a local session")
}
