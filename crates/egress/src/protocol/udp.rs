//! Carries datagrams. Each of the job's sockets gets a connected socket outside for each of its destinations, so only
//! that destination can answer it.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pinfold_model::{DenialReason, Protocol};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};
use tokio::io::{self, Interest};
use tokio::net::UdpSocket;
use tokio::sync::mpsc;
use tokio::time::timeout;

use crate::policy::addresses;
use crate::protocol::dns::{DNS_ADDRESS, DnsServer};
use crate::state::meter::Direction;
use crate::state::peer_calls;
use crate::state::routes::{Route, RouteKind};
use crate::state::shared::{GateState, RuleChanges};
use crate::state::shutdown::ShutdownSignal;
use crate::state::slots::Slot;
use crate::transport::packets::{Endpoints, Injector, MAX_DATAGRAM_BYTES, receive_datagram};
use crate::transport::socket::next_packet;

/// A flow with no reply for this long is forgotten. The next datagram starts another.
const FLOW_IDLE_TIMEOUT: Duration = Duration::from_secs(120);
/// What a queued datagram takes besides its payload.
const QUEUE_ENTRY_BYTES: usize = 128;

struct UdpRelay {
    gate: Arc<GateState>,
    injector: Arc<Injector>,
    /// The task that carries a flow's replies owns it.
    flows: HashMap<Endpoints, Weak<UdpFlow>>,
}

/// `inside` is an interceptor's socket, or one at a fixed address.
///
/// A datagram may have to wait for the bandwidth cap, a lookup or a slot. It does so in a queue, since the job's DNS
/// queries come through the same socket. What the queue has no room for is dropped, as a router would drop it.
pub(crate) async fn serve(
    gate: Arc<GateState>,
    dns: Arc<DnsServer>,
    inside: UdpSocket,
    injector: Arc<Injector>,
    mut shutdown: ShutdownSignal,
) {
    let mut relay =
        UdpRelay { gate: gate.clone(), injector: injector.clone(), flows: HashMap::new() };
    let room = &gate.udp_queue_bytes;
    let (queue, mut queued) = mpsc::unbounded_channel();
    let receive_all = async move {
        let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
        while let Some((endpoints, length)) =
            next_packet(&inside, &mut shutdown, || receive_datagram(inside.as_fd(), &mut buffer))
                .await
        {
            if endpoints.destination == DNS_ADDRESS {
                dns.serve_datagram(&buffer[..length], endpoints, &injector);
            } else if addresses::is_one_host(endpoints.destination.ip())
                && let Ok(permit) = room.try_acquire_many((length + QUEUE_ENTRY_BYTES) as u32)
            {
                let _ = queue.send((endpoints, buffer[..length].to_vec(), permit));
            }
        }
    };
    let send_all = async move {
        while let Some((endpoints, datagram, _permit)) = queued.recv().await {
            relay.send(endpoints, &datagram).await;
        }
    };
    tokio::join!(receive_all, send_all);
}

impl UdpRelay {
    async fn send(&mut self, endpoints: Endpoints, datagram: &[u8]) {
        let ends = (endpoints.job, endpoints.destination);
        if self.gate.peers.as_ref().is_some_and(|peers| peers.reply(ends, datagram)) {
            return;
        }
        let flow = match self.flows.get(&endpoints).and_then(Weak::upgrade) {
            Some(flow) => Some(flow),
            None => self.open_flow(endpoints).await,
        };
        let Some(flow) = flow else { return self.injector.refuse_datagram(endpoints) };
        self.gate.throttle.pace(datagram.len()).await;
        match send(&flow.outside, datagram, SendFlags::NOSIGNAL) {
            Ok(sent) => flow.route.stats.add(Direction::Out, sent),
            // The link is congested. Losing a datagram is no failure to reach its host.
            Err(Errno::AGAIN) => {}
            Err(errno) => flow.route.stats.record_error(errno),
        }
    }

