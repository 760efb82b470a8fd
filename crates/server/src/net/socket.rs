//! A TCP connection that is counted for as long as it is open, and closes without losing its answer.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::Duration;

use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::runtime::Handle;
use tokio::time::timeout;

use super::Link;
use crate::service::Service;

/// How long a peer may leave what it was sent unread, or not answer at all.
const STALL: Duration = Duration::from_secs(300);
const LINGER: Duration = Duration::from_secs(5);

pub(super) struct Socket {
    /// Taken only when dropped.
    stream: Option<TcpStream>,
    service: &'static Service,
    link: Link,
}

impl Socket {
    pub(super) fn new(stream: TcpStream, service: &'static Service, link: Link) -> Self {
        let _ = stream.set_nodelay(true);
        let _ = sockopt::set_socket_keepalive(&stream, true);
        let _ = sockopt::set_tcp_keepidle(&stream, STALL / 5);
        #[cfg(target_os = "linux")]
        let _ = sockopt::set_tcp_user_timeout(&stream, STALL.as_millis() as u32);
        Self { stream: Some(stream), service, link }
    }

    fn stream(&mut self) -> Pin<&mut TcpStream> {
        Pin::new(self.stream.as_mut().expect("a socket has its stream until it is dropped"))
    }
}

impl Drop for Socket {
    /// Closing with input unread resets the connection, and a client that is still sending would
    /// never see its 413. So the input is discarded for a while first.
    fn drop(&mut self) {
        let (Some(mut stream), Ok(runtime)) = (self.stream.take(), Handle::try_current()) else {
            return;
        };
        let (links, link) = (&self.service.links, self.link.clone());
        links.release(&link, self.service.settings.max_anonymous_connections);
        runtime.spawn(async move {
            let drain = async {
                stream.shutdown().await?;
                tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
            };
            tokio::select! {
                _ = timeout(LINGER, drain) => {}
                () = link.until_cut() => {}
            }
            links.forget(&link);
        });
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.stream().poll_read(context, buffer)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write(context, bytes)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        pieces: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        self.stream().poll_write_vectored(context, pieces)
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream().poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream().poll_shutdown(context)
    }
}
