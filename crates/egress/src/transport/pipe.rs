//! Lends pipes to bulk transfers, so that their data stays in the kernel.

use std::os::fd::OwnedFd;

use rustix::pipe::{PipeFlags, fcntl_setpipe_size, pipe_with};
use tokio::sync::{Semaphore, SemaphorePermit};

/// A pipe's size counts pages, and each can refer to 32 KiB of a socket's data. So this size can carry 1 MiB at once.
const PIPE_BYTES: usize = 256 << 10;
/// Once an ordinary user's pipes pass `fs.pipe-user-pages-soft`, 64 MiB by default, every new pipe of that user is
/// tiny. All the gates of a process together take a sixteenth of that.
const MAX_PIPES: usize = 16;

static PERMITS: Semaphore = Semaphore::const_new(MAX_PIPES);

/// Dropping it closes the pipe, since an empty one counts against the user's limit too.
pub(crate) struct Pipe {
    pub(crate) reader: OwnedFd,
    pub(crate) writer: OwnedFd,
    _permit: SemaphorePermit<'static>,
}

impl Pipe {
    /// Gives `None` if the process has its share of pipes, or the user has no room for another.
    pub(crate) fn borrow() -> Option<Self> {
        let permit = PERMITS.try_acquire().ok()?;
        let (reader, writer) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC).ok()?;
        fcntl_setpipe_size(&writer, PIPE_BYTES).ok()?;
        Some(Self { reader, writer, _permit: permit })
    }
}
