//! The short cuts for a command's streams: its log is read from the record, and its input is a descriptor.

use std::io::ErrorKind;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_engine::{Input, LogReader, Output, OutputReader, Readiness, Until};
use pinfold_model::{Error, Outcome, Result, code};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::direct::{DirectSession, no_descriptor};
use super::{Connector, REQUEST_TIMEOUT, converse, open_connection};
use crate::driver::CommandNumber;
use crate::error::{input_closed, no_such_command};
use crate::poll::is_ready_within;
use crate::protocol::{Connection, Progress, SessionRequest, ShortCut, Versioned};
use crate::record::{CommandEntry, HeldEntry, RecordFormat};

impl DirectSession {
    /// `None` while the command runs.
    pub(super) fn outcome(self: &Arc<Self>, command: &str) -> Result<Option<Outcome>> {
        let (number, entry) = self.command_entry(command)?;
        if let Some(outcome) = entry.into_outcome() {
            return Ok(Some(outcome));
        }
        let mut tracker = ProgressTracker::new(self, number);
        match tracker.progress(u64::MAX, Until::Now, REQUEST_TIMEOUT)? {
            Some(progress) => tracker.outcome_at(&progress),
            None => Err(self.explain(ErrorKind::TimedOut.into())),
        }
    }
}

/// Learns how far a command has got: from the supervisor while that has the command, then from the record.
struct ProgressTracker {
    session: Arc<DirectSession>,
    command: CommandNumber,
    /// Removing a session ends its commands, and must not take their outcomes from those who wait for them.
    held_entry: Option<HeldEntry>,
    connection: Option<Connection>,
    is_awaiting_reply: bool,
    /// The command waits for this client.
    is_starter: bool,
}

impl ProgressTracker {
    fn new(session: &Arc<DirectSession>, command: CommandNumber) -> Self {
        Self {
            session: session.clone(),
            command,
            held_entry: None,
            connection: None,
            is_awaiting_reply: false,
            is_starter: false,
        }
    }

    /// `None` if the log has not passed the cursor `past`, nor `until` been reached, within `timeout`.
    fn progress(&mut self, past: u64, until: Until, timeout: Duration) -> Result<Option<Progress>> {
        match self.ask_supervisor(past, until, timeout) {
            Ok(None) => Ok(None),
            Ok(Some(Some(progress))) => Ok(Some(progress)),
            Ok(Some(None)) => self.recorded_progress().map(Some),
            Err(error) if error.code == code::SESSION_ENDED => self.recorded_progress().map(Some),
            // An earlier release's supervisor cannot be asked, but what it has written so far can be read.
            Err(error) if self.session.record.format != RecordFormat::Current => {
                let recorded = self.recorded_progress()?;
                match (self.recorded_end()?, until) {
                    (Some(_), _) => Ok(Some(recorded)),
                    (None, Until::Now) => Ok(Some(Progress { end: None, ..recorded })),
                    (None, _) => Err(error),
                }
            }
            Err(error) => Err(error),
        }
    }

    /// The outer `None` is a timeout, and the inner one says that the record has the answer.
    fn ask_supervisor(
        &mut self,
        past: u64,
        until: Until,
        timeout: Duration,
    ) -> Result<Option<Option<Progress>>> {
        let reply = self.send_request(past, until)?.receive::<Result<Option<Progress>>>(timeout);
        let reply = reply.map_err(|cause| self.session.explain(cause))?;
        self.is_awaiting_reply = reply.is_none();
        reply.transpose()
    }

