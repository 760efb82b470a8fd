//! Explains why a command could not start, or why its sandbox failed it.

use std::io::{self, ErrorKind};

use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Limits, code};
use pinfold_sandbox::{Cgroup, NotStarted, ProcessExit};
use rustix::process::Signal;

use crate::command::Invocation;

pub(super) const KILLED: ProcessExit = ProcessExit::Signalled(Signal::KILL.as_raw());

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error("the image has no command {program:?}")]
    NotFound { program: String, source: io::Error },
    #[error("the interpreter or loader that {program:?} names is not in the image")]
    NoInterpreter { program: String },
    #[error("cannot execute {program:?}: {source}")]
    NotExecutable { program: String, source: io::Error },
    #[error("cannot enter the working folder {folder:?}: {source}")]
    WorkingDir { folder: String, source: io::Error },
    #[error("cannot start a process: {0}")]
    NoProcess(#[source] io::Error),
    #[error("cannot start the session's process for files: {0}")]
    NoFileAgent(#[source] io::Error),
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        let (code, hint) = match error {
            StartError::NotFound { .. } => (
                code::COMMAND_NOT_FOUND,
                "check the spelling and the image's PATH; for a shell line, use `sh -c 'LINE'`",
            ),
            StartError::NoInterpreter { .. } => (
                code::COMMAND_NOT_FOUND,
                "check its #! line and line endings, or which C library it was built for",
            ),
            StartError::NotExecutable { .. } => (
                code::COMMAND_NOT_EXECUTABLE,
                "it must be executable by the job's user, and be a program for this machine or start with #!",
            ),
            StartError::WorkingDir { .. } => {
                (code::INVALID_JOB, "choose one that the image has, or one below /workspace")
            }
            StartError::NoProcess(_) => (code::SANDBOX_FAILED, "raise --pids and --memory"),
            StartError::NoFileAgent(_) => {
                (code::TOO_MANY_COMMANDS, "cancel some commands, or raise --pids")
            }
        };
        Error::from_source(code, error, hint)
    }
}

pub(super) enum StartFailure {
    /// The command is at fault, and ends with the status that a shell would give.
    Command { exit_code: i32, error: Error },
    /// The command is not at fault, and so has no status.
    Refusal(Error),
}

impl StartFailure {
    pub(super) fn new(reason: NotStarted, invocation: &Invocation) -> Self {
        let program = invocation.arguments[0].clone();
        let (exit_code, error) = match reason {
            NotStarted::Exec(source) if source.kind() == ErrorKind::NotFound => {
                (127, StartError::NotFound { program, source })
            }
            NotStarted::Interpreter => (127, StartError::NoInterpreter { program }),
            NotStarted::Exec(source) => (126, StartError::NotExecutable { program, source }),
            NotStarted::WorkingDir(source) => {
                let folder = invocation.working_dir.clone();
                return Self::Refusal(StartError::WorkingDir { folder, source }.into());
            }
            NotStarted::Setup(source) => return Self::Refusal(no_process_error(source)),
        };
        Self::Command { exit_code, error: error.into() }
    }
}

pub(super) fn no_process_error(cause: io::Error) -> Error {
    StartError::NoProcess(cause).into()
}

pub(super) fn no_file_agent_error(cause: io::Error) -> Error {
    StartError::NoFileAgent(cause).into()
}

pub(super) fn lost_scratch_error() -> Error {
    Error::new(
        code::SCRATCH_FAILED,
        "the host's disk filled up or failed, and lost data that the job wrote to scratch",
        "free space in the state folder's filesystem, and run the job again",
    )
}

pub(super) fn lost_sandbox_error() -> Error {
    Error::new(
        code::SANDBOX_FAILED,
        "the sandbox was killed from outside, or its runtime crashed",
        "see the system log, and run the job again",
    )
}

/// A peak well below the limit shows that the limit was not what ran out.
pub(super) fn out_of_memory_error(limits: &Limits, cgroup: &Cgroup) -> Error {
    let limit_bytes = limits.memory_mib * MIB;
    let (message, hint) = match cgroup.usage().peak_memory_bytes {
        Some(peak) if peak < limit_bytes / 10 * 9 => (
            format!(
                "the job was killed at {}, below its limit: the machine, or Pinfold's own cgroup, ran out of memory",
                format_size(peak)
            ),
            "free memory on the machine, or run fewer jobs at once",
        ),
        _ => (
            format!("the job ran out of memory at its limit of {}", format_size(limit_bytes)),
            "raise --memory; files in /tmp and /dev/shm count too",
        ),
    };
    Error::new(code::OUT_OF_MEMORY, message, hint)
}
