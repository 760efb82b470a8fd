//! Enforces a size limit on scratch that is a plain folder, where the kernel cannot.
//!
//! A thread measures the folder again and again, and kills the sandbox once it is too large. A job can pass the limit
//! between two measurements, so these bound the harm:
//!
//! - No file may be larger than the limit, and the seccomp filter refuses to allocate much space in one call.
//! - The host's free space is cheap to read. A fall that could mean an overrun brings the next measurement forward.
//! - A sandbox that goes on writing is killed when that free space reaches a floor, whatever was measured.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Pid, Resource, Rlimit, Signal, getrlimit, pidfd_send_signal, prlimit};

use super::processes::SandboxProcesses;
use super::tree::{self, Unlock};
use super::{ScratchError, ScratchUsage, folder, free_bytes, with_power_over};
use crate::wait::is_readable_within;
use crate::{Ids, Plan};

/// How often the host's free space is read.
const TICK: Duration = Duration::from_millis(100);
const MIN_PAUSE: Duration = Duration::from_millis(250);
/// A pause is this many times as long as the measurement before it, which bounds the thread's share of a CPU.
const PAUSE_FACTOR: u32 = 20;
/// A session that starts over its limit may grow by this much, so that it can run the commands that delete files.
const CLEANUP_ALLOWANCE_BYTES: u64 = 1 << 20;
const MAX_FLOOR_BYTES: u64 = 1 << 30;

/// The thread ends when the sandbox does.
pub(super) struct SizeWatcher(Arc<Shared>);

struct Shared {
    folder: PathBuf,
    ids: Ids,
    /// A pidfd.
    init: OwnedFd,
    processes: SandboxProcesses,
    limit_bytes: u64,
    limits_each_file: bool,
    /// The free space that the sandbox must leave on the host's filesystem.
    floor_bytes: u64,
    /// Held throughout a measurement. It is true once the folder may be removed.
    is_closed: Mutex<bool>,
    status: Mutex<Status>,
}

/// What the latest measurement found.
#[derive(Clone, Copy)]
struct Status {
    used_bytes: u64,
    allowed_bytes: u64,
    host_free_bytes: u64,
    next_due: Instant,
    kill_reason: Option<KillReason>,
}

#[derive(Clone, Copy)]
enum KillReason {
    OverLimit,
    HostDiskNearlyFull,
}

/// What shows whether a sandbox is writing.
#[derive(Clone, Copy)]
struct Activity {
    /// `None` if a process hides its counters, as `ssh-agent` does.
    written_bytes: Option<u64>,
    used_bytes: u64,
}

impl Activity {
    /// The sum falls when a process exits, which is no sign of writing.
    fn has_written_since(self, earlier: Self) -> bool {
        match self.written_bytes.zip(earlier.written_bytes) {
            Some((now, before)) => now > before,
            None => self.used_bytes > earlier.used_bytes,
        }
    }
}

impl SizeWatcher {
    /// `init` is the sandbox's first process, which has not started a command yet.
    pub(super) fn start(
        folder: &Path,
        plan: &Plan,
        (init_pid, init): (Pid, BorrowedFd),
    ) -> io::Result<Self> {
        // guard: watched-scratch-limits-each-file
        limit_file_size(plan, init_pid)?;
        let starts_empty = !plan.scratch.is_kept() && plan.seed.is_none();
        let used_bytes = if starts_empty {
            0
        } else {
            with_power_over(plan.ids, || folder_bytes(plan.ids, folder))?
        };
        let limit_bytes = plan.scratch_bytes;
        let starts_over_limit = used_bytes > limit_bytes;
        let allowed_bytes =
            if starts_over_limit { used_bytes + CLEANUP_ALLOWANCE_BYTES } else { limit_bytes };
        let host_free_bytes = free_bytes(folder);
        let shared = Arc::new(Shared {
            folder: folder.to_owned(),
            ids: plan.ids,
            init: init.try_clone_to_owned()?,
            processes: SandboxProcesses::new(init_pid, plan),
            limit_bytes,
            limits_each_file: plan.limits_file_size(),
            // A limit is cut to nine tenths of the free space, so a sandbox alone stays above this.
            floor_bytes: MAX_FLOOR_BYTES.min(host_free_bytes / 20),
            is_closed: Mutex::new(false),
            status: Mutex::new(Status {
                used_bytes,
                allowed_bytes,
                host_free_bytes,
                next_due: Instant::now() + MIN_PAUSE,
                kill_reason: None,
            }),
        });
        let watched = shared.clone();
        thread::Builder::new().name("scratch-size".into()).spawn(move || watched.watch())?;
        Ok(Self(shared))
    }

    /// As last measured.
    pub(super) fn usage(&self) -> ScratchUsage {
        ScratchUsage { used_bytes: self.0.status().used_bytes, total_bytes: self.0.limit_bytes }
    }

    /// Measures at once, and kills the sandbox if it is over its limit.
    pub(super) fn measure(&self) {
        self.0.measure();
    }

    /// What explains a `SIGXFSZ`, if the size of scratch is also the limit on each file.
    pub(super) fn file_size_error(&self) -> Option<ScratchError> {
        let Shared { limit_bytes, limits_each_file, .. } = *self.0;
        (limits_each_file && limit_bytes <= inherited_file_limit())
            .then_some(ScratchError::FileTooLarge { limit_bytes })
    }

