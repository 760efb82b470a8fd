//! Waits for one descriptor, with a time limit.

use std::os::fd::BorrowedFd;
use std::time::{Duration, Instant};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;

/// Whether `fd` becomes readable within `timeout`. A pidfd does when its process has exited.
pub(crate) fn is_readable_within(fd: BorrowedFd, timeout: Duration) -> bool {
    let started = Instant::now();
    let ready = retry_on_intr(|| {
        let left = Timespec::try_from(timeout.saturating_sub(started.elapsed())).ok();
        poll(&mut [PollFd::new(&fd, PollFlags::IN)], left.as_ref())
    });
    ready == Ok(1)
}
