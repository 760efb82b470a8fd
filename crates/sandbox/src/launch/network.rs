//! The sandbox's network: loopback, and the sockets that the gate serves from outside.
//!
//! It is made here for every runtime, which then inherits it.

use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use libc::sock_filter;
use pinfold_model::{GATE_ADDRESS, GateSocket};
use rustix::io::{Errno, Result};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, ipproto};
use rustix::thread::UnshareFlags;

use super::calls::check;
use super::root::Builder;
use super::step::Step;

const LOOPBACK_INDEX: [u8; 4] = 1u32.to_ne_bytes();
const BACKLOG: i32 = 1024;

impl Builder<'_> {
    pub(super) fn enter_network(&mut self) {
        self.script.push(Step::Unshare(UnshareFlags::NEWNET));
        self.script.push(Step::Netlink(loopback_up()));
        // With no capabilities, a job could not otherwise use port 80 on its own loopback.
        self.write("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0".into());

        let addresses = self.plan.sockets.iter().filter_map(|socket| match socket {
            GateSocket::Tcp(address) | GateSocket::Udp(address) => Some(address.ip()),
            GateSocket::Syn | GateSocket::Icmp => None,
        });
        let outward: Vec<_> = addresses.filter(|address| !address.is_loopback()).collect();
        if !outward.is_empty() {
            // glibc resolves names only to families that the machine has an address in.
            let own = outward.into_iter().filter(IpAddr::is_ipv6).chain([GATE_ADDRESS.into()]);
            self.script
                .steps
                .extend(own.map(add_address).chain([all_ipv4_is_local()]).map(Step::Netlink));
        }
        self.script.steps.extend(self.plan.sockets.iter().copied().map(Step::Offer));
    }
}

fn loopback_up() -> Vec<u8> {
    let up = (libc::IFF_UP as u32).to_ne_bytes();
    request(libc::RTM_SETLINK, &[[0; 4], LOOPBACK_INDEX, up, up].concat(), &[])
}

fn add_address(address: IpAddr) -> Vec<u8> {
    let (family, bytes) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let head =
        [family as u8, bytes.len() as u8 * 8, libc::IFA_F_NODAD as u8, libc::RT_SCOPE_UNIVERSE];
    request(libc::RTM_NEWADDR, &[head, LOOPBACK_INDEX].concat(), &[(libc::IFA_LOCAL, &bytes)])
}

/// `ip route add local default dev lo`. The gate can then listen at any address, and see tries at others.
fn all_ipv4_is_local() -> Vec<u8> {
    let route = [libc::RT_TABLE_LOCAL, libc::RTPROT_BOOT, libc::RT_SCOPE_HOST, libc::RTN_LOCAL];
    request(
        libc::RTM_NEWROUTE,
        &[[libc::AF_INET as u8, 0, 0, 0], route, [0; 4]].concat(),
        &[(libc::RTA_OIF, &LOOPBACK_INDEX)],
    )
}

/// Every part's length is a multiple of four, so nothing needs padding.
fn request(kind: u16, fixed: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    let mut body = fixed.to_vec();
    for (name, value) in attributes {
        body.extend(
            [&(value.len() as u16 + 4).to_ne_bytes(), &name.to_ne_bytes(), *value].concat(),
        );
    }
    let flags =
        (libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_REPLACE) as u16;
    [
        &(body.len() as u32 + 16).to_ne_bytes()[..],
        &kind.to_ne_bytes(),
        &flags.to_ne_bytes(),
        &[0; 8],
        &body,
    ]
    .concat()
}

/// For a step: sends a request, and gives the kernel's verdict.
pub(super) fn netlink(request: &[u8]) -> Result<()> {
    let (socket, mut reply) =
        (net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?, [0; 20]);
    net::send(&socket, request, SendFlags::empty())?;
    net::recv(&socket, &mut reply, RecvFlags::empty())?;
    let [.., a, b, c, d] = reply;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        negative => Err(Errno::from_raw_os_error(-negative)),
    }
}

/// For a step: makes a non-blocking socket.
pub(super) fn open(socket: GateSocket) -> Result<OwnedFd> {
    let make =
        |family, kind, protocol| net::socket_with(family, kind, SocketFlags::NONBLOCK, protocol);
    let bound = |address: SocketAddr, kind| {
        let fd = make(
            if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 },
            kind,
            None,
        )?;
        net::bind(&fd, &address).map(|()| fd)
    };
    match socket {
        GateSocket::Tcp(address) => {
            bound(address, SocketType::STREAM).and_then(|fd| net::listen(&fd, BACKLOG).map(|()| fd))
        }
        GateSocket::Udp(address) => bound(address, SocketType::DGRAM),
        GateSocket::Syn => {
            make(AddressFamily::INET, SocketType::RAW, Some(ipproto::TCP)).and_then(keep_only_syn)
        }
        GateSocket::Icmp => make(AddressFamily::INET, SocketType::RAW, Some(ipproto::ICMP)),
    }
}

fn keep_only_syn(socket: OwnedFd) -> Result<OwnedFd> {
    let op = |code, jf, k| sock_filter { code, jt: 0, jf, k };
    let mut filter = [
        op(0xB1, 0, 0),    // X = the IP header's length
        op(0x50, 0, 13),   // A = the TCP flags
        op(0x54, 0, 0x12), // Keep SYN and ACK.
        op(0x15, 1, 0x02), // If only SYN is set,
        op(0x06, 0, 80),   // take the headers,
        op(0x06, 0, 0),    // else nothing.
    ];
    let program = libc::sock_fprog { len: filter.len() as u16, filter: filter.as_mut_ptr() };
    let (option, size): (c_int, _) = (libc::SO_ATTACH_FILTER, size_of_val(&program) as u32);
    // SAFETY: `rustix` lacks this option. The kernel copies `program`, and the `filter` that it points at.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            option,
            (&raw const program).cast(),
            size,
        )
    })?;
    Ok(socket)
}
