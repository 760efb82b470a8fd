//! Runs one command in a sandbox, keeps its time, and says how it ended.

use std::fs::File;
use std::io::ErrorKind;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Attachment, Control, Order};
use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{Error, Limits, Result, Status, code};
use pinfold_sandbox::{Cgroup, Ending, Event, NotStarted, Sandbox, Totals};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::process::Signal;

use crate::command::Invocation;
use crate::streams;

/// From SIGTERM to SIGKILL.
pub(crate) const GRACE: Duration = Duration::from_secs(10);
/// How often the cgroup is asked whether it has killed something.
const OOM_CHECK: Duration = Duration::from_millis(100);
const KILLED: Ending = Ending::Signalled(Signal::KILL.as_raw());

pub(crate) struct Ended {
    pub(crate) status: Status,
    pub(crate) ending: Ending,
    pub(crate) error: Option<Error>,
    pub(crate) duration: Duration,
    pub(crate) totals: Option<Totals>,
}

/// Why the job did not simply run to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Interruption {
    TimedOut,
    Cancelled,
    OutOfMemory,
    Lost,
}

pub(crate) fn run(
    mut sandbox: Sandbox,
    cgroup: &Cgroup,
    invocation: &Invocation,
    limits: &Limits,
    attachment: Attachment,
) -> Result<Ended> {
    let Attachment { stdin, stdout, stderr, terminal, control, .. } = attachment;
    let bell = doorbell(&control)?;
    let start = Instant::now();
    let streams = match streams::spawn(&mut sandbox, &invocation.command(), terminal)? {
        Ok(streams) => streams,
        Err(reason) => {
            let (exit_code, error) = not_started(reason, invocation)?;
            let (duration, totals) = (start.elapsed(), sandbox.finish(cgroup));
            return Ok(Ended {
                status: Status::Failed,
                ending: Ending::Exited(exit_code),
                error: Some(error),
                duration,
                totals,
            });
        }
    };
    let (from_stdout, from_stderr, terminal) = streams.feed(stdin);

    // Output has threads of its own, so that a slow reader cannot hold up the timer.
    let (ending, interruption, duration, totals) = thread::scope(|scope| {
        scope.spawn(|| streams::pump(from_stdout, stdout));
        if let Some(from_stderr) = from_stderr {
            scope.spawn(|| streams::pump(from_stderr, stderr));
        }
        let deadline = start + Duration::from_millis(limits.max_duration_ms);
        let watch = Watch { sandbox: &sandbox, cgroup, control: &control, bell: &bell, terminal };
        let (ending, interruption) = watch.until_end(deadline);
        (ending, interruption, start.elapsed(), sandbox.finish(cgroup))
    });

    // Exit codes prove nothing: only the kernel's counter and our own timer decide.
    let out_of_memory = cgroup.oom_kills().is_some_and(|kills| kills > 0);
    let (status, error) = match interruption {
        Some(Interruption::TimedOut) => {
            let message = format!(
                "the job ran past its time limit of {}",
                format_millis(limits.max_duration_ms)
            );
            (Status::TimedOut, Some(Error::new(code::TIMED_OUT, message, "raise --timeout")))
        }
        Some(Interruption::Cancelled) => (Status::Cancelled, None),
        _ if out_of_memory => (Status::FailedOom, Some(out_of_memory_error(limits))),
        Some(Interruption::Lost | Interruption::OutOfMemory) => {
            let message = "the sandbox was killed from outside, or its runtime crashed";
            (
                Status::Failed,
                Some(Error::new(
                    code::SANDBOX_FAILED,
                    message,
                    "see the system log, and run the job again",
                )),
            )
        }
        None if ending == Ending::Exited(0) => (Status::Completed, None),
        None => (Status::Failed, None),
    };
    Ok(Ended { status, ending, error, duration, totals })
}

pub(crate) fn out_of_memory_error(limits: &Limits) -> Error {
    let message = format!(
        "the job ran out of memory at its limit of {}",
        format_size(limits.memory_mib * MIB)
    );
    Error::new(code::OUT_OF_MEMORY, message, "raise --memory; files in /tmp and /dev/shm count too")
}

/// A descriptor that becomes readable when an order is sent.
fn doorbell(control: &Control) -> Result<Arc<OwnedFd>> {
    let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map(Arc::new).map_err(
        |errno| {
            Error::new(
                code::SANDBOX_FAILED,
                format!("cannot make an eventfd: {errno}"),
                "raise `ulimit -n`",
            )
        },
    )?;
    let ringer = Arc::downgrade(&bell);
    control.on_order(move || {
        let _ = ringer.upgrade().map(|bell| rustix::io::write(bell, &1u64.to_ne_bytes()));
    });
    Ok(bell)
}

