//! The sandbox's network: loopback, and the sockets that the gate serves from outside.
//!
//! The launcher makes the network namespace under every runtime, and an OCI runtime inherits it.

use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, OwnedFd};

use libc::sock_filter;
use pinfold_model::{GATE_ADDRESS, GateSocket, Profile};
use rustix::io::{Errno, Result};
use rustix::net::{self, AddressFamily, RecvFlags, SendFlags, SocketFlags, SocketType, ipproto};
use rustix::thread::UnshareFlags;

use super::builder::ScriptBuilder;
use super::step::Step;
use super::syscalls::check;
use crate::ID_COUNT;

const LOOPBACK_INDEX: [u8; 4] = 1u32.to_ne_bytes();
const LISTEN_BACKLOG: i32 = 1024;

impl ScriptBuilder<'_> {
    pub(super) fn enter_network_namespace(&mut self) {
        // guard: network-namespace-is-new
        let namespace = UnshareFlags::NEWNET;
        self.script.push(Step::Unshare(namespace));
        self.script.push(Step::Netlink(loopback_up()));
        // With no capabilities, a job could not otherwise use port 80 on its own loopback.
        self.write_file("/proc/sys/net/ipv4/ip_unprivileged_port_start", "0");

        let addresses = self.plan.sockets.iter().filter_map(|socket| match socket {
            GateSocket::Tcp(address) | GateSocket::Udp(address) => Some(address.ip()),
            GateSocket::Syn | GateSocket::Icmp => None,
        });
        let external: Vec<_> = addresses.filter(|address| !address.is_loopback()).collect();
        if !external.is_empty() {
            // The local route covers every IPv4 address, but each IPv6 one must be added. So must one IPv4 address,
            // since glibc resolves names only to families that the machine has an address in.
            for address in external.into_iter().filter(IpAddr::is_ipv6).chain([GATE_ADDRESS.into()])
            {
                self.script.push(Step::Netlink(add_address(address)));
            }
            self.script.push(Step::Netlink(route_all_ipv4_to_loopback()));
        }
        for socket in &self.plan.sockets {
            self.script.push(Step::SendGateSocket(*socket));
        }
    }

    /// Lets `ping` work without `CAP_NET_RAW`, under `dev`. The ids must have been mapped. With a gate, loopback would
    /// answer for every address, so that any host would seem to be up.
    pub(super) fn allow_ping(&mut self) {
        let plan = self.plan;
        if plan.profile == Profile::Dev
            && plan.sockets.is_empty()
            && let Some((_, first)) = plan.ids.outside((0, 0))
        {
            let groups = format!("{first} {}", first + ID_COUNT - 1);
            self.write_file("/proc/sys/net/ipv4/ping_group_range", &groups);
        }
    }
}

/// `ip link set lo up`
fn loopback_up() -> Vec<u8> {
    let up = (libc::IFF_UP as u32).to_ne_bytes();
    request(libc::RTM_SETLINK, &[[0; 4], LOOPBACK_INDEX, up, up].concat(), &[])
}

/// `ip address add ADDRESS dev lo`
fn add_address(address: IpAddr) -> Vec<u8> {
    let (family, bytes) = match address {
        IpAddr::V4(address) => (libc::AF_INET, address.octets().to_vec()),
        IpAddr::V6(address) => (libc::AF_INET6, address.octets().to_vec()),
    };
    let head =
        [family as u8, bytes.len() as u8 * 8, libc::IFA_F_NODAD as u8, libc::RT_SCOPE_UNIVERSE];
    request(libc::RTM_NEWADDR, &[head, LOOPBACK_INDEX].concat(), &[(libc::IFA_LOCAL, &bytes)])
}

/// `ip route add local default dev lo`. The gate can then listen at any address, and see attempts to reach others.
fn route_all_ipv4_to_loopback() -> Vec<u8> {
    let route = [libc::RT_TABLE_LOCAL, libc::RTPROT_BOOT, libc::RT_SCOPE_HOST, libc::RTN_LOCAL];
    request(
        libc::RTM_NEWROUTE,
        &[[libc::AF_INET as u8, 0, 0, 0], route, [0; 4]].concat(),
        &[(libc::RTA_OIF, &LOOPBACK_INDEX)],
    )
}

/// A netlink message. Every part's length is a multiple of four, so nothing needs padding.
fn request(kind: u16, fixed_part: &[u8], attributes: &[(u16, &[u8])]) -> Vec<u8> {
    const HEADER_BYTES: usize = 16;
    let mut body = fixed_part.to_vec();
    for (name, value) in attributes {
        body.extend((value.len() as u16 + 4).to_ne_bytes());
        body.extend(name.to_ne_bytes());
        body.extend(*value);
    }
    let flags = libc::NLM_F_REQUEST | libc::NLM_F_ACK | libc::NLM_F_CREATE | libc::NLM_F_REPLACE;
    let mut message = Vec::new();
    message.extend(((HEADER_BYTES + body.len()) as u32).to_ne_bytes());
    message.extend(kind.to_ne_bytes());
    message.extend((flags as u16).to_ne_bytes());
    // The sequence number and the port stay 0.
    message.resize(HEADER_BYTES, 0);
    message.extend(body);
    message
}

/// Runs in the launcher: sends a request, and gives the kernel's result.
pub(super) fn send_netlink_request(request: &[u8]) -> Result<()> {
    let socket = net::socket(AddressFamily::NETLINK, SocketType::RAW, None)?;
    net::send(&socket, request, SendFlags::empty())?;
    // The acknowledgement starts with a header, and then a negated errno.
    let mut reply = [0; 20];
    net::recv(&socket, &mut reply, RecvFlags::empty())?;
    let [.., a, b, c, d] = reply;
    match i32::from_ne_bytes([a, b, c, d]) {
        0 => Ok(()),
        negated => Err(Errno::from_raw_os_error(-negated)),
    }
}

/// Runs in the launcher: makes a non-blocking socket.
pub(super) fn open_gate_socket(socket: GateSocket) -> Result<OwnedFd> {
    let raw = |protocol| {
        net::socket_with(
            AddressFamily::INET,
            SocketType::RAW,
            SocketFlags::NONBLOCK,
            Some(protocol),
        )
    };
    match socket {
        GateSocket::Tcp(address) => {
            let listener = bind(address, SocketType::STREAM)?;
            net::listen(&listener, LISTEN_BACKLOG)?;
            Ok(listener)
        }
        GateSocket::Udp(address) => bind(address, SocketType::DGRAM),
        GateSocket::Syn => keep_only_syn(raw(ipproto::TCP)?),
        GateSocket::Icmp => raw(ipproto::ICMP),
    }
}

fn bind(address: SocketAddr, kind: SocketType) -> Result<OwnedFd> {
    let family = if address.is_ipv4() { AddressFamily::INET } else { AddressFamily::INET6 };
    let socket = net::socket_with(family, kind, SocketFlags::NONBLOCK, None)?;
    net::bind(&socket, &address)?;
    Ok(socket)
}

/// Attaches a BPF filter, so that a raw TCP socket receives only the first packet of each connection.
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

    // SAFETY: `rustix` lacks this option. The kernel copies `program`, and the `filter` that it points at.
    check(unsafe {
        libc::setsockopt(
            socket.as_raw_fd(),
            libc::SOL_SOCKET,
            libc::SO_ATTACH_FILTER,
            (&raw const program).cast(),
            size_of_val(&program) as u32,
        )
    })?;
    Ok(socket)
}
