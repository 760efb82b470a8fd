//! Takes lines to stderr on a thread of its own, so that a reader who stalls holds up no request.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

const MOST_LINES: usize = 4096;
const LAST_LINES: Duration = Duration::from_secs(1);

static DROPPED: AtomicU64 = AtomicU64::new(0);

pub(super) struct Queue {
    lines: SyncSender<Vec<u8>>,
    unwritten: AtomicUsize,
}

/// Dropping it gives the queue a moment to empty.
pub(crate) struct Flush(pub(super) Arc<Queue>);

pub(crate) fn dropped_lines() -> u64 {
    DROPPED.load(Relaxed)
}

impl Queue {
    pub(super) fn start() -> io::Result<Arc<Self>> {
        // A stalled write must not hold the lock of `io::stderr`.
        let mut stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let (lines, waiting) = sync_channel(MOST_LINES);
        let queue = Arc::new(Self { lines, unwritten: AtomicUsize::new(0) });
        let (own, mut reported) = (queue.clone(), 0);
        thread::Builder::new().spawn(move || {
            for line in waiting {
                if stderr.write_all(&line).is_err() {
                    DROPPED.fetch_add(1, Relaxed);
                } else if dropped_lines() > reported && own.unwritten.load(Relaxed) == 1 {
                    let count = dropped_lines() - reported;
                    tracing::warn!(count, "log lines were dropped");
                    reported += count;
                }
                own.unwritten.fetch_sub(1, Relaxed);
            }
        })?;
        Ok(queue)
    }
}

/// Each write is one whole line.
impl Write for &Queue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.unwritten.fetch_add(1, Relaxed);
        if self.lines.try_send(line.to_vec()).is_err() {
            self.unwritten.fetch_sub(1, Relaxed);
            DROPPED.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Flush {
    fn drop(&mut self) {
        let start = Instant::now();
        while self.0.unwritten.load(Relaxed) > 0 && start.elapsed() < LAST_LINES {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
