//! Small operations on sockets: accepting, reading and resetting.

use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::time::Duration;

use rustix::net::{SocketFlags, accept_with, sockopt};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::time::sleep;

use crate::state::shutdown::ShutdownSignal;

pub(crate) const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);

/// Gives `serve` each connection, including those that were still queued when the job ended.
pub(crate) async fn accept<F: Future<Output = ()>>(
    listener: TcpListener,
    mut shutdown: ShutdownSignal,
    serve: impl Fn(TcpStream) -> F,
) {
    loop {
        tokio::select! {
            accepted = listener.accept() => match accepted {
                Ok((stream, _)) => serve(stream).await,
                // This process is out of descriptors. The connection waits in the queue.
                Err(_) => sleep(ACCEPT_RETRY_INTERVAL).await,
            },
            () = shutdown.wait() => break,
        }
    }
    while let Ok(fd) = accept_with(&listener, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC) {
        if let Ok(stream) = TcpStream::from_std(fd.into()) {
            serve(stream).await;
        }
    }
}

/// The next packet that `receive` makes sense of. Once the job has ended, it gives those that were still queued, and
/// then `None`.
pub(crate) async fn next_packet<T>(
    socket: &UdpSocket,
    shutdown: &mut ShutdownSignal,
    mut receive: impl FnMut() -> io::Result<Option<T>>,
) -> Option<T> {
    loop {
        // A flood of packets must still yield to the other tasks.
        tokio::task::coop::consume_budget().await;
        let received = tokio::select! {
            biased;
            received = socket.async_io(Interest::READABLE, &mut receive) => received.unwrap_or(None),
            () = shutdown.wait() => receive().ok()?,
        };
        if received.is_some() {
            return received;
        }
    }
}

/// Makes closing `stream` send a reset.
pub(crate) fn reset(stream: &impl AsFd) {
    let _ = sockopt::set_socket_linger(stream, Some(Duration::ZERO));
}

/// Appends what `stream` has next, and says whether there was any.
pub(crate) async fn read_more(stream: &TcpStream, bytes: &mut Vec<u8>) -> bool {
    bytes.reserve(4096);
    matches!(read_into(stream, bytes).await, Ok(1..))
}

/// Fills some of the spare capacity of `buffer`.
pub(crate) async fn read_into(stream: &TcpStream, buffer: &mut Vec<u8>) -> io::Result<usize> {
    loop {
        stream.readable().await?;
        match stream.try_read_buf(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return result,
        }
    }
}
