//! Limits how much hyper reads from a stream at once.
//!
//! Its buffers grow to fit its largest read and stay that size, in memory that no limit of the job's
//! covers. So a job's connections share a budget: a few get large, fast reads, and many get small ones.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, ReadBuf};

use crate::state::connection::Connection;
use crate::state::slots::Slots;

const BUDGET_BYTES: usize = 256 << 10;
/// Just too little to fill hyper's first buffer, which would make it grow.
const MIN_READ_BYTES: usize = (8 << 10) - 1;

pub(crate) struct ReadLimited<S> {
    stream: S,
    slots: Arc<Slots>,
}

impl<S> ReadLimited<S> {
    pub(crate) fn new(stream: S, connection: &Connection) -> Self {
        Self { stream, slots: connection.gate.slots.clone() }
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for ReadLimited<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        // guard: read-buffers-share-a-budget
        let budget_bytes = BUDGET_BYTES;
        let share = (budget_bytes / self.slots.open_count().max(1)).max(MIN_READ_BYTES);
        let mut limited = (&mut self.stream).take(share as u64);
        Pin::new(&mut limited).poll_read(cx, buffer)
    }
}

impl<S: AsyncWrite + Unpin> AsyncWrite for ReadLimited<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(cx, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write_vectored(cx, parts)
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
