//! A client's TCP socket. It stays in the connection table for as long as it is open, closes without losing its last
//! response, and reports when it breaks.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use socket2::{SockRef, TcpKeepalive};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::time::{sleep, timeout};

use super::ClientConnection;
use crate::service::Service;

/// How long a peer may leave what it was sent unread, or not answer at all.
const STALL_TIMEOUT: Duration = Duration::from_secs(300);
/// How long a closed socket's input is discarded.
const LINGER_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct ClientSocket {
    /// It is `None` only while the socket is being dropped.
    stream: Option<TcpStream>,
    service: &'static Service,
    connection: ClientConnection,
    carries_tls: bool,
}

impl ClientSocket {
    pub(super) fn new(
        stream: TcpStream,
        service: &'static Service,
        connection: ClientConnection,
        carries_tls: bool,
    ) -> Self {
        if let Err(error) = set_options(&stream) {
            tracing::debug!(%error, "cannot set a socket's options");
        }
        Self { stream: Some(stream), service, connection, carries_tls }
    }

    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(self.stream.as_mut().expect("a socket has its stream until it is dropped"))
    }

    /// Failures are noted here because hyper takes a reset between two requests for an ordinary close.
    fn note_failure<T>(&self, poll: Poll<io::Result<T>>) -> Poll<io::Result<T>> {
        if matches!(poll, Poll::Ready(Err(_))) {
            self.connection.report_broken();
        }
        poll
    }
}

fn set_options(stream: &TcpStream) -> io::Result<()> {
    let socket = SockRef::from(stream);
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(STALL_TIMEOUT / 5))?;
    #[cfg(target_os = "linux")]
    {
        socket.set_tcp_user_timeout(Some(STALL_TIMEOUT))?;
        // Otherwise the kernel takes megabytes for a client that has stalled, and they would pass for sent.
        socket.set_tcp_notsent_lowat(256 << 10)?;
    }
    Ok(())
}

impl Drop for ClientSocket {
    fn drop(&mut self) {
        let (Some(stream), Ok(runtime)) = (self.stream.take(), Handle::try_current()) else {
            return;
        };
        let connections = &self.service.connections;
        let connection = self.connection.clone();
        connections.make_anonymous(&connection, self.service.settings.max_anonymous_connections);
        // guard: closing-socket-lingers
        let linger_timeout = LINGER_TIMEOUT;
        runtime.spawn(async move {
            tokio::select! {
                result = timeout(linger_timeout, linger(stream, &connection)) => {
                    if matches!(result, Ok(Err(_))) {
                        connection.report_broken();
                    }
                }
                () = connection.close_requested() => {}
            }
            connections.remove(&connection);
        });
    }
}

/// Discards input until the client closes too, and fails if the connection is reset instead.
///
/// Closing a socket with unread input resets the connection, so a client that is still sending would never see its 413.
async fn linger(mut stream: TcpStream, connection: &ClientConnection) -> io::Result<()> {
    // This fails if both sides have closed already, which is no loss.
    let _ = stream.shutdown().await;
    tokio::io::copy(&mut stream, &mut tokio::io::sink()).await?;

    // The client may have closed with the end of the response still on its way. The socket stays connected until that
    // has been either acknowledged or answered with a reset.
    while connection.has_unconfirmed_response() && stream.peer_addr().is_ok() {
        sleep(Duration::from_millis(10)).await;
    }
    stream.take_error()?.map_or(Ok(()), Err)
}

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let poll = self.stream().poll_read(context, buffer);
        self.note_failure(poll)
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let poll = self.stream().poll_write(context, bytes);
        self.note_failure(poll)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        let poll = self.stream().poll_write_vectored(context, slices);
        self.note_failure(poll)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        // TLS has just sent its closing alert. Many clients leave that unread after a whole response, so a reset from
        // now on says nothing about the response.
        if self.carries_tls {
            self.connection.confirm_response();
        }
        self.stream().poll_shutdown(context)
    }
}
