//! Enforces a size limit on scratch that is a plain folder, where the kernel cannot.
//!
//! A thread measures the folder again and again, and kills the sandbox once it is too large. So a job can pass the
//! limit by what it writes between two measurements, and by files that it has deleted but keeps open.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread;
use std::time::{Duration, Instant};

use rustix::process::{Signal, pidfd_send_signal};

use super::{ScratchError, ScratchUsage, tree};
use crate::wait::is_readable_within;

const MIN_PAUSE: Duration = Duration::from_millis(250);
/// A pause is this many times as long as the measurement before it, which bounds the thread's share of a CPU.
const PAUSE_FACTOR: u32 = 20;
/// A session that starts over its limit may grow by this much, so that it can run the commands that delete files.
const CLEANUP_ALLOWANCE_BYTES: u64 = 1 << 20;

/// The thread ends when the sandbox does.
pub(super) struct SizeWatcher(Arc<Measurements>);

struct Measurements {
    folder: PathBuf,
    limit_bytes: u64,
    used_bytes: AtomicU64,
    has_killed: AtomicBool,
}

impl SizeWatcher {
    /// `init` is a pidfd for the sandbox's init.
    pub(super) fn start(folder: &Path, limit_bytes: u64, init: BorrowedFd) -> io::Result<Self> {
        let measurements = Arc::new(Measurements {
            folder: folder.to_owned(),
            limit_bytes,
            used_bytes: tree::disk_usage(folder)?.into(),
            has_killed: false.into(),
        });
        let init = init.try_clone_to_owned()?;
        let shared = measurements.clone();
        thread::Builder::new().name("scratch-size".into()).spawn(move || shared.watch(&init))?;
        Ok(Self(measurements))
    }

    /// As last measured.
    pub(super) fn usage(&self) -> ScratchUsage {
        ScratchUsage { used_bytes: self.0.used_bytes.load(SeqCst), total_bytes: self.0.limit_bytes }
    }

    pub(super) fn limit_error(&self) -> Option<ScratchError> {
        self.0.has_killed.load(SeqCst).then(|| ScratchError::OverLimit {
            used_bytes: self.0.used_bytes.load(SeqCst),
            limit_bytes: self.0.limit_bytes,
        })
    }
}

impl Measurements {
    /// A folder that the job moves during a walk can be counted twice, so a result that is too high is confirmed.
    fn measure(&self, allowed_bytes: u64) -> io::Result<u64> {
        let used_bytes = tree::disk_usage(&self.folder)?;
        if used_bytes <= allowed_bytes {
            return Ok(used_bytes);
        }
        tree::disk_usage(&self.folder)
    }

    fn watch(&self, init: &OwnedFd) {
        let initial_bytes = self.used_bytes.load(SeqCst);
        let mut allowed_bytes = self.limit_bytes;
        if initial_bytes > self.limit_bytes {
            allowed_bytes = initial_bytes + CLEANUP_ALLOWANCE_BYTES;
        }
        let mut pause = MIN_PAUSE;
        while !is_readable_within(init.as_fd(), pause) {
            let started = Instant::now();
            let measured = self.measure(allowed_bytes);
            pause = MIN_PAUSE.max(started.elapsed() * PAUSE_FACTOR);
            let used_bytes = match measured {
                Ok(bytes) => bytes,
                Err(error) => {
                    tracing::debug!(%error, "cannot measure scratch; trying again");
                    continue;
                }
            };
            self.used_bytes.store(used_bytes, SeqCst);
            // guard: watched-scratch-limit-kills
            if used_bytes > allowed_bytes {
                self.has_killed.store(true, SeqCst);
                // This fails only if the sandbox has ended already.
                let _ = pidfd_send_signal(init, Signal::KILL);
                return;
            }
            if used_bytes <= self.limit_bytes {
                allowed_bytes = self.limit_bytes;
            }
        }
    }
}
