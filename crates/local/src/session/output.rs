//! A command's streams, from a client's side.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::time::{Duration, Instant};

use pinfold_engine::{Input, LogReader, Output, OutputReader, Session, Until};
use pinfold_model::{Error, Outcome, Result, code};
use rustix::event::PollFlags;
use rustix::io::Errno;

use super::client::{Client, TIMEOUT};
use super::protocol::{Connection, Progress, Request, ready_within};

/// Learns how far a command has got: from the supervisor while it has the command, then from the record.
pub(super) struct Watcher {
    client: Client,
    command: u32,
    connection: Option<Connection>,
    /// A request is still unanswered.
    waiting: bool,
    /// The command waits for this client.
    is_starter: bool,
}

impl Watcher {
    pub(super) fn new(client: &Client, command: u32) -> Self {
        Self {
            client: client.clone(),
            command,
            connection: None,
            waiting: false,
            is_starter: false,
        }
    }

    pub(super) fn outcome(mut self, until: Until, timeout: Duration) -> Result<Option<Outcome>> {
        match self.progress(u64::MAX, until, timeout)? {
            None if until == Until::Now => Err(self.client.explain(ErrorKind::TimedOut.into())),
            progress => progress.map_or(Ok(None), |progress| self.outcome_at(&progress)),
        }
    }

    fn outcome_at(&self, progress: &Progress) -> Result<Option<Outcome>> {
        if progress.end.is_none() || progress.unsaved.is_some() {
            return Ok(progress.unsaved.as_deref().cloned());
        }
        let (number, mut entry) = self.client.entry(&self.command.to_string())?;
        let lost = |job| self.client.lost(format!("{}-{number}", self.client.id()), job);
        entry.outcome().map_or_else(|| lost(entry.begun.job_digest), Ok).map(Some)
    }

    /// Asks for progress, unless an earlier request is still unanswered.
    fn request(&mut self, past: u64, until: Until) -> io::Result<&mut Connection> {
        let Self { command, is_starter, .. } = *self;
        let connection = match &mut self.connection {
            Some(connection) => connection,
            none => none.insert(self.client.connect()?),
        };
        if !self.waiting {
            connection.send(&Request::Progress { command, past, until, is_starter }, None)?;
            self.waiting = true;
        }
        Ok(connection)
    }

    fn progress(&mut self, past: u64, until: Until, timeout: Duration) -> Result<Option<Progress>> {
        let mut ask = || {
            let reply = self.request(past, until)?.receive::<Result<Option<Progress>>>(timeout)?;
            self.waiting = reply.is_none();
            Ok(reply)
        };
        match ask() {
            Ok(None) => Ok(None),
            Ok(Some(reply)) => reply?.map_or_else(|| self.recorded(), Ok).map(Some),
            Err(cause) => match self.client.explain(cause) {
                error if error.code == code::SESSION_ENDED => self.recorded().map(Some),
                error => Err(error),
            },
        }
    }

    fn recorded(&self) -> Result<Progress> {
        let end =
            self.client.entry(&self.command.to_string())?.1.summary.map(|summary| summary.end);
        let last = LogReader::new(self.client.folder.log(self.command), 0).last_cursor()?;
        let head = last.max(end.unwrap_or(0));
        Ok(Progress { head, end: end.or(Some(head)), closed: true, unsaved: None })
    }
}

pub(super) struct Follower {
    watcher: Watcher,
    log: LogReader,
    until: Until,
    known: Option<Progress>,
}

impl Follower {
    pub(super) fn new(client: &Client, command: u32, cursor: u64, until: Until) -> Self {
        let log = LogReader::new(client.folder.log(command), cursor);
        Self { watcher: Watcher::new(client, command), log, until, known: None }
    }

    /// Makes the command wait for this reader from now on. Going on with the connection that started
    /// the command leaves no moment at which it waits for nobody.
    pub(super) fn become_starter(&mut self, connection: Option<Connection>) {
        (self.watcher.is_starter, self.watcher.connection) = (true, connection);
        // The first read will meet any failure again.
        let _ = self.watcher.request(self.log.cursor(), self.until);
    }
}

impl OutputReader for Follower {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        let start = Instant::now();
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
                    let outcome = self.watcher.outcome_at(known)?;
                    // Background processes must not wait for a reader that has finished.
                    self.watcher.connection = None;
                    return Ok(Some(Output::End(outcome.map(Box::new))));
                }
            }
            let left = timeout.saturating_sub(start.elapsed()).min(TIMEOUT);
            match self.watcher.progress(self.log.cursor(), self.until, left)? {
                None if start.elapsed() >= timeout => return Ok(None),
                None => {}
                news => self.known = news,
            }
        }
    }
}

/// A command's input or terminal, which does not block.
pub(super) struct Pipe(pub(super) OwnedFd);

impl Input for Pipe {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize> {
        // A terminal with no reader takes input without complaint, but it does hang up.
        if ready_within(&self.0, PollFlags::empty(), Duration::ZERO) {
            return Err(input_closed());
        }
        ready_within(&self.0, PollFlags::OUT, timeout);
        match rustix::io::write(&self.0, bytes) {
            Err(Errno::AGAIN | Errno::INTR) => Ok(0),
            written => written.map_err(|_| input_closed()),
        }
    }
}

pub(super) fn input_closed() -> Error {
    let hint =
        "start the command with its input open (-i, or \"stdin\": true), and write before it ends";
    Error::new(code::INPUT_CLOSED, "the command's input is closed", hint)
}
