//! Moves bytes both ways without looking at them.
//!
//! An idle connection holds no buffer and no pipe. A short message is read and written. A bulk transfer is spliced
//! through a borrowed pipe. If none is free, its data stays in the sender's socket until the receiver has taken it.

use std::cell::RefCell;
use std::io::{self, ErrorKind};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rustix::buffer::spare_capacity;
use rustix::io::ioctl_fionread;
use rustix::net::{RecvFlags, SendFlags, Shutdown, recv, send, shutdown};
use rustix::pipe::{SpliceFlags, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::state::connection::{Connection, ConnectionReset};
use crate::state::meter::{Direction, RouteStats, Throttle};
use crate::state::slots::SlotStatus;
use crate::transport::pipe::Pipe;
use crate::transport::socket::reset;

/// A read that fills this much is the start of a bulk transfer.
const MESSAGE_BYTES: usize = 16 << 10;
const SHARED_BUFFER_BYTES: usize = 128 << 10;
/// How long a transfer keeps its empty pipe, so that a steady one does not make a pipe for each burst.
const PIPE_IDLE_TIMEOUT: Duration = Duration::from_millis(20);

thread_local! {
    /// For bulk transfers that have no pipe. It holds nothing while a task waits, so one serves the whole gate.
    static SHARED_BUFFER: RefCell<Vec<u8>> = RefCell::new(vec![0; SHARED_BUFFER_BYTES]);
}

/// A connected stream socket, of TCP or of the Unix domain.
pub(crate) trait StreamSocket: AsFd + Sync {
    /// Calls `attempt` each time that the socket is ready, until it gives something other than `WouldBlock`.
    fn when_ready<T: Send>(
        &self,
        interest: Interest,
        attempt: impl FnMut() -> io::Result<T> + Send,
    ) -> impl Future<Output = io::Result<T>> + Send;

    /// Tells the peer that it has been sent everything.
    fn half_close(&self) {
        let _ = shutdown(self.as_fd(), Shutdown::Write);
    }

    /// Whether the end that a read has found is the peer's own. TCP reports anything else as an error.
    fn ended_cleanly(&self) -> bool {
        true
    }
}

impl StreamSocket for TcpStream {
    fn when_ready<T: Send>(
        &self,
        interest: Interest,
        attempt: impl FnMut() -> io::Result<T> + Send,
    ) -> impl Future<Output = io::Result<T>> + Send {
        self.async_io(interest, attempt)
    }
}

#[derive(Debug)]
enum FailedSide {
    /// The sender reset the connection, which the receiver must not take for a clean end.
    Sender,
    /// The receiver has gone, but what it sent before that is still to be delivered.
    Receiver,
}

/// Relays `connection` until both sides have finished. `first_bytes` is what has already been read from the job.
pub(crate) async fn run(
    connection: &Connection,
    outside: &impl StreamSocket,
    first_bytes: &[u8],
) -> Result<(), ConnectionReset> {
    let Connection { gate, route, job, slot, .. } = connection;
    let relay = Relay { throttle: &gate.throttle, stats: &route.stats, status: &slot.status };
    relay.run(&**job, outside, first_bytes).await
}

/// What paces and counts one connection's bytes.
#[derive(Clone, Copy)]
pub(crate) struct Relay<'a> {
    pub(crate) throttle: &'a Throttle,
    pub(crate) stats: &'a RouteStats,
    pub(crate) status: &'a SlotStatus,
}

impl Relay<'_> {
    /// Relays until both sides have finished. After an error, the caller must reset `job`.
    pub(crate) async fn run(
        self,
        job: &impl StreamSocket,
        outside: &impl StreamSocket,
        first_bytes: &[u8],
    ) -> Result<(), ConnectionReset> {
        let was_reset = &AtomicBool::new(false);
        let upload =
            Flow { relay: self, from: job, to: outside, direction: Direction::Out, was_reset };
        let download =
            Flow { relay: self, from: outside, to: job, direction: Direction::In, was_reset };
        let mut reset_on_drop = ResetOnDrop(Some(outside));
        let sent = async {
            upload.run(first_bytes).await?;
            reset_on_drop.0 = None;
            self.status.unread.store(false, Relaxed);
            Ok::<_, ConnectionReset>(())
        };
        tokio::try_join!(sent, download.run(&[]))?;
        Ok(())
    }
}

/// Resets the server's side unless all of the job's data was sent, so that the server cannot take a part for the whole.
struct ResetOnDrop<'a, S: AsFd>(Option<&'a S>);

impl<S: AsFd> Drop for ResetOnDrop<'_, S> {
    fn drop(&mut self) {
        if let Some(stream) = self.0 {
            reset(stream);
        }
    }
}

/// One direction of a connection.
struct Flow<'a, Sender, Receiver> {
    relay: Relay<'a>,
    from: &'a Sender,
    to: &'a Receiver,
    direction: Direction,
    /// The kernel reports a reset only once. After a write has had it, the other direction reads a clean end.
    was_reset: &'a AtomicBool,
}

