//! Moves bytes both ways without looking at them.

use std::os::fd::OwnedFd;
use std::sync::atomic::Ordering::Relaxed;

use rustix::net::{Shutdown, shutdown};
use rustix::pipe::{PipeFlags, SpliceFlags, fcntl_setpipe_size, pipe_with, splice};
use tokio::io::Interest;
use tokio::net::TcpStream;

use crate::state::connection::{Connection, ConnectionReset};
use crate::state::meter::Direction;
use crate::transport::socket::{read_into, reset};

/// A read that fills this much is the start of a bulk transfer, for which a pipe is worth making.
const BUFFER_BYTES: usize = 16 << 10;
const PIPE_BYTES: usize = 1 << 20;

enum FailedSide {
    /// The sender reset the connection, which the receiver must not take for a clean end.
    Sender,
    /// The receiver has gone, but what it sent before that is still to be delivered.
    Receiver,
}

/// Relays until both sides have finished. `first_bytes` is what has already been read from the job.
pub(crate) async fn run(
    connection: &Connection,
    outside: &TcpStream,
    first_bytes: &[u8],
) -> Result<(), ConnectionReset> {
    let upload = Flow { connection, from: &connection.job, to: outside, direction: Direction::Out };
    let download =
        Flow { connection, from: outside, to: &connection.job, direction: Direction::In };
    let mut reset_on_drop = ResetOnDrop(Some(outside));
    let sent = async {
        upload.run(first_bytes).await?;
        reset_on_drop.0 = None;
        connection.slot.status.unread.store(false, Relaxed);
        Ok::<_, ConnectionReset>(())
    };
    tokio::try_join!(sent, download.run(&[]))?;
    Ok(())
}

/// Resets the server's side unless all of the job's data was sent, so that the server cannot take a part for the whole.
struct ResetOnDrop<'a>(Option<&'a TcpStream>);

impl Drop for ResetOnDrop<'_> {
    fn drop(&mut self) {
        if let Some(stream) = self.0 {
            reset(stream);
        }
    }
}

/// One direction of a connection.
struct Flow<'a> {
    connection: &'a Connection,
    from: &'a TcpStream,
    to: &'a TcpStream,
    direction: Direction,
}

impl Flow<'_> {
    async fn run(&self, first_bytes: &[u8]) -> Result<(), ConnectionReset> {
        match self.copy(first_bytes).await {
            Err(FailedSide::Sender) => return Err(ConnectionReset),
            Err(FailedSide::Receiver) => {}
            // The other direction stays open.
            Ok(()) => {
                let _ = shutdown(self.to, Shutdown::Write);
            }
        }
        Ok(())
    }

    /// Copies through a buffer, and changes to splicing once a read fills that.
    async fn copy(&self, first_bytes: &[u8]) -> Result<(), FailedSide> {
        self.deliver(first_bytes.len(), |done| rustix::io::write(self.to, &first_bytes[done..]))
            .await?;
        let mut buffer =
            Vec::with_capacity(BUFFER_BYTES.min(self.connection.gate.throttle.chunk_bytes()));
        while read_into(self.from, &mut buffer).await.map_err(|_| FailedSide::Sender)? > 0 {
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

    /// Copies through a pipe, so that the data stays in the kernel.
    async fn splice(&self, (reader, writer): (OwnedFd, OwnedFd)) -> Result<(), FailedSide> {
        let chunk = self.connection.gate.throttle.chunk_bytes();
        // A pipe of the default size works too, only more slowly.
        let _ = fcntl_setpipe_size(&writer, PIPE_BYTES);
        let fill = || Ok(splice(self.from, None, &writer, None, chunk, SpliceFlags::NONBLOCK)?);
        while let length @ 1.. =
            self.from.async_io(Interest::READABLE, fill).await.map_err(|_| FailedSide::Sender)?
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
    ) -> Result<(), FailedSide> {
        if length > 0 {
            self.connection.gate.throttle.pace(length).await;
        }
        let mut done = 0;
        while done < length {
            let written = self
                .to
                .async_io(Interest::WRITABLE, || Ok(write(done)?))
                .await
                .map_err(|_| FailedSide::Receiver)?;
            self.connection.route.stats.add(self.direction, written);
            done += written;
        }
        Ok(())
    }
}
