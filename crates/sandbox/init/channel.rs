//! Sends and receives [`wire`](crate::wire) messages, inside the sandbox.

use crate::sys::{self, Pages, Result, nr};
use crate::wire::{CONTROL_FD, HEADER_BYTES, Header, MAX_DESCRIPTORS, Report};

const MSG_WAITALL: usize = 0x100;
const MSG_NOSIGNAL: usize = 0x4000;
const MSG_CMSG_CLOEXEC: usize = 0x4000_0000;
const SOL_SOCKET: i32 = 1;
const SCM_RIGHTS: i32 = 1;
/// The size of a `cmsghdr` without its data.
const CONTROL_HEADER_BYTES: usize = 16;

/// A `cmsghdr` for `SCM_RIGHTS`, with room for its descriptors.
#[repr(C)]
struct Rights {
    length: usize,
    level: i32,
    kind: i32,
    fds: [i32; MAX_DESCRIPTORS],
}

/// `struct msghdr`
#[repr(C)]
struct SocketMessage {
    address: usize,
    address_length: usize,
    /// One `iovec`: an address and a length.
    vectors: *const [usize; 2],
    vector_count: usize,
    control: *mut Rights,
    control_length: usize,
    flags: usize,
}

/// Dropping it closes its descriptors.
pub struct Message {
    pub header: Header,
    body: Pages,
    /// -1 where none came.
    pub fds: [i32; MAX_DESCRIPTORS],
}

impl Message {
    pub fn receive() -> Result<Self> {
        let mut bytes = [0; HEADER_BYTES];
        let mut rights = Rights { length: 0, level: 0, kind: 0, fds: [-1; MAX_DESCRIPTORS] };
        let flags = MSG_WAITALL | MSG_CMSG_CLOEXEC;
        transfer(nr::RECVMSG, CONTROL_FD, &mut bytes, &mut rights, size_of::<Rights>(), flags)?;
        // Past the descriptors that came is padding, which gVisor fills with zeros.
        let fd_count = rights.length.saturating_sub(CONTROL_HEADER_BYTES) / size_of::<i32>();
        for fd in rights.fds.iter_mut().skip(fd_count) {
            *fd = -1;
        }

        let header = Header::decode(&bytes);
        let mut message =
            Self { header, body: Pages::new(header.length as usize)?, fds: rights.fds };
        let mut unread = message.body.bytes_mut();
        while !unread.is_empty() {
            match sys::read(CONTROL_FD, unread)? {
                0 => return Err(sys::EPIPE),
                count => unread = &mut unread[count..],
            }
        }
        Ok(message)
    }

    pub fn body(&self) -> &[u8] {
        self.body.bytes()
    }

    /// Gives the first descriptor, or -1, which then stays open when the message is dropped.
    pub fn take_descriptor(&mut self) -> i32 {
        core::mem::replace(&mut self.fds[0], -1)
    }
}

impl Drop for Message {
    fn drop(&mut self) {
        for fd in self.fds {
            if fd >= 0 {
                sys::close(fd);
            }
        }
    }
}

/// Sends a report to the supervisor.
pub fn report(report: Report) -> Result<()> {
    send(CONTROL_FD, report.into(), None)
}

pub fn send(socket: i32, header: Header, fd: Option<i32>) -> Result<()> {
    let length = CONTROL_HEADER_BYTES + size_of::<i32>();
    let mut rights = Rights {
        length,
        level: SOL_SOCKET,
        kind: SCM_RIGHTS,
        fds: [fd.unwrap_or(-1); MAX_DESCRIPTORS],
    };
    let control_length = if fd.is_some() { length.next_multiple_of(8) } else { 0 };
    transfer(nr::SENDMSG, socket, &mut header.encode(), &mut rights, control_length, MSG_NOSIGNAL)
}

/// Makes a `sendmsg` or `recvmsg` call, which must move all of `bytes`.
fn transfer(
    call: usize,
    socket: i32,
    bytes: &mut [u8],
    rights: &mut Rights,
    control_length: usize,
    flags: usize,
) -> Result<()> {
    let vector = [bytes.as_mut_ptr() as usize, bytes.len()];
    let mut message = SocketMessage {
        address: 0,
        address_length: 0,
        vectors: &raw const vector,
        vector_count: 1,
        control: rights,
        control_length,
        flags: 0,
    };
    // SAFETY: `message` points at `bytes` and `rights`, which are borrowed exclusively, and `control_length` is no
    // more than the size of `rights`.
    let count = unsafe { sys::call(call, [socket as usize, &raw mut message as usize, flags]) }?;
    if count == bytes.len() { Ok(()) } else { Err(sys::EPIPE) }
}
