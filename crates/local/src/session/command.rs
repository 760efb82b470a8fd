//! One command in its supervisor, from its start until nothing of it is left.
//!
//! It has an outcome soon after its own process ends. Processes that it left in the background live on,
//! and what they write to its streams goes on into its log.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Sink, Write};
use std::time::{Duration, Instant};

use pinfold_engine::{Capture, Captured, LogWriter, Until};
use pinfold_model::{Denied, Digest, Error, Exec, Outcome, Status, Stream};
use pinfold_sandbox::{Ending, Sandbox};
use rustix::process::Signal;
use serde_json::json;

use super::protocol::Progress;
use super::record::{Folder, Summary};
use super::starting::Starting;
use super::tree::ProcessTree;
use crate::ending::{GRACE, timed_out_error};
use crate::streams::Streams;

/// How much of each stream an outcome keeps. Less than for a job, since hundreds may run at once.
const KEPT_OUTPUT_BYTES: usize = 1 << 20;
/// How long an outcome waits for streams that a background process holds open.
const LINGER: Duration = Duration::from_millis(250);
/// How often a tree that is being ended is looked at.
const RECHECK: Duration = Duration::from_millis(5);
/// Only a process that is stuck in the kernel outlasts SIGKILL by this long.
const STUCK: Duration = Duration::from_secs(5);

pub(super) struct Command {
    pub(super) pid: Option<u32>,
    pub(super) tree: ProcessTree,
    pub(super) input: Option<File>,
    pub(super) terminal: Option<File>,
    pub(super) outputs: [Option<File>; 2],
    pub(super) log: LogWriter,
    pub(super) starting: Option<Starting>,
    /// Until it has an outcome.
    pub(super) run: Option<Run>,
    pub(super) end: Option<u64>,
    /// Its outcome, until the disk has taken it.
    pub(super) unsaved: Option<Box<Outcome>>,
    /// The size of its file in the record.
    pub(super) entry_bytes: u64,
    /// To be sent at the next tick, which for a frozen session comes with the thaw.
    pub(super) cancels: Vec<Signal>,
    /// It is worth asking whether anything is left of it.
    pub(super) may_be_over: bool,
    /// When what is left of the tree gets SIGKILL. Like `Run::deadline`, on the session's clock.
    kill_at: Option<Duration>,
}

pub(super) struct Run {
    pub(super) exec: Exec,
    pub(super) job_digest: Digest,
    pub(super) started: Instant,
    /// The session's, when it started.
    pub(super) denials: Vec<Denied>,
    pub(super) exit: Option<(Ending, Instant)>,
    /// Why it did not simply run to its end.
    pub(super) verdict: Option<(Status, Option<Error>)>,
    deadline: Option<Duration>,
    captures: [Capture<Sink>; 2],
}

impl Run {
    /// `now` is on the session's clock, which stands still while the session is frozen.
    pub(super) fn new(exec: Exec, job_digest: Digest, denials: Vec<Denied>, now: Duration) -> Self {
        Self {
            job_digest,
            started: Instant::now(),
            denials,
            exit: None,
            verdict: None,
            deadline: exec.timeout_ms.map(|millis| now + Duration::from_millis(millis)),
            exec,
            captures: [(); 2].map(|()| Capture::new(io::sink(), KEPT_OUTPUT_BYTES)),
        }
    }

    pub(super) fn into_output(self) -> [Captured; 2] {
        self.captures.map(Capture::finish)
    }
}

impl Command {
    pub(super) fn new(run: Run, tree: ProcessTree, log: LogWriter, streams: Streams) -> Self {
        let Streams { pid, input, stdout, stderr, terminal } = streams;
        let (pid, input, outputs) = (Some(pid), Some(input), [Some(stdout), stderr]);
        for file in outputs.iter().flatten().chain(&input) {
            let _ = rustix::io::ioctl_fionbio(file, true);
        }
        let run = Some(run);
        Self {
            pid,
            tree,
            input,
            terminal,
            outputs,
            log,
            starting: None,
            run,
            end: None,
            unsaved: None,
            entry_bytes: 0,
            cancels: Vec::new(),
            may_be_over: false,
            kill_at: None,
        }
    }

