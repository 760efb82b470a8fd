//! A list of steps, and the raw clone that runs it.

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{io, mem};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, pidfd_send_signal};
use rustix::thread::UnshareFlags;

use super::step::Step;
use crate::wire::{self, Header};
use crate::{channel, signals};

const CLONE_INTO_CGROUP: u64 = 1 << 33;
/// How long a killed process may take to die. Only one stuck in the kernel takes longer.
const TEARDOWN: Duration = Duration::from_secs(30);

pub(super) struct Script {
    pub(super) steps: Vec<Step>,
    /// The clone's end of the control socket.
    pub(super) control: UnixStream,
    last_slot: RawFd,
}

impl Script {
    /// A script whose clone keeps only `control` and `kept` open.
    pub(super) fn new(control: UnixStream, kept: impl IntoIterator<Item = RawFd>) -> Self {
        let mut kept: Vec<_> = kept.into_iter().chain([control.as_raw_fd()]).collect();
        kept.sort_unstable();
        let last_slot = kept.iter().copied().fold(wire::CONTROL_FD, RawFd::max);
        Self { steps: vec![Step::KeepOnly(kept), Step::Detach], control, last_slot }
    }

    pub(super) fn push(&mut self, step: Step) {
        self.steps.push(step);
    }

    /// A descriptor number for a step to fill.
    pub(super) fn slot(&mut self) -> RawFd {
        self.last_slot += 1;
        self.last_slot
    }

    /// Starts the clone, and gives back the steps so that a failed one can be described.
    pub(super) fn start(
        self,
        namespaces: UnshareFlags,
        cgroup: Option<BorrowedFd>,
    ) -> io::Result<(Child, Vec<Step>)> {
        let mut pidfd: RawFd = -1;
        // SAFETY: all zeros is a valid `clone_args`.
        let mut arguments: libc::clone_args = unsafe { mem::zeroed() };
        arguments.flags = u64::from(namespaces.bits()) | libc::CLONE_PIDFD as u64;
        arguments.pidfd = &raw mut pidfd as u64;
        arguments.exit_signal = libc::SIGCHLD as u64;
        if let Some(cgroup) = cgroup {
            arguments.flags |= CLONE_INTO_CGROUP;
            arguments.cgroup = cgroup.as_raw_fd() as u64;
        }
        // With signals blocked, none of this program's handlers can run in the clone.
        let pid = signals::while_blocked(|| {
            // SAFETY: `std` cannot start a process in new namespaces. Without `CLONE_VM` this is a
            // fork, and the child only runs steps, which take no lock, and never returns.
            match unsafe {
                libc::syscall(libc::SYS_clone3, &raw const arguments, size_of_val(&arguments))
            } {
                0 => self.run(),
                pid => Pid::from_raw(pid.max(0) as i32).ok_or_else(io::Error::last_os_error),
            }
        })?;
        // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
        let pidfd = unsafe { OwnedFd::from_raw_fd(pidfd) };
        Ok((Child { pid, pidfd, reaped: false }, self.steps))
    }

    fn run(&self) -> ! {
        let control = self.control.as_fd();
        for (index, step) in self.steps.iter().enumerate() {
            if let Err(errno) = step.run(control) {
                let report =
                    Header::new(wire::STEP_FAILED, index as u32, errno.raw_os_error() as u32);
                let _ = channel::send(control, report, &[], &[]);
                break;
            }
        }
        // SAFETY: `_exit` runs none of the parent's exit handlers.
        unsafe { libc::_exit(1) }
    }
}

/// The clone. Dropping it kills it, and with it any PID namespace that it leads.
pub(crate) struct Child {
    pub(crate) pid: Pid,
    pidfd: OwnedFd,
    reaped: bool,
}

impl Child {
    pub(crate) fn exits_within(&self, time: Duration) -> bool {
        let deadline = Instant::now() + time;
        let ready = retry_on_intr(|| {
            let left = Timespec::try_from(deadline.saturating_duration_since(Instant::now())).ok();
            poll(&mut [PollFd::new(&self.pidfd, PollFlags::IN)], left.as_ref())
        });
        ready == Ok(1)
    }

    /// Kills the process if need be, and gives what it and its reaped descendants used.
    pub(crate) fn reap(&mut self) -> Option<libc::rusage> {
        if mem::replace(&mut self.reaped, true) {
            return None;
        }
        let _ = pidfd_send_signal(&self.pidfd, Signal::KILL);
        if !self.exits_within(TEARDOWN) {
            return None;
        }
        // SAFETY: only the raw call gives usage for a pidfd. All zeros is a valid `rusage`, and the
        // kernel writes nothing else.
        unsafe {
            let mut usage: libc::rusage = mem::zeroed();
            let fd = self.pidfd.as_raw_fd();
            (libc::syscall(
                libc::SYS_waitid,
                libc::P_PIDFD,
                fd,
                0usize,
                libc::WEXITED,
                &raw mut usage,
            ) == 0)
                .then_some(usage)
        }
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        self.reap();
    }
}

/// A path for a step. One with a NUL becomes empty, which every system call refuses.
pub(super) fn c(path: impl AsRef<Path>) -> CString {
    CString::new(path.as_ref().as_os_str().as_bytes()).unwrap_or_default()
}
