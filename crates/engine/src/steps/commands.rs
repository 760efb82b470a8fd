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

use crate::admission::POLL;
use crate::engine::KEPT_OUTPUT_BYTES;
use crate::{Attachment, CommandResults, Notice, Order, Output, Session, Until};

const END_OF_FILE: u8 = 4;

/// How the last command that ran has ended.
pub(super) struct Ran {
    pub(super) status: Status,
    pub(super) exit_code: Option<i32>,
    pub(super) signal: Option<i32>,
    pub(super) error: Option<Error>,
}

pub(super) struct Runner<'a, 'b> {
    session: &'a Arc<dyn Session>,
    attachment: &'a mut Attachment<'b>,
    /// For all of the commands together.
    limit_ms: Option<u64>,
    start: Instant,
    started: Vec<String>,
    results: CommandResults,
    /// A cancel was taken from the control, perhaps too late to reach the command.
    pub(super) is_cancelled: bool,
    pub(super) unattested: Vec<Unattested>,
    lost_bytes: u64,
}

impl<'a, 'b> Runner<'a, 'b> {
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

    /// An error means that nothing ran.
    pub(super) fn run(&mut self, job: &Job) -> Result<Ran> {
        let mut ran = Ran { status: Status::Completed, exit_code: None, signal: None, error: None };
        let lines = job.commands.iter().map(|line| (Exec::shell(line), Some(line)));
        let single = job.command.iter().filter(|_| job.commands.is_empty());
        for (exec, line) in lines.chain(single.map(|words| (Exec::new(words), None))) {
            let outcome = match self.one(exec) {
                Ok(outcome) => outcome,
                Err(error) if self.started.is_empty() || error.code == code::DELEGATION_FAILED => {
                    return Err(error);
                }
                Err(error) if error.code == code::CANCELLED => {
                    return Ok(Ran { status: Status::Cancelled, error: Some(error), ..ran });
                }
                Err(error) => return Ok(Ran { status: Status::Failed, error: Some(error), ..ran }),
            };
            line.into_iter().for_each(|line| self.record(line, &outcome));
            let Outcome { status, exit_code, signal, error, .. } = outcome;
            ran = Ran { status, exit_code, signal, error };
            match (status, self.limit_ms) {
                (Status::TimedOut, Some(limit))
                    if ran.error.as_ref().is_some_and(|own| own.code == code::TIMED_OUT) =>
                {
                    let message =
                        format!("the job ran past its time limit of {}", format_millis(limit));
                    ran.error = Some(Error::new(code::TIMED_OUT, message, "raise --timeout"));
                }
                (Status::Completed, _) if self.lost_bytes > 0 => {
                    let message = format!(
                        "{} bytes of output left the log before they were read",
                        self.lost_bytes
                    );
                    let hint = "raise log_size under [sessions] in config.toml";
                    (ran.status, ran.error) =
                        (Status::Failed, Some(Error::new(code::OUTPUT_LOST, message, hint)));
                }
                _ => {}
            }
            if ran.status != Status::Completed {
                break;
            }
        }
        Ok(ran)
    }

    /// Kills what the commands left running, so that the files hold still.
    pub(super) fn finish(self) -> CommandResults {
        for command in &self.started {
            let _ = self.session.cancel(command, Signal::KILL.as_raw());
        }
        self.results
    }

    fn one(&mut self, exec: Exec) -> Result<Outcome> {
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
            None if command.terminal => drop(self.session.close_input(&command.id)),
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

    fn follow(&mut self, id: &str) -> Result<Outcome> {
        let (session, Attachment { stdout, stderr, control, .. }) =
            (self.session, &mut *self.attachment);
        let mut reader = session.output(id, 0, Until::Ended)?;
        let mut has_reader = true;
        loop {
            while let Some(order) = control.next_order() {
                let _ = match order {
                    Order::Cancel(signal) => {
                        self.is_cancelled = true;
                        session.cancel(id, signal)
                    }
                    Order::Resize(size) => session.resize(id, size),
                };
            }
            control.answer_vitals(|| session.vitals().ok());
            match reader.next(POLL)? {
                Some(Output::Data { stream, bytes, .. }) => {
                    let sink: &mut dyn Write = [&mut *stdout, &mut *stderr][stream as usize];
                    if sink.write_all(&bytes).is_err() && std::mem::take(&mut has_reader) {
                        let _ = session.cancel(id, Signal::PIPE.as_raw());
                    }
                }
                Some(Output::Gap { lost_bytes, .. }) => self.lost_bytes += lost_bytes,
                Some(Output::End(Some(outcome))) => return Ok(*outcome),
                Some(Output::End(None)) | None => {}
            }
        }
    }

    /// The results together keep no more text than the job's own streams do.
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

/// For a session whose set-up stopped at this command.
pub(super) fn failure(result: Option<CommandResult>) -> Error {
    let detail = result.map(|result| {
        let line = &result.command[..result.command.floor_char_boundary(120)];
        format!(": {line:?} exited with {}: {}", result.exit_code, last_words(&result.stderr))
    });
    let message =
        format!("the session was not set up{}", detail.unwrap_or_default().trim_end_matches(": "));
    Error::new(code::COMMAND_FAILED, message, "correct its `commands`")
}

/// The end of a program's error output, on one line.
pub(super) fn last_words(text: &str) -> String {
    let text = text.split_whitespace().collect::<Vec<_>>().join(" ");
    text[text.ceil_char_boundary(text.len().saturating_sub(400))..].to_owned()
}

/// Copies `source` to a command's input, and then ends that. The thread is never joined, since `source`
/// may block for ever.
pub fn feed(session: Arc<dyn Session>, command: CommandInfo, mut source: Box<dyn Read + Send>) {
    thread::spawn(move || {
        let (mut input, mut buffer, mut last) =
            (session.input(&command.id)?, vec![0; 64 << 10], b'\n');
        let mut send = |mut bytes: &[u8]| {
            while !bytes.is_empty() {
                bytes = &bytes[input.write(bytes, Duration::from_secs(1))?..];
            }
            Result::<()>::Ok(())
        };
        while let Ok(count @ 1..) = source.read(&mut buffer) {
            send(&buffer[..count])?;
            last = buffer[count - 1];
        }
        // After an unfinished line, a terminal's first end-of-file only sends that line.
        if command.terminal && last != b'\n' {
            send(&[END_OF_FILE])?;
        }
        session.close_input(&command.id)
    });
}
