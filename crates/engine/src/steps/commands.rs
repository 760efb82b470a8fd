//! Runs a job's commands one after another in its session, on the caller's streams.

use std::io::{Read, Write};
use std::path::Path;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::units::format_millis;
use pinfold_model::{
    CommandInfo, CommandResult, Error, Exec, Job, Outcome, Result, Status, Stream, Unattested, code,
};
use rustix::process::Signal;

use crate::admission::POLL_INTERVAL;
use crate::engine::KEPT_OUTPUT_BYTES;
use crate::{Attachment, CommandResults, Notice, Order, Output, Session, Until};

/// Ctrl-D, which a terminal turns into end-of-file.
const END_OF_FILE: u8 = 4;

/// How the last command that ran has ended.
pub(super) struct CommandsEnd {
    pub(super) status: Status,
    pub(super) exit_code: Option<i32>,
    pub(super) signal: Option<i32>,
    pub(super) error: Option<Error>,
}

pub(super) struct CommandRunner<'a, 'b> {
    session: &'a Arc<dyn Session>,
    attachment: &'a mut Attachment<'b>,
    /// The time limit of all the commands together.
    limit_ms: Option<u64>,
    start: Instant,
    /// The ids of the commands that have started.
    started: Vec<String>,
    results: CommandResults,
    /// Whether a cancel has arrived, perhaps too late to reach the command.
    pub(super) is_cancelled: bool,
    pub(super) unattested: Vec<Unattested>,
    /// How much output left a log before it could be read.
    lost_bytes: u64,
}

impl<'a, 'b> CommandRunner<'a, 'b> {
    pub(super) fn new(
        session: &'a Arc<dyn Session>,
        attachment: &'a mut Attachment<'b>,
        limit_ms: Option<u64>,
        spool_folder: Option<&Path>,
    ) -> Self {
        Self {
            session,
            attachment,
            limit_ms,
            start: Instant::now(),
            started: Vec::new(),
            results: CommandResults::new(spool_folder),
            is_cancelled: false,
            unattested: Vec::new(),
            lost_bytes: 0,
        }
    }

    /// Runs the commands until one fails. An error means that nothing ran, unless it is `delegation-failed`.
    pub(super) fn run(&mut self, job: &Job) -> Result<CommandsEnd> {
        let mut end =
            CommandsEnd { status: Status::Completed, exit_code: None, signal: None, error: None };
        // Only the lines of `commands` get an entry in the outcome's `command_results`.
        let lines = job.commands.iter().map(|line| (Exec::shell(line), Some(line)));
        let single = job.command.iter().filter(|_| job.commands.is_empty());
        for (exec, line) in lines.chain(single.map(|words| (Exec::new(words), None))) {
            let outcome = match self.run_command(exec) {
                Ok(outcome) => outcome,
                Err(error) if self.started.is_empty() || error.code == code::DELEGATION_FAILED => {
                    return Err(error);
                }
                Err(error) => {
                    let is_cancel = error.code == code::CANCELLED;
                    let status = if is_cancel { Status::Cancelled } else { Status::Failed };
                    return Ok(CommandsEnd { status, error: Some(error), ..end });
                }
            };
            if let Some(line) = line {
                self.record(line, &outcome);
            }
            end = self.end_of(outcome);
            if end.status != Status::Completed {
                break;
            }
        }
        Ok(end)
    }

    /// Kills what the commands left running, so that the files stop changing.
    pub(super) fn finish(self) -> CommandResults {
        for command in &self.started {
            log_ignored("kill a command", self.session.cancel(command, Signal::KILL.as_raw()));
        }
        self.results
    }

    /// Restates one command's outcome in terms of the whole job.
    fn end_of(&self, outcome: Outcome) -> CommandsEnd {
        let Outcome { mut status, exit_code, signal, mut error, .. } = outcome;
        let ran_out_of_time = status == Status::TimedOut
            && error.as_ref().is_some_and(|error| error.code == code::TIMED_OUT);
        if ran_out_of_time && let Some(limit_ms) = self.limit_ms {
            let message = format!("the job ran past its time limit of {}", format_millis(limit_ms));
            error = Some(Error::new(code::TIMED_OUT, message, "raise --timeout"));
        } else if status == Status::Completed && self.lost_bytes > 0 {
            let message =
                format!("{} bytes of output left the log before they were read", self.lost_bytes);
            let hint = "raise log_size under [sessions] in config.toml";
            status = Status::Failed;
            error = Some(Error::new(code::OUTPUT_LOST, message, hint));
        }
        CommandsEnd { status, exit_code, signal, error }
    }

