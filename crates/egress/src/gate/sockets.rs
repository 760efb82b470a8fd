//! Makes the sockets that a gate's rules need inside the sandbox, and has each served.
//!
//! An interceptor takes every destination but loopback. A rule for loopback, and every rule where the kernel cannot
//! intercept, needs a *fixed* socket at its own address and port.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use pinfold_model::{Host, Protocol};
use pinfold_sandbox::{InsideNetwork, Interceptor, family_of};
use rustix::net::AddressFamily;
use tokio::net::{TcpListener, UdpSocket};
use tokio::task::AbortHandle;

use crate::gate::worker::Worker;
use crate::policy::addresses::{OWN_IPV4, OWN_IPV6};
use crate::policy::config::INFERENCE_ADDRESS;
use crate::policy::rules::Rules;
use crate::protocol::dns::{DNS_ADDRESS, DnsServer};
use crate::protocol::handshake::{self, HeldSyns};
use crate::protocol::{peers, udp, unlisted};
use crate::state::shared::GateState;
use crate::transport::packets::Injector;

type FixedAddress = (SocketAddr, Protocol);

pub(crate) struct GateSockets {
    gate: Arc<GateState>,
    dns: Arc<DnsServer>,
    can_intercept: bool,
    /// The launcher's interceptor, while the gate is dormant.
    pub(crate) unserved: Option<Interceptor>,
    /// The socket of a shared network's member, until it is served.
    peers_listener: Option<OwnedFd>,
    /// Whether the sandbox has its own address in each family, and can send to any other.
    has_ipv4: bool,
    has_ipv6: bool,
    fixed: BTreeMap<FixedAddress, AbortHandle>,
}

/// Sockets that have been made, and are yet to be served.
enum NewSockets {
    Interceptor(Interceptor, Injector),
    FixedTcp(SocketAddr, OwnedFd),
    FixedUdp(SocketAddr, OwnedFd, Injector),
    Attempts(OwnedFd),
    Peers(OwnedFd, Injector),
}

impl GateSockets {
    pub(crate) fn new(
        gate: Arc<GateState>,
        interceptor: Option<Interceptor>,
        peers_listener: Option<OwnedFd>,
    ) -> Self {
        Self {
            dns: Arc::new(DnsServer::new(gate.clone())),
            gate,
            can_intercept: interceptor.is_some(),
            unserved: interceptor,
            peers_listener,
            has_ipv4: false,
            has_ipv6: false,
            fixed: BTreeMap::new(),
        }
    }

    pub(crate) fn can_intercept(&self) -> bool {
        self.can_intercept
    }

    /// Adds what `rules` need, and closes the fixed sockets that they no longer need.
    pub(crate) fn serve(&mut self, rules: &Rules, worker: &Worker) -> io::Result<()> {
        let wanted = self.fixed_addresses(rules);
        let mut made = Vec::new();
        let gate = self.gate.clone();
        let is_tcp =
            |(address, protocol): &FixedAddress| (*protocol == Protocol::Tcp).then_some(*address);
        gate.inbound.gate_listeners.lock().extend(wanted.iter().filter_map(is_tcp));
        let result =
            gate.inside().namespace.enter(|inside| self.make(inside, rules, &wanted, &mut made));
        // What was made before a failure is served too, since it cannot be made again.
        for sockets in made {
            self.spawn_servers(sockets, worker)?;
        }
        if result.is_ok() {
            for (_, server) in self.fixed.extract_if(.., |address, _| !wanted.contains(address)) {
                server.abort();
            }
        }
        *gate.inbound.gate_listeners.lock() = self.fixed.keys().filter_map(is_tcp).collect();
        result
    }

    /// This also gives each listed name its address, in the order of the rules.
    fn fixed_addresses(&self, rules: &Rules) -> BTreeSet<FixedAddress> {
        let mut names = self.gate.names.lock();
        let listed = rules.exact.iter().map(|rule| {
            (SocketAddr::new(names.address_of(&rule.host, rules), rule.port), rule.protocol)
        });
        let mut addresses = BTreeSet::from_iter(listed);
        if !rules.allow_nothing() {
            addresses.extend([(DNS_ADDRESS, Protocol::Tcp), (DNS_ADDRESS, Protocol::Udp)]);
        }
        addresses
            .extend(self.gate.config.inference.iter().map(|_| (INFERENCE_ADDRESS, Protocol::Tcp)));
        addresses.retain(|(address, _)| address.ip().is_loopback() || !self.can_intercept);
        addresses
    }

