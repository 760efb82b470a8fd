//! A list of steps, and the clone that runs it.

use std::ffi::CString;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};
use std::{io, mem, thread};

use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::retry_on_intr;
use rustix::process::{Pid, Signal, pidfd_send_signal};
use rustix::thread::UnshareFlags;

use super::step::Step;
use super::vfork::{Birth, vfork};
use crate::channel;
use crate::wire::{self, Header};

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
        let steps = vec![Step::Notify(wire::BORN), Step::KeepOnly(kept), Step::Detach];
        Self { steps, control, last_slot }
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
    /// `control` is the other end of the clone's socket.
    pub(super) fn start(
        self,
        control: BorrowedFd,
        namespaces: UnshareFlags,
        cgroup: Option<BorrowedFd>,
    ) -> io::Result<(Child, Arc<[Step]>)> {
        let (steps, birth) = (Arc::<[Step]>::from(self.steps), Arc::new(Birth::default()));
        let (own, theirs, cgroup) = (steps.clone(), self.control, cgroup.map(|fd| fd.as_raw_fd()));
        let noted = birth.clone();
        // The thread sleeps until the clone has executed a program or ended.
        let host = thread::Builder::new()
            .spawn(move || vfork(namespaces, cgroup, &noted, &|| run(&own, theirs.as_fd())))?;
        if channel::receive(control).is_err() {
            // A clone that is only late would wait for this thread, and this thread for it.
            let _ = rustix::net::shutdown(control, rustix::net::Shutdown::Both);
            host.join().map_err(|_| io::ErrorKind::Other)??;
        }
        let (pid, pidfd) = birth.claim().ok_or(io::ErrorKind::Other)?;
        Ok((Child { pid, pidfd, reaped: false }, steps))
    }
}

fn run(steps: &[Step], control: BorrowedFd) {
    for (index, step) in steps.iter().enumerate() {
        if let Err(errno) = step.run(control) {
            let report = Header::new(wire::STEP_FAILED, index as u32, errno.raw_os_error() as u32);
            let _ = channel::send(control, report, &[], &[]);
            return;
        }
    }
}

/// The clone. Dropping it kills it, and with it any PID namespace that it leads.
pub(crate) struct Child {
    pub(crate) pid: Pid,
    pub(crate) pidfd: OwnedFd,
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
