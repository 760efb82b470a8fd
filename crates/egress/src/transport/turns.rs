//! Makes h2 read a connection in short turns.
//!
//! h2 would otherwise read all that has arrived, and queue it frame by frame. Between turns the gate moves that data
//! to its own queues, where it is counted, and decides whether to read on.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::task::{Context, Poll, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

const TURN_BYTES: usize = 32 << 10;

/// What the task that polls an HTTP/2 connection and the stream below it tell each other.
#[derive(Default)]
pub(crate) struct Turns {
    read_bytes: AtomicUsize,
    is_paused: AtomicBool,
    is_write_blocked: AtomicBool,
    hides_end: AtomicBool,
    has_ended: AtomicBool,
}

impl Turns {
    /// Starts a turn. Nothing wakes the task after one that may not read.
    pub(crate) fn start(&self, may_read: bool) {
        self.read_bytes.store(0, Relaxed);
        self.is_paused.store(!may_read, Relaxed);
    }

    pub(crate) fn is_write_blocked(&self) -> bool {
        self.is_write_blocked.load(Relaxed)
    }

    /// From now on the end of the stream shows only in [`Turns::has_ended`]. At the end h2 drops the requests that it
    /// has not handed over, and a job may exit right after it has sent one.
    pub(crate) fn hide_end(&self) {
        self.hides_end.store(true, Relaxed);
    }

    pub(crate) fn has_ended(&self) -> bool {
        self.has_ended.load(Relaxed)
    }

    /// A write that fails counts as done, since what the peer sent before it left is still to be read.
    fn after_write<T>(&self, written: Poll<io::Result<T>>, all: T) -> Poll<io::Result<T>> {
        self.is_write_blocked.store(written.is_pending(), Relaxed);
        written.map(|result| result.or(Ok(all)))
    }
}

pub(crate) struct ReadInTurns<'a, S> {
    pub(crate) stream: S,
    pub(crate) turns: &'a Turns,
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadInTurns<'_, S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let turns = self.turns;
        if turns.is_paused.load(Relaxed) {
            return Poll::Pending;
        }
        if turns.read_bytes.load(Relaxed) >= TURN_BYTES {
            cx.waker().wake_by_ref();
            return Poll::Pending;
        }
        let filled_before = buffer.filled().len();
        let result = ready!(Pin::new(&mut self.stream).poll_read(cx, buffer));
        let length = buffer.filled().len() - filled_before;
        if length == 0 && turns.hides_end.load(Relaxed) {
            turns.has_ended.store(true, Relaxed);
            return Poll::Pending;
        }
        turns.read_bytes.fetch_add(length, Relaxed);
        Poll::Ready(result)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadInTurns<'_, S> {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let written = Pin::new(&mut self.stream).poll_write_vectored(cx, parts);
        self.turns.after_write(written, parts.iter().map(|part| part.len()).sum())
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let flushed = Pin::new(&mut self.stream).poll_flush(cx);
        self.turns.after_write(flushed, ())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        let closed = Pin::new(&mut self.stream).poll_shutdown(cx);
        self.turns.after_write(closed, ())
    }
}
