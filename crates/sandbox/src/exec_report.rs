//! Tells whether a new process has managed to execute its program.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use crate::wait::is_readable_within;
use crate::wire::{self, HEADER_BYTES, Header, Report};

/// A pipe that a successful `execve` closes, and to which a process that fails writes why.
///
/// That can take any time: the sandbox's other processes can stop the new one, and its program may be on
/// a volume. So neither the init nor a supervisor may wait for it without watching the clock.
pub struct ExecReport(pub(crate) PipeReader);

/// Why a command's program did not run.
#[derive(Debug)]
pub enum NotStarted {
    Setup(io::Error),
    WorkingDir(io::Error),
    Exec(io::Error),
    /// The program exists, but the loader or interpreter that it names does not.
    Interpreter,
    /// The program was not found, but may be in a folder that the command's user may not enter.
    ClosedFolder,
}

impl ExecReport {
    /// Gives `None` if the result is still unknown after `timeout`. A failure is given only once.
    pub fn wait(&self, timeout: Duration) -> Option<Result<(), NotStarted>> {
        if !is_readable_within(self.as_fd(), timeout) {
            return None;
        }
        let mut bytes = [0; HEADER_BYTES];
        match (&self.0).read(&mut bytes) {
            Ok(HEADER_BYTES) => Some(Err(NotStarted::decode(Header::decode(&bytes)))),
            _ => Some(Ok(())),
        }
    }
}

impl AsFd for ExecReport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl NotStarted {
    fn decode(header: Header) -> Self {
        let Some(Report::NotStarted { stage, errno }) = Report::decode(header) else {
            return Self::Setup(io::ErrorKind::InvalidData.into());
        };
        let cause = io::Error::from_raw_os_error(errno as i32);
        match stage {
            wire::STAGE_CHDIR => Self::WorkingDir(cause),
            wire::STAGE_EXEC => Self::Exec(cause),
            wire::STAGE_INTERPRETER => Self::Interpreter,
            wire::STAGE_SEARCH => Self::ClosedFolder,
            _ => Self::Setup(cause),
        }
    }
}
