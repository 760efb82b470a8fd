//! A list of steps, and the clone that runs it.

use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};
use std::os::unix::net::UnixStream;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};
use std::{io, thread};

use rustix::thread::UnshareFlags;

use super::child::Child;
use super::step::Step;
use super::vfork::{CloneIds, vfork};
use crate::channel;
use crate::error::LaunchError;
use crate::wire::{CONTROL_FD, Report};

pub(super) struct Script {
    steps: Vec<Step>,
    /// The clone's end of the control socket.
    control: UnixStream,
    last_fd: RawFd,
}

/// What the supervisor shares with a clone that is running its steps.
pub(super) struct RunningScript {
    steps: Vec<Step>,
    ids: CloneIds,
    started: Instant,
    /// For each step, the nanoseconds from `started` to its end, or 0. It is empty unless debug tracing is on. The
    /// clone may not trace, since that allocates and locks, so it only stores these numbers.
    step_end_nanos: Vec<AtomicU64>,
}

impl Script {
    /// A script whose clone keeps only `control` and `inherited` open.
    pub(super) fn new(control: UnixStream, mut inherited: Vec<RawFd>) -> Self {
        inherited.push(control.as_raw_fd());
        inherited.sort_unstable();
        let last_fd = inherited.iter().copied().fold(CONTROL_FD, RawFd::max);
        let mut script = Self { steps: vec![Step::Report(Report::Cloned)], control, last_fd };
        // guard: host-descriptors-are-closed
        script.push(Step::CloseAllExcept(inherited));
        script.push(Step::Detach);
        script
    }

    pub(super) fn push(&mut self, step: Step) {
        self.steps.push(step);
    }

    pub(super) fn control_fd(&self) -> RawFd {
        self.control.as_raw_fd()
    }

    /// A descriptor number that is free in the clone, for one step to fill and later ones to use.
    pub(super) fn reserve_fd(&mut self) -> RawFd {
        self.last_fd += 1;
        self.last_fd
    }

    /// Starts the clone. `supervisors_end` is the other end of its control socket.
    pub(super) fn start(
        self,
        supervisors_end: BorrowedFd,
        namespaces: UnshareFlags,
        cgroup: Option<BorrowedFd>,
    ) -> io::Result<(Child, Arc<RunningScript>)> {
        let Self { steps, control, .. } = self;
        let mut step_end_nanos = Vec::new();
        if tracing::enabled!(tracing::Level::DEBUG) {
            step_end_nanos.resize_with(steps.len(), AtomicU64::default);
        }
        let script = Arc::new(RunningScript {
            steps,
            ids: CloneIds::default(),
            started: Instant::now(),
            step_end_nanos,
        });
        let shared = script.clone();
        let cgroup = cgroup.map(|fd| fd.as_raw_fd());
        // This thread sleeps until the clone has executed a program or ended.
        let parent_thread = thread::Builder::new().spawn(move || {
            vfork(namespaces, cgroup, &shared.ids, &|| shared.run(control.as_fd()))
        })?;
        if channel::receive(supervisors_end).is_err() {
            // Without the shutdown, a clone that is only late would wait for the supervisor, which waits for it.
            let _ = rustix::net::shutdown(supervisors_end, rustix::net::Shutdown::Both);
            parent_thread.join().map_err(|_| io::ErrorKind::Other)??;
        }
        let (pid, pidfd) = script.ids.take().ok_or(io::ErrorKind::Other)?;
        Ok((Child::new(pid, pidfd), script))
    }
}

impl RunningScript {
    /// Runs in the clone, under the rules in [`step`](super::step).
    fn run(&self, control: BorrowedFd) {
        for (index, step) in self.steps.iter().enumerate() {
            if let Err(errno) = step.run(control) {
                let report =
                    Report::StepFailed { index: index as u32, errno: errno.raw_os_error() as u32 };
                let _ = channel::send(control, report, &[], &[]);
                return;
            }
            if let Some(end_nanos) = self.step_end_nanos.get(index) {
                end_nanos.store(self.started.elapsed().as_nanos() as u64, Relaxed);
            }
        }
    }

    /// Traces each step that has ended, with its time. That of the first includes the clone itself.
    pub(super) fn trace_step_times(&self) {
        let mut start_nanos = 0;
        for (step, end_nanos) in self.steps.iter().zip(&self.step_end_nanos) {
            let end_nanos = end_nanos.load(Relaxed);
            if end_nanos == 0 {
                break;
            }
            let time = Duration::from_nanos(end_nanos - start_nanos);
            tracing::debug!(?time, "launcher: {}", step.describe());
            start_nanos = end_nanos;
        }
    }

    pub(super) fn step_error(&self, index: usize, source: io::Error) -> LaunchError {
        let step = self.steps.get(index);
        let action = step.map_or("start".into(), Step::describe);
        match step {
            Some(Step::MapOwners { .. }) => LaunchError::IdMappedMount { action, source },
            Some(Step::AttachTree { .. }) => LaunchError::MountPoint { action, source },
            Some(Step::MountFuse { .. }) => LaunchError::FuseMount(source),
            _ => LaunchError::System { action, source },
        }
    }
}
