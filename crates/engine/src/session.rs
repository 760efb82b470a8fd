//! Sandboxes that stay alive between commands, whichever provider holds them.
//!
//! Every call blocks, and a session outlives its handle. `pinfold_session` implements these traits.

mod claims;
mod ended;
mod network;

use std::collections::BTreeMap;
use std::fs::File;
use std::io::{Read, Write};
use std::ops::Range;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{
    CommandInfo, Digest, Error, Exec, FileInfo, ImageInfo, Job, OutboundRules, Outcome,
    RegistryRef, Result, SessionInfo, Stream, TerminalSize, Vitals, code,
};
use serde::{Deserialize, Serialize};

pub(crate) use self::ended::EndedSessions;
pub use self::ended::{EndedSession, check_commands_kept};
use crate::{HostPort, Notice, PortConnection, ProviderRequest, RunOptions, lacks};

/// How long after its start a command waits for a reader that has not been opened yet. Its starter may never
/// mean to read.
pub const STARTER_GRACE: Duration = Duration::from_secs(10);

/// Between a kept session's id and the random part of a later run's id.
const RUN_SEPARATOR: &str = "-r";

/// What a provider offers if it has sessions.
pub trait SessionProvider: Send + Sync {
    /// Returns once commands can run. When a session that is not owner-bound ends, its provider settles
    /// the request's bill in the ledger, or leaves that to [`Engine::recover`](crate::Engine::recover).
    fn start(
        &self,
        request: &ProviderRequest,
        start: SessionStart,
        notify: &(dyn Fn(Notice) + Sync),
    ) -> Result<Box<dyn Session>>;

    /// Whether `start` itself clones the job's repository, and writes its commit to `.git/pinfold-base`.
    fn clones(&self, _job: &Job) -> bool {
        false
    }

    /// `id` is any text that a user gave.
    fn open(&self, id: &str) -> Result<Option<Box<dyn Session>>>;

    /// Every agent's sessions, ended ones included.
    fn list(&self) -> Result<Vec<SessionInfo>>;

    /// The ids of at least the sessions that `list` gives, without the cost of reading them.
    fn ids(&self) -> Vec<String>;

    /// `None` unless this is one of those `ids`, has ended, and is neither kept nor owner-bound.
    fn ended(&self, id: &str) -> Option<EndedSession>;

    /// The disk that a kept session counts for against its owner. `None` unless this provider has one of that id.
    fn kept_bytes(&self, _id: &str) -> Option<u64> {
        None
    }

    /// Stops and deletes the session `id` if its record is too damaged to open. Says whether there was one.
    fn remove_damaged(&self, id: &str) -> Result<bool>;

    /// Whether a job that wants a terminal or ports must run as a command in a session, because only those can
    /// have them.
    fn connects_only_to_sessions(&self) -> bool {
        false
    }

    /// Whether it takes a request's [`HostPorts`](crate::HostPorts), and carries their connections to the sandbox.
    fn has_ports(&self) -> bool {
        false
    }

    /// The snapshots that `agent` made, or with `None` all. `None` unless snapshots stay on another machine.
    fn snapshots(&self, _agent: Option<&str>) -> Option<Result<Vec<ImageInfo>>> {
        None
    }

    /// Removes one of those [snapshots](Self::snapshots). `name` is its name, its digest or the start of that.
    fn remove_snapshot(&self, _name: &str, _agent: Option<&str>) -> Option<Result<ImageInfo>> {
        None
    }

    /// Writes a snapshot as an OCI archive, for the operator. `None` unless snapshots stay on another machine.
    fn save_snapshot(&self, _digest: Digest, _to: &mut dyn Write) -> Option<Result<()>> {
        None
    }
}

/// How a session is to be started, apart from its job.
#[derive(Debug, Clone, Copy, Default)]
pub struct SessionStart<'a> {
    pub idle_timeout: Option<Duration>,
    /// The session is a fork, and starts from this one's files.
    pub parent: Option<&'a str>,
    /// Until [`Session::detach_from_owner`], it is neither listed nor opened, and it ends with the handle that
    /// `start` gives.
    pub owner_bound: bool,
    /// See [`SessionSpec::keep`]. A provider that cannot keep a session must refuse.
    pub keep: bool,
    /// The stopped, kept session that is to run again. The request's id is then only this run's.
    pub restarts: Option<&'a str>,
}

