//! A handle on a session, from any process.

use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_engine::{
    AtDeadline, Files, Input, OutputReader, Process, Session, SessionSpec, Signer, Starts, Until,
    Watch, check_commands_kept, unsaved_outcome_error,
};
use pinfold_model::{
    CommandInfo, Digest, EgressRule, Error, Exec, ImageInfo, Outcome, RegistryRef, Result,
    SessionInfo, SessionState, Status, TerminalSize, Vitals, code,
};
use rustix::net::{self, AddressFamily, SocketAddrUnix, SocketFlags, SocketType};
use serde::de::DeserializeOwned;

use super::changes::FolderWatch;
use super::files::SessionFiles;
use super::output::{Follower, Pipe, Watcher};
use super::protocol::{Connection, Request};
use super::record::{Entry, Folder, Record};
use crate::{Local, notes};

/// How long a supervisor may take over a request that waits for nothing.
pub(super) const TIMEOUT: Duration = Duration::from_secs(90);

#[derive(Clone)]
pub(super) struct Client {
    pub(super) local: Local,
    pub(super) folder: Folder,
    pub(super) record: Record,
    pub(super) starts: Arc<Starts<Connection>>,
    /// A tethered session ends when this is closed.
    pub(super) _tether: Option<Arc<Connection>>,
}

impl Client {
    pub(super) fn open(local: &Local, id: &str) -> Result<Option<Self>> {
        let Some(folder) = Folder::at(local, id) else { return Ok(None) };
        Ok(folder.record()?.map(|record| Self {
            local: local.clone(),
            folder,
            record,
            starts: Arc::default(),
            _tether: None,
        }))
    }

    pub(super) fn expect(local: &Local, id: &str) -> Result<Self> {
        Self::open(local, id)?.ok_or_else(|| removed(id))
    }

    /// Never waits, even for a supervisor that has stopped accepting.
    pub(super) fn connect(&self) -> io::Result<Connection> {
        let flags = SocketFlags::CLOEXEC | SocketFlags::NONBLOCK;
        let socket = net::socket_with(AddressFamily::UNIX, SocketType::STREAM, flags, None)?;
        self.folder.with_socket(|path| Ok(net::connect(&socket, &SocketAddrUnix::new(path)?)?))?;
        Connection::new(socket.into(), TIMEOUT)
    }

    fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.converse(request).map(|(reply, _)| reply)
    }

    /// Also gives the connection, which some requests last as long as.
    pub(super) fn converse<T: DeserializeOwned>(
        &self,
        request: &Request,
    ) -> Result<(T, Connection)> {
        let exchange = || {
            let mut connection = self.connect()?;
            connection.send(request, None)?;
            let reply: Result<T> = connection.receive(TIMEOUT)?.ok_or(io::ErrorKind::TimedOut)?;
            Ok(reply.map(|reply| (reply, connection)))
        };
        exchange().unwrap_or_else(|cause| Err(self.explain(cause)))
    }

    /// Why the supervisor could not be reached.
    pub(super) fn explain(&self, cause: io::Error) -> Error {
        // A process closes its socket a moment before its lock.
        if !self.ends_within(Duration::from_secs(1)) {
            let message = format!("the session's supervisor does not answer: {cause}");
            return Error::new(code::SESSION_LOST, message, "try again, or stop the session");
        }
        let why = self.final_outcome().ok().and_then(|outcome| outcome.error);
        let message = format!(
            "the session has ended: {}",
            why.map_or("it was stopped".into(), |why| why.message)
        );
        Error::new(code::SESSION_ENDED, message, "start another")
    }

    /// Call this once the supervisor has gone. If it left no outcome, this cleans up after it.
    pub(super) fn final_outcome(&self) -> Result<Outcome> {
        if let Some(outcome) = self.folder.outcome()? {
            return Ok(outcome);
        }
        self.folder.record()?.ok_or_else(|| removed(self.id()))?;
        notes::sweep(&self.local.jobs);

        let outcome = self.lost(self.id().to_owned(), self.record.job_digest)?;
        // Signing is deterministic, so if the disk is full the same can be made again.
        let _ = self.folder.write_outcome(&outcome);
        Ok(outcome)
    }

    /// Stands in for an outcome that is missing from the record of an ended session.
    pub(super) fn lost(&self, id: String, job: Digest) -> Result<Outcome> {
        // A supervisor that saw the session's end has settled all of its commands too.
        let was_killed =
            |outcome: Outcome| outcome.error.is_some_and(|why| why.code == code::SESSION_LOST);
        let error = if self.folder.is_outcome_unsaved()
            || !self.folder.outcome()?.is_none_or(was_killed)
        {
            unsaved_outcome_error(self.local.state.home())
        } else {
            let message = "the session's supervisor was killed, or the machine went down";
            Error::new(code::SESSION_LOST, message, "see the system log, and start another session")
        };
        Ok(Signer::open(&self.local.state)?.lost(id, job, self.record.provenance.clone(), error))
    }

    pub(super) fn entry(&self, command: &str) -> Result<(u32, Entry)> {
        check_commands_kept(self.folder.path())?;
        let number = command.parse().ok().filter(|number: &u32| number.to_string() == command);
        let entry = number.map(|number| self.folder.entry(number)).transpose()?.flatten();
        number.zip(entry).ok_or_else(|| {
            let shown = &command[..command.floor_char_boundary(64)];
            let hint = "list the session's commands; the oldest are dropped to make room";
            Error::new(code::NO_SUCH_COMMAND, format!("the session has no command {shown:?}"), hint)
        })
    }

    fn reach_files(&self) -> Result<SessionFiles> {
        let ((), connection) = self.converse(&Request::Files)?;
        SessionFiles::new(connection, self.record.info.working_dir.as_ref())
    }

    fn number(&self, command: &str) -> Result<u32> {
        self.entry(command).map(|(number, _)| number)
    }

    /// `live` must have been found out before `entry` was read.
    fn describe(entry: Entry, live: bool) -> CommandInfo {
        let status =
            entry.summary.map(|summary| summary.status).or((!live).then_some(Status::Failed));
        let exit_code = entry.summary.and_then(|summary| summary.exit_code);
        CommandInfo { status, exit_code, ..entry.begun.info }
    }
}