    /// Gives `None` after a denial or a failure, either of which has been recorded.
    async fn open_flow(&mut self, endpoints: Endpoints) -> Option<Arc<UdpFlow>> {
        let gate = &self.gate;
        let route = gate.admit(endpoints.destination, Protocol::Udp)?;
        let rule_changes = gate.rules.subscribe();
        gate.check(&route).await.ok()?;
        gate.check_udp_may_go_directly(&route).await.ok()?;
        let addresses = gate.resolve(&route).await.ok()?;
        let Some(slot) = gate.slots.take(Protocol::Udp).await else {
            gate.deny(&route, DenialReason::TooManyConnections);
            return None;
        };
        let outside = match &route.kind {
            RouteKind::Peer(member) => {
                gate.open_flow_to_peer(endpoints.job.port(), member, route.rule.port)
            }
            _ => connect(&addresses).inspect(|socket| {
                *slot.status.remote.lock() = socket.peer_addr().ok().map(|address| address.ip());
            }),
        };
        let outside = outside.map_err(|error| route.stats.record_error(error)).ok()?;
        route.stats.connections.fetch_add(1, Relaxed);

        let injector = self.injector.clone();
        let flow =
            Arc::new(UdpFlow { gate: gate.clone(), route, injector, endpoints, outside, slot });
        self.flows.retain(|_, flow| flow.strong_count() > 0);
        self.flows.insert(endpoints, Arc::downgrade(&flow));
        tokio::spawn(flow.clone().run(rule_changes));
        Some(flow)
    }
}

/// The traffic between one of the job's sockets and one destination.
struct UdpFlow {
    gate: Arc<GateState>,
    route: Arc<Route>,
    injector: Arc<Injector>,
    endpoints: Endpoints,
    /// A connected UDP socket, or a call to a peer's gate.
    outside: UdpSocket,
    slot: Slot,
}

impl UdpFlow {
    async fn run(self: Arc<Self>, rule_changes: RuleChanges) {
        tokio::select! {
            biased;
            () = self.gate.until_denied(rule_changes, &self.route, &self.slot) => {}
            () = self.slot.status.evicted() => {}
            () = self.relay_replies() => {}
        }
    }

    async fn relay_replies(&self) {
        let interest = Interest::READABLE | Interest::ERROR;
        let next_reply = || self.outside.async_io(interest, || self.relay_reply());
        while let Ok(relayed) = timeout(FLOW_IDLE_TIMEOUT, next_reply()).await {
            match relayed {
                Ok(Some(length)) => self.gate.throttle.pace(length).await,
                Ok(None) => return,
                Err(error) => {
                    self.route.stats.record_error(error);
                    return self.injector.refuse_datagram(self.endpoints);
                }
            }
        }
    }

    /// The buffer is on the stack, so an idle flow holds none. Gives `None` once a peer has ended the flow.
    fn relay_reply(&self) -> io::Result<Option<usize>> {
        let mut buffer = [std::mem::MaybeUninit::uninit(); MAX_DATAGRAM_BYTES];
        let reply = match self.route.kind {
            RouteKind::Peer(_) => peer_calls::receive_packet(self.outside.as_fd(), &mut buffer)?,
            _ => Some(&*rustix::io::read(&self.outside, &mut buffer)?.0),
        };
        let Some(reply) = reply else { return Ok(None) };
        self.route.stats.add(Direction::In, reply.len());
        self.injector.reply(self.endpoints, reply);
        Ok(Some(reply.len()))
    }
}

/// A socket to the first address that this machine has a route to.
fn connect(addresses: &[SocketAddr]) -> io::Result<UdpSocket> {
    let attempt = |address: &SocketAddr| {
        let any: SocketAddr = if address.is_ipv4() {
            (Ipv4Addr::UNSPECIFIED, 0).into()
        } else {
            (Ipv6Addr::UNSPECIFIED, 0).into()
        };
        let socket = std::net::UdpSocket::bind(any)?;
        socket.connect(address)?;
        socket.set_nonblocking(true)?;
        UdpSocket::from_std(socket)
    };
    addresses
        .iter()
        .find_map(|address| attempt(address).ok())
        .ok_or(io::ErrorKind::NetworkUnreachable.into())
}
