//! Sends and receives [`wire`](crate::wire) messages. Nothing here allocates, so the launcher can use
//! it after a raw clone.

use std::io::{IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};

use rustix::io::{Errno, Result, retry_on_intr};
use rustix::net::{
    self, RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags,
};

use crate::wire::{HEADER_BYTES, Header, MAX_DESCRIPTORS};

const ANCILLARY_BYTES: usize = rustix::cmsg_space!(ScmRights(MAX_DESCRIPTORS));

pub(crate) fn send(
    socket: BorrowedFd,
    message: impl Into<Header>,
    fds: &[BorrowedFd],
    mut body: &[u8],
) -> Result<()> {
    let bytes = message.into().with_length(body.len()).encode();
    let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
    let mut rights = SendAncillaryBuffer::new(&mut space);
    if !fds.is_empty() && !rights.push(SendAncillaryMessage::ScmRights(fds)) {
        return Err(Errno::TOOMANYREFS);
    }
    retry_on_intr(|| {
        net::sendmsg(socket, &[IoSlice::new(&bytes)], &mut rights, SendFlags::NOSIGNAL)
    })?;
    while !body.is_empty() {
        let sent = retry_on_intr(|| net::send(socket, body, SendFlags::NOSIGNAL))?;
        body = &body[sent..];
    }
    Ok(())
}

/// Reads the next message's header and first descriptor, but not its body. A closed socket gives `EPIPE`.
pub(crate) fn receive(socket: BorrowedFd) -> Result<(Header, Option<OwnedFd>)> {
    let mut bytes = [0; HEADER_BYTES];
    let mut space = [MaybeUninit::uninit(); ANCILLARY_BYTES];
    let mut rights = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::WAITALL | RecvFlags::CMSG_CLOEXEC;
    let received = retry_on_intr(|| {
        net::recvmsg(socket, &mut [IoSliceMut::new(&mut bytes)], &mut rights, flags)
    })?;
    let fd = rights.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(mut fds) => fds.next(),
        _ => None,
    });
    if received.bytes == HEADER_BYTES { Ok((Header::decode(&bytes), fd)) } else { Err(Errno::PIPE) }
}
