//! A TCP stream for the HTTP and TLS libraries. The server's side is counted and paced, and the job's side can give
//! again what was read to choose a protocol.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{self, Poll, ready};

use bytes::{Buf, BufMut, Bytes};
use rustix::net::{Shutdown, shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::state::meter::Direction;
use crate::state::routes::Route;
use crate::state::shared::GateState;
use crate::state::slots::{Slot, SlotStatus};

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

pub(crate) struct GateStream {
    stream: Arc<TcpStream>,
    /// These bytes were read from the stream earlier, and are to be read again.
    replay: Bytes,
    /// Only the outside of a connection is counted and paced.
    meter: Option<Meter>,
}

struct Meter {
    gate: Arc<GateState>,
    route: Arc<Route>,
    status: Arc<SlotStatus>,
    /// One for each [`Direction`].
    credit: [Credit; 2],
}

/// Bytes that are reserved with the throttle but not yet moved.
#[derive(Default)]
struct Credit {
    bytes: usize,
    /// The wait until they may be moved.
    pause: Option<Pin<Box<Sleep>>>,
}

impl Meter {
    /// Reserves up to `wanted` bytes, and gives how many may be moved once their time has come.
    fn poll_credit(
        &mut self,
        cx: &mut task::Context<'_>,
        direction: Direction,
        wanted: usize,
    ) -> Poll<usize> {
        let throttle = &self.gate.throttle;
        let Credit { bytes, pause } = &mut self.credit[direction as usize];
        let wanted = wanted.clamp(1, throttle.chunk_bytes());
        if pause.is_none() && wanted > *bytes {
            if let Some(time) = throttle.reserve(wanted - *bytes, Instant::now()) {
                *pause = Some(Box::pin(sleep_until(time)));
            }
            *bytes = wanted;
        }
        if let Some(sleep) = pause {
            ready!(sleep.as_mut().poll(cx));
            *pause = None;
        }
        Poll::Ready(*bytes)
    }
}

impl GateStream {
    /// The job's side, from which `replay` is read first.
    pub(crate) fn inside(stream: &Arc<TcpStream>, replay: Vec<u8>) -> Self {
        Self { stream: stream.clone(), replay: replay.into(), meter: None }
    }

    /// The server's side.
    pub(crate) fn outside(
        stream: Arc<TcpStream>,
        gate: &Arc<GateState>,
        route: &Arc<Route>,
        slot: &Slot,
    ) -> Self {
        let meter = Meter {
            gate: gate.clone(),
            route: route.clone(),
            status: slot.status.clone(),
            credit: Default::default(),
        };
        Self { stream, replay: Bytes::new(), meter: Some(meter) }
    }

    /// Calls `transfer` with the most that it may move, once the stream and the throttle allow.
    fn poll_transfer(
        &mut self,
        cx: &mut task::Context<'_>,
        direction: Direction,
        wanted: impl Fn(&TcpStream) -> usize,
        mut transfer: impl FnMut(&TcpStream, usize) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        loop {
            ready!(match direction {
                Direction::Out => self.stream.poll_write_ready(cx),
                Direction::In => self.stream.poll_read_ready(cx),
            })?;
            let max_bytes = match &mut self.meter {
                Some(meter) => ready!(meter.poll_credit(cx, direction, wanted(&self.stream))),
                None => usize::MAX,
            };
            let moved = match transfer(&self.stream, max_bytes) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => continue,
                result => result?,
            };
            if let Some(meter) = &mut self.meter {
                meter.credit[direction as usize].bytes -= moved;
                meter.route.stats.add(direction, moved);
            }
            return Poll::Ready(Ok(moved));
        }
    }
}

impl AsyncRead for GateStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        if self.replay.has_remaining() {
            let length = self.replay.len().min(buffer.remaining());
            buffer.put_slice(&self.replay.split_to(length));
            return Poll::Ready(Ok(()));
        }
        let room = buffer.remaining();
        let waiting =
            |stream: &TcpStream| room.min(rustix::io::ioctl_fionread(stream).unwrap_or(0) as usize);
        let read =
            |stream: &TcpStream, max_bytes| stream.try_read_buf(&mut buffer.limit(max_bytes));
        self.poll_transfer(cx, Direction::In, waiting, read).map_ok(drop)
    }
}

impl AsyncWrite for GateStream {
    fn poll_write(
        self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        parts: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let total = parts.iter().map(|part| part.len()).sum();
        let write = |stream: &TcpStream, max_bytes| {
            // A vectored write cannot be cut short, so past the limit only the first part is written.
            if total > max_bytes
                && let Some(first) = parts.iter().find(|part| !part.is_empty())
            {
                return stream.try_write(&first[..first.len().min(max_bytes)]);
            }
            stream.try_write_vectored(parts)
        };
        let written = self.poll_transfer(cx, Direction::Out, |_| total, write);
        let Some(meter) = &self.meter else { return written };
        meter.status.unwritten.store(written.is_pending(), Relaxed);
        // A server may answer an upload early and close. Reading finds that answer, or else the error.
        if matches!(written, Poll::Ready(Err(_))) { Poll::Pending } else { written }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        // The server's side is simply closed, once the job has its reply.
        if self.meter.is_none() {
            let _ = shutdown(&self.stream, Shutdown::Write);
        }
        Poll::Ready(Ok(()))
    }
}

/// Reads TLS that ends without `close_notify` as ended, as HTTP clients do. HTTP's own framing still
/// shows a body that was cut short.
pub(crate) struct AllowMissingCloseNotify<R>(pub(crate) R);

impl<R: AsyncRead + Unpin> AsyncRead for AllowMissingCloseNotify<R> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut task::Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        match ready!(Pin::new(&mut self.0).poll_read(cx, buffer)) {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Poll::Ready(Ok(())),
            result => Poll::Ready(result),
        }
    }
}