    fn make(
        &mut self,
        inside: &InsideNetwork,
        rules: &Rules,
        wanted: &BTreeSet<FixedAddress>,
        made: &mut Vec<NewSockets>,
    ) -> io::Result<()> {
        if self.unserved.is_some() {
            let injector = Injector(inside.inject_packets(AddressFamily::INET)?);
            made.extend(self.unserved.take().map(|it| NewSockets::Interceptor(it, injector)));
        }
        if !self.has_ipv4 && (!rules.allow_nothing() || self.gate.peers.is_some()) {
            self.add_ipv4(inside, made)?;
            self.has_ipv4 = true;
        }
        if let Some(listener) = self.peers_listener.take() {
            let injector = Injector(inside.inject_packets(AddressFamily::INET)?);
            made.push(NewSockets::Peers(listener, injector));
        }
        let is_remote_ipv6 =
            |host: &Host| matches!(host, Host::Address(IpAddr::V6(it)) if !it.is_loopback());
        let lists_ipv6 = rules.exact.iter().any(|rule| is_remote_ipv6(&rule.host));
        // With an interceptor, an attempt to reach an IPv6 address that is not listed gets into the record too.
        if !self.has_ipv6 && (lists_ipv6 || self.can_intercept && !rules.allow_nothing()) {
            match self.add_ipv6(inside, made) {
                Ok(()) => self.has_ipv6 = true,
                Err(error) if lists_ipv6 => return Err(error),
                // A machine without IPv6 could not reach those addresses anyway.
                Err(error) => tracing::debug!(%error, "the sandbox has no IPv6"),
            }
        }
        for &(address, protocol) in wanted.iter().filter(|it| !self.fixed.contains_key(it)) {
            let at_address =
                |error: io::Error| io::Error::new(error.kind(), format!("{address}: {error}"));
            made.push(match protocol {
                Protocol::Tcp => {
                    NewSockets::FixedTcp(address, inside.listen(address).map_err(at_address)?)
                }
                Protocol::Udp => NewSockets::FixedUdp(
                    address,
                    inside.receive_datagrams(address).map_err(at_address)?,
                    Injector(inside.inject_packets(family_of(address.ip()))?),
                ),
            });
        }
        Ok(())
    }

    fn add_ipv4(&self, inside: &InsideNetwork, made: &mut Vec<NewSockets>) -> io::Result<()> {
        if self.can_intercept {
            inside.skip_time_wait()?;
            let address = self.gate.peers.as_ref().map_or(OWN_IPV4, |peers| peers.own_address());
            return inside.claim_address(address.into());
        }
        inside.make_every_address_local(OWN_IPV4.into())?;
        made.extend(inside.watch_attempts()?.map(NewSockets::Attempts));
        Ok(())
    }

    fn add_ipv6(&self, inside: &InsideNetwork, made: &mut Vec<NewSockets>) -> io::Result<()> {
        if !self.can_intercept {
            return inside.make_every_address_local(OWN_IPV6.into());
        }
        let injector = Injector(inside.inject_packets(AddressFamily::INET6)?);
        made.push(NewSockets::Interceptor(inside.intercept_ipv6()?, injector));
        inside.claim_address(OWN_IPV6.into())
    }

    fn spawn_servers(&mut self, sockets: NewSockets, worker: &Worker) -> io::Result<()> {
        let (gate, dns) = (self.gate.clone(), self.dns.clone());
        // A raw socket reads like any datagram socket.
        let packets = |socket: OwnedFd| UdpSocket::from_std(socket.into());
        let serve_udp = |socket, injector| {
            let (gate, dns) = (gate.clone(), dns.clone());
            worker.spawn(|shutdown| Ok(udp::serve(gate, dns, packets(socket)?, injector, shutdown)))
        };
        let listen = |socket: OwnedFd| TcpListener::from_std(socket.into());
        match sockets {
            NewSockets::Interceptor(Interceptor { syns, listener, datagrams }, injector) => {
                let injector = Arc::new(injector);
                serve_udp(datagrams, injector.clone())?;
                let held = HeldSyns::new(gate, dns, injector);
                worker.spawn(|shutdown| {
                    Ok(held.serve(packets(syns)?, listen(listener)?, shutdown))
                })?;
            }
            NewSockets::FixedTcp(address, listener) => {
                let server = worker.spawn(|shutdown| {
                    Ok(handshake::serve_fixed(gate, dns, listen(listener)?, shutdown))
                })?;
                self.fixed.insert((address, Protocol::Tcp), server);
            }
            NewSockets::FixedUdp(address, socket, injector) => {
                self.fixed.insert((address, Protocol::Udp), serve_udp(socket, Arc::new(injector))?);
            }
            NewSockets::Peers(listener, injector) => {
                worker.spawn(|shutdown| {
                    Ok(peers::serve(gate, packets(listener)?, injector, shutdown))
                })?;
            }
            NewSockets::Attempts(socket) => {
                worker.spawn(|shutdown| Ok(unlisted::serve(gate, packets(socket)?, shutdown)))?;
            }
        }
        Ok(())
    }
}
