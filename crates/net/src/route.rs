//! Asks the kernel where a packet would go, as `ip route get` does. Nothing is sent to the address.
//!
//! A list of the interfaces' addresses would miss the ranges that a `local` route gives a machine.

use std::net::IpAddr;

use rustix::io::{Errno, Result};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType};

/// The sizes of `struct nlmsghdr`, `struct rtmsg` and `struct rtattr`, from rtnetlink(7).
const HEADER_BYTES: usize = 16;
const ROUTE_BYTES: usize = 12;
const ATTRIBUTE_BYTES: usize = 4;
/// Where `rtm_type` is in `struct rtmsg`.
const ROUTE_TYPE: usize = 7;

/// Whether this machine would itself receive a packet that it sent to `address`.
pub(crate) fn reaches_this_machine(address: IpAddr) -> Result<bool> {
    let socket =
        net::socket_with(AddressFamily::NETLINK, SocketType::RAW, SocketFlags::CLOEXEC, None)?;
    net::send(&socket, &request(address), SendFlags::empty())?;
    // The kernel answers during `send`. Only the start of the answer matters.
    let mut reply = [0; HEADER_BYTES + ROUTE_BYTES];
    net::recv(&socket, &mut reply, RecvFlags::DONTWAIT)?;
    let (header, body) = reply.split_at(HEADER_BYTES);
    if u16::from_ne_bytes([header[4], header[5]]) == libc::RTM_NEWROUTE {
        return Ok(body[ROUTE_TYPE] != libc::RTN_UNICAST);
    }
    match -i32::from_ne_bytes([body[0], body[1], body[2], body[3]]) {
        // There is no route, or one of type `unreachable`, `prohibit` or `blackhole`.
        libc::ENETUNREACH | libc::EHOSTUNREACH | libc::EACCES | libc::EINVAL => Ok(false),
        // The kernel has no IPv6.
        libc::EOPNOTSUPP if address.is_ipv6() => Ok(false),
        _ => Err(Errno::PROTO),
    }
}

fn request(address: IpAddr) -> Vec<u8> {
    let (family, octets) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let attribute_length = ATTRIBUTE_BYTES + octets.len();
    let length = HEADER_BYTES + ROUTE_BYTES + attribute_length;
    let sequence_and_port = [0; 8];
    let prefix_length = octets.len() as u8 * 8;
    [
        &(length as u32).to_ne_bytes()[..],
        &libc::RTM_GETROUTE.to_ne_bytes(),
        &(libc::NLM_F_REQUEST as u16).to_ne_bytes(),
        &sequence_and_port,
        &[family as u8, prefix_length],
        &[0; ROUTE_BYTES - 2],
        &(attribute_length as u16).to_ne_bytes(),
        &libc::RTA_DST.to_ne_bytes(),
        &octets,
    ]
    .concat()
}
