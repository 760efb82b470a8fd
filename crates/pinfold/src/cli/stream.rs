//! Pinfold's own standard streams, unbuffered, for a job's input and output.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use pinfold::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, Mode, OFlags, fstat, open};
use rustix::io::Errno;
use rustix::stdio;

use super::signals;

/// How long a cancelled job's output may wait for a reader.
const CANCELLED_READER_TIMEOUT: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// Hands out [`StdioStream`]s, and remembers the first failure among them.
#[derive(Default)]
pub(super) struct Streams(Arc<OnceLock<Error>>);

impl Streams {
    /// A failure will be reported as "cannot `action` `name`".
    pub(super) fn open(
        &self,
        fd: BorrowedFd<'static>,
        action: &'static str,
        name: &'static str,
    ) -> Box<StdioStream> {
        Box::new(StdioStream {
            fd,
            reopened_pipe: OnceLock::new(),
            action,
            name,
            failure: self.0.clone(),
        })
    }

    /// Standard output and standard error.
    pub(super) fn outputs(&self) -> [Box<StdioStream>; 2] {
        [(stdio::stdout(), "standard output"), (stdio::stderr(), "standard error")]
            .map(|(fd, name)| self.open(fd, "write to", name))
    }

    /// Records that the output is not whole.
    pub(super) fn fail(&self, error: Error) {
        self.0.get_or_init(|| error);
    }

    /// Gives the first failure, if there was one.
    pub(super) fn finish(self) -> Result<()> {
        self.0.get().cloned().map_or(Ok(()), Err)
    }
}

/// One standard stream. Reads and writes wait, even if the caller left the descriptor non-blocking.
pub(super) struct StdioStream {
    fd: BorrowedFd<'static>,
    /// Set at the first write, to the result of [`reopen_pipe`].
    reopened_pipe: OnceLock<Option<OwnedFd>>,
    action: &'static str,
    name: &'static str,
    failure: Arc<OnceLock<Error>>,
}

impl StdioStream {
    /// Repeats a read or a write until it no longer has to wait for `fd` to be `ready`.
    fn transfer(
        &self,
        fd: BorrowedFd,
        ready: PollFlags,
        mut call: impl FnMut() -> Result<usize, Errno>,
    ) -> io::Result<usize> {
        loop {
            match call() {
                Err(Errno::AGAIN | Errno::INTR) => {
                    let polled =
                        poll(&mut [PollFd::new(&fd, ready)], Some(&CANCELLED_READER_TIMEOUT));
                    let has_timed_out = polled == Ok(0);
                    if has_timed_out && signals::cancelled() {
                        return Err(Errno::PIPE.into());
                    }
                }
                // A closed pipe is not recorded: a reader such as `head` has seen enough.
                Err(errno) if errno != Errno::PIPE => {
                    self.failure.get_or_init(|| Error::io(self.action, self.name, errno));
                    return Err(errno.into());
                }
                result => return Ok(result?),
            }
        }
    }
}

impl Read for StdioStream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.transfer(self.fd, PollFlags::IN, || rustix::io::read(self.fd, &mut *buffer))
    }
}

impl Write for StdioStream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let reopened_pipe = self.reopened_pipe.get_or_init(|| reopen_pipe(self.fd));
        let fd = reopened_pipe.as_ref().map_or(self.fd, AsFd::as_fd);
        self.transfer(fd, PollFlags::OUT, || rustix::io::write(fd, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Opens a pipe again, non-blocking, so that a cancelled job need not wait for a stalled reader. Setting
/// the flag on `fd` itself would change it for every process that shares the pipe.
fn reopen_pipe(fd: BorrowedFd) -> Option<OwnedFd> {
    if !FileType::from_raw_mode(fstat(fd).ok()?.st_mode).is_fifo() {
        return None;
    }
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    open(format!("/proc/self/fd/{}", fd.as_raw_fd()), flags, Mode::empty()).ok()
}
