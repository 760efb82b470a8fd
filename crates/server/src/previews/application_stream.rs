//! A connection to a session's port, for tokio.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use pinfold_engine::{EndMarker, PortConnection};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::UnixStream;

/// A reset is an error here. A response that has no length ends with its connection, and would otherwise pass for whole.
pub(super) struct ApplicationStream {
    /// Fields are dropped in order, and the mark must be sent before the socket closes.
    marker: EndMarker,
    socket: UnixStream,
}

impl ApplicationStream {
    pub(super) fn new(connection: PortConnection) -> io::Result<Self> {
        connection.set_nonblocking(true)?;
        let (socket, marker) = connection.into_parts();
        Ok(Self { marker, socket: UnixStream::from_std(socket)? })
    }
}

impl AsyncRead for ApplicationStream {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let room = buffer.remaining();
        ready!(Pin::new(&mut self.socket).poll_read(context, buffer))?;
        let is_end = room > 0 && buffer.remaining() == room;
        Poll::Ready(if is_end { self.marker.check_peer_ended_cleanly() } else { Ok(()) })
    }
}

impl AsyncWrite for ApplicationStream {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[io::IoSlice],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.socket).poll_write_vectored(context, slices)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.marker.mark_clean();
        Pin::new(&mut self.socket).poll_shutdown(context)
    }
}
