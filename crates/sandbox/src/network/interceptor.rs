//! Gives the gate everything that a sandbox sends to an address that is not its own.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::OwnedFd;

use rustix::io::Result;
use rustix::net::AddressFamily;

use super::netlink::Request;
use super::nftables::{self, HELD_MARK};
use super::{routing, sockets};

/// The one port that an interceptor holds. It is among those that the kernel gives to outgoing connections, so no
/// server can count on it being free anywhere.
pub const INTERCEPTOR_PORT: u16 = 60_997;
/// Not 127.0.0.1, where a job may then use even that port.
const INTERCEPTOR_IPV4: Ipv4Addr = Ipv4Addr::new(127, 255, 255, 254);

/// The sockets that receive one address family's traffic. None of them blocks.
pub struct Interceptor {
    /// A raw socket with a copy of each SYN. Nothing answers the SYN itself, until the gate injects it again.
    pub syns: OwnedFd,
    /// Accepts the connections whose SYN the gate has injected. Their local address is the one that the job dialled.
    pub listener: OwnedFd,
    /// Each datagram comes with its original destination.
    pub datagrams: OwnedFd,
}

/// Prepared beforehand, so that the launcher can carry it out without allocating.
pub(crate) struct InterceptorSetup {
    address: SocketAddr,
    rules: Request,
    route: Request,
}

impl InterceptorSetup {
    pub(crate) fn ipv4(refuses_ping: bool) -> Self {
        let route = routing::route_ipv4_through_loopback(Ipv4Addr::LOCALHOST);
        Self::new(INTERCEPTOR_IPV4.into(), route, refuses_ping)
    }

    /// IPv6 takes any other route through loopback for one that rejects.
    pub(super) fn ipv6(refuses_ping: bool) -> Self {
        let route = routing::make_every_address_local(AddressFamily::INET6);
        Self::new(Ipv6Addr::LOCALHOST.into(), route, refuses_ping)
    }

    fn new(address: IpAddr, route: Request, refuses_ping: bool) -> Self {
        let address = SocketAddr::new(address, INTERCEPTOR_PORT);
        Self { address, rules: nftables::intercept(address, refuses_ping), route }
    }

    /// Acts on the caller's network namespace. The route comes last, so a failure leaves none.
    pub(crate) fn carry_out(&self) -> Result<Interceptor> {
        let interceptor = Interceptor {
            syns: sockets::receive_syns(sockets::family_of(self.address.ip()), HELD_MARK)?,
            listener: sockets::listen(self.address)?,
            datagrams: sockets::receive_datagrams(self.address)?,
        };
        self.rules.send()?;
        self.route.send()?;
        Ok(interceptor)
    }
}
