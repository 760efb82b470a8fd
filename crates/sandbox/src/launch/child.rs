//! The supervisor's handle on a clone.

use std::mem;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::process::{Pid, Signal, pidfd_send_signal};

use crate::wait::is_readable_within;

/// How long a killed process may take to die. Only one that is stuck in the kernel takes longer.
const KILL_TIMEOUT: Duration = Duration::from_secs(30);

/// Dropping it kills the process, and with it any PID namespace that it leads.
pub(crate) struct Child {
    pub(crate) pid: Pid,
    pidfd: OwnedFd,
    has_exited: bool,
    is_reaped: bool,
}

impl Child {
    pub(super) fn new(pid: Pid, pidfd: OwnedFd) -> Self {
        Self { pid, pidfd, has_exited: false, is_reaped: false }
    }

    pub(crate) fn pidfd(&self) -> BorrowedFd<'_> {
        self.pidfd.as_fd()
    }

    /// Whether it has been seen to exit. The first process of a PID namespace is the last to do so.
    pub(crate) fn has_exited(&self) -> bool {
        self.has_exited
    }

    pub(crate) fn exits_within(&mut self, timeout: Duration) -> bool {
        self.has_exited = self.has_exited || is_readable_within(self.pidfd(), timeout);
        self.has_exited
    }

    /// Kills the process if need be. The first call gives what it and its reaped descendants used.
    pub(crate) fn kill_and_reap(&mut self) -> Option<libc::rusage> {
        if mem::replace(&mut self.is_reaped, true) {
            return None;
        }
        if !self.has_exited {
            // This fails only if the process has exited meanwhile.
            let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
        }
        if !self.exits_within(KILL_TIMEOUT) {
            tracing::debug!(
                pid = self.pid.as_raw_pid(),
                "the killed sandbox is stuck in the kernel"
            );
            return None;
        }
        // SAFETY: all zeros is a valid `rusage`.
        let mut usage: libc::rusage = unsafe { mem::zeroed() };
        let fd = self.pidfd.as_raw_fd();
        // SAFETY: only the raw call gives usage for a pidfd. The kernel writes one `rusage`, and no `siginfo`.
        let result = unsafe {
            libc::syscall(
                libc::SYS_waitid,
                libc::P_PIDFD,
                fd,
                0usize,
                libc::WEXITED,
                &raw mut usage,
            )
        };
        (result == 0).then_some(usage)
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.kill_and_reap();
    }
}