    /// Why the sandbox was killed. This measures first if the host's free space suggests an overrun.
    pub(super) fn limit_error(&self) -> Option<ScratchError> {
        let shared = &self.0;
        if shared.status().suggests_overrun(free_bytes(&shared.folder)) {
            shared.measure();
        }
        let Status { used_bytes, kill_reason, .. } = *shared.status();
        Some(match kill_reason? {
            KillReason::OverLimit => {
                ScratchError::OverLimit { used_bytes, limit_bytes: shared.limit_bytes }
            }
            KillReason::HostDiskNearlyFull => {
                ScratchError::HostDiskNearlyFull { floor_bytes: shared.floor_bytes }
            }
        })
    }
}

impl Drop for SizeWatcher {
    /// Waits for a measurement in progress, which could lock a folder again while that is being removed.
    fn drop(&mut self) {
        *self.0.is_closed.lock().unwrap_or_else(PoisonError::into_inner) = true;
    }
}

impl Status {
    /// Whether the host has lost more free space, since this measurement, than the sandbox had left.
    fn suggests_overrun(&self, host_free_bytes: u64) -> bool {
        self.used_bytes + self.host_free_bytes.saturating_sub(host_free_bytes) > self.allowed_bytes
    }
}

impl Shared {
    fn status(&self) -> MutexGuard<'_, Status> {
        self.status.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn watch(&self) {
        // That of the last tick, while the host is below the floor.
        let mut earlier: Option<Activity> = None;
        while !is_readable_within(self.init.as_fd(), TICK) {
            let host_free_bytes = free_bytes(&self.folder);
            let status = *self.status();
            if Instant::now() >= status.next_due || status.suggests_overrun(host_free_bytes) {
                self.measure();
            }
            if host_free_bytes >= self.floor_bytes {
                earlier = None;
                continue;
            }
            // Something else may have filled the disk, and that must not cost an idle session its files.
            let written_bytes = with_power_over(self.ids, || self.processes.written_bytes()).ok();
            // The size to compare with must be a fresh one. After that, it can grow only as free space falls.
            let has_lost_room = host_free_bytes < self.status().host_free_bytes;
            if earlier.is_none() || (written_bytes.is_none() && has_lost_room) {
                self.measure();
            }
            let activity = Activity { written_bytes, used_bytes: self.status().used_bytes };
            // guard: watched-scratch-leaves-the-host-room
            if earlier.is_some_and(|earlier| activity.has_written_since(earlier)) {
                self.kill(KillReason::HostDiskNearlyFull);
            }
            earlier = Some(activity);
        }
    }

    fn measure(&self) {
        let is_closed = self.is_closed.lock().unwrap_or_else(PoisonError::into_inner);
        let Status { allowed_bytes, kill_reason, .. } = *self.status();
        if *is_closed || kill_reason.is_some() {
            return;
        }
        let started = Instant::now();
        let host_free_bytes = free_bytes(&self.folder);
        let count = || -> io::Result<u64> {
            // guard: watched-scratch-counts-deleted-files
            let deleted_bytes = self.processes.deleted_file_bytes();
            Ok(folder_bytes(self.ids, &self.folder)? + deleted_bytes)
        };
        // What the job moves or deletes meanwhile can be counted twice, so a result that is too high is confirmed.
        let measured = with_power_over(self.ids, || match count()? {
            bytes if bytes > allowed_bytes => count(),
            bytes => Ok(bytes),
        });

        let mut status = self.status();
        status.next_due = Instant::now() + MIN_PAUSE.max(started.elapsed() * PAUSE_FACTOR);
        status.host_free_bytes = host_free_bytes;
        match measured {
            Ok(bytes) => status.used_bytes = bytes,
            Err(error) => return tracing::debug!(%error, "cannot measure scratch"),
        }
        if status.used_bytes <= self.limit_bytes {
            status.allowed_bytes = self.limit_bytes;
        }
        // guard: watched-scratch-limit-kills
        if status.used_bytes > allowed_bytes {
            drop(status);
            self.kill(KillReason::OverLimit);
        }
    }

    fn kill(&self, reason: KillReason) {
        self.status().kill_reason.get_or_insert(reason);
        // This fails only if the sandbox has ended already.
        let _ = pidfd_send_signal(&self.init, Signal::KILL);
    }
}

/// Sets `RLIMIT_FSIZE`, which commands inherit from the init.
fn limit_file_size(plan: &Plan, init: Pid) -> io::Result<()> {
    if !plan.limits_file_size() {
        return Ok(());
    }
    let bytes = Some(plan.scratch_bytes.min(inherited_file_limit()));
    prlimit(Some(init), Resource::Fsize, Rlimit { current: bytes, maximum: bytes })?;
    Ok(())
}

fn inherited_file_limit() -> u64 {
    getrlimit(Resource::Fsize).current.unwrap_or(u64::MAX)
}

/// Must be called with power over `ids`.
fn folder_bytes(ids: Ids, path: &Path) -> io::Result<u64> {
    match ids {
        Ids::Caller => folder::disk_usage(path),
        // With that power, a mode is in the way only if the folder has a group that the sandbox lacks.
        Ids::Shifted { .. } | Ids::Subordinate(_) => tree::disk_usage(path, Unlock::AnyFolder),
    }
}
