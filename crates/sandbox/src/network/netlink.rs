//! Writes netlink messages, and sends them.

use std::net::IpAddr;

use rustix::io::{Errno, Result};
use rustix::net::{self, AddressFamily, Protocol, RecvFlags, SendFlags, SocketFlags, SocketType};

const HEADER_BYTES: usize = 16;
const ALIGNMENT: usize = 4;

/// Messages for one of the kernel's services. Exactly one of them asks to be acknowledged.
pub(crate) struct Request {
    /// `None` is the routing service.
    pub(super) service: Option<Protocol>,
    pub(super) bytes: Vec<u8>,
}

impl Request {
    /// Acts on the caller's network namespace, and gives the kernel's result. It does not allocate.
    pub(crate) fn send(&self) -> Result<()> {
        let flags = SocketFlags::CLOEXEC;
        let socket =
            net::socket_with(AddressFamily::NETLINK, SocketType::RAW, flags, self.service)?;
        net::send(&socket, &self.bytes, SendFlags::empty())?;
        // The kernel answers during `send`, with a header and then a negated errno.
        let mut reply = [0; HEADER_BYTES + 4];
        net::recv(&socket, &mut reply, RecvFlags::DONTWAIT)?;
        let [.., a, b, c, d] = reply;
        match i32::from_ne_bytes([a, b, c, d]) {
            0 => Ok(()),
            negated => Err(Errno::from_raw_os_error(-negated)),
        }
    }
}

pub(super) fn message(kind: u16, flags: i32, body: &[u8]) -> Vec<u8> {
    let mut message = Vec::new();
    message.extend(((HEADER_BYTES + body.len()) as u32).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend(((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes());
    // The sequence number and the port stay 0.
    message.resize(HEADER_BYTES, 0);
    message.extend(body);
    message
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = value.len() as u16 + 4;
    let mut attribute = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    attribute.resize(attribute.len().next_multiple_of(ALIGNMENT), 0);
    attribute
}

pub(super) fn nested(kind: u16, attributes: &[Vec<u8>]) -> Vec<u8> {
    attribute(kind | libc::NLA_F_NESTED as u16, &attributes.concat())
}

pub(super) fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}
