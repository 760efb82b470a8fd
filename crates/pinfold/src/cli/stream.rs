//! The caller's standard streams, unbuffered.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, AsRawFd};
use std::os::fd::{BorrowedFd, OwnedFd};
use std::sync::{Arc, OnceLock};

use pinfold::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::fs::{FileType, Mode, OFlags, fstat, open};
use rustix::io::Errno;
use rustix::stdio;

use super::signals;

/// How long a cancelled job's output may wait for a reader.
const TIMEOUT: Timespec = Timespec { tv_sec: 2, tv_nsec: 0 };

/// Hands out [`Stream`]s, and remembers the first failure among them.
#[derive(Default)]
pub(super) struct Streams(Arc<OnceLock<Error>>);

impl Streams {
    /// `action` and `name` complete "cannot …".
    pub(super) fn open(
        &self,
        fd: BorrowedFd<'static>,
        action: &'static str,
        name: &'static str,
    ) -> Box<Stream> {
        Box::new(Stream { fd, own_pipe: OnceLock::new(), action, name, failure: self.0.clone() })
    }

    /// Standard output and standard error.
    pub(super) fn outputs(&self) -> [Box<Stream>; 2] {
        [(stdio::stdout(), "standard output"), (stdio::stderr(), "standard error")]
            .map(|(fd, name)| self.open(fd, "write to", name))
    }

    /// Records that the output is not whole.
    pub(super) fn fail(&self, error: Error) {
        self.0.get_or_init(|| error);
    }

    pub(super) fn finish(self) -> Result<()> {
        self.0.get().cloned().map_or(Ok(()), Err)
    }
}

/// It waits even if the caller left the descriptor non-blocking.
pub(super) struct Stream {
    fd: BorrowedFd<'static>,
    /// A pipe, opened again so that writes can be non-blocking without affecting anyone else.
    own_pipe: OnceLock<Option<OwnedFd>>,
    action: &'static str,
    name: &'static str,
    failure: Arc<OnceLock<Error>>,
}

impl Stream {
    fn transfer(
        &self,
        fd: BorrowedFd,
        ready: PollFlags,
        mut call: impl FnMut() -> Result<usize, Errno>,
    ) -> io::Result<usize> {
        loop {
            match call() {
                Err(Errno::AGAIN | Errno::INTR) => {
                    if poll(&mut [PollFd::new(&fd, ready)], Some(&TIMEOUT)) == Ok(0)
                        && signals::cancelled()
                    {
                        return Err(Errno::PIPE.into());
                    }
                }
                // A reader that has seen enough is no error.
                Err(errno) if errno != Errno::PIPE => {
                    self.failure.get_or_init(|| Error::io(self.action, self.name, errno));
                    return Err(errno.into());
                }
                result => return Ok(result?),
            }
        }
    }
}

impl Read for Stream {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.transfer(self.fd, PollFlags::IN, || rustix::io::read(self.fd, &mut *buffer))
    }
}

impl Write for Stream {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let own_pipe = self.own_pipe.get_or_init(|| {
            fstat(self.fd).ok().filter(|about| FileType::from_raw_mode(about.st_mode).is_fifo())?;
            let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
            open(format!("/proc/self/fd/{}", self.fd.as_raw_fd()), flags, Mode::empty()).ok()
        });
        let fd = own_pipe.as_ref().map_or(self.fd, AsFd::as_fd);
        self.transfer(fd, PollFlags::OUT, || rustix::io::write(fd, bytes))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
