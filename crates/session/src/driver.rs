//! What the state machine needs from whatever holds a sandbox.
//!
//! A driver carries out orders and reports what happened. It keeps no timer and decides no status of
//! its own. No method but [`Driver::finish`] may wait for long: a driver that must ask a slow service
//! does so on its own threads, and reports back with a [`DriverEvent`].
//!
//! What a client does for itself, such as files, watches and snapshots, is in
//! [`DriverClient`](crate::DriverClient).

use std::fs::File;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::time::Duration;

use pinfold_engine::{Execution, HostPort, PortConnection};
use pinfold_model::{
    Error, Exec, OutboundRules, Result, Status, TerminalSize, Usage, Vitals, code,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::error::provider_cannot;

/// A command's id within its sandbox. The first is 1.
pub type CommandNumber = u32;

/// Chosen by a driver, to match a [`Completion::Pending`] with its [`DriverEvent::Completed`].
pub type OperationId = u64;

pub trait Driver {
    /// What [`Driver::finish`] gives.
    type Report: Into<Execution>;

    /// How long a process may outlast SIGKILL before the state machine stops waiting for it.
    const KILL_TIMEOUT: Duration;
    /// The highest signal number that a client may send.
    const MAX_SIGNAL: i32 = 31;

    /// Begins to start a command, whose fate follows as [`DriverEvent::Started`], `Exited` or `Failed`.
    /// A job's driver knows its one command already, and `exec` gives only its terminal.
    fn spawn(&mut self, command: CommandNumber, exec: &Exec) -> Result<CommandStreams>;

    /// A command that has been released may still be named, to reach what it left behind.
    fn signal(&mut self, target: SignalTarget, signal: i32) -> Completion;

    fn resize(&mut self, command: CommandNumber, size: TerminalSize) -> Completion;

    /// Whether any process that the command started is known to be alive.
    fn has_processes(&mut self, command: CommandNumber) -> bool;

    /// One of these becomes readable when there is an event, once [`Driver::next_event`] has given `None`.
    fn event_sources(&self) -> Vec<BorrowedFd<'_>>;

    fn next_event(&mut self, timeout: Duration) -> Option<DriverEvent>;

    /// What the sandbox is to be charged for after `age`. It is asked only if there is something to meter.
    fn usage(&self, age: Duration) -> Usage;

    /// How a command ended and what it used, as if nothing had interrupted it. It is asked once, and
    /// may be asked of a command that would not die. An error means that the command has no result.
    fn report(&mut self, command: CommandNumber) -> Result<Execution>;

    /// The state machine has forgotten the command.
    fn release(&mut self, command: CommandNumber);

    /// Kills whatever is left, closes every command's streams, and frees the sandbox. This may take long.
    /// `status` is how the run has ended so far. An error in the report fails a run that was `Completed`.
    fn finish(self, status: Status) -> Self::Report;

    /// Gives `true` if the sandbox keeps the time too: it then sends SIGTERM after `lifetime`, reports
    /// [`DriverEvent::TimeUp`], and ends after `grace` more, even while this process is stopped.
    fn start_timer(&mut self, _lifetime: Duration, _grace: Duration) -> bool {
        false
    }

    /// For a driver that learns a command's process id only once the command has started.
    fn pid(&self, _command: CommandNumber) -> Option<u32> {
        None
    }

    /// How much of the time since a command was spawned counts against its time limit.
    fn run_time(&self, _command: CommandNumber, elapsed: Duration) -> Duration {
        elapsed
    }

    /// The command has outlasted SIGKILL by [`Driver::KILL_TIMEOUT`]. Gives `false` to be asked again
    /// later, as when its end is only queued behind output that its reader has yet to take.
    fn give_up_on(&mut self, _command: CommandNumber) -> bool {
        true
    }

    /// The error to end a job with, once any of its processes has been killed for want of memory.
    fn out_of_memory(&self) -> Option<Error> {
        None
    }

    /// Freezes or thaws every command. After a failure to freeze, some may be frozen.
    fn set_frozen(&mut self, _frozen: bool) -> Completion {
        Completion::Done(Err(provider_cannot("pause a session")))
    }

    fn vitals(&mut self, _age: Duration) -> Completion<Vitals> {
        Completion::Done(Err(provider_cannot("give live figures")))
    }

    /// Replaces the gate's rules, wider or narrower. They include the hosts of the session's secrets.
    fn set_network_rules(&mut self, _rules: OutboundRules) -> Completion {
        Completion::Done(Err(provider_cannot("change a session's network")))
    }

    /// Joins `caller` to a TCP port inside. It is complete once that port has answered.
    fn connect(&mut self, _port: u16, _caller: PortConnection) -> Completion {
        Completion::Done(Err(provider_cannot("reach a session's ports")))
    }

    /// Carries each connection to a port of the host inside, until the result is dropped. See
    /// [`Listening`](crate::Listening).
    fn listen(&mut self, _port: HostPort) -> Result<Box<dyn Send>> {
        Err(provider_cannot("reach a session's ports"))
    }

    /// How long no inbound connection has been open. `None` if there has never been one.
    fn ports_idle_for(&self) -> Option<Duration> {
        None
    }

    /// Gives this driver's [`DriverClient`](crate::DriverClient) what it needs to reach into the sandbox.
    fn grant_access(&mut self, kind: AccessKind) -> Result<AccessGrant>;

    /// The supervisor has had nothing to do for a while.
    fn release_idle_memory(&mut self) {}
}

/// The supervisor's ends of a command's streams.
pub struct CommandStreams {
    /// Inside the sandbox, if the driver knows it.
    pub pid: Option<u32>,
    pub input: Option<File>,
    /// `input` is a terminal's master side, which has no end of its own to close.
    pub input_is_terminal: bool,
    pub stdout: File,
    pub stderr: Option<File>,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SignalTarget {
    /// The process group of a command that is still running.
    ProcessGroup(CommandNumber),
    /// Every process that a command started, however it has detached itself.
    ProcessTree(CommandNumber),
    /// Every process. [`DriverEvent::Empty`] must follow once none is left, even for signal 0.
    Sandbox,
}

#[derive(Debug)]
pub enum DriverEvent {
    /// The command has executed its program.
    Started(CommandNumber),
    /// The command's own process has ended, or could not execute its program. `age` is the sandbox's
    /// own clock at that moment, if it keeps one.
    Exited { command: CommandNumber, age: Option<Duration> },
    /// The command has no result: it never started, or nothing can be learnt of it.
    Failed(CommandNumber, Error),
    /// Nobody reads the command's output any more, and the command cannot notice that by itself.
    ReaderLeft(CommandNumber),
    /// The lifetime given to [`Driver::start_timer`] has run out.
    TimeUp,
    /// No process is left.
    Empty { age: Option<Duration> },
    /// The sandbox is gone, with everything in it.
    Lost(Error),
    /// The value is the JSON of what the operation gives.
    Completed(OperationId, Result<Value>),
}

/// The result of an operation, or the promise of one.
#[derive(Debug)]
pub enum Completion<T = ()> {
    Done(Result<T>),
    Pending(OperationId),
}

impl Completion {
    pub const OK: Self = Self::Done(Ok(()));
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum AccessKind {
    /// For file operations and watches. The session is not idle while a client has it.
    Files,
    /// As `Files`, with the rights of this user.
    FilesAs(String),
    /// For a snapshot or a fork. The commands are frozen while a client has it.
    Scratch,
}

impl AccessKind {
    /// `None` is the session's own user.
    pub fn files(user: Option<&str>) -> Self {
        user.map_or(Self::Files, |user| Self::FilesAs(user.to_owned()))
    }

    pub fn user(&self) -> Option<&str> {
        match self {
            Self::FilesAs(user) => Some(user),
            Self::Files | Self::Scratch => None,
        }
    }
}

#[derive(Default)]
pub struct AccessGrant {
    pub details: Value,
    pub descriptor: Option<OwnedFd>,
}

/// The report of a command that ended with `exit_code`, as a shell gives it. `failure` is what went wrong
/// around the command. The exit code never shows that: 137 proves no OOM kill, and 0 no saved data.
pub fn exit_report(exit_code: i32, failure: Option<Error>) -> Execution {
    let status = match &failure {
        Some(error) => failure_status(error),
        None if exit_code == 0 => Status::Completed,
        None => Status::Failed,
    };
    Execution { status, exit_code: Some(exit_code), error: failure, ..Execution::default() }
}

/// The status of a command that `error` has failed.
pub fn failure_status(error: &Error) -> Status {
    if error.code == code::OUT_OF_MEMORY { Status::FailedOom } else { Status::Failed }
}
