//! A handle on a delegated session.

use std::fs;
use std::io::{ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{
    Files, Input, LogReader, Output, OutputReader, Session, SessionSpec, Starts, Until,
    check_commands_kept,
};
use pinfold_model::{
    CommandInfo, Error, Exec, ImageInfo, Outcome, RegistryRef, Result, SessionInfo, TerminalSize,
    code,
};
use serde::de::DeserializeOwned;

use super::commands::input_closed;
use super::protocol::{Ask, receive, send};
use super::record::{Folder, Record, ended};

/// The keeper may have to ask a slow service.
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub(super) struct Client {
    folder: Folder,
    record: Arc<Record>,
    starts: Arc<Starts<UnixStream>>,
    _tether: Option<Arc<UnixStream>>,
}

struct Reader {
    client: Client,
    command: String,
    log: LogReader,
    until: Until,
    /// The log's end, and whether the command has ended, when last asked.
    seen: (u64, bool),
    /// The command waits for this reader while this is open.
    hold: Option<UnixStream>,
}

struct Piped(UnixStream);

impl Client {
    pub(super) fn new(folder: Folder, record: Record, tether: Option<UnixStream>) -> Self {
        Self {
            folder,
            record: record.into(),
            starts: Arc::default(),
            _tether: tether.map(Arc::new),
        }
    }

    fn converse<T: DeserializeOwned>(&self, ask: &Ask) -> Result<(T, UnixStream)> {
        let exchange = || {
            let mut keeper = self.folder.at_socket(UnixStream::connect)?;
            keeper.set_read_timeout(Some(TIMEOUT))?;
            send(&mut keeper, ask)?;
            receive::<Result<T>>(&mut keeper).map(|reply| reply.map(|reply| (reply, keeper)))
        };
        exchange().unwrap_or_else(|error| match error.kind() {
            ErrorKind::WouldBlock | ErrorKind::TimedOut => Err(silent()),
            _ => Err(ended()),
        })
    }

    fn ask<T: DeserializeOwned>(&self, ask: Ask) -> Result<T> {
        self.converse(&ask).map(|(reply, _)| reply)
    }

    fn progress(
        &self,
        command: &str,
        cursor: u64,
        is_starter: bool,
        timeout: Duration,
    ) -> Result<(u64, bool)> {
        let timeout_ms = timeout.min(TIMEOUT / 2).as_millis() as u64;
        self.ask(Ask::Await { command: command.to_owned(), cursor, timeout_ms, is_starter })
            .or_else(|_| {
                let entry = self.folder.entry(&self.record, command)?;
                if entry.outcome.is_none() {
                    // The keeper is on its way out.
                    thread::sleep(timeout.min(Duration::from_millis(20)));
                }
                Ok((entry.head, entry.outcome.is_some()))
            })
    }

    fn unsupported<T>(&self, what: &str) -> Result<T> {
        Err(self.record.link(&self.folder.state).unsupported(what))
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
        let removed =
            || Error::new(code::SESSION_NOT_FOUND, "the session has been removed", "start another");
        self.folder.record()?.map(|record| record.info).ok_or_else(removed)
    }

    fn spec(&self) -> Result<SessionSpec> {
        Ok(self.record.spec.clone())
    }

    fn start(&self, exec: &Exec) -> Result<CommandInfo> {
        let (command, keeper): (CommandInfo, _) = self.converse(&Ask::Start(exec.clone()))?;
        self.starts.add(&command.id, keeper);
        Ok(command)
    }

    fn commands(&self) -> Result<Vec<CommandInfo>> {
        check_commands_kept(&self.folder.path(""))?;
        Ok(self
            .folder
            .numbers()
            .into_iter()
            .flat_map(|number| self.command(&number.to_string()))
            .collect())
    }

    fn command(&self, command: &str) -> Result<CommandInfo> {
        Ok(self.folder.entry(&self.record, command)?.info)
    }

    fn outcome(&self, command: &str) -> Result<Option<Outcome>> {
        Ok(self.folder.entry(&self.record, command)?.outcome)
    }

    fn output(&self, command: &str, cursor: u64, until: Until) -> Result<Box<dyn OutputReader>> {
        let (command, client) = (self.command(command)?.id, self.clone());
        let mut hold = None;
        if until != Until::Now && self.starts.claim(&command) {
            // It fails if the session has ended, and then there is nothing to wait for.
            hold = self
                .converse(&Ask::Follow(command.clone(), cursor))
                .ok()
                .map(|((), keeper)| keeper);
            drop(self.starts.take_connection(&command));
        }
        let (seen, log) = (
            self.progress(&command, 0, false, Duration::ZERO)?,
            LogReader::new(self.folder.path(&command), cursor),
        );
        Ok(Box::new(Reader { client, command, log, until, seen, hold }))
    }

    fn input(&self, command: &str) -> Result<Box<dyn Input>> {
        self.converse(&Ask::Input(command.to_owned()))
            .map(|((), keeper)| Box::new(Piped(keeper)) as _)
    }

    fn close_input(&self, command: &str) -> Result<()> {
        self.ask(Ask::CloseInput(command.to_owned()))
    }

    fn signal(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(Ask::Signal(command.to_owned(), signal))
    }

    fn cancel(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(Ask::Cancel(command.to_owned(), signal))
    }

    fn resize(&self, command: &str, size: TerminalSize) -> Result<()> {
        self.ask(Ask::Resize(command.to_owned(), size))
    }

    fn files(&self) -> Result<Box<dyn Files>> {
        let ((), keeper) = self.converse(&Ask::Use)?;
        Ok(self.record.link(&self.folder.state).backend().files(&self.record.sandbox, keeper))
    }

    fn keep(&self) -> Result<()> {
        self.ask(Ask::Keep)
    }

    fn pause(&self) -> Result<()> {
        self.ask(Ask::Pause(true))
    }

    fn resume(&self) -> Result<()> {
        self.ask(Ask::Pause(false))
    }

    fn snapshot(&self, _: Option<&RegistryRef>) -> Result<ImageInfo> {
        self.unsupported("make a snapshot")
    }

    fn stop(&self, now: bool) -> Result<Outcome> {
        let (_, start) = (self.ask::<()>(Ask::Stop { now }), Instant::now());
        while start.elapsed() < TIMEOUT {
            if let Some(outcome) = self.info()?.outcome {
                return Ok(outcome);
            }
            thread::sleep(Duration::from_millis(20));
        }
        Err(silent())
    }

    fn remove(&self) -> Result<()> {
        let path = self.stop(true).map(|_| self.folder.path(""))?;
        fs::remove_dir_all(&path).map_err(|error| Error::io("remove", &path, error))
    }

    fn wait(&self, command: &str, timeout: Duration) -> Result<Option<Outcome>> {
        // Whoever waits only for the end holds no output back.
        drop(self.starts.take_connection(command));
        self.progress(command, u64::MAX, false, timeout)?;
        Ok(self.outcome(command)?.inspect(|_| self.starts.forget(command)))
    }
}

impl OutputReader for Reader {
    fn next(&mut self, timeout: Duration) -> Result<Option<Output>> {
        if self.log.cursor() >= self.seen.0 && !self.seen.1 && self.until != Until::Now {
            self.seen = self.client.progress(
                &self.command,
                self.log.cursor(),
                self.hold.is_some(),
                timeout,
            )?;
        }
        Ok(match (self.log.next(self.seen.0)?, self.seen.1) {
            (None, true) => Some(Output::End(self.client.outcome(&self.command)?.map(Box::new))),
            (None, false) if self.until == Until::Now => Some(Output::End(None)),
            (piece, _) => piece,
        })
    }
}

impl Input for Piped {
    fn write(&mut self, bytes: &[u8], timeout: Duration) -> Result<usize> {
        let timeout = Some(timeout.max(Duration::from_millis(1)));
        match self.0.set_write_timeout(timeout).and_then(|()| self.0.write(bytes)) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                Ok(0)
            }
            written => written.map_err(|_| input_closed()),
        }
    }
}

fn silent() -> Error {
    Error::new(
        code::SESSION_LOST,
        "the session's keeper does not answer",
        "try again, or kill it, which deletes the sandbox",
    )
}
