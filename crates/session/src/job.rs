//! A job: the state machine with one command, in the calling process and with no record on disk.
//!
//! A command that ends within a few milliseconds costs no thread and no descriptor beyond its pipes.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use pinfold_engine::{Attachment, Control, Execution, Order};
use pinfold_model::{Exec, Result, Status};

use crate::driver::{CommandStreams, Completion, Driver};
use crate::error::SessionError;
use crate::lifecycle::{JOB_COMMAND, Lifecycle, RunKind, RunLimits};
use crate::poll::{Wakeup, wait_for_readable};

/// A program that takes longer to be executed, as from a slow volume, is watched like one that runs.
const EXEC_WAIT: Duration = Duration::from_millis(100);
/// How long a command's first output may be kept waiting, in the hope that the command ends first.
const QUICK_EXIT_WAIT: Duration = Duration::from_millis(3);

/// What a terminal takes for the end of its input.
pub(crate) const END_OF_FILE: u8 = 4;

pub struct FinishedJob<R> {
    /// The driver's report on the command, with its final status. An error means that it has no result.
    pub command: Result<Execution>,
    /// What [`Driver::finish`] gave.
    pub sandbox: R,
}

/// Runs the driver's one command to its end, on the attachment's streams, and frees the sandbox.
#[tracing::instrument(level = "debug", skip_all)]
pub fn run_job<D: Driver>(
    driver: D,
    limits: RunLimits,
    attachment: Attachment,
) -> FinishedJob<D::Report> {
    let Attachment { stdin, stdout, stderr, terminal, control, .. } = attachment;
    let mut lifecycle = Lifecycle::start(driver, RunKind::Job, limits);
    let exec = Exec { stdin: stdin.is_some(), terminal, ..Exec::default() };
    let CommandStreams {
        input, input_is_terminal, stdout: from_stdout, stderr: from_stderr, ..
    } = match lifecycle.spawn(JOB_COMMAND, &exec) {
        Ok(streams) => streams,
        Err(error) => return finish(lifecycle, Err(error)),
    };
    // A command that could not be executed must not use up the caller's input.
    lifecycle.take_event(EXEC_WAIT);
    if let Some(input) = input.filter(|_| !lifecycle.is_stopped()) {
        feed(stdin, input, input_is_terminal);
    }

    let mut outputs = vec![(from_stdout, stdout)];
    outputs.extend(from_stderr.map(|from| (from, stderr)));
    lifecycle.take_event(QUICK_EXIT_WAIT);
    let finished = thread::scope(|scope| {
        let mut supervised = Ok(());
        if !lifecycle.is_stopped() {
            // Output has threads of its own, so that a slow reader cannot hold up the timers.
            for (from, to) in outputs.drain(..) {
                scope.spawn(move || pump(from, to));
            }
            supervised = supervise_until_stopped(&mut lifecycle, &control);
        }
        let command = supervised.and_then(|()| lifecycle.conclude(JOB_COMMAND));
        finish(lifecycle, command)
    });
    // All that a quick command wrote is still waiting in its pipes.
    for (from, to) in outputs {
        pump(from, to);
    }
    finished
}

fn finish<D: Driver>(
    lifecycle: Lifecycle<D>,
    command: Result<Execution>,
) -> FinishedJob<D::Report> {
    let status = command.as_ref().map_or(Status::Refused, |execution| execution.status);
    FinishedJob { command, sandbox: lifecycle.finish(Some(status)).report }
}

fn supervise_until_stopped<D: Driver>(
    lifecycle: &mut Lifecycle<D>,
    control: &Control,
) -> Result<()> {
    let wakeup = Arc::new(Wakeup::new().map_err(SessionError::Streams)?);
    // The control may outlive the job, and must not keep its descriptors open.
    let weak_wakeup = Arc::downgrade(&wakeup);
    control.on_order(move || {
        if let Some(wakeup) = weak_wakeup.upgrade() {
            wakeup.wake();
        }
    });
    loop {
        lifecycle.take_events();
        if lifecycle.is_stopped() {
            return Ok(());
        }
        carry_out_orders(lifecycle, control);
        lifecycle.tick();
        if lifecycle.take_events() {
            continue;
        }
        let driver_sources = lifecycle.driver.event_sources().into_iter().map(|fd| (false, fd));
        let sources = driver_sources.chain([(true, wakeup.as_fd())]).collect();
        let was_woken = wait_for_readable(sources, lifecycle.next_tick()).contains(&true);
        if was_woken {
            wakeup.clear();
        }
    }
}

fn carry_out_orders<D: Driver>(lifecycle: &mut Lifecycle<D>, control: &Control) {
    let age = lifecycle.age();
    control.answer_vitals(|| match lifecycle.driver.vitals(age) {
        Completion::Done(vitals) => vitals.ok(),
        Completion::Pending(_) => None,
    });
    while let Some(order) = control.next_order() {
        match order {
            Order::Cancel(signal) => lifecycle.cancel_job(signal),
            // A job with no terminal has nothing to resize.
            Order::Resize(size) => drop(lifecycle.resize(JOB_COMMAND, size)),
            _ => {}
        }
    }
}

/// Copies `source` to the job's input, and then ends that. The thread is never joined, since `source` may
/// block for ever.
fn feed(source: Option<Box<dyn Read + Send>>, mut input: File, is_terminal: bool) {
    // Dropping a pipe ends it, but a terminal must be sent an end-of-file even if there is no input.
    let Some(source) = source.or_else(|| is_terminal.then(|| Box::new(io::empty()) as _)) else {
        return;
    };
    thread::spawn(move || {
        let last_byte = pump(source, &mut input);
        if is_terminal {
            // After an unfinished line, the first end-of-file only sends that line.
            let count = if last_byte.is_none_or(|byte| byte == b'\n') { 1 } else { 2 };
            let _ = input.write_all(&[END_OF_FILE; 2][..count]);
        }
    });
}

/// Copies until either side ends, and gives the last byte. Closing `from` passes a failure of `to` on to
/// the job, as SIGPIPE.
fn pump(mut from: impl Read, mut to: impl Write) -> Option<u8> {
    let mut buffer = vec![0; 64 << 10];
    let mut last_byte = None;
    loop {
        match from.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            // A terminal ends with EIO.
            Ok(0) | Err(_) => return last_byte,
            Ok(count) => {
                last_byte = Some(buffer[count - 1]);
                if to.write_all(&buffer[..count]).and_then(|()| to.flush()).is_err() {
                    return last_byte;
                }
            }
        }
    }
}
