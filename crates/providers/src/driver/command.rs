//! One delegated command: a thread that follows it into a pair of sockets, and threads that signal it.

use std::io::Write;
use std::net::Shutdown;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_engine::Execution;
use pinfold_model::{Error, Result, Stream, code};
use pinfold_session::{CommandNumber, CommandStreams, DriverEvent, EventQueue, SessionError};

use super::spawn_thread;
use crate::backend::{DelegatedProcess, SIGKILL};
use crate::context::ProviderContext;

/// How soon a signal that could not be delivered is sent again.
const RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// A write that takes longer than this has had to wait for its reader.
const SLOW_WRITE: Duration = Duration::from_millis(50);

#[derive(Clone)]
pub(super) struct DelegatedCommand {
    number: CommandNumber,
    context: Arc<ProviderContext>,
    events: Arc<EventQueue>,
    state: Arc<Mutex<CommandState>>,
}

#[derive(Default)]
struct CommandState {
    /// Once it has been handed over.
    process: Option<Arc<dyn DelegatedProcess>>,
    /// The writing ends of its standard output and error. They are sockets rather than pipes, so that they
    /// can be closed while a thread that will never return still has them.
    outputs: Option<Arc<[UnixStream; 2]>>,
    /// The latest signal that is to stop it.
    stop_signal: Option<i32>,
    writing_since: Option<Instant>,
    last_slow_write: Option<Instant>,
    result: Option<Result<Execution>>,
    /// The state machine has been told of its end.
    has_ended: bool,
    is_reported: bool,
}

impl DelegatedCommand {
    pub(super) fn new(
        number: CommandNumber,
        context: &ProviderContext,
        events: &Arc<EventQueue>,
    ) -> Result<(Self, CommandStreams)> {
        let (stdout, stdout_writer) = UnixStream::pair().map_err(SessionError::Streams)?;
        let (stderr, stderr_writer) = UnixStream::pair().map_err(SessionError::Streams)?;
        let outputs = Some(Arc::new([stdout_writer, stderr_writer]));
        let command = Self {
            number,
            context: Arc::new(context.clone()),
            events: events.clone(),
            state: Arc::new(Mutex::new(CommandState { outputs, ..CommandState::default() })),
        };
        let streams = CommandStreams {
            pid: None,
            input: None,
            input_is_terminal: false,
            stdout: OwnedFd::from(stdout).into(),
            stderr: Some(OwnedFd::from(stderr).into()),
        };
        Ok((command, streams))
    }

    /// Has a thread `start` the command and follow it to its end. If it ends without a result,
    /// `sandbox_death` is asked whether its whole sandbox has gone.
    pub(super) fn follow(
        &self,
        start: impl FnOnce() -> Result<Arc<dyn DelegatedProcess>> + Send + 'static,
        sandbox_death: impl FnOnce() -> Option<Error> + Send + 'static,
    ) -> Result<()> {
        let command = self.clone();
        spawn_thread(move || {
            let number = command.number;
            let process = match start() {
                Ok(process) => process,
                Err(error) => {
                    command.close_streams();
                    return command.events.push([DriverEvent::Failed(number, error)]);
                }
            };
            command.state.lock().process = Some(process.clone());
            command.events.push([DriverEvent::Started(number)]);
            let follow = || process.follow(&mut |stream, bytes| command.write(stream, bytes));
            let result = panic::catch_unwind(AssertUnwindSafe(follow))
                .unwrap_or_else(|_| Err(command.context.lost("its client failed")));
            let has_background = result.is_ok() && process.has_background_output();
            if !has_background {
                command.close_streams();
            }
            let lost = result.is_err().then(sandbox_death).flatten().map(DriverEvent::Lost);
            command.state.lock().result = Some(result);
            command
                .events
                .push([DriverEvent::Exited { command: number, age: None }].into_iter().chain(lost));
            if has_background {
                process.follow_background(&mut |stream, bytes| command.write_late(stream, bytes));
                command.close_streams();
            }
        })
    }

