//! One end of a stream socket that carries frames, for a thread that blocks or polls.

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::{Duration, Instant};

use rustix::event::PollFlags;
use rustix::io::Errno;
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, Shutdown,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::frame::{self, Frame, MAX_REPLY_BYTES};
use crate::poll::is_ready_within;

const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(2));

#[cfg(target_os = "linux")]
const FLAGS: (SendFlags, RecvFlags) = (SendFlags::NOSIGNAL, RecvFlags::CMSG_CLOEXEC);
#[cfg(not(target_os = "linux"))]
const FLAGS: (SendFlags, RecvFlags) = (SendFlags::empty(), RecvFlags::empty());

pub(crate) struct Connection {
    socket: OwnedFd,
    write_timeout: Duration,
    inbox: Vec<u8>,
    descriptors: VecDeque<OwnedFd>,
}

impl Connection {
    /// A write that makes no progress for `write_timeout` fails.
    pub(crate) fn new(socket: impl Into<OwnedFd>, write_timeout: Duration) -> io::Result<Self> {
        let socket = socket.into();
        rustix::io::ioctl_fionbio(&socket, true)?;
        Ok(Self { socket, write_timeout, inbox: Vec::new(), descriptors: VecDeque::new() })
    }

    pub(crate) fn send(&mut self, message: &impl Serialize) -> io::Result<()> {
        self.send_with_descriptors(message, &[])
    }

    /// Only a Unix socket can take descriptors, and a message may have two.
    pub(crate) fn send_with_descriptors(
        &mut self,
        message: &impl Serialize,
        descriptors: &[BorrowedFd],
    ) -> io::Result<()> {
        self.write_all(&frame::encode_message(message)?, descriptors)
    }

    pub(crate) fn send_data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.write_all(&frame::encode_data(bytes), &[])
    }

    /// `None` if no whole frame has come within `timeout`. An error if the other end has left.
    pub(crate) fn receive_frame(&mut self, timeout: Duration) -> io::Result<Option<Frame>> {
        let started = Instant::now();
        loop {
            if let Some(frame) = frame::take(&mut self.inbox, MAX_REPLY_BYTES)? {
                return Ok(Some(frame));
            }
            if self.read_some()? {
                continue;
            }
            let left = timeout.saturating_sub(started.elapsed());
            if left.is_zero() || !is_ready_within(&self.socket, PollFlags::IN, left) {
                return Ok(None);
            }
        }
    }

    /// As [`Connection::receive_frame`], for a message.
    pub(crate) fn receive<T: DeserializeOwned>(
        &mut self,
        timeout: Duration,
    ) -> io::Result<Option<T>> {
        self.receive_frame(timeout)?.map(|frame| frame.parse()).transpose()
    }

    /// As [`Connection::receive`], for a message that must come.
    pub(crate) fn expect<T: DeserializeOwned>(&mut self, timeout: Duration) -> io::Result<T> {
        Ok(self.receive(timeout)?.ok_or(ErrorKind::TimedOut)?)
    }

    pub(crate) fn hang_up(&self) {
        let _ = net::shutdown(&self.socket, Shutdown::Both);
    }

    /// The next of the descriptors that came with the last message.
    pub(crate) fn take_descriptor(&mut self) -> Option<OwnedFd> {
        self.descriptors.pop_front()
    }

    /// The socket, and what has been read from it beyond the last frame.
    pub(crate) fn into_parts(self) -> (OwnedFd, Vec<u8>) {
        (self.socket, self.inbox)
    }

    fn write_all(&self, mut bytes: &[u8], mut descriptors: &[BorrowedFd]) -> io::Result<()> {
        while !bytes.is_empty() {
            let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
            let mut ancillary = SendAncillaryBuffer::new(&mut space);
            if !descriptors.is_empty() {
                ancillary.push(SendAncillaryMessage::ScmRights(descriptors));
            }
            match net::sendmsg(&self.socket, &[IoSlice::new(bytes)], &mut ancillary, FLAGS.0) {
                Ok(count) => {
                    bytes = &bytes[count..];
                    descriptors = &[];
                }
                Err(Errno::INTR) => {}
                Err(Errno::AGAIN) => {
                    if !is_ready_within(&self.socket, PollFlags::OUT, self.write_timeout) {
                        return Err(ErrorKind::TimedOut.into());
                    }
                }
                Err(errno) => return Err(errno.into()),
            }
        }
        Ok(())
    }

    /// Says whether anything was waiting.
    fn read_some(&mut self) -> io::Result<bool> {
        let mut bytes = [0; 8 << 10];
        let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
        let mut ancillary = RecvAncillaryBuffer::new(&mut space);
        let buffers = &mut [IoSliceMut::new(&mut bytes)];
        let count = match net::recvmsg(&self.socket, buffers, &mut ancillary, FLAGS.1) {
            Err(Errno::AGAIN) => return Ok(false),
            Ok(received) if received.bytes == 0 => return Err(ErrorKind::UnexpectedEof.into()),
            received => received?.bytes,
        };
        if let Some(RecvAncillaryMessage::ScmRights(descriptors)) = ancillary.drain().next() {
            self.descriptors = descriptors.collect();
        }
        self.inbox.extend_from_slice(&bytes[..count]);
        Ok(true)
    }
}

impl AsFd for Connection {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
