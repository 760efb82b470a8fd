//! Keeps jobs' open files from using up the descriptors of the process that supervises them.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::io::Errno;
use rustix::process::{Resource, getrlimit};

const MAX_OPEN_FILES: u64 = 65_536;

/// For all the binds that this process serves.
static OPEN_FILES: AtomicU64 = AtomicU64::new(0);

/// The right to keep one descriptor open.
pub(crate) struct Permit(());

impl Permit {
    pub(crate) fn take() -> io::Result<Self> {
        let half_of_limit = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 2;
        let count = OPEN_FILES.fetch_add(1, Relaxed);
        let permit = Self(());
        // guard: served-bind-bounds-its-descriptors
        if count >= half_of_limit.min(MAX_OPEN_FILES) {
            return Err(Errno::NFILE.into());
        }
        Ok(permit)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        OPEN_FILES.fetch_sub(1, Relaxed);
    }
}

/// A path that leads to this very file, even if it is a link or has lost its name.
pub(crate) fn path_of(file: &File) -> PathBuf {
    format!("/proc/self/fd/{}", file.as_raw_fd()).into()
}