    /// Reads once, and gives the count.
    pub(super) fn pump(&mut self, index: usize, buffer: &mut [u8]) -> usize {
        let Some(output) = &mut self.outputs[index] else { return 0 };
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
            self.outputs[index] = None;
        }
        self.log.append([Stream::Stdout, Stream::Stderr][index], &buffer[..count]);
        if let Some(run) = &mut self.run {
            let _ = run.captures[index].write_all(&buffer[..count]);
        }
        count
    }

    /// Reads what is waiting, but does not chase a process that goes on writing.
    pub(super) fn drain(&mut self) {
        if self.is_closed() {
            return;
        }
        let buffer = &mut vec![0; 64 << 10];
        for index in 0..2 {
            let waiting = self.outputs[index].as_ref().map(rustix::io::ioctl_fionread);
            // A terminal counts only part of what it holds.
            let mut left = waiting.and_then(Result::ok).unwrap_or(0) as usize + buffer.len();
            while let count @ 1.. = if left > 0 { self.pump(index, buffer) } else { 0 } {
                left = left.saturating_sub(count);
            }
        }
    }

    pub(super) fn exited(&mut self, ending: Ending) {
        (self.pid, self.input) = (None, None);
        if let Some(run) = &mut self.run {
            (run.exit, run.deadline) = (Some((ending, Instant::now())), None);
        }
    }

    /// Gives it this verdict unless it has one, or has already run to its end.
    pub(super) fn condemn(&mut self, status: Status, error: Option<Error>) {
        if let Some(run) = self.run.as_mut().filter(|run| run.exit.is_none()) {
            run.verdict.get_or_insert((status, error));
        }
    }

    /// Signals the whole tree, and kills it after the grace period, or now if it had been told before.
    fn interrupt(&mut self, sandbox: &mut Sandbox, signal: Signal, now: Duration) {
        // Until it has executed its program, its process may not have joined the tree.
        if let Some(pid) = self.pid.filter(|_| self.starting.is_some()) {
            sandbox.signal_group(pid, Signal::KILL.as_raw());
        }
        self.tree.signal(sandbox, signal);
        // Its reader has left. A program that ignores the signal learns that from its next write.
        if signal == Signal::PIPE && self.terminal.is_none() {
            self.outputs[0] = None;
        }
        // An interactive shell ignores SIGTERM.
        if self.terminal.is_some() && signal == Signal::TERM {
            self.tree.signal(sandbox, Signal::HUP);
        }
        self.kill_at = Some(if self.kill_at.is_some() { now } else { now + GRACE });
    }

    /// Acts on its timers, and says whether it is time for its outcome.
    pub(super) fn tick(&mut self, sandbox: &mut Sandbox, now: Duration) -> bool {
        std::mem::take(&mut self.cancels)
            .into_iter()
            .for_each(|signal| self.interrupt(sandbox, signal, now));
        if let Some(run) = &mut self.run
            && run.deadline.take_if(|deadline| *deadline <= now).is_some()
            && self.kill_at.is_none()
        {
            let error = timed_out_error("command", run.exec.timeout_ms.unwrap_or(0));
            self.condemn(Status::TimedOut, Some(error));
            self.interrupt(sandbox, Signal::TERM, now);
        }
        match self.kill_at {
            Some(time) if now > time + STUCK || self.tree.is_empty(sandbox) => {
                (self.kill_at, self.may_be_over) = (None, true)
            }
            Some(time) if now >= time => self.tree.signal(sandbox, Signal::KILL),
            _ => {}
        }
        let exit = self.run.as_ref().and_then(|run| run.exit).filter(|_| self.kill_at.is_none());
        exit.is_some_and(|(_, time)| self.is_closed() || time.elapsed() >= LINGER)
    }

    /// How long until [`Command::tick`] has something to do.
    pub(super) fn next_tick(&self, now: Duration) -> Option<Duration> {
        let run = self.run.as_ref();
        let deadline = run.and_then(|run| run.deadline).map(|time| time.saturating_sub(now));
        let linger =
            run.and_then(|run| run.exit).map(|(_, time)| LINGER.saturating_sub(time.elapsed()));
        let cancel = self.cancels.first().map(|_| Duration::ZERO);
        cancel.or(self.kill_at.map(|_| RECHECK)).or(deadline).or(linger)
    }

    pub(super) fn save_outcome(&mut self, folder: &Folder, number: u32) {
        let Some((outcome, end)) = self.unsaved.as_ref().zip(self.end) else { return };
        let summary = Summary { status: outcome.status, exit_code: outcome.exit_code, end };
        if let Ok(bytes) = folder.append(number, &[json!(summary), json!(outcome)]) {
            self.entry_bytes += bytes;
            (self.unsaved, self.may_be_over) = (None, true);
        }
    }

    pub(super) fn is_closed(&self) -> bool {
        self.outputs.iter().all(Option::is_none)
    }

    /// `None` if a reader at `past` has yet to wait.
    pub(super) fn progress(&self, past: u64, until: Until) -> Option<Progress> {
        let (head, end, closed) = (self.log.head(), self.end, self.is_closed());
        let reached = match until {
            Until::Now => true,
            Until::Ended => end.is_some(),
            Until::Closed => end.is_some() && closed,
        };
        (reached || head > past).then(|| Progress {
            head,
            end,
            closed,
            unsaved: self.unsaved.clone(),
        })
    }
}
