//! The init's end of the control socket.

use crate::sys::{self, Pages, Result, nr};
use crate::wire::{CONTROL_FD, HEADER_BYTES, Header, MAX_DESCRIPTORS};

const MSG_WAITALL: usize = 0x100;
const MSG_NOSIGNAL: usize = 0x4000;
const MSG_CMSG_CLOEXEC: usize = 0x4000_0000;

/// A `cmsghdr` for `SCM_RIGHTS`, with room for its descriptors.
#[repr(C)]
struct Rights {
    length: usize,
    level_and_kind: [i32; 2],
    fds: [i32; MAX_DESCRIPTORS],
}

pub struct Message {
    pub header: Header,
    body: Pages,
    /// -1 where none came.
    pub fds: [i32; MAX_DESCRIPTORS],
}

impl Message {
    pub fn receive() -> Result<Self> {
        Self::receive_on(CONTROL_FD)
    }

    pub fn receive_on(socket: i32) -> Result<Self> {
        let mut bytes = [0; HEADER_BYTES];
        let mut rights = Rights { length: 0, level_and_kind: [0; 2], fds: [-1; MAX_DESCRIPTORS] };
        let flags = MSG_WAITALL | MSG_CMSG_CLOEXEC;
        transfer((nr::RECVMSG, socket), &mut bytes, &mut rights, size_of::<Rights>(), flags)?;
        // Past the descriptors that came is padding, which gVisor fills with zeros.
        rights.fds.iter_mut().skip(rights.length.saturating_sub(16) / 4).for_each(|fd| *fd = -1);
        let header = Header::decode(&bytes);
        let mut message =
            Self { header, body: Pages::new(header.length as usize)?, fds: rights.fds };
        let mut rest = message.body.bytes_mut();
        while !rest.is_empty() {
            match sys::read(socket, rest)? {
                0 => return Err(sys::EPIPE),
                count => rest = &mut rest[count..],
            }
        }
        Ok(message)
    }

    pub fn body(&self) -> &[u8] {
        self.body.bytes()
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        self.fds.into_iter().filter(|fd| *fd >= 0).for_each(sys::close);
    }
}

pub fn send(header: Header, fd: Option<i32>) -> Result<()> {
    send_on(CONTROL_FD, header, fd)
}

pub fn send_on(socket: i32, header: Header, fd: Option<i32>) -> Result<()> {
    let mut rights =
        Rights { length: 20, level_and_kind: [1, 1], fds: [fd.unwrap_or(-1); MAX_DESCRIPTORS] };
    let space = if fd.is_some() { 24 } else { 0 };
    transfer((nr::SENDMSG, socket), &mut header.encode(), &mut rights, space, MSG_NOSIGNAL)
}

fn transfer(
    (call, socket): (usize, i32),
    bytes: &mut [u8],
    rights: &mut Rights,
    space: usize,
    flags: usize,
) -> Result<()> {
    let vector = [bytes.as_mut_ptr() as usize, bytes.len()];
    let mut message = [0, 0, &raw const vector as usize, 1, &raw mut *rights as usize, space, 0];
    // SAFETY: `message` has the layout of `msghdr`. It points at `bytes` and `rights`, which are
    // borrowed exclusively, and `space` is no more than the size of `rights`.
    let count = unsafe { sys::call(call, [socket as usize, &raw mut message as usize, flags]) }?;
    if count == bytes.len() { Ok(()) } else { Err(sys::EPIPE) }
}
