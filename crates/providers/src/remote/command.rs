//! A command in a session at another Pinfold.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Execution, Input, Output, OutputReader, Readiness, Session, Until};
use pinfold_model::{CommandInfo, Error, Exec, Outcome, Result, Stream, TerminalSize, code};
use pinfold_session::{GRACE, SessionClient};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use serde_json::json;

use super::Remote;
use super::connection::{ConnectionError, connection_error};
use crate::backend::{DelegatedProcess, InputSource, OutputSink};
use crate::context::in_doubt;
use crate::driver::spawn_thread;
use crate::verify::OutputVerifier;

/// How long a command's output is tried for again, as while the other server restarts.
const RECONNECT_TIMEOUT: Duration = Duration::from_secs(60);
const RECONNECT_DELAY: Duration = Duration::from_millis(200);
/// A connection that has lasted this long was sound, even if it was silent until a proxy cut it.
const SOUND_CONNECTION_AGE: Duration = Duration::from_secs(5);

pub(super) struct RemoteCommand {
    remote: Remote,
    /// The handle that started the command, whose first reader the command waits for.
    session: SessionClient,
    info: CommandInfo,
    /// How much of the command's log there has been read.
    cursor: AtomicU64,
}

impl RemoteCommand {
    #[tracing::instrument(name = "start_remote_command", level = "debug", skip_all)]
    pub(super) fn start(
        remote: &Remote,
        session_id: &str,
        exec: &Exec,
        input: InputSource,
    ) -> Result<Arc<Self>> {
        let session = remote.session(session_id)?;
        let info = remote.call(|| session.start(exec)).map_err(|error| {
            let was_sent = matches!(connection_error(&error), Some(ConnectionError::Broke(_)));
            if was_sent { in_doubt(error) } else { error }
        })?;
        let command = Arc::new(Self { remote: remote.clone(), session, info, cursor: 0.into() });
        if let Some(source) = input {
            let feeder = command.clone();
            let feed = move || {
                if let Err(error) = feeder.feed(source) {
                    tracing::info!(code = error.code, "a command's input was cut short");
                }
            };
            spawn_thread(feed).map_err(in_doubt)?;
        }
        Ok(command)
    }

    /// After a failure the input there stays open, so that part of it is not taken for the whole.
    fn feed(&self, mut source: Box<dyn Read + Send>) -> Result<()> {
        let mut buffer = vec![0; 64 << 10];
        let mut connection: Option<Box<dyn Input>> = None;
        while let Ok(count @ 1..) = source.read(&mut buffer) {
            // All that was sent has been taken, so a connection that broke in a pause has lost nothing.
            connection.take_if(|input| is_closed(&**input));
            let input = match &mut connection {
                Some(input) => input,
                none => none.insert(self.remote.call(|| self.session.input(&self.info.id))?),
            };
            let mut rest = &buffer[..count];
            while !rest.is_empty() {
                rest = &rest[input.write(rest, Duration::MAX)?..];
            }
        }
        // A terminal's end-of-file has come as a byte like any other.
        if self.info.terminal {
            return Ok(());
        }
        self.remote.call(|| self.session.close_input(&self.info.id))
    }

    /// Reads the log from the cursor until `until`, and gives the outcome. A connection that breaks is opened
    /// again at the cursor, so that nothing is lost or repeated.
    fn read_log(&self, until: Until, receive: &mut dyn FnMut(LogPiece)) -> Result<Outcome> {
        let mut failing_since = None;
        loop {
            // guard: remote-output-resumes-at-its-cursor
            let cursor = self.cursor.load(Relaxed);
            let mut was_sound = false;
            let result = self.session.output(&self.info.id, cursor, until).and_then(|reader| {
                let opened = Instant::now();
                let result = self.read_to_end(reader, receive);
                was_sound =
                    opened.elapsed() >= SOUND_CONNECTION_AGE || self.cursor.load(Relaxed) > cursor;
                result
            });
            let error = match result {
                Ok(outcome) => return Ok(outcome),
                Err(error) => error,
            };
            if was_sound {
                failing_since = None;
            }
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            if !may_pass(&error) || failing_for >= RECONNECT_TIMEOUT {
                return Err(self.remote.forward(error));
            }
            tracing::debug!(code = error.code, "resuming a command's output");
            thread::sleep(RECONNECT_DELAY);
        }
    }

    fn read_to_end(
        &self,
        mut reader: Box<dyn OutputReader>,
        receive: &mut dyn FnMut(LogPiece),
    ) -> Result<Outcome> {
        loop {
            match reader.next(Duration::MAX)? {
                None => {}
                Some(Output::Data { stream, bytes, cursor }) => {
                    receive(LogPiece::Data(stream, &bytes));
                    self.cursor.store(cursor, Relaxed);
                }
                Some(Output::Gap { cursor, .. }) => {
                    receive(LogPiece::Gap);
                    self.cursor.store(cursor, Relaxed);
                }
                Some(Output::End(Some(outcome))) => return Ok(*outcome),
                Some(Output::End(None)) => {
                    return Err(Error::new(code::DELEGATION_FAILED, "it sent no outcome", ""));
                }
            }
        }
    }
}

enum LogPiece<'a> {
    Data(Stream, &'a [u8]),
    /// The log there no longer holds what came next.
    Gap,
}

impl DelegatedProcess for RemoteCommand {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let mut verifier = OutputVerifier::new(sink);
        let outcome = self.read_log(Until::Ended, &mut |piece| match piece {
            LogPiece::Data(stream, bytes) => verifier.pass(stream, bytes),
            LogPiece::Gap => verifier.has_gap = true,
        });
        let outcome = outcome.map_err(in_doubt)?;
        let context = &self.remote.context;
        if outcome.id != format!("{}-{}", self.session.id(), self.info.id) {
            return Err(context.lost("its outcome is of another command"));
        }
        verifier.accept(context, &json!(outcome).to_string(), None)
    }

    fn has_background_output(&self) -> bool {
        true
    }

    fn follow_background(&self, sink: OutputSink) {
        let result = self.read_log(Until::Closed, &mut |piece| match piece {
            LogPiece::Data(stream, bytes) => sink(stream, bytes),
            LogPiece::Gap => tracing::warn!("some background output was lost on the way"),
        });
        if let Err(error) = result {
            tracing::info!(code = error.code, "cannot follow a command's background output");
        }
    }

    fn pid(&self) -> Option<u32> {
        self.info.pid
    }

    fn signal(&self, signal: i32, whole_tree: bool) -> Result<()> {
        let send = if whole_tree { Session::cancel } else { Session::signal };
        self.remote.call(|| send(&self.session, &self.info.id, signal))
    }

    fn resize(&self, size: TerminalSize) -> Result<()> {
        self.remote.call(|| self.session.resize(&self.info.id, size))
    }

    /// The other side enforces the timeout, and this side only steps in if that fails.
    fn run_time(&self, age: Duration) -> Duration {
        age.saturating_sub(2 * GRACE)
    }
}

/// Whether a later connection may work.
fn may_pass(error: &Error) -> bool {
    match connection_error(error) {
        Some(ConnectionError::Refused(_)) => false,
        Some(_) => true,
        None => error.code == code::TOO_MANY_REQUESTS,
    }
}

/// The other side sends nothing unasked, so an input that has something to read has been closed.
fn is_closed(input: &dyn Input) -> bool {
    let Some(Readiness::Readable(socket)) = input.readiness() else { return false };
    poll(&mut [PollFd::new(&socket, PollFlags::IN)], Some(&Timespec::default())) == Ok(1)
}