/// What a session is made from.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct SessionSpec {
    /// Its time limit is the session's lifetime: by default an hour, or a day under `dev`. Its command, if it has
    /// one, is started as the session's first. Its `commands` run to their end before anyone can use it.
    pub job: Job,
    pub options: RunOptions,
    /// Ends the session after this long with no command running, no file in transfer and no inbound connection.
    pub idle_timeout: Option<Duration>,
    /// The session's files outlast its stop, and a reboot, until it is removed.
    /// [`Engine::start_kept_session`](crate::Engine::start_kept_session) runs it again.
    #[serde(default)]
    pub keep: bool,
}

/// A handle on a session, which any number of processes may have at once.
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

    /// The log of its supervisor's steps and failures. It names the host's paths, so it is for the operator.
    fn diagnostics(&self) -> Result<String> {
        Err(lacks(&self.info()?.provider, "diagnostics"))
    }

    /// Returns once the command has started. One that cannot be executed has an outcome that says so.
    fn start(&self, exec: &Exec) -> Result<CommandInfo>;

    /// The commands whose own process is alive, oldest first.
    fn processes(&self) -> Result<Vec<CommandProcess>> {
        Err(lacks(&self.info()?.provider, "a list of processes"))
    }

    /// Oldest first.
    fn commands(&self) -> Result<Vec<CommandInfo>>;

    fn command(&self, command: &str) -> Result<CommandInfo>;

    /// `None` while the command runs.
    fn outcome(&self, command: &str) -> Result<Option<Outcome>>;

    /// Where the outcome of a command that has ended is stored, for a server that sends it on. `None` if it is in
    /// no file on this machine.
    #[doc(hidden)]
    fn outcome_json(&self, _command: &str) -> Result<Option<JsonInFile>> {
        Ok(None)
    }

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

    /// Its files, with the rights of its own user. The session is not idle while this is held.
    fn files(&self) -> Result<Box<dyn Files>> {
        self.files_as(None)
    }

    /// As [`Self::files`], with the rights of `user`, who also owns whatever is made. See [`Exec::user`].
    fn files_as(&self, user: Option<&str>) -> Result<Box<dyn Files>>;

    /// Reports what changes in a folder from now on. The session is not idle while this is held.
    fn watch(&self, folder: &Path, recursive: bool) -> Result<Box<dyn FolderWatch>> {
        self.watch_as(None, folder, recursive)
    }

    /// As [`Self::watch`], with the rights of `user`.
    fn watch_as(
        &self,
        user: Option<&str>,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>>;

    /// Replaces the session's deadline, which stands still during a pause. Its lifetime holds as well.
    fn set_deadline(&self, _after: Duration, _action: AtDeadline) -> Result<()> {
        Err(lacks(&self.info()?.provider, "deadlines"))
    }

    /// Replaces its network's rules, and cuts the connections that they no longer allow. Its secrets' hosts stay.
    ///
    /// This applies no policy. Frontends call [`Engine::change_network_rules`](crate::Engine::change_network_rules).
    #[doc(hidden)]
    fn set_network_rules(&self, _rules: &OutboundRules) -> Result<()> {
        Err(lacks(&self.info()?.provider, "network rules that can change"))
    }

    /// Connects to a TCP port inside, through the gate. Fails with `port-closed` if nothing listens there.
    /// A paused session gives `session-paused`, and one that is at its limit of inbound connections
    /// `too-many-requests`. The session is not idle while the connection is open.
    fn connect(&self, _port: u16) -> Result<PortConnection> {
        Err(lacks(&self.info()?.provider, "ports"))
    }

    /// Carries the connections that come to these ports of the host, until the result is dropped.
    #[doc(hidden)]
    fn forward(&self, _ports: Vec<HostPort>) -> Result<Box<dyn Forwarding>> {
        Err(lacks(&self.info()?.provider, "ports"))
    }

    /// Makes an owner-bound session an ordinary one.
    fn detach_from_owner(&self) -> Result<()>;

    fn pause(&self) -> Result<()>;

    fn resume(&self) -> Result<()>;

    /// Saves the session's files as an image, which is kept until it is removed.
    fn snapshot(&self, name: Option<&RegistryRef>) -> Result<ImageInfo>;

    /// Ends the session, whatever state it is in, and gives its outcome. `now` skips the grace period.
    fn stop(&self, now: bool) -> Result<Outcome>;

    /// Stops the session at once, and deletes its record and logs, and a kept session's files.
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

/// Dropping it closes the ports that [`Session::forward`] was given, and cuts their connections.
pub trait Forwarding: Send {
    /// Becomes readable when the session has ended.
    fn ended(&self) -> BorrowedFd<'_>;
}

/// One line of JSON, without its line feed. The file is open, so it can still be read once it has been removed.
pub struct JsonInFile {
    pub file: Arc<File>,
    pub range: Range<u64>,
}

/// A command whose own process is alive.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct CommandProcess {
    /// Its command's id.
    pub command: String,
    /// Inside the sandbox.
    pub pid: u32,
    pub exec: Exec,
    /// How far its output has come.
    pub cursor: u64,
}