/// The status that a shell would give, or a refusal if the fault is not the command's.
fn not_started(reason: NotStarted, invocation: &Invocation) -> Result<(i32, Error)> {
    let program = &invocation.arguments[0];
    match reason {
        NotStarted::Exec(cause) if cause.kind() == ErrorKind::NotFound => {
            let hint =
                "check the spelling and the image's PATH; for a shell line, use `sh -c 'LINE'`";
            Ok((
                127,
                Error::new(
                    code::COMMAND_NOT_FOUND,
                    format!("the image has no command {program:?}"),
                    hint,
                ),
            ))
        }
        NotStarted::Interpreter => {
            let message =
                format!("the interpreter or loader that {program:?} names is not in the image");
            let hint = "check its #! line and line endings, or which C library it was built for";
            Ok((127, Error::new(code::COMMAND_NOT_FOUND, message, hint)))
        }
        NotStarted::Exec(cause) => {
            let hint = "it must be executable by the job's user, and be a program for this machine or start with #!";
            Ok((
                126,
                Error::new(
                    code::COMMAND_NOT_EXECUTABLE,
                    format!("cannot execute {program:?}: {cause}"),
                    hint,
                ),
            ))
        }
        NotStarted::WorkingDir(cause) => {
            let message =
                format!("cannot enter the working folder {:?}: {cause}", invocation.working_dir);
            Err(Error::new(
                code::INVALID_JOB,
                message,
                "choose one that the image has, or one below /workspace",
            ))
        }
        NotStarted::Setup(cause) => Err(Error::new(
            code::SANDBOX_FAILED,
            format!("cannot start a process: {cause}"),
            "raise --pids and --memory",
        )),
    }
}

struct Watch<'a> {
    sandbox: &'a Sandbox,
    cgroup: &'a Cgroup,
    control: &'a Control,
    bell: &'a OwnedFd,
    terminal: Option<File>,
}

impl Watch<'_> {
    /// Returns when whatever is left should be killed.
    fn until_end(&self, mut deadline: Instant) -> (Ending, Option<Interruption>) {
        let (mut ending, mut interruption) = (None, None);
        loop {
            let mut stop = None;
            match self.wait(deadline) {
                Some(Event::Ended(end)) if interruption.is_none() => return (end, None),
                // The command's children get the rest of the grace period too.
                Some(Event::Ended(end)) => ending = Some(end),
                Some(Event::Empty) => break,
                Some(Event::Lost) => {
                    let late = Instant::now() >= deadline;
                    interruption.get_or_insert(if late {
                        Interruption::TimedOut
                    } else {
                        Interruption::Lost
                    });
                    break;
                }
                None if self.cgroup.oom_kills().is_some_and(|kills| kills > 0) => {
                    interruption.get_or_insert(Interruption::OutOfMemory);
                    break;
                }
                None if Instant::now() >= deadline => {
                    stop = Some((Interruption::TimedOut, Signal::TERM.as_raw()))
                }
                None => stop = self.next_cancel().map(|signal| (Interruption::Cancelled, signal)),
            }
            match stop {
                Some(_) if interruption.is_some() => break,
                Some((reason, signal)) => {
                    self.sandbox.signal_all(signal);
                    (interruption, deadline) = (Some(reason), Instant::now() + GRACE);
                }
                None => {}
            }
        }
        (ending.unwrap_or(KILLED), interruption)
    }

    /// Waits for an event, an order, the deadline or the next memory check.
    fn wait(&self, deadline: Instant) -> Option<Event> {
        let time =
            Timespec::try_from(deadline.saturating_duration_since(Instant::now()).min(OOM_CHECK))
                .ok();
        let mut fds =
            [PollFd::new(self.sandbox, PollFlags::IN), PollFd::new(self.bell, PollFlags::IN)];
        poll(&mut fds, time.as_ref()).ok()?;
        (!fds[0].revents().is_empty()).then(|| self.sandbox.next_event())
    }

    /// Carries out orders up to the first cancel, and gives its signal.
    fn next_cancel(&self) -> Option<i32> {
        let _ = rustix::io::read(self.bell, &mut [0; 8]);
        loop {
            match self.control.next_order()? {
                Order::Cancel(signal) => return Some(signal),
                Order::Resize(size) => {
                    self.terminal.iter().for_each(|terminal| streams::resize(terminal, size))
                }
                _ => {}
            }
        }
    }
}
