//! What can be done to a running sandbox's network, from inside its namespace.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;

use rustix::net::{AddressFamily, SocketType, ipproto};

use super::interceptor::{Interceptor, InterceptorSetup};
use super::{nftables, routing, sockets};
use crate::kernel_file;

/// Exists only within [`NetworkNamespace::enter`](crate::NetworkNamespace::enter), so that none of this can be done
/// to the host.
pub struct InsideNetwork(pub(super) ());

impl InsideNetwork {
    pub fn intercept_ipv6(&self) -> io::Result<Interceptor> {
        // Refusing a ping takes one more kernel module. Without that, a ping goes unanswered.
        let intercept = |refuses_ping| InterceptorSetup::ipv6(refuses_ping).carry_out();
        Ok(intercept(true).or_else(|_| intercept(false))?)
    }

    /// Makes `address` the sandbox's own: its connections come from there, and those to it are not intercepted. The
    /// address's family must have an interceptor.
    pub fn claim_address(&self, address: IpAddr) -> io::Result<()> {
        nftables::exempt(address).send()?;
        routing::add_address(address).send()?;
        if let IpAddr::V4(address) = address {
            routing::route_ipv4_through_loopback(address).send()?;
        }
        Ok(())
    }

    /// In place of an interceptor: lets the gate listen at any address of the same family as `own_address`.
    pub fn make_every_address_local(&self, own_address: IpAddr) -> io::Result<()> {
        // Loopback would answer for every address, so that any host would seem to be up.
        kernel_file::write("/proc/sys/net/ipv4/ping_group_range", "1 0")?;
        routing::add_address(own_address).send()?;
        Ok(routing::make_every_address_local(sockets::family_of(own_address)).send()?)
    }

    /// The gate's end of a connection holds the port that the job dialled. In TIME_WAIT it would go on holding it for a
    /// minute, against the job's own servers. Loopback loses no packet, so that state protects nothing here.
    pub fn skip_time_wait(&self) -> io::Result<()> {
        // A closed socket that waits for its peer is kept as if in TIME_WAIT for the last 60 s of this.
        kernel_file::write("/proc/sys/net/ipv4/tcp_fin_timeout", "120")?;
        kernel_file::write("/proc/sys/net/ipv4/tcp_max_tw_buckets", "0")
    }

    /// A TCP listener at one local address.
    pub fn listen(&self, address: SocketAddr) -> io::Result<OwnedFd> {
        Ok(sockets::listen(address)?)
    }

    /// A UDP socket at one local address. As with an interceptor's, each datagram comes with its destination.
    pub fn receive_datagrams(&self, address: SocketAddr) -> io::Result<OwnedFd> {
        Ok(sockets::receive_datagrams(address)?)
    }

    /// A raw socket that sends the sandbox whole IP packets, from any address.
    pub fn inject_packets(&self, family: AddressFamily) -> io::Result<OwnedFd> {
        Ok(sockets::inject_packets(family)?)
    }

    /// For a sandbox with no interceptor: raw sockets that get a copy of each IPv4 SYN, and of each ICMP message.
    pub fn watch_attempts(&self) -> io::Result<[OwnedFd; 2]> {
        Ok([
            sockets::receive_syns(AddressFamily::INET, 0)?,
            sockets::open(AddressFamily::INET, SocketType::RAW, Some(ipproto::ICMP))?,
        ])
    }
}
