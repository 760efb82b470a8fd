//! Waiting on descriptors, and waking a thread that does.

use std::io::{self, Read, Write};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

/// Whether `fd` has any of the `wanted` events, an error or a hang-up within `timeout`.
pub(crate) fn is_ready_within(fd: impl AsFd, wanted: PollFlags, timeout: Duration) -> bool {
    let started = Instant::now();
    let ready = retry_on_intr(|| {
        let left = Timespec::try_from(timeout.saturating_sub(started.elapsed())).ok();
        poll(&mut [PollFd::new(&fd, wanted)], left.as_ref())
    });
    ready == Ok(1)
}

/// Waits until a descriptor is readable, and gives the tags of those that are. A signal ends the wait early.
pub(crate) fn wait_for_readable<T>(sources: Vec<(T, BorrowedFd)>, timeout: Duration) -> Vec<T> {
    let mut fds: Vec<_> =
        sources.iter().map(|(_, fd)| PollFd::from_borrowed_fd(*fd, PollFlags::IN)).collect();
    let _ = poll(&mut fds, Timespec::try_from(timeout).ok().as_ref());
    let ready = sources.into_iter().zip(fds).filter(|(_, fd)| !fd.revents().is_empty());
    ready.map(|((tag, _), _)| tag).collect()
}

/// A descriptor that any thread can make readable.
pub struct Wakeup {
    reader: UnixStream,
    writer: UnixStream,
}

impl Wakeup {
    pub fn new() -> io::Result<Self> {
        let (reader, writer) = UnixStream::pair()?;
        reader.set_nonblocking(true)?;
        writer.set_nonblocking(true)?;
        Ok(Self { reader, writer })
    }

    pub fn wake(&self) {
        // The write fails only if the socket is full, and then it is readable already.
        let _ = (&self.writer).write(&[1]);
    }

    /// Call this before looking for the news that a wake-up announced, so that none is missed.
    pub fn clear(&self) {
        let _ = (&self.reader).read(&mut [0; 256]);
    }

    /// Whether it is woken within `timeout`.
    pub fn wait(&self, timeout: Duration) -> bool {
        is_ready_within(self, PollFlags::IN, timeout)
    }
}

impl AsFd for Wakeup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.reader.as_fd()
    }
}