impl<Sender: StreamSocket, Receiver: StreamSocket> Flow<'_, Sender, Receiver> {
    async fn run(&self, first_bytes: &[u8]) -> Result<(), ConnectionReset> {
        match self.copy(first_bytes).await {
            Err(FailedSide::Sender) => return Err(ConnectionReset),
            Err(FailedSide::Receiver) => {}
            Ok(()) if self.was_reset.load(Relaxed) || !self.from.ended_cleanly() => {
                return Err(ConnectionReset);
            }
            // The other direction stays open.
            Ok(()) => self.to.half_close(),
        }
        Ok(())
    }

    async fn copy(&self, first_bytes: &[u8]) -> Result<(), FailedSide> {
        self.deliver_message(first_bytes).await?;
        let message_bytes = MESSAGE_BYTES.min(self.relay.throttle.chunk_bytes());
        let mut is_bulk = false;
        loop {
            let message = self.read_message(message_bytes, is_bulk).await?;
            if message.is_empty() {
                return Ok(());
            }
            self.deliver_message(&message).await?;
            is_bulk = message.len() >= message_bytes;
            drop(message);
            if is_bulk {
                // This future is boxed so that an idle connection does not pay for it.
                Box::pin(self.copy_bulk()).await?;
            }
        }
    }

    /// Gives no bytes at the end of the stream. The buffer is made only once there is something to read.
    async fn read_message(&self, limit: usize, after_bulk: bool) -> Result<Vec<u8>, FailedSide> {
        let read = || -> io::Result<Vec<u8>> {
            let mut message = Vec::with_capacity(limit);
            recv(self.from, spare_capacity(&mut message), RecvFlags::empty())?;
            Ok(message)
        };
        // Splicing stops at TCP's urgent mark as if there were no more data, and no new event would announce it.
        let message = match after_bulk.then(read) {
            Some(Ok(message)) => Ok(message),
            Some(Err(error)) if error.kind() != ErrorKind::WouldBlock => Err(error),
            _ => self.from.when_ready(Interest::READABLE, read).await,
        };
        message.map_err(|_| FailedSide::Sender)
    }

    async fn deliver_message(&self, bytes: &[u8]) -> Result<(), FailedSide> {
        let write = |done: usize| Ok(Some(send(self.to, &bytes[done..], SendFlags::NOSIGNAL)?));
        self.deliver(bytes.len(), write).await
    }

    /// Copies until the sender pauses or ends.
    async fn copy_bulk(&self) -> Result<(), FailedSide> {
        match Pipe::borrow() {
            Some(pipe) => self.splice(&pipe).await,
            None => self.copy_in_place().await,
        }
    }

    async fn splice(&self, pipe: &Pipe) -> Result<(), FailedSide> {
        let chunk = self.relay.throttle.chunk_bytes();
        let flags = SpliceFlags::NONBLOCK;
        let fill = || Ok(splice(self.from, None, &pipe.writer, None, chunk, flags)?);
        loop {
            let filled = timeout(PIPE_IDLE_TIMEOUT, self.from.when_ready(Interest::READABLE, fill));
            let length = match filled.await {
                Ok(Ok(0)) | Err(_) => return Ok(()),
                Ok(Ok(length)) => length,
                Ok(Err(_)) => return Err(FailedSide::Sender),
            };
            let write = |done: usize| {
                Ok(Some(splice(&pipe.reader, None, self.to, None, length - done, flags)?))
            };
            self.deliver(length, write).await?;
        }
    }

    /// Takes from the sender's socket only what the receiver's has accepted, so that a slow reader costs no memory here.
    async fn copy_in_place(&self) -> Result<(), FailedSide> {
        let chunk = SHARED_BUFFER_BYTES.min(self.relay.throttle.chunk_bytes());
        while let length @ 1.. = chunk.min(ioctl_fionread(self.from).unwrap_or(0) as usize) {
            let write = |done: usize| {
                SHARED_BUFFER.with_borrow_mut(|buffer| self.move_once(&mut buffer[done..length]))
            };
            self.deliver(length, write).await?;
        }
        Ok(())
    }

    /// Moves up to `buffer.len()` of the bytes that wait in the sender's socket.
    fn move_once(&self, buffer: &mut [u8]) -> io::Result<Option<usize>> {
        let Ok((peeked @ 1.., _)) = recv(self.from, &mut *buffer, RecvFlags::PEEK) else {
            return Ok(None);
        };
        let written = send(self.to, &buffer[..peeked], SendFlags::NOSIGNAL)?;
        // With this flag, TCP drops the bytes and does not copy them a second time.
        let dropped = recv(self.from, &mut buffer[..written], RecvFlags::TRUNC);
        Ok(dropped.is_ok_and(|(dropped, _)| dropped == written).then_some(written))
    }

    /// Paces `length` bytes, and calls `write` with how many are done until all are. An error from `write` is the
    /// receiver's, and `None` means that the sender failed.
    async fn deliver(
        &self,
        length: usize,
        write: impl Fn(usize) -> io::Result<Option<usize>> + Sync,
    ) -> Result<(), FailedSide> {
        if length > 0 {
            self.relay.throttle.pace(length).await;
        }
        let mut done = 0;
        while done < length {
            let written = self.to.when_ready(Interest::WRITABLE, || write(done)).await;
            let written = written.map_err(|error| {
                // A receiver that had finished sending before it went gives `EPIPE`.
                self.was_reset.fetch_or(error.kind() != ErrorKind::BrokenPipe, Relaxed);
                FailedSide::Receiver
            });
            let written = written?.ok_or(FailedSide::Sender)?;
            self.relay.stats.add(self.direction, written);
            done += written;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
    use tokio::net::{TcpListener, UnixStream};
    use tokio::runtime::Builder;

    use super::*;

    impl StreamSocket for UnixStream {
        fn when_ready<T: Send>(
            &self,
            interest: Interest,
            attempt: impl FnMut() -> io::Result<T> + Send,
        ) -> impl Future<Output = io::Result<T>> + Send {
            self.async_io(interest, attempt)
        }
    }

    async fn tcp_pair() -> (TcpStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let near = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
        (near, listener.accept().await.unwrap().0)
    }

    /// Sends `bytes` in pieces while it reads to the end.
    async fn exchange(end: impl AsyncRead + AsyncWrite, bytes: &[u8], piece: usize) -> Vec<u8> {
        let (mut reader, mut writer) = tokio::io::split(end);
        let mut received = Vec::new();
        let sent = async {
            for piece in bytes.chunks(piece) {
                writer.write_all(piece).await?;
            }
            writer.shutdown().await
        };
        tokio::try_join!(sent, reader.read_to_end(&mut received)).unwrap();
        received
    }

    /// Runs `ends` while the two sockets are relayed, and gives the bytes that were counted out and in.
    async fn relaying(
        job: &impl StreamSocket,
        outside: &impl StreamSocket,
        ends: impl Future<Output = ()>,
    ) -> (usize, usize) {
        let stats = RouteStats::default();
        let relay =
            Relay { throttle: &Throttle::new(1 << 40), stats: &stats, status: &Default::default() };
        let both = async { tokio::join!(relay.run(job, outside, &[]), ends).0.unwrap() };
        timeout(Duration::from_secs(60), both).await.expect("the relay stalled");
        (stats.sent.load(Relaxed) as usize, stats.received.load(Relaxed) as usize)
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(24))]

        #[test]
        fn bytes_arrive_whole_and_are_counted_with_or_without_a_pipe(
            up in 0usize..1 << 20,
            down in 0usize..1 << 20,
            piece in 500usize..200_000,
            has_pipes: bool,
        ) {
            let _taken = Vec::from_iter(std::iter::from_fn(Pipe::borrow).take_while(|_| !has_pipes));
            let pattern = Vec::from_iter((0..up.max(down)).map(|index| (index % 251) as u8));
            let counted = Builder::new_current_thread().enable_all().build().unwrap().block_on(async {
                let (client, job) = tcp_pair().await;
                let (server, outside) = UnixStream::pair().unwrap();
                // Small buffers make writes fall short.
                rustix::net::sockopt::set_socket_send_buffer_size(&outside, 8192).unwrap();
                relaying(&job, &outside, async {
                    let (downloaded, uploaded) = tokio::join!(
                        exchange(client, &pattern[..up], piece),
                        exchange(server, &pattern[..down], piece),
                    );
                    assert!(uploaded == pattern[..up] && downloaded == pattern[..down]);
                })
                .await
            });
            prop_assert_eq!(counted, (up, down));
        }
    }

    #[tokio::test]
    async fn a_reset_that_a_write_meets_is_not_passed_on_as_a_clean_end() {
        let (_client, job) = tcp_pair().await;
        let (server, outside) = tcp_pair().await;
        reset(&server);
        drop(server);
        outside.ready(Interest::ERROR).await.unwrap();
        let stats = &RouteStats::default();
        let relay = Relay { throttle: &Throttle::new(1 << 40), stats, status: &Default::default() };
        assert!(relay.run(&job, &outside, b"request").await.is_err());
    }

    #[tokio::test]
    async fn urgent_data_neither_stalls_nor_ends_a_transfer() {
        let (mut client, job) = tcp_pair().await;
        let (mut server, outside) = tcp_pair().await;
        client.write_all(&[1; 2 * MESSAGE_BYTES]).await.unwrap();
        send(&client, b"!", SendFlags::OOB).unwrap();
        client.write_all(b"after").await.unwrap();
        relaying(&job, &outside, async move {
            let mut received = vec![0; 2 * MESSAGE_BYTES + 5];
            server.read_exact(&mut received).await.unwrap();
            assert!(received.ends_with(b"\x01after"));
            drop(client);
        })
        .await;
    }
}
