//! The `Connect` conversation, which is the same at both ends: it carries a socket's bytes over a stream.
//!
//! An empty data frame says that its sender's socket has no more, as a half-close does. A side that is done in both
//! directions shuts the stream down. A stream that ends before the empty frame is a connection that broke.

use std::future::pending;
use std::io::{self, Cursor, ErrorKind};
use std::net::TcpStream;
use std::os::fd::{AsFd, OwnedFd};
use std::time::Duration;

use pinfold_engine::{EndMarker, PortConnection};
use rustix::event::PollFlags;
use rustix::net::sockopt;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::UnixStream;
use tokio::sync::Notify;
use tokio::time::sleep;

use super::frame::{self, DATA_CHUNK_BYTES};
use crate::poll::is_ready_within;

/// How often a socket that has nothing more to say is checked for having been closed altogether.
const HANG_UP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

/// The connection at one end of a stream. Until the empty frame has come, closing it resets it, so that a part is not
/// taken for the whole.
pub struct CarriedSocket {
    socket: OwnedFd,
    /// `None` for TCP, which has resets of its own.
    marker: Option<EndMarker>,
}

impl From<TcpStream> for CarriedSocket {
    fn from(stream: TcpStream) -> Self {
        let _ = sockopt::set_socket_linger(&stream, Some(Duration::ZERO));
        Self { socket: stream.into(), marker: None }
    }
}

impl From<PortConnection> for CarriedSocket {
    fn from(connection: PortConnection) -> Self {
        let (socket, marker) = connection.into_parts();
        Self { socket: socket.into(), marker: Some(marker.reset_unless_marked()) }
    }
}

/// Registers a connected stream socket of any family. `UnixStream` only reads, writes and shuts down.
pub(crate) fn register(socket: OwnedFd) -> io::Result<UnixStream> {
    rustix::io::ioctl_fionbio(&socket, true)?;
    UnixStream::from_std(socket.into())
}

/// Returns when the connection has ended. `inbox` is what has already been read from `stream`.
pub(crate) async fn carry(
    stream: impl AsyncRead + AsyncWrite,
    inbox: Vec<u8>,
    CarriedSocket { socket, marker }: CarriedSocket,
) -> io::Result<()> {
    let mut socket = register(socket)?;
    let (mut from_socket, mut to_socket) = socket.split();
    let (from_stream, mut to_stream) = tokio::io::split(stream);
    let has_received_all = Notify::new();

    let receive = async {
        let mut from_stream = Cursor::new(inbox).chain(from_stream);
        let mut inbox = Vec::new();
        let mut is_open = true;
        while let Some(bytes) = read_data(&mut from_stream, &mut inbox).await? {
            if is_open && bytes.is_empty() {
                match &marker {
                    Some(marker) => marker.mark_clean(),
                    None => _ = sockopt::set_socket_linger(to_socket.as_ref(), None),
                }
                let _ = to_socket.shutdown().await;
            }
            // A receiver that has gone may have left a reply, so the stream stays open for that.
            if is_open && (bytes.is_empty() || to_socket.write_all(&bytes).await.is_err()) {
                is_open = false;
                has_received_all.notify_one();
            }
        }
        Ok(())
    };
    let send = async {
        let mut buffer = Vec::with_capacity(DATA_CHUNK_BYTES);
        let is_whole = loop {
            buffer.clear();
            let Ok(count) = from_socket.read_buf(&mut buffer).await else { break false };
            if count == 0
                && marker.as_ref().is_some_and(|it| it.check_peer_ended_cleanly().is_err())
            {
                break false;
            }
            let sent = to_stream.write_all(&frame::encode_data(&buffer)).await;
            // If the stream has broken, `receive` finds that out once it has delivered the rest.
            if sent.is_err() || to_stream.flush().await.is_err() {
                break false;
            }
            if count == 0 {
                break true;
            }
        };
        if is_whole {
            tokio::select! {
                () = has_received_all.notified() => {}
                () = until_hung_up(from_socket.as_ref()) => {}
            }
        }
        let _ = to_stream.shutdown().await;
        pending().await
    };
    tokio::select! {
        result = receive => result,
        result = send => result,
    }
}

/// `None` at the stream's end.
async fn read_data(
    stream: &mut (impl AsyncRead + Unpin),
    inbox: &mut Vec<u8>,
) -> io::Result<Option<Vec<u8>>> {
    loop {
        if let Some(frame) = frame::take(inbox, DATA_CHUNK_BYTES)? {
            return frame.into_data().map(Some);
        }
        inbox.reserve(4096);
        match stream.read_buf(inbox).await {
            Ok(0) => return Ok(None),
            Err(error) if error.kind() != ErrorKind::Interrupted => return Err(error),
            _ => {}
        }
    }
}

async fn until_hung_up(socket: impl AsFd) {
    while !is_ready_within(&socket, PollFlags::empty(), Duration::ZERO) {
        sleep(HANG_UP_CHECK_INTERVAL).await;
    }
}
