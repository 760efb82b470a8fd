//! The time, disk space and entry count that one pull may spend, shared by all its threads.

use std::path::Path;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use pinfold_model::units::{format_millis, format_size};
use pinfold_model::{Error, Result, code};
use pinfold_state::{SPACE_CHECK_BYTES, has_room_for};

use crate::error::{IoContext, too_large};
use crate::{FetchOptions, StoreSettings};

const MAX_ENTRIES: u64 = 2_000_000;

/// The limits of one pull, load, push or commit, and how much of each it has used.
pub(crate) struct PullBudget<'a> {
    pub(crate) settings: &'a StoreSettings,
    store_dir: &'a Path,
    started: Instant,
    /// The first error that any thread passed to [`Self::abort`].
    abort_reason: OnceLock<Error>,
    check_uncancelled: Option<&'a (dyn Fn() -> Result<()> + Sync)>,
    decompressed_bytes: AtomicU64,
    unpacked_bytes: AtomicU64,
    entries: AtomicU64,
    written_bytes: AtomicU64,
    /// If this is a step of a build, the size of all that build's new layers.
    build_bytes: Option<&'a AtomicU64>,
}

impl<'a> PullBudget<'a> {
    pub(crate) fn new(settings: &'a StoreSettings, store_dir: &'a Path, started: Instant) -> Self {
        Self {
            settings,
            store_dir,
            started,
            abort_reason: OnceLock::new(),
            check_uncancelled: None,
            decompressed_bytes: AtomicU64::new(0),
            unpacked_bytes: AtomicU64::new(0),
            entries: AtomicU64::new(0),
            written_bytes: AtomicU64::new(0),
            build_bytes: None,
        }
    }

    /// Lets the caller of a pull or a load cancel it.
    pub(crate) fn cancelled_through(self, options: &FetchOptions<'a>) -> Self {
        Self { check_uncancelled: options.check_uncancelled, ..self }
    }

    /// Makes every thread's next [`Self::time_left`] fail. The first error is the one kept.
    pub(crate) fn abort(&self, error: Error) {
        self.abort_reason.get_or_init(|| error);
    }

    pub(crate) fn check_aborted(&self) -> Result<()> {
        match self.abort_reason.get() {
            Some(error) => Err(error.clone()),
            None => Ok(()),
        }
    }

    /// Fails once the time is up, the caller has cancelled or another thread has aborted. Every loop of a pull calls it.
    pub(crate) fn time_left(&self) -> Result<Duration> {
        self.check_aborted()?;
        // guard: pull-can-be-cancelled
        self.check_uncancelled.map_or(Ok(()), |check| check())?;
        // guard: pull-time-limit
        let limit = self.settings.pull_timeout;
        limit.checked_sub(self.started.elapsed()).ok_or_else(|| {
            let limit = format_millis(self.settings.pull_timeout.as_millis() as u64);
            Error::new(
                code::PULL_TIMED_OUT,
                format!("the image was not ready within {limit}"),
                "try again, add a mirror, or raise `pull_timeout` under [images] in config.toml",
            )
        })
    }

    /// Sleeps in short steps, so that a timeout or an abort ends the sleep with its error.
    pub(crate) fn sleep(&self, time: Duration) -> Result<()> {
        let start = Instant::now();
        while let Some(rest) = time.checked_sub(start.elapsed()) {
            std::thread::sleep(rest.min(self.time_left()?).min(Duration::from_millis(20)));
        }
        Ok(())
    }

    /// Counts decompressed bytes. They are limited even if they never reach the disk, since a tar stream's
    /// padding can be a decompression bomb too.
    pub(crate) fn count_decompressed(&self, bytes: u64) -> Result<()> {
        self.time_left()?;
        // guard: decompressed-size-limit
        self.check_unpacked_size(saturating_add(&self.decompressed_bytes, bytes))
    }

    /// Counts entries and the space they will take, before they are written.
    pub(crate) fn count_unpacked(&self, entries: u64, bytes: u64) -> Result<()> {
        // guard: image-entry-limit
        if saturating_add(&self.entries, entries) > MAX_ENTRIES {
            return Err(too_large(
                format!("the image has more than {MAX_ENTRIES} entries"),
                "use an image with fewer files",
            ));
        }
        // guard: unpacked-size-limit
        self.check_unpacked_size(saturating_add(&self.unpacked_bytes, bytes))?;
        self.check_build_size(bytes)
    }

    /// Adds all that is unpacked from now on to `total` too, which has the same limit as one image.
    pub(crate) fn count_towards_build(&mut self, total: &'a AtomicU64) {
        self.build_bytes = Some(total);
    }

    fn check_build_size(&self, bytes: u64) -> Result<()> {
        let Some(total) = self.build_bytes else { return Ok(()) };
        let limit = self.settings.max_unpacked_bytes;
        if saturating_add(total, bytes) <= limit {
            return Ok(());
        }
        Err(too_large(
            format!("the build's new layers come to more than {}", format_size(limit)),
            "write less in its steps, or raise `max_unpacked_size` under [images] in config.toml",
        ))
    }

    fn check_unpacked_size(&self, total: u64) -> Result<()> {
        let limit = self.settings.max_unpacked_bytes;
        if total <= limit {
            return Ok(());
        }
        Err(too_large(
            format!("the image unpacks to more than {}", format_size(limit)),
            "use a smaller image, or raise `max_unpacked_size` under [images] in config.toml",
        ))
    }

    /// Counts bytes that are about to be written, and fails while the disk still has room for other programs.
    pub(crate) fn count_written(&self, bytes: u64) -> Result<()> {
        let before = self.written_bytes.fetch_add(bytes, Relaxed);
        if before / SPACE_CHECK_BYTES == (before + bytes) / SPACE_CHECK_BYTES {
            return Ok(());
        }
        self.require_free_space(bytes)
    }

    pub(crate) fn require_free_space(&self, bytes: u64) -> Result<()> {
        let disk = rustix::fs::statvfs(self.store_dir)
            .io_context("measure the free space of", self.store_dir)?;
        // guard: pull-leaves-disk-space
        if has_room_for(&disk, bytes) {
            return Ok(());
        }
        Err(too_large(
            format!(
                "the image would fill the disk of {}, which has {} and {} inodes free",
                self.store_dir.display(),
                format_size(disk.f_bavail.saturating_mul(disk.f_frsize)),
                disk.f_favail
            ),
            "free some disk space, for example with `pinfold image prune`",
        ))
    }
}

/// Adds to `counter` and returns the new total. It saturates, because the amounts come from untrusted headers.
fn saturating_add(counter: &AtomicU64, amount: u64) -> u64 {
    counter.update(Relaxed, Relaxed, |total| total.saturating_add(amount)).saturating_add(amount)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_entry_after_the_limit_is_refused() {
        let settings = StoreSettings::default();
        let budget = PullBudget::new(&settings, Path::new("/"), Instant::now());
        budget.count_unpacked(MAX_ENTRIES, 0).unwrap();
        assert_eq!(budget.count_unpacked(1, 0).unwrap_err().code, code::IMAGE_TOO_LARGE);
    }

    #[test]
    fn a_huge_size_does_not_wrap_the_total() {
        let settings = StoreSettings::default();
        let budget = PullBudget::new(&settings, Path::new("/"), Instant::now());
        budget.count_unpacked(1, 10).unwrap();
        assert_eq!(budget.count_unpacked(1, u64::MAX - 5).unwrap_err().code, code::IMAGE_TOO_LARGE);
        assert_eq!(budget.count_unpacked(1, 10).unwrap_err().code, code::IMAGE_TOO_LARGE);
    }
}
