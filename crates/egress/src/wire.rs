//! A TCP stream for the HTTP and TLS libraries to use.

use std::io::{self, ErrorKind, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{self, Poll, ready};

use bytes::{Buf, Bytes};
use rustix::net::{Shutdown, shutdown};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::time::{Instant, Sleep, sleep_until};

use crate::context::Context;
use crate::meter::Direction;
use crate::routes::Route;

pub(crate) struct Wire {
    stream: Arc<TcpStream>,
    /// Read from the stream earlier, and to be read again.
    replay: Bytes,
    /// Only the outside of a connection is counted and paced.
    meter: Option<(Arc<Context>, Arc<Route>)>,
    /// For each direction, when the last transfer will have been paid for.
    pauses: [Option<Pin<Box<Sleep>>>; 2],
}

impl Wire {
    pub(crate) fn inside(stream: &Arc<TcpStream>, replay: Vec<u8>) -> Self {
        Self { stream: stream.clone(), replay: replay.into(), meter: None, pauses: [None, None] }
    }

    pub(crate) fn outside(stream: TcpStream, context: Arc<Context>, route: Arc<Route>) -> Self {
        let mut wire = Self {
            stream: stream.into(),
            replay: Bytes::new(),
            meter: Some((context, route)),
            pauses: [None, None],
        };
        // A new connection waits for what the old ones owe.
        wire.book(Direction::Out, 0);
        wire
    }

    fn book(&mut self, direction: Direction, bytes: usize) {
        if let Some((context, route)) = &self.meter {
            route.tally.add(direction, bytes);
            self.pauses[direction as usize] = context
                .throttle
                .book(bytes, Instant::now())
                .map(|time| Box::pin(sleep_until(time)));
        }
    }

    /// Calls `transfer` with the most that it may move, once the stream and the throttle allow.
    fn poll_transfer(
        &mut self,
        cx: &mut task::Context<'_>,
        direction: Direction,
        mut transfer: impl FnMut(&TcpStream, usize) -> io::Result<usize>,
    ) -> Poll<io::Result<usize>> {
        if let Some(pause) = &mut self.pauses[direction as usize] {
            ready!(pause.as_mut().poll(cx));
        }
        let most = self.meter.as_ref().map_or(usize::MAX, |(context, _)| context.throttle.chunk());
        loop {
            ready!(match direction {
                Direction::Out => self.stream.poll_write_ready(cx),
                Direction::In => self.stream.poll_read_ready(cx),
            })?;
            match transfer(&self.stream, most) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                result => return Poll::Ready(result.inspect(|bytes| self.book(direction, *bytes))),
            }
        }
    }
}

impl AsyncRead for Wire {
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
        let read = |stream: &TcpStream, most| {
            stream.try_read_buf(&mut bytes::BufMut::limit(&mut *buffer, most))
        };
        self.poll_transfer(cx, Direction::In, read).map_ok(drop)
    }
}

impl AsyncWrite for Wire {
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
        self.poll_transfer(cx, Direction::Out, |stream, most| {
            match parts.iter().find(|part| !part.is_empty()) {
                Some(first) if parts.iter().map(|part| part.len()).sum::<usize>() > most => {
                    stream.try_write(&first[..first.len().min(most)])
                }
                _ => stream.try_write_vectored(parts),
            }
        })
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut task::Context<'_>) -> Poll<io::Result<()>> {
        // It fails only if the peer has already gone.
        let _ = shutdown(&self.stream, Shutdown::Write);
        Poll::Ready(Ok(()))
    }
}