impl Session for Client {
    fn id(&self) -> &str {
        &self.record.info.id
    }

    fn agent(&self) -> Option<&str> {
        self.record.info.agent.as_deref()
    }

    fn info(&self) -> Result<SessionInfo> {
        let (state, outcome) = match self.folder.is_live() {
            true if self.folder.is_paused() => (SessionState::Paused, None),
            true => (SessionState::Running, None),
            false => (SessionState::Ended, Some(self.final_outcome()?)),
        };
        Ok(SessionInfo { state, outcome, ..self.record.info.clone() })
    }

    fn spec(&self) -> Result<SessionSpec> {
        self.ask(&Request::Spec)
    }

    fn vitals(&self) -> Result<Vitals> {
        self.ask(&Request::Vitals)
    }

    fn start(&self, exec: &Exec) -> Result<CommandInfo> {
        let (command, connection): (CommandInfo, _) =
            self.converse(&Request::Start(exec.clone()))?;
        self.starts.add(&command.id, connection);
        Ok(command)
    }

    fn processes(&self) -> Result<Vec<Process>> {
        self.ask(&Request::Processes)
    }

    fn commands(&self) -> Result<Vec<CommandInfo>> {
        check_commands_kept(self.folder.path())?;
        let live = self.folder.is_live();
        let entries =
            self.folder.numbers().into_iter().filter_map(|n| self.folder.entry(n).transpose());
        entries.map(|entry| Ok(Self::describe(entry?, live))).collect()
    }

    fn command(&self, command: &str) -> Result<CommandInfo> {
        let live = self.folder.is_live();
        Ok(Self::describe(self.entry(command)?.1, live))
    }

    fn outcome(&self, command: &str) -> Result<Option<Outcome>> {
        let (number, mut entry) = self.entry(command)?;
        match entry.outcome() {
            None => Watcher::new(self, number).outcome(Until::Now, TIMEOUT),
            saved => Ok(saved),
        }
    }

    fn wait(&self, command: &str, timeout: Duration) -> Result<Option<Outcome>> {
        // Whoever waits only for the end holds no output back.
        drop(self.starts.take_connection(command));
        let start = Instant::now();
        let outcome = match self.outcome(command)? {
            None => Watcher::new(self, self.number(command)?)
                .outcome(Until::Ended, timeout.saturating_sub(start.elapsed()))?,
            ended => ended,
        };
        Ok(outcome.inspect(|_| self.starts.forget(command)))
    }

    fn output(&self, command: &str, cursor: u64, until: Until) -> Result<Box<dyn OutputReader>> {
        let mut follower = Follower::new(self, self.number(command)?, cursor, until);
        if until != Until::Now && self.starts.claim(command) {
            follower.become_starter(self.starts.take_connection(command));
        }
        Ok(Box::new(follower))
    }

    fn input(&self, command: &str) -> Result<Box<dyn Input>> {
        let ((), mut connection) =
            self.converse(&Request::Input { command: self.number(command)? })?;
        Ok(Box::new(Pipe(descriptor(&mut connection)?)))
    }

    fn close_input(&self, command: &str) -> Result<()> {
        self.ask(&Request::CloseInput { command: self.number(command)? })
    }

    fn signal(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(&Request::Signal { command: self.number(command)?, signal })
    }

    fn cancel(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(&Request::Cancel { command: self.number(command)?, signal })
    }

    fn resize(&self, command: &str, size: TerminalSize) -> Result<()> {
        self.ask(&Request::Resize { command: self.number(command)?, size })
    }

    fn files(&self) -> Result<Box<dyn Files>> {
        Ok(Box::new(self.reach_files()?))
    }

    fn watch(&self, folder: &Path, recursive: bool) -> Result<Box<dyn Watch>> {
        Ok(Box::new(FolderWatch::start(self.reach_files()?, folder, recursive)?))
    }

    fn set_deadline(&self, after: Duration, then: AtDeadline) -> Result<()> {
        self.ask(&Request::Deadline { after, then })
    }

    fn allow_only(&self, rules: &[EgressRule]) -> Result<()> {
        self.ask(&Request::AllowOnly(rules.to_vec()))
    }

    fn keep(&self) -> Result<()> {
        self.ask(&Request::Keep)
    }

    fn pause(&self) -> Result<()> {
        self.ask(&Request::Pause)
    }

    fn resume(&self) -> Result<()> {
        self.ask(&Request::Resume)
    }

    fn snapshot(&self, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        let digest = self.commit(name, true)?.digest;
        self.local.store.info(digest)
    }

    fn stop(&self, now: bool) -> Result<Outcome> {
        self.end(now)?;
        self.final_outcome()
    }

    fn remove(&self) -> Result<()> {
        self.stop(true)?;
        self.folder.remove()
    }
}

pub(super) fn descriptor(connection: &mut Connection) -> Result<OwnedFd> {
    connection.take_descriptor().ok_or_else(|| {
        Error::new(
            code::SANDBOX_FAILED,
            "this process has no descriptors left",
            "raise `ulimit -n`",
        )
    })
}

fn removed(id: &str) -> Error {
    Error::new(
        code::SESSION_NOT_FOUND,
        format!("the session {id} has been removed"),
        "start another",
    )
}
