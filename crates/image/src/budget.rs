//! The time, disk space and entry count that one pull may spend, shared by all its threads.

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pinfold_model::units::{format_millis, format_size};
use pinfold_model::{Error, Result, code};

use crate::Settings;
use crate::fault::{At, too_large};

const MAX_ENTRIES: u64 = 2_000_000;
/// Free space is looked at again after this many bytes.
const DISK_STEP: u64 = 1 << 20;
/// A pull leaves free a twentieth of the filesystem, up to these amounts.
const SPARE_BYTES: u64 = 512 << 20;
const SPARE_INODES: u64 = 16_384;

pub(crate) struct Budget<'a> {
    pub(crate) settings: &'a Settings,
    store: &'a Path,
    started: Instant,
    failure: OnceLock<Error>,
    inflated: AtomicU64,
    unpacked: AtomicU64,
    entries: AtomicU64,
    written: AtomicU64,
}

impl<'a> Budget<'a> {
    pub(crate) fn new(settings: &'a Settings, store: &'a Path, started: Instant) -> Self {
        Self {
            settings,
            store,
            started,
            failure: OnceLock::new(),
            inflated: AtomicU64::new(0),
            unpacked: AtomicU64::new(0),
            entries: AtomicU64::new(0),
            written: AtomicU64::new(0),
        }
    }

    /// Makes every thread's next [`Self::time_left`] fail. The first error is the one kept.
    pub(crate) fn abort(&self, error: Error) {
        self.failure.get_or_init(|| error);
    }

    pub(crate) fn failure(&self) -> Result<()> {
        self.failure.get().cloned().map_or(Ok(()), Err)
    }

    pub(crate) fn time_left(&self) -> Result<Duration> {
        self.failure()?;
        let limit = self.settings.pull_timeout;
        limit.checked_sub(self.started.elapsed()).ok_or_else(|| {
            let limit = format_millis(limit.as_millis() as u64);
            Error::new(
                code::PULL_TIMED_OUT,
                format!("the image was not ready within {limit}"),
                "try again, add a mirror, or raise `pull_timeout` under [images] in config.toml",
            )
        })
    }

    /// Sleeps, but no longer than the pull lasts.
    pub(crate) fn pause(&self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while let Some(rest) = time.checked_sub(start.elapsed()) {
            std::thread::sleep(rest.min(self.time_left()?).min(Duration::from_millis(20)));
        }
        Ok(())
    }

    /// Counts decompressed bytes, which may never reach the disk: padding can be a bomb too.
    pub(crate) fn inflate(&self, bytes: u64) -> Result<()> {
        self.time_left()?;
        self.within_size(add(&self.inflated, bytes))
    }

    /// Counts entries and the space they will take, before they are written.
    pub(crate) fn admit(&self, entries: u64, bytes: u64) -> Result<()> {
        if add(&self.entries, entries) > MAX_ENTRIES {
            return Err(too_large(
                format!("the image has more than {MAX_ENTRIES} entries"),
                "use an image with fewer files",
            ));
        }
        self.within_size(add(&self.unpacked, bytes))
    }

    fn within_size(&self, total: u64) -> Result<()> {
        let limit = self.settings.max_unpacked_bytes;
        if total <= limit {
            return Ok(());
        }
        Err(too_large(
            format!("the image unpacks to more than {}", format_size(limit)),
            "use a smaller image, or raise `max_unpacked_size` under [images] in config.toml",
        ))
    }

    /// Called before each write, to stop while the disk still has room for others.
    pub(crate) fn write(&self, bytes: u64) -> Result<()> {
        let before = self.written.fetch_add(bytes, Relaxed);
        if before / DISK_STEP == (before + bytes) / DISK_STEP {
            return Ok(());
        }
        self.require_room(bytes)
    }

    pub(crate) fn require_room(&self, bytes: u64) -> Result<()> {
        let disk = rustix::fs::statvfs(self.store).at("measure the free space of", self.store)?;
        let free = disk.f_bavail.saturating_mul(disk.f_frsize);
        let spare = (disk.f_blocks.saturating_mul(disk.f_frsize) / 20).min(SPARE_BYTES);
        let fits = free >= bytes.saturating_add(spare + DISK_STEP)
            && disk.f_favail >= (disk.f_files / 20).min(SPARE_INODES);
        // Some filesystems report no size at all.
        if fits || disk.f_blocks == 0 {
            return Ok(());
        }
        Err(too_large(
            format!(
                "the image would fill the disk of {}, which has {} and {} inodes free",
                self.store.display(),
                format_size(free),
                disk.f_favail
            ),
            "free some disk space, for example with `pinfold image prune`",
        ))
    }
}

/// Saturates, because the amounts come from untrusted headers.
fn add(counter: &AtomicU64, amount: u64) -> u64 {
    counter.update(Relaxed, Relaxed, |total| total.saturating_add(amount)).saturating_add(amount)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_after_the_limit_is_refused() {
        let settings = Settings::default();
        let budget = Budget::new(&settings, Path::new("/"), Instant::now());
        budget.admit(MAX_ENTRIES, 0).unwrap();
        assert_eq!(budget.admit(1, 0).unwrap_err().code, code::IMAGE_TOO_LARGE);
    }

    #[test]
    fn a_huge_size_does_not_wrap_the_total() {
        let settings = Settings::default();
        let budget = Budget::new(&settings, Path::new("/"), Instant::now());
        budget.admit(1, 10).unwrap();
        assert!(budget.admit(1, u64::MAX - 5).is_err());
        assert!(budget.admit(1, 10).is_err());
    }
}
