//! Writes log lines to stderr from a thread of its own, so that a stalled reader of the log holds up no request.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread;
use std::time::{Duration, Instant};

const MAX_QUEUED_LINES: usize = 4096;
const FLUSH_TIMEOUT: Duration = Duration::from_secs(1);

static DROPPED_LINES: AtomicU64 = AtomicU64::new(0);

pub(super) struct LineQueue {
    sender: SyncSender<Vec<u8>>,
    /// The lines that are queued or being written.
    unwritten_lines: AtomicUsize,
}

/// Waits a moment for the queue to empty when it is dropped.
pub(crate) struct FlushOnDrop(pub(super) Arc<LineQueue>);

/// How many lines were lost because the queue was full or stderr failed.
pub(crate) fn dropped_lines() -> u64 {
    DROPPED_LINES.load(Relaxed)
}

impl LineQueue {
    pub(super) fn start() -> io::Result<Arc<Self>> {
        // The thread gets its own descriptor, so that a stalled write does not hold the lock of `io::stderr`.
        let stderr = File::from(io::stderr().as_fd().try_clone_to_owned()?);
        let (sender, receiver) = sync_channel(MAX_QUEUED_LINES);
        let queue = Arc::new(Self { sender, unwritten_lines: AtomicUsize::new(0) });
        let shared = queue.clone();
        thread::Builder::new().name("log".into()).spawn(move || shared.drain(receiver, stderr))?;
        Ok(queue)
    }

    fn drain(&self, lines: Receiver<Vec<u8>>, mut stderr: File) {
        let mut reported_drops = 0;
        for line in lines {
            let written = stderr.write_all(&line);
            // Losses are reported only when the queue has emptied, so that the report is not lost as well.
            let is_last = self.unwritten_lines.load(Relaxed) == 1;
            let unreported_drops = dropped_lines() - reported_drops;
            if written.is_err() {
                DROPPED_LINES.fetch_add(1, Relaxed);
            } else if is_last && unreported_drops > 0 {
                tracing::warn!(count = unreported_drops, "log lines were dropped");
                reported_drops += unreported_drops;
            }
            self.unwritten_lines.fetch_sub(1, Relaxed);
        }
    }
}

/// Each call of `write` must be given one whole line. It never blocks and never fails.
impl Write for &LineQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.unwritten_lines.fetch_add(1, Relaxed);
        // guard: full-log-queue-never-blocks
        let is_queued = self.sender.try_send(line.to_vec()).is_ok();
        if !is_queued {
            self.unwritten_lines.fetch_sub(1, Relaxed);
            DROPPED_LINES.fetch_add(1, Relaxed);
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        let start = Instant::now();
        while self.0.unwritten_lines.load(Relaxed) > 0 && start.elapsed() < FLUSH_TIMEOUT {
            thread::sleep(Duration::from_millis(1));
        }
    }
}
