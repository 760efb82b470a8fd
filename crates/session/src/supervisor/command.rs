//! One command's streams and log in its supervisor, from its start until nothing of it is left.
//!
//! A command has an outcome soon after its own process ends. Processes that it left in the background live
//! on, and what they write to its streams goes on into its log.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Sink, Write};
use std::os::fd::{AsFd, BorrowedFd};

use pinfold_engine::{Capture, LogWriter, Until};
use pinfold_model::{Digest, Exec, Outcome, Stream};

use crate::driver::{CommandNumber, CommandStreams};
use crate::job::END_OF_FILE;
use crate::protocol::Progress;
use crate::record::SessionFolder;

/// How much of each stream an outcome keeps. It is less than for a job, since hundreds may run at once.
const KEPT_OUTPUT_BYTES: usize = 1 << 20;
const STREAMS: [Stream; 2] = [Stream::Stdout, Stream::Stderr];

pub(super) struct LiveCommand {
    pub(super) input: Option<File>,
    input_is_terminal: bool,
    /// By [`Stream`]. Each is `None` once it has ended.
    outputs: [Option<File>; 2],
    pub(super) log: LogWriter,
    /// Until it has an outcome.
    pub(super) unsettled: Option<UnsettledCommand>,
    /// Once it has an outcome, the cursor after the output that this covers.
    pub(super) end: Option<u64>,
    /// Its outcome, until the disk has taken it.
    unsaved: Option<Box<Outcome>>,
    /// The size of its file in the record.
    pub(super) entry_bytes: u64,
    /// Something has happened that makes it worth asking whether anything is left of it.
    pub(super) may_be_over: bool,
}

/// What a command's outcome is made from.
pub(super) struct UnsettledCommand {
    pub(super) exec: Exec,
    pub(super) job_digest: Digest,
    /// By [`Stream`].
    pub(super) captures: [Capture<Sink>; 2],
}

impl LiveCommand {
    pub(super) fn new(
        exec: &Exec,
        job_digest: Digest,
        streams: CommandStreams,
        log: LogWriter,
        entry_bytes: u64,
    ) -> Self {
        let input = streams.input.filter(|_| exec.stdin || exec.terminal.is_some());
        let outputs = [Some(streams.stdout), streams.stderr];
        for file in outputs.iter().flatten().chain(&input) {
            let _ = rustix::io::ioctl_fionbio(file, true);
        }
        let captures = STREAMS.map(|_| Capture::new(io::sink(), KEPT_OUTPUT_BYTES));
        Self {
            input,
            input_is_terminal: streams.input_is_terminal,
            outputs,
            log,
            unsettled: Some(UnsettledCommand { exec: exec.clone(), job_digest, captures }),
            end: None,
            unsaved: None,
            entry_bytes,
            may_be_over: false,
        }
    }

    pub(super) fn open_outputs(&self) -> impl Iterator<Item = (Stream, BorrowedFd<'_>)> {
        let outputs = STREAMS.into_iter().zip(&self.outputs);
        outputs.filter_map(|(stream, file)| Some((stream, file.as_ref()?.as_fd())))
    }

    /// Whether both of its output streams have ended.
    pub(super) fn is_closed(&self) -> bool {
        self.outputs.iter().all(Option::is_none)
    }

    /// Whether its outcome is in the record, and its log is complete.
    pub(super) fn is_fully_recorded(&self) -> bool {
        self.end.is_some() && self.unsaved.is_none() && self.is_closed()
    }

    pub(super) fn close_input(&mut self) {
        match &mut self.input {
            // A terminal has no write end to close.
            Some(terminal) if self.input_is_terminal => drop(terminal.write(&[END_OF_FILE])),
            input => *input = None,
        }
    }

    pub(super) fn close_stdout(&mut self) {
        if !self.input_is_terminal {
            self.outputs[Stream::Stdout as usize] = None;
        }
    }

    /// Reads once, and gives the count.
    pub(super) fn pump(&mut self, stream: Stream, buffer: &mut [u8]) -> usize {
        let Some(output) = &mut self.outputs[stream as usize] else { return 0 };
        let count = match output.read(buffer) {
            Err(error)
                if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) =>
            {
                return 0;
            }
            // A terminal ends with EIO.
            read => read.unwrap_or(0),
        };
        if count == 0 {
            self.outputs[stream as usize] = None;
        }
        self.log.append(stream, &buffer[..count]);
        if let Some(unsettled) = &mut self.unsettled {
            let _ = unsettled.captures[stream as usize].write_all(&buffer[..count]);
        }
        count
    }

    /// Reads what is waiting, but does not chase a process that goes on writing.
    pub(super) fn drain(&mut self) {
        if self.is_closed() {
            return;
        }
        let mut buffer = vec![0; 64 << 10];
        for stream in STREAMS {
            let Some(output) = &self.outputs[stream as usize] else { continue };
            // A terminal counts only part of what it holds, so one more buffer is allowed for.
            let mut left = rustix::io::ioctl_fionread(output).unwrap_or(0) as usize + buffer.len();
            while left > 0 {
                match self.pump(stream, &mut buffer) {
                    0 => break,
                    count => left = left.saturating_sub(count),
                }
            }
        }
    }

    pub(super) fn set_outcome(&mut self, outcome: Outcome) {
        self.end = Some(self.log.head());
        self.unsaved = Some(Box::new(outcome));
    }

    /// If the disk refuses the outcome, clients get it from memory, and this can be tried again.
    pub(super) fn save_outcome(&mut self, folder: &SessionFolder, number: CommandNumber) {
        let (Some(outcome), Some(end)) = (&self.unsaved, self.end) else { return };
        match folder.record_end(number, outcome, end) {
            Ok(bytes) => {
                self.entry_bytes += bytes;
                self.unsaved = None;
                self.may_be_over = true;
            }
            Err(error) => tracing::warn!(number, %error, "cannot record a command's outcome"),
        }
    }

    /// `None` if a reader at the cursor `past` has yet to wait.
    pub(super) fn progress(&self, past: u64, until: Until) -> Option<Progress> {
        let head = self.log.head();
        let closed = self.is_closed();
        let is_reached = match until {
            Until::Now => true,
            Until::Ended => self.end.is_some(),
            Until::Closed => self.end.is_some() && closed,
        };
        let progress = || Progress { head, end: self.end, closed, unsaved: self.unsaved.clone() };
        (is_reached || head > past).then(progress)
    }
}
