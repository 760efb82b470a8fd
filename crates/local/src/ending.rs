//! Says how a command ended, and why, in an outcome's terms.

use std::io::{self, ErrorKind};
use std::time::Duration;

use pinfold_model::units::{MIB, format_millis, format_size};
use pinfold_model::{Error, Limits, Result, code};
use pinfold_sandbox::{Cgroup, Ending, NotStarted};
use rustix::process::Signal;

use crate::command::Invocation;

/// From SIGTERM to SIGKILL.
pub(crate) const GRACE: Duration = Duration::from_secs(10);
pub(crate) const KILLED: Ending = Ending::Signalled(Signal::KILL.as_raw());

/// The exit code and the signal.
pub(crate) fn shell_status(ending: Ending) -> (i32, Option<i32>) {
    match ending {
        Ending::Exited(code) => (code, None),
        Ending::Signalled(signal) => (128 + signal, Some(signal)),
    }
}

/// Rounded up, so that something measured is never 0.
pub(crate) fn millis(duration: Duration) -> u64 {
    duration.as_micros().div_ceil(1000) as u64
}

/// `what` is "job", "command" or "session".
pub(crate) fn timed_out_error(what: &str, limit_ms: u64) -> Error {
    let message = format!("the {what} ran past its time limit of {}", format_millis(limit_ms));
    Error::new(code::TIMED_OUT, message, "raise --timeout")
}

pub(crate) fn lost_scratch_error() -> Error {
    Error::new(
        code::SCRATCH_FAILED,
        "the host's disk filled up or failed, and lost data that the job wrote to scratch",
        "free space in the state folder's filesystem, and run the job again",
    )
}

pub(crate) fn lost_sandbox_error() -> Error {
    Error::new(
        code::SANDBOX_FAILED,
        "the sandbox was killed from outside, or its runtime crashed",
        "see the system log, and run the job again",
    )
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
pub(crate) fn not_started(reason: NotStarted, invocation: &Invocation) -> Result<(i32, Error)> {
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
        NotStarted::Setup(cause) => Err(no_process_error(cause)),
    }
}

pub(crate) fn no_process_error(cause: io::Error) -> Error {
    let message = format!("cannot start a process: {cause}");
    Error::new(code::SANDBOX_FAILED, message, "raise --pids and --memory")
}
