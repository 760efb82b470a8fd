//! A connection to a port of a sandbox, as its caller holds it.
//!
//! Its bytes pass through a Unix socket, which has no reset: a reply that was cut off would end just as a whole one
//! does. So a second socket goes with it, on which each side sends one byte before it ends cleanly. An end without that
//! byte is a reset. That also covers a process that is killed.

use std::io::{self, ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use rustix::net::{RecvFlags, recv};

/// It behaves as a `TcpStream` does. A read gives 0 only once the other side has sent everything, and fails with
/// `ConnectionReset` if the connection was cut. One thread may read through a reference while another writes.
#[derive(Debug)]
pub struct PortConnection {
    /// Fields are dropped in order, and the mark must be sent before the socket closes.
    marker: EndMarker,
    socket: UnixStream,
}

impl PortConnection {
    /// Gives the caller's end, and the end that is to be joined to the port.
    #[doc(hidden)]
    pub fn pair() -> io::Result<(Self, Self)> {
        let (near_socket, far_socket) = UnixStream::pair()?;
        let (near_marker, far_marker) = UnixStream::pair()?;
        near_marker.set_nonblocking(true)?;
        far_marker.set_nonblocking(true)?;
        let mut near = Self::from_descriptors(near_socket.into(), near_marker.into());
        near.marker.is_clean_on_drop = true;
        Ok((near, Self::from_descriptors(far_socket.into(), far_marker.into())))
    }

    /// Takes over the far end of a pair from another process.
    #[doc(hidden)]
    pub fn from_descriptors(socket: OwnedFd, marker: OwnedFd) -> Self {
        let marker = EndMarker { socket: marker.into(), is_clean_on_drop: false };
        Self { marker, socket: socket.into() }
    }

    /// In the order that [`Self::from_descriptors`] takes them.
    #[doc(hidden)]
    pub fn descriptors(&self) -> [BorrowedFd<'_>; 2] {
        [self.socket.as_fd(), self.marker.socket.as_fd()]
    }

    #[doc(hidden)]
    pub fn into_parts(self) -> (UnixStream, EndMarker) {
        (self.socket, self.marker)
    }

    /// `Shutdown::Write` half-closes the connection.
    pub fn shutdown(&self, how: Shutdown) -> io::Result<()> {
        if how != Shutdown::Read {
            self.marker.mark_clean();
        }
        self.socket.shutdown(how)
    }

    pub fn set_read_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.set_read_timeout(timeout)
    }

    pub fn set_write_timeout(&self, timeout: Option<Duration>) -> io::Result<()> {
        self.socket.set_write_timeout(timeout)
    }

    pub fn set_nonblocking(&self, nonblocking: bool) -> io::Result<()> {
        self.socket.set_nonblocking(nonblocking)
    }
}

/// For polling. Read and shut down through the connection itself, which is what tells a reset from an end.
impl AsFd for PortConnection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl Read for &PortConnection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = (&self.socket).read(buffer)?;
        if count == 0 && !buffer.is_empty() {
            self.marker.check_peer_ended_cleanly()?;
        }
        Ok(count)
    }
}

impl Write for &PortConnection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&self.socket).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Read for PortConnection {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        (&*self).read(buffer)
    }
}

impl Write for PortConnection {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        (&*self).write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Tells the other side of a [`PortConnection`] that this side's end is clean, and finds out the same about that one.
#[derive(Debug)]
pub struct EndMarker {
    socket: UnixStream,
    is_clean_on_drop: bool,
}

impl EndMarker {
    /// Call this before shutting down the writing side.
    pub fn mark_clean(&self) {
        // This fails only if the other side has gone, or has been told many times already.
        let _ = (&self.socket).write(&[0]);
    }

    /// Call this when a read has found the end.
    pub fn check_peer_ended_cleanly(&self) -> io::Result<()> {
        // guard: cut-connection-is-not-a-clean-end
        let is_clean = matches!(recv(&self.socket, &mut [0u8; 1], RecvFlags::PEEK), Ok((1, _)));
        if is_clean { Ok(()) } else { Err(ErrorKind::ConnectionReset.into()) }
    }

    /// For a relay, whose own end says nothing about whether it has passed everything on.
    pub fn reset_unless_marked(mut self) -> Self {
        self.is_clean_on_drop = false;
        self
    }
}

impl Drop for EndMarker {
    fn drop(&mut self) {
        if self.is_clean_on_drop {
            self.mark_clean();
        }
    }
}
