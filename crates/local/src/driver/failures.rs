//! Explains why a command could not start, or why its sandbox failed it.

use std::io::{self, ErrorKind};
use std::os::fd::BorrowedFd;
use std::path::Path;

use pinfold_image::LayerStack;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, ImageRef, Limits, code};
use pinfold_sandbox::{Cgroup, NotStarted, ProcessExit};
use rustix::fs::{OFlags, ResolveFlags};
use rustix::process::Signal;

use crate::command::Invocation;
use crate::sandbox_root;

pub(super) const KILLED: ProcessExit = ProcessExit::Signalled(Signal::KILL.as_raw());

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error("the image has no command {program:?}")]
    NotFound { program: String, source: io::Error },
    #[error("the interpreter or loader that {program:?} names is not in the image")]
    NoInterpreter { program: String },
    #[error("cannot execute {program:?}: {source}")]
    NotExecutable { program: String, source: io::Error },
    #[error("permission to reach {path:?} is denied: the command's user may not enter its folder")]
    ClosedFolder { path: String },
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
            StartError::NotFound { ref program, .. } if is_tagged_image(program) => (
                code::COMMAND_NOT_FOUND,
                "that looks like an image: name it with --image, and put the command after `--`",
            ),
            StartError::NotFound { .. } => (
                code::COMMAND_NOT_FOUND,
                "check the spelling and the image's PATH; an image is named with --image, and a shell \
                 line with `sh -c 'LINE'`",
            ),
            StartError::NoInterpreter { .. } => (
                code::COMMAND_NOT_FOUND,
                "check its #! line and line endings, or which C library it was built for",
            ),
            StartError::NotExecutable { ref source, .. } => (
                code::COMMAND_NOT_EXECUTABLE,
                if source.kind() == ErrorKind::PermissionDenied {
                    "it must be a file that the job's user may execute; if only root may, use --profile dev with -u root"
                } else {
                    "it must be a program for this machine, or start with #!"
                },
            ),
            StartError::ClosedFolder { .. } => {
                (code::COMMAND_NOT_EXECUTABLE, "run it as root, with --profile dev and -u root")
            }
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

/// Docker takes the image where Pinfold takes the command.
fn is_tagged_image(word: &str) -> bool {
    word.contains([':', '@']) && word.parse::<ImageRef>().is_ok()
}

pub(super) enum StartFailure {
    /// The command is at fault, and ends with the status that a shell would give.
    Command { exit_code: i32, error: Error },
    /// The command is not at fault, and so has no status.
    Refusal(Error),
}

impl StartFailure {
    /// `exists` says whether the sandbox has a file, even if the command's user cannot see it.
    pub(super) fn new(
        reason: NotStarted,
        invocation: &Invocation,
        exists: impl Fn(&Path) -> bool,
    ) -> Self {
        let program = invocation.arguments[0].clone();
        let (exit_code, error) = match reason {
            NotStarted::Exec(source) if source.kind() == ErrorKind::NotFound => {
                (127, StartError::NotFound { program, source })
            }
            NotStarted::ClosedFolder => {
                let is_hidden_there =
                    |path: &&String| exists(&Path::new(&invocation.working_dir).join(path));
                match invocation.command().paths.iter().find(is_hidden_there) {
                    Some(path) => (126, StartError::ClosedFolder { path: path.clone() }),
                    // The folder may be in a bind or a volume, so a shell's answer is all that can be given.
                    None if program.contains('/') => {
                        (126, StartError::ClosedFolder { path: program })
                    }
                    None => {
                        (127, StartError::NotFound { program, source: ErrorKind::NotFound.into() })
                    }
                }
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

/// Whether there is something at `path` in the image, or in a session's `root` as it is now.
pub(super) fn has_file(image: &LayerStack, root: Option<BorrowedFd>, path: &Path) -> bool {
    root.is_some_and(|root| {
        sandbox_root::open(root, path, OFlags::PATH, ResolveFlags::empty()).is_ok()
    }) || image.resolve(path).is_ok_and(|found| found.metadata.is_some())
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
            "raise --memory; files in /dev/shm count too, as does scratch that is in memory",
        ),
    };
    Error::new(code::OUT_OF_MEMORY, message, hint)
}