    /// Asks for progress, unless an earlier request is still unanswered.
    fn send_request(&mut self, past: u64, until: Until) -> Result<&mut Connection> {
        let Self { command, is_starter, .. } = *self;
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(open_connection(&*self.session)?),
        };
        if !self.is_awaiting_reply {
            let request =
                SessionRequest::ShortCut(ShortCut::Progress { command, past, until, is_starter });
            connection
                .send(&Versioned::new(request))
                .map_err(|cause| self.session.explain(cause))?;
            self.is_awaiting_reply = true;
        }
        Ok(connection)
    }

    fn entry(&self) -> Result<CommandEntry> {
        let command = self.command.to_string();
        let Some(held) = &self.held_entry else {
            return self.session.command_entry(&command).map(|(_, entry)| entry);
        };
        let entry = held.read().map_err(|error| Error::io("read", "a command's record", error))?;
        entry.ok_or_else(|| no_such_command(&command))
    }

    fn recorded_end(&self) -> Result<Option<u64>> {
        Ok(self.entry()?.summary.map(|summary| summary.end))
    }

    /// The progress of a command whose log nobody writes any more.
    fn recorded_progress(&self) -> Result<Progress> {
        let end = self.recorded_end()?;
        let on_disk =
            LogReader::new(self.session.record.log_path(self.command), 0).last_cursor()?;
        let head = on_disk.max(end.unwrap_or(0));
        Ok(Progress { head, end: end.or(Some(head)), closed: true, unsaved: None })
    }

    fn outcome_at(&self, progress: &Progress) -> Result<Option<Outcome>> {
        if progress.end.is_none() || progress.unsaved.is_some() {
            return Ok(progress.unsaved.as_deref().cloned());
        }
        let entry = self.entry()?;
        let job_digest = entry.start.job_digest;
        match entry.into_outcome() {
            Some(outcome) => Ok(Some(outcome)),
            None => self.session.record.latest()?.lost_command(self.command, job_digest).map(Some),
        }
    }
}

/// Reads a command's log as far as the supervisor says that it has been written.
pub(super) struct LogFollower {
    tracker: ProgressTracker,
    log: LogReader,
    until: Until,
    known: Option<Progress>,
}

impl LogFollower {
    pub(super) fn open(
        session: &Arc<DirectSession>,
        command: &str,
        cursor: u64,
        until: Until,
    ) -> Result<Self> {
        let (number, entry) = session.command_entry(command)?;
        let tracker = ProgressTracker {
            held_entry: entry.into_held(),
            ..ProgressTracker::new(session, number)
        };
        let log = LogReader::new(session.record.log_path(number), cursor);
        Ok(Self { tracker, log, until, known: None })
    }

    /// Makes the command wait for this reader from now on. `connection` is the one that started it.
    pub(super) fn become_starter(&mut self, connection: Option<Connection>) {
        self.tracker.is_starter = true;
        self.tracker.connection = connection;
        // The first read will meet any failure again.
        let _ = self.tracker.send_request(self.log.cursor(), self.until);
    }
}

impl OutputReader for LogFollower {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        let started = Instant::now();
        loop {
            if let Some(known) = &self.known {
                let (limit, is_all) = match (self.until, known.end) {
                    (Until::Ended, Some(end)) => (end, true),
                    (Until::Now, _) => (known.head, true),
                    (_, end) => (known.head, known.closed && end.is_some()),
                };
                if let Some(output) = self.log.next(limit)? {
                    return Ok(Some(output));
                }
                if is_all {
                    let outcome = self.tracker.outcome_at(known)?;
                    // Background processes must not wait for a reader that has finished.
                    self.tracker.connection = None;
                    return Ok(Some(Output::End(outcome.map(Box::new))));
                }
            }
            let left = timeout.saturating_sub(started.elapsed()).min(REQUEST_TIMEOUT);
            match self.tracker.progress(self.log.cursor(), self.until, left)? {
                None if started.elapsed() >= timeout => return Ok(None),
                None => {}
                progress => self.known = progress,
            }
        }
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        self.tracker.connection.as_ref().map(|connection| Readiness::Readable(connection.as_fd()))
    }
}

/// A command's input or terminal, which does not block.
pub(super) struct DescriptorInput(OwnedFd);

impl DescriptorInput {
    pub(super) fn open(session: &DirectSession, command: &str) -> Result<Self> {
        let command = session.command_number(command)?;
        let request = SessionRequest::ShortCut(ShortCut::InputDescriptor { command });
        let ((), mut connection) = converse(session, &request)?;
        connection.take_descriptor().map(Self).ok_or_else(no_descriptor)
    }
}

impl Input for DescriptorInput {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize> {
        // A terminal with no reader takes input without complaint, but it does hang up.
        if is_ready_within(&self.0, PollFlags::empty(), Duration::ZERO) {
            return Err(input_closed());
        }
        is_ready_within(&self.0, PollFlags::OUT, timeout);
        match rustix::io::write(&self.0, bytes) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            written => written.map_err(|errno| input_closed().with_source(errno)),
        }
    }

    fn readiness(&self) -> Option<Readiness<'_>> {
        Some(Readiness::Writable(self.0.as_fd()))
    }
}