    /// Has a thread signal all of the command's processes. It tries until that works, the command ends or a
    /// later signal replaces this one, since the command may not have started yet.
    pub(super) fn stop(&self, signal: i32) -> Result<()> {
        let mut state = self.state.lock();
        if state.stop_signal == Some(SIGKILL) {
            return Ok(());
        }
        state.stop_signal = Some(signal);
        let command = self.clone();
        spawn_thread(move || {
            while command.awaits_signal(signal) {
                match command.process().map(|process| process.signal(signal, true)) {
                    Some(Ok(())) => return,
                    Some(Err(error)) if error.code == code::UNSUPPORTED => {
                        let cause = format!("Pinfold stopped waiting for a result, and {error}");
                        let error = command.context.lost(&cause).with_source(error);
                        return command.events.push([DriverEvent::Failed(command.number, error)]);
                    }
                    _ => thread::sleep(RETRY_INTERVAL),
                }
            }
        })
    }

    pub(super) fn process(&self) -> Option<Arc<dyn DelegatedProcess>> {
        self.state.lock().process.clone()
    }

    pub(super) fn has_ended(&self) -> bool {
        self.state.lock().has_ended
    }

    pub(super) fn set_ended(&self) {
        self.state.lock().has_ended = true;
    }

    /// Whether it has ended, and has no result waiting to be taken.
    pub(super) fn is_reported(&self) -> bool {
        let state = self.state.lock();
        state.is_reported || state.has_ended && state.result.is_none()
    }

    /// A killed command's end comes after its output, so a slow reader must not make it overdue.
    pub(super) fn was_held_up_by_reader_within(&self, period: Duration) -> bool {
        let state = self.state.lock();
        state.writing_since.is_some_and(|since| since.elapsed() > SLOW_WRITE)
            || state.last_slow_write.is_some_and(|time| time.elapsed() < period)
    }

    /// `None` if the service has not reported its end.
    pub(super) fn take_result(&self) -> Option<Result<Execution>> {
        let mut state = self.state.lock();
        state.is_reported = true;
        let mut result = state.result.take()?;
        // Most services give only the status that a shell would.
        if let (Ok(execution), Some(signal)) = (&mut result, state.stop_signal)
            && execution.exit_code == Some(128 + signal)
        {
            execution.signal.get_or_insert(signal);
        }
        Some(result)
    }

    /// Readers get what has been written, and then the end.
    pub(super) fn close_streams(&self) {
        let Some(outputs) = self.state.lock().outputs.take() else { return };
        for output in outputs.iter() {
            let _ = output.shutdown(Shutdown::Write);
        }
    }

    fn awaits_signal(&self, signal: i32) -> bool {
        let state = self.state.lock();
        !state.has_ended && !state.is_reported && state.stop_signal == Some(signal)
    }

    /// Writes output that came after the command's end. No signature covers that, so it waits until it can no
    /// longer become part of the outcome.
    fn write_late(&self, stream: Stream, bytes: &[u8]) {
        while !self.is_reported() && self.state.lock().outputs.is_some() {
            thread::sleep(RETRY_INTERVAL);
        }
        self.write(stream, bytes);
    }

    /// Blocks while the reader is behind, which slows the command down as a pipe would.
    fn write(&self, stream: Stream, bytes: &[u8]) {
        let started = Instant::now();
        let mut state = self.state.lock();
        let Some(outputs) = state.outputs.clone() else { return };
        state.writing_since = Some(started);
        drop(state);
        let written = (&outputs[stream as usize]).write_all(bytes);
        let mut state = self.state.lock();
        state.writing_since = None;
        if started.elapsed() > SLOW_WRITE {
            state.last_slow_write = Some(Instant::now());
        }
        if written.is_err() && state.stop_signal.is_none() {
            self.events.push([DriverEvent::ReaderLeft(self.number)]);
        }
    }
}