/// What happens to a session when its deadline passes.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AtDeadline {
    /// With no grace period.
    Stop,
    /// A session that cannot be paused is stopped.
    Pause,
}

/// What an event loop may wait for, after a call with no timeout has found nothing to do.
#[derive(Debug, Clone, Copy)]
pub enum Readiness<'a> {
    Readable(BorrowedFd<'a>),
    Writable(BorrowedFd<'a>),
}

/// Reports the changes in one of a session's folders.
pub trait FolderWatch: Send {
    /// Empty if nothing changed within `timeout`. After an error, changes have been missed.
    fn next(&mut self, timeout: Duration) -> Result<Vec<FolderChange>>;

    /// For a caller that waits on [`Self::readiness`]. It gives the changes that have already arrived, whereas
    /// [`Self::next`] may ask the sandbox for the latest even with no timeout.
    fn try_next(&mut self) -> Result<Vec<FolderChange>> {
        self.next(Duration::ZERO)
    }

    /// When to call [`Self::try_next`] again. `None` if the watch cannot tell.
    fn readiness(&self) -> Option<Readiness<'_>> {
        None
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub struct FolderChange {
    /// From the watched folder.
    pub path: PathBuf,
    pub kind: ChangeKind,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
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

/// Reads a command's log.
pub trait OutputReader: Send {
    /// `None` if nothing came within `timeout`.
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>>;

    /// `None` if it can only be asked again later.
    fn readiness(&self) -> Option<Readiness<'_>> {
        None
    }
}

/// Writes to a command's input or terminal.
pub trait Input: Send {
    /// Gives how many bytes were taken, which is 0 if the command made no room within `timeout`.
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize>;

    /// `None` if it can only be asked again later.
    fn readiness(&self) -> Option<Readiness<'_>> {
        None
    }
}

/// A session's files, with the rights of one user. A path is absolute or relative to the working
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

    /// Makes missing folders. A file that exists keeps its links, owner and attributes. If `from` fails, or the
    /// disk is full, it stays as it was.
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

    fn remove_attribute(&mut self, _path: &Path, _name: &str) -> Result<()> {
        Err(no_attributes())
    }
}

/// How [`Files::write`] writes.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Writing {
    /// Writes here and keeps the rest of the file, rather than replacing it.
    pub offset: Option<u64>,
    /// Permission bits. Otherwise a new file gets 0644, and an old one keeps its own.
    pub mode: Option<u32>,
}

/// A new id for one run of a kept session, under which that run has its outcome and its ledger entry.
pub(crate) fn new_run_id(session: &str) -> String {
    format!("{session}{RUN_SEPARATOR}{}", &pinfold_state::new_id()[..12])
}

/// The session's id, if `id` is that of a kept session's later run.
pub fn split_run_id(id: &str) -> Option<&str> {
    id.split_once(RUN_SEPARATOR).map(|(session, _)| session)
}

/// The refusal to start a session that has not stopped.
pub fn already_running(id: &str) -> Error {
    let message = format!("the session {id} is running already");
    Error::new(code::SESSION_RUNNING, message, "use it as it is, or stop it first")
}

fn no_attributes() -> Error {
    Error::new(code::UNSUPPORTED, "these files have no extended attributes", "use a local session")
}