    #[tracing::instrument(level = "debug", skip_all)]
    fn run_command(&mut self, exec: Exec) -> Result<Outcome> {
        self.attachment.control.check_uncancelled()?;
        if self.is_cancelled {
            return Err(crate::attachment::cancelled());
        }
        let used_ms = self.start.elapsed().as_millis() as u64;
        let command = self.session.start(&Exec {
            timeout_ms: self.limit_ms.map(|limit| limit.saturating_sub(used_ms).max(1)),
            stdin: self.attachment.stdin.is_some(),
            terminal: self.attachment.terminal,
            ..exec
        })?;
        self.started.push(command.id.clone());
        match self.attachment.stdin.take() {
            Some(source) => feed(self.session.clone(), command.clone(), source),
            None if command.terminal => {
                log_ignored("close its input", self.session.close_input(&command.id))
            }
            None => {}
        }
        let outcome = self.follow(&command.id)?;
        if let Some(error) = outcome.error.clone().filter(|_| outcome.status == Status::Refused) {
            self.started.pop();
            return Err(error);
        }
        self.unattested.clone_from(&outcome.provenance.unattested);
        Ok(outcome)
    }

    /// Copies a command's output to the caller, and the caller's orders to it, until it ends.
    fn follow(&mut self, id: &str) -> Result<Outcome> {
        let session = self.session;
        let Attachment { stdout, stderr, control, .. } = &mut *self.attachment;
        let mut reader = session.output(id, 0, Until::Ended)?;
        let mut has_sent_sigpipe = false;
        loop {
            while let Some(order) = control.next_order() {
                let delivered = match order {
                    Order::Cancel(signal) => {
                        self.is_cancelled = true;
                        session.cancel(id, signal)
                    }
                    Order::Resize(size) => session.resize(id, size),
                };
                log_ignored("signal or resize a command", delivered);
            }
            control.answer_vitals(|| session.vitals().ok());
            match reader.next(POLL_INTERVAL)? {
                Some(Output::Data { stream, bytes, .. }) => {
                    let written = match stream {
                        Stream::Stdout => stdout.write_all(&bytes),
                        Stream::Stderr => stderr.write_all(&bytes),
                    };
                    // A caller that stops reading has the effect of a closed pipe.
                    if written.is_err() && !has_sent_sigpipe {
                        has_sent_sigpipe = true;
                        log_ignored("send SIGPIPE", session.cancel(id, Signal::PIPE.as_raw()));
                    }
                }
                Some(Output::Gap { lost_bytes, .. }) => self.lost_bytes += lost_bytes,
                Some(Output::End(Some(outcome))) => return Ok(*outcome),
                Some(Output::End(None)) | None => {}
            }
        }
    }

    /// Records a command's result. The results together keep no more text than the job's own streams do.
    fn record(&mut self, line: &str, outcome: &Outcome) {
        let keep = |text: &str, stream: Stream| {
            let room = KEPT_OUTPUT_BYTES - self.results.text_bytes(stream);
            text[..text.floor_char_boundary(room)].to_owned()
        };
        let stdout = keep(&outcome.stdout, Stream::Stdout);
        let stderr = keep(&outcome.stderr, Stream::Stderr);
        let mut truncated = outcome.truncated;
        truncated.stdout |= stdout != outcome.stdout;
        truncated.stderr |= stderr != outcome.stderr;
        let result =
            CommandResult { stdout, stderr, truncated, ..CommandResult::of(line, outcome) };
        (self.attachment.notify)(Notice::CommandEnded(result.clone()));
        self.results.push(result);
    }
}

/// The command may have ended already, in which case the action no longer matters.
fn log_ignored(action: &str, result: Result<()>) {
    if let Err(error) = result {
        tracing::debug!(code = error.code, "cannot {action}");
    }
}

/// The error of a session whose set-up stopped at the command with this result.
pub(super) fn set_up_failure(result: Option<CommandResult>) -> Error {
    let mut message = "the session was not set up".to_owned();
    if let Some(result) = result {
        let line = &result.command[..result.command.floor_char_boundary(120)];
        message += &format!(": {line:?} exited with {}", result.exit_code);
        let reason = stderr_tail(&result.stderr);
        if !reason.is_empty() {
            message += &format!(": {reason}");
        }
    }
    Error::new(code::COMMAND_FAILED, message, "correct its `commands`")
}

/// The end of a program's error output, on one line, for use in a message.
pub fn stderr_tail(text: &str) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    text[text.ceil_char_boundary(text.len().saturating_sub(400))..].to_owned()
}

/// Copies `source` to a command's input, and then closes the input. The thread is never joined, since `source`
/// may block for ever.
pub fn feed(session: Arc<dyn Session>, command: CommandInfo, mut source: Box<dyn Read + Send>) {
    thread::spawn(move || {
        let mut input = session.input(&command.id)?;
        let mut buffer = vec![0; 64 << 10];
        let mut last_byte = b'\n';
        let mut send = |mut bytes: &[u8]| {
            while !bytes.is_empty() {
                bytes = &bytes[input.write(bytes, Duration::from_secs(1))?..];
            }
            Result::<()>::Ok(())
        };
        while let Ok(count @ 1..) = source.read(&mut buffer) {
            send(&buffer[..count])?;
            last_byte = buffer[count - 1];
        }
        // After an unfinished line, a terminal's first end-of-file only sends that line.
        if command.terminal && last_byte != b'\n' {
            send(&[END_OF_FILE])?;
        }
        session.close_input(&command.id)
    });
}
