//! A session whose record and supervisor are on this machine, and the part of a driver that runs in clients.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use pinfold_engine::{Files, FolderWatch, check_commands_kept};
use pinfold_model::{
    CommandInfo, Error, ImageInfo, Outcome, RegistryRef, Result, SessionInfo, SessionState, Status,
    code,
};
use serde::de::DeserializeOwned;

use super::stop::ends_within;
use super::{Connector, converse};
use crate::driver::{AccessKind, CommandNumber};
use crate::error::{SessionError, no_such_command, provider_cannot};
use crate::protocol::{Connection, SessionRequest, ShortCut};
use crate::record::{CommandEntry, RecordFormat, SessionDescription, SessionRecord};
use crate::supervisor::read_diagnostics;

/// What a driver does in the client's process rather than the supervisor's, which so stays free to answer.
pub trait DriverClient: Send + Sync {
    /// `user` replaces the session's own. A driver that cannot act as that user must refuse.
    fn files(&self, session: &DirectSession, user: Option<&str>) -> Result<Box<dyn Files>>;

    fn watch(
        &self,
        _session: &DirectSession,
        _user: Option<&str>,
        _folder: &Path,
        _recursive: bool,
    ) -> Result<Box<dyn FolderWatch>> {
        Err(provider_cannot("watch files"))
    }

    fn snapshot(&self, _session: &DirectSession, _name: Option<&RegistryRef>) -> Result<ImageInfo> {
        Err(provider_cannot("make a snapshot"))
    }

    /// A supervisor has been found dead, and may have left its sandbox's resources behind.
    fn clean_up_after_supervisor(&self) {}

    /// The kept session `id` is being removed. This frees its files at `scratch`, and whatever else it held.
    fn remove_kept(&self, _id: &str, _scratch: &Path) -> Result<()> {
        Ok(())
    }
}

pub struct DirectSession {
    pub(crate) record: SessionRecord,
    pub(crate) driver: Arc<dyn DriverClient>,
}

/// What a supervisor's driver has granted. See [`Driver::grant_access`](crate::Driver::grant_access).
pub struct Access<T> {
    pub details: T,
    pub descriptor: Option<OwnedFd>,
    pub hold: AccessHold,
}

/// An [`Access`] lasts until this is dropped.
pub struct AccessHold(Connection);

impl AccessHold {
    /// The supervisor ends the access to scratch early if the session is resumed or stopped, or after five
    /// minutes. The commands have then been thawed.
    pub fn is_intact(&mut self) -> bool {
        self.0.receive_frame(Duration::ZERO).is_ok()
    }
}

impl<T> Access<T> {
    /// For a driver that grants one. The kernel drops it if this process can open no more.
    pub fn take_descriptor(&mut self) -> Result<OwnedFd> {
        self.descriptor.take().ok_or_else(no_descriptor)
    }
}

pub(crate) fn no_descriptor() -> Error {
    Error::new(code::SANDBOX_FAILED, "this process has no descriptors left", "raise `ulimit -n`")
}

impl DirectSession {
    /// Of the run that was the latest when the session was opened.
    pub fn description(&self) -> &SessionDescription {
        &self.record.description
    }

    pub fn access<T: DeserializeOwned>(&self, kind: AccessKind) -> Result<Access<T>> {
        let (details, mut connection) =
            converse(self, &SessionRequest::ShortCut(ShortCut::Access(kind)))?;
        let descriptor = connection.take_descriptor();
        Ok(Access { details, descriptor, hold: AccessHold(connection) })
    }

    /// Fails with `session-ended` if the session has ended, or is ending.
    pub fn check_running(&self) -> Result<()> {
        converse::<serde_json::Value>(self, &SessionRequest::Processes).map(drop)
    }

    /// For a session whose supervisor was killed, this also cleans up and signs its outcome.
    pub fn info(&self) -> Result<SessionInfo> {
        let record = self.record.latest()?;
        let (state, outcome) = if !record.is_running() {
            (SessionState::Ended, Some(self.final_outcome(&record)?))
        } else if record.is_paused() {
            (SessionState::Paused, None)
        } else {
            (SessionState::Running, None)
        };
        let mut info = SessionInfo { state, outcome, ..record.description.info.clone() };
        info.ports.retain(|_| state != SessionState::Ended);
        Ok(info)
    }

