//! Moves bytes both ways without looking at them.

use std::io::{self, ErrorKind};
use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use rustix::net::{Shutdown, shutdown, sockopt};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::connection::Connection;
use crate::meter::Direction;

/// A read that fills this much is the start of a bulk transfer, for which a pipe is worth making.
const BUFFER_BYTES: usize = 16 << 10;
const PIPE_BYTES: usize = 1 << 20;

enum Broken {
    /// The sender reset the connection, which the receiver must not take for a clean end.
    Sender,
    /// The receiver has gone, but what it sent before that is still to be delivered.
    Receiver,
}

/// `None` if either side reset the connection.
pub(crate) async fn run(connection: &Connection, outside: &TcpStream, first: &[u8]) -> Option<()> {
    let out = Flow { connection, from: &connection.job, to: outside, direction: Direction::Out };
    let back = Flow { connection, from: outside, to: &connection.job, direction: Direction::In };
    let mut cut_short = CutShort(Some(outside));
    let sent = async {
        out.run(first).await?;
        cut_short.0 = None;
        connection.slot.status.unread.store(false, Relaxed);
        Ok(())
    };
    tokio::try_join!(sent, back.run(&[])).map(drop).ok()
}

/// However the job's data comes to be cut short, the server must not take that for its end.
struct CutShort<'a>(Option<&'a TcpStream>);

impl Drop for CutShort<'_> {
    fn drop(&mut self) {
        self.0.into_iter().for_each(reset);
    }
}

/// Makes closing `stream` send a reset.
pub(crate) fn reset(stream: &TcpStream) {
    let _ = sockopt::set_socket_linger(stream, Some(Duration::ZERO));
}

/// Appends what `stream` has next, and says whether there was any.
pub(crate) async fn read_more(stream: &TcpStream, bytes: &mut Vec<u8>) -> bool {
    bytes.reserve(4096);
    matches!(read(stream, bytes).await, Ok(1..))
}

/// Fills some of the spare capacity of `buffer`.
async fn read(stream: &TcpStream, buffer: &mut Vec<u8>) -> io::Result<usize> {
    loop {
        stream.readable().await?;
        match stream.try_read_buf(buffer) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {}
            result => return result,
        }
    }
}

struct Flow<'a> {
    connection: &'a Connection,
    from: &'a TcpStream,
    to: &'a TcpStream,
    direction: Direction,
}

impl Flow<'_> {
    async fn run(&self, first: &[u8]) -> Result<(), ()> {
        match self.copy(first).await {
            Err(Broken::Sender) => return Err(()),
            Err(Broken::Receiver) => {}
            // The other direction stays open.
            Ok(()) => {
                let _ = shutdown(self.to, Shutdown::Write);
            }
        }
        Ok(())
    }

    async fn copy(&self, first: &[u8]) -> Result<(), Broken> {
        self.deliver(first.len(), |done| rustix::io::write(self.to, &first[done..])).await?;
        let mut buffer =
            Vec::with_capacity(BUFFER_BYTES.min(self.connection.context.throttle.chunk()));
        while read(self.from, &mut buffer).await.map_err(|_| Broken::Sender)? > 0 {
            self.deliver(buffer.len(), |done| rustix::io::write(self.to, &buffer[done..])).await?;
            if buffer.len() == BUFFER_BYTES
                && let Ok(pipe) = pipe_with(PipeFlags::NONBLOCK | PipeFlags::CLOEXEC)
            {
                return self.splice(pipe).await;
            }
            buffer.clear();
        }
        Ok(())
    }

    /// The data stays in the kernel.
    async fn splice(&self, (reader, writer): (OwnedFd, OwnedFd)) -> Result<(), Broken> {
        let chunk = self.connection.context.throttle.chunk();
        let _ = fcntl_setpipe_size(&writer, PIPE_BYTES);
        let fill = || Ok(splice(self.from, None, &writer, None, chunk, SpliceFlags::NONBLOCK)?);
        while let length @ 1.. =
            self.from.async_io(Interest::READABLE, fill).await.map_err(|_| Broken::Sender)?
        {
            self.deliver(length, |done| {
                splice(&reader, None, self.to, None, length - done, SpliceFlags::NONBLOCK)
            })
            .await?;
        }
        Ok(())
    }

    /// Paces `length` bytes, and calls `write` with how many are done until all are.
    async fn deliver(
        &self,
        length: usize,
        write: impl Fn(usize) -> rustix::io::Result<usize>,
    ) -> Result<(), Broken> {
        if length > 0 {
            self.connection.context.throttle.pace(length).await;
        }
        let mut done = 0;
        while done < length {
            let written = self
                .to
                .async_io(Interest::WRITABLE, || Ok(write(done)?))
                .await
                .map_err(|_| Broken::Receiver)?;
            self.connection.route.tally.add(self.direction, written);
            done += written;
        }
        Ok(())
    }
}
