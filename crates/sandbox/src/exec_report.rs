//! Tells whether a new process has managed to execute its program.

use std::io::{self, PipeReader, Read};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

use crate::wire::{self, HEADER_BYTES, Header};

/// A pipe that a successful `execve` closes, and to which a process that fails writes why.
///
/// That can take any time: the sandbox's other processes can stop the new one, and its program may be on
/// a volume. So neither the init nor a supervisor may wait for it without watching the clock.
pub struct ExecReport(pub(crate) PipeReader);

#[derive(Debug)]
pub enum NotStarted {
    Setup(io::Error),
    WorkingDir(io::Error),
    Exec(io::Error),
    /// The program exists, but the loader or interpreter that it names does not.
    Interpreter,
}

impl ExecReport {
    /// `None` if there is no news within `timeout`. A failure is given only once.
    pub fn wait(&self, timeout: Duration) -> Option<Result<(), NotStarted>> {
        let timeout = Timespec::try_from(timeout).ok();
        let ready =
            retry_on_intr(|| poll(&mut [PollFd::new(self, PollFlags::IN)], timeout.as_ref()));
        let mut bytes = [0; HEADER_BYTES];
        (ready == Ok(1)).then(|| match (&self.0).read(&mut bytes) {
            Ok(HEADER_BYTES) => Err(NotStarted::decode(Header::decode(&bytes))),
            _ => Ok(()),
        })
    }
}

impl AsFd for ExecReport {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl NotStarted {
    fn decode(Header { values: [stage, errno, ..], .. }: Header) -> Self {
        let cause = io::Error::from_raw_os_error(errno as i32);
        match stage {
            wire::STAGE_CHDIR => Self::WorkingDir(cause),
            wire::STAGE_EXEC => Self::Exec(cause),
            wire::STAGE_INTERPRETER => Self::Interpreter,
            _ => Self::Setup(cause),
        }
    }
}
