//! Makes the gate's sockets in the caller's network namespace. Nothing here allocates, so the launcher can call it.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use libc::sock_filter;
use rustix::io::Result;
use rustix::net::{self, AddressFamily, Protocol, SocketFlags, SocketType, ipproto, sockopt};

use super::nftables::{HELD_MARK, INJECTED_MARK};
use crate::launch::check;

const LISTEN_BACKLOG: i32 = 4096;
/// Room for a burst of packets. The kernel lowers it to `net.core.rmem_max`.
const RECEIVE_BUFFER_BYTES: usize = 2 << 20;
/// An IP header and a TCP header, each with all the options that it can have.
const MAX_HEADER_BYTES: u32 = 120;

pub fn family_of(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 }
}

pub(super) fn open(
    family: AddressFamily,
    kind: SocketType,
    protocol: Option<Protocol>,
) -> Result<OwnedFd> {
    net::socket_with(family, kind, SocketFlags::NONBLOCK | SocketFlags::CLOEXEC, protocol)
}

/// A listener that leaves each held SYN unanswered. Its connections inherit its options.
pub(super) fn listen(address: SocketAddr) -> Result<OwnedFd> {
    let family = family_of(address.ip());
    let listener = open(family, SocketType::STREAM, None)?;
    make_transparent(listener.as_fd(), family)?;
    // A connection holds the port that the job dialled, and a server of the job's must still be able to bind that.
    sockopt::set_socket_reuseaddr(&listener, true)?;
    sockopt::set_tcp_nodelay(&listener, true)?;
    // guard: syn-waits-for-the-gate
    filter_syns(listener.as_fd(), SynFilter::DropThem, HELD_MARK)?;
    net::bind(&listener, &address)?;
    net::listen(&listener, LISTEN_BACKLOG)?;
    Ok(listener)
}

/// A UDP socket that tells where each datagram was sent.
pub(super) fn receive_datagrams(address: SocketAddr) -> Result<OwnedFd> {
    let family = family_of(address.ip());
    let socket = open(family, SocketType::DGRAM, None)?;
    make_transparent(socket.as_fd(), family)?;
    match address {
        SocketAddr::V4(_) => set_option(socket.as_fd(), libc::SOL_IP, libc::IP_RECVORIGDSTADDR, &1),
        SocketAddr::V6(_) => {
            set_option(socket.as_fd(), libc::SOL_IPV6, libc::IPV6_RECVORIGDSTADDR, &1)
        }
    }?;
    sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER_BYTES)?;
    net::bind(&socket, &address)?;
    Ok(socket)
}

/// A raw socket that gets a copy of each SYN that has `mark`.
pub(super) fn receive_syns(family: AddressFamily, mark: u32) -> Result<OwnedFd> {
    let socket = open(family, SocketType::RAW, Some(ipproto::TCP))?;
    let is_ipv4 = family == AddressFamily::INET;
    filter_syns(socket.as_fd(), SynFilter::KeepOnlyThem { has_ip_header: is_ipv4 }, mark)?;
    if !is_ipv4 {
        // A raw IPv6 socket gets no IP header, so the destination has to come beside the packet.
        set_option(socket.as_fd(), libc::SOL_IPV6, libc::IPV6_RECVPKTINFO, &1)?;
    }
    sockopt::set_socket_recv_buffer_size(&socket, RECEIVE_BUFFER_BYTES)?;
    Ok(socket)
}

/// A raw socket that sends whole IP packets, from any address.
pub(super) fn inject_packets(family: AddressFamily) -> Result<OwnedFd> {
    let socket = open(family, SocketType::RAW, Some(ipproto::RAW))?;
    set_option(socket.as_fd(), libc::SOL_SOCKET, libc::SO_MARK, &INJECTED_MARK)?;
    Ok(socket)
}

pub(super) fn make_transparent(socket: BorrowedFd, family: AddressFamily) -> Result<()> {
    match family {
        AddressFamily::INET => set_option(socket, libc::SOL_IP, libc::IP_TRANSPARENT, &1),
        _ => set_option(socket, libc::SOL_IPV6, libc::IPV6_TRANSPARENT, &1),
    }
}

enum SynFilter {
    DropThem,
    KeepOnlyThem { has_ip_header: bool },
}

/// Attaches a BPF filter for the packets that start a connection and have `mark`.
fn filter_syns(socket: BorrowedFd, kind: SynFilter, mark: u32) -> Result<()> {
    let (has_ip_header, keep_of_syn, keep_of_other) = match kind {
        SynFilter::DropThem => (false, 0, u32::MAX),
        SynFilter::KeepOnlyThem { has_ip_header } => (has_ip_header, MAX_HEADER_BYTES, 0),
    };
    let op = |code, jf, k| sock_filter { code, jt: 0, jf, k };
    let mark_offset = (libc::SKF_AD_OFF + libc::SKF_AD_MARK) as u32;
    let load_header_length = if has_ip_header { 0xB1 } else { 0x01 };
    let mut filter = [
        op(0x20, 0, mark_offset),     // A = the packet's mark
        op(0x15, 5, mark),            // With another mark, skip to the end.
        op(load_header_length, 0, 0), // X = the length of the IP header, or 0
        op(0x50, 0, 13),              // A = the TCP flags
        op(0x54, 0, 0x12),            // Keep SYN and ACK.
        op(0x15, 1, 0x02),            // If only SYN is set,
        op(0x06, 0, keep_of_syn),     // keep this many bytes,
        op(0x06, 0, keep_of_other),   // else this many.
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    set_option(socket, libc::SOL_SOCKET, libc::SO_ATTACH_FILTER, &program)
}

/// For the options that `rustix` lacks.
fn set_option<T>(socket: BorrowedFd, level: i32, name: i32, value: &T) -> Result<()> {
    let pointer = std::ptr::from_ref(value).cast();
    // SAFETY: the kernel only reads `value`, and anything that it points at, and keeps neither.
    check(unsafe {
        libc::setsockopt(socket.as_raw_fd(), level, name, pointer, size_of::<T>() as u32)
    })
}