    pub(super) fn diagnostics(&self) -> Result<String> {
        read_diagnostics(self.record.folder.run.path())
    }

    /// Call this once `run` is over.
    pub(super) fn final_outcome(&self, run: &SessionRecord) -> Result<Outcome> {
        run.final_outcome(|| self.driver.clean_up_after_supervisor())
    }

    pub(super) fn commands(&self) -> Result<Vec<CommandInfo>> {
        check_commands_kept(self.record.folder.run.path())?;
        let first_live = self.first_live_command()?;
        let mut commands = Vec::new();
        for number in self.record.command_numbers() {
            if let Some(entry) = self.record.command_entry(number)? {
                commands.push(describe(entry, number >= first_live));
            }
        }
        Ok(commands)
    }

    pub(super) fn command(&self, command: &str) -> Result<CommandInfo> {
        let first_live = self.first_live_command()?;
        let (number, entry) = self.command_entry(command)?;
        Ok(describe(entry, number >= first_live))
    }

    /// `command` is any text that a user gave.
    pub(super) fn command_entry(&self, command: &str) -> Result<(CommandNumber, CommandEntry)> {
        check_commands_kept(self.record.folder.run.path())?;
        let is_canonical = |number: &CommandNumber| number.to_string() == command;
        if let Some(number) = command.parse().ok().filter(is_canonical)
            && let Some(entry) = self.record.command_entry(number)?
        {
            return Ok((number, entry));
        }
        Err(no_such_command(command))
    }

    pub(super) fn command_number(&self, command: &str) -> Result<CommandNumber> {
        self.command_entry(command).map(|(number, _)| number)
    }

    /// Never waits, even for a supervisor that has stopped accepting.
    pub(super) fn connect_socket(&self) -> io::Result<UnixStream> {
        self.record.folder.with_socket_path(connect_without_waiting)
    }

    /// A command below this number that has no outcome has lost its supervisor. Ask before reading commands,
    /// or one that ends in between would be taken for lost.
    fn first_live_command(&self) -> Result<CommandNumber> {
        let record = self.record.latest()?;
        Ok(if record.is_running() { record.description.first_command } else { CommandNumber::MAX })
    }

    fn ended_error(&self, run: &SessionRecord) -> Error {
        let cause = self.final_outcome(run).ok().and_then(|outcome| outcome.error);
        let cause = cause.map_or("it was stopped".to_owned(), |error| error.message);
        let hint = if run.is_kept() { "start it again" } else { "start another" };
        Error::new(code::SESSION_ENDED, format!("the session has ended: {cause}"), hint)
    }
}

impl Connector for DirectSession {
    fn connect(&self) -> Result<OwnedFd> {
        if self.record.format == RecordFormat::Current {
            return self.connect_socket().map(OwnedFd::from).map_err(|cause| self.explain(cause));
        }
        if !self.record.is_running() {
            return Err(self.ended_error(&self.record));
        }
        let message = "an earlier release of Pinfold started the session, and still supervises it";
        let hint = "it can be listed and stopped, and its logs read; for more, use that release";
        Err(Error::new(code::UNSUPPORTED, message, hint))
    }

    fn explain(&self, cause: io::Error) -> Error {
        let run = self.record.latest().unwrap_or(std::borrow::Cow::Borrowed(&self.record));
        // A process that dies closes its socket a moment before it gives up its lock.
        if ends_within(&run, Duration::from_secs(1)) {
            self.ended_error(&run)
        } else {
            SessionError::Unreachable(cause).into()
        }
    }
}

fn describe(entry: CommandEntry, has_supervisor: bool) -> CommandInfo {
    let (status, exit_code) = match entry.summary {
        Some(summary) => (Some(summary.status), summary.exit_code),
        None if has_supervisor => (None, None),
        None => (Some(Status::Failed), None),
    };
    CommandInfo { status, exit_code, ..entry.start.info }
}

/// On Linux, a blocking `connect` waits while the listener's queue is full.
#[cfg(target_os = "linux")]
pub(super) fn connect_without_waiting(path: &Path) -> io::Result<UnixStream> {
    use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
    let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
    let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
    net::connect(&socket, &SocketAddrUnix::new(path)?)?;
    Ok(socket.into())
}

#[cfg(not(target_os = "linux"))]
pub(super) fn connect_without_waiting(path: &Path) -> io::Result<UnixStream> {
    UnixStream::connect(path)
}
