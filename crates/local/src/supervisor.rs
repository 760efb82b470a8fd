//! Runs one command in a sandbox, and says how it ended.

use std::fs::File;
use std::io::ErrorKind;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::Attachment;
use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{Error, Limits, Result, Status, code};
use pinfold_sandbox::{Cgroup, Ending, NotStarted, Sandbox, Totals};

use crate::command::Invocation;
use crate::streams;
use crate::watch::{GRACE, Interruption, Watch, Watched, doorbell};

/// How long a command's first output may be kept waiting.
const BRIEF: Duration = Duration::from_millis(3);

pub(crate) struct Ended {
    pub(crate) status: Status,
    pub(crate) ending: Ending,
    pub(crate) error: Option<Error>,
    pub(crate) duration: Duration,
    /// By the cgroup, without the set-up and teardown that `duration` leaves out too.
    pub(crate) cpu: Option<Duration>,
    pub(crate) totals: Option<Totals>,
    /// Looked into only if the command failed.
    pub(crate) tried_network: bool,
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
    let (cpu_before, limit) = (cgroup.cpu_time(), Duration::from_millis(limits.max_duration_ms));
    let cpu_used = || Some(cgroup.cpu_time()?.saturating_sub(cpu_before?));
    let start = Instant::now();
    sandbox.start_clock(limit, GRACE);
    let streams = match streams::spawn(&mut sandbox, &invocation.command(), terminal)? {
        Ok(streams) => streams,
        Err(reason) => {
            let (exit_code, error) = not_started(reason, invocation)?;
            let (duration, cpu, totals) = (start.elapsed(), cpu_used(), sandbox.finish(cgroup));
            return Ok(Ended {
                status: Status::Failed,
                ending: Ending::Exited(exit_code),
                error: Some(error),
                duration,
                cpu,
                totals,
                tried_network: false,
            });
        }
    };
    let (from_stdout, from_stderr, terminal) = streams.feed(stdin);

    // Output has threads of its own, so that a slow reader cannot hold up the timer. A command that
    // ends at once needs none: all that it wrote is waiting in the pipes.
    let mut outputs = vec![(Some(from_stdout), stdout), (from_stderr, stderr)];
    let pump = |(from, to): (Option<File>, _)| from.and_then(|from| streams::pump(from, to));
    let (watched, cpu, lost_data, tried_network, totals) = thread::scope(|scope| {
        let watch = Watch { sandbox: &sandbox, cgroup, control: &control, bell: &bell, terminal };
        // Under a short limit the first news may be that time is up, while the job still writes.
        if limit < GRACE || !watch.has_news_within(BRIEF) {
            outputs.drain(..).for_each(|output| drop(scope.spawn(move || pump(output))));
        }
        let (watched, cpu) = (watch.until_end(start, limit), cpu_used());
        let tried_network = watched.ending != Ending::Exited(0) && sandbox.tried_network();
        (watched, cpu, sandbox.lost_scratch_data(), tried_network, sandbox.finish(cgroup))
    });
    for output in outputs {
        pump(output);
    }
    let Watched { ending, interruption, duration } = watched;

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
        _ if out_of_memory => (Status::FailedOom, Some(out_of_memory_error(limits, cgroup))),
        _ if lost_data => {
            let message =
                "the host's disk filled up or failed, and lost data that the job wrote to scratch";
            (
                Status::Failed,
                Some(Error::new(
                    code::SCRATCH_FAILED,
                    message,
                    "free space in the state folder's filesystem, and run the job again",
                )),
            )
        }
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
    Ok(Ended { status, ending, error, duration, cpu, totals, tried_network })
}

pub(crate) fn out_of_memory_error(limits: &Limits, cgroup: &Cgroup) -> Error {
    if let Some(peak) =
        cgroup.usage().peak_memory_bytes.filter(|peak| *peak < limits.memory_mib * MIB / 10 * 9)
    {
        let message = format!(
            "the job was killed at {}, below its limit: the machine, or Pinfold's own cgroup, ran out of memory",
            format_size(peak)
        );
        return Error::new(
            code::OUT_OF_MEMORY,
            message,
            "free memory on the machine, or run fewer jobs at once",
        );
    }
    let message = format!(
        "the job ran out of memory at its limit of {}",
        format_size(limits.memory_mib * MIB)
    );
    Error::new(code::OUT_OF_MEMORY, message, "raise --memory; files in /tmp and /dev/shm count too")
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
