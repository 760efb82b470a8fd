//! Carries datagrams. Each of the job's sockets gets a connected socket of its own outside, so only
//! the listed host can answer it.

use std::collections::HashMap;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::Duration;

use pinfold_model::DenialReason;
use rustix::net::{RecvFlags, SendFlags, recvfrom, send};
use tokio::io;
use tokio::net::UdpSocket;
use tokio::time::timeout;

use crate::state::meter::Direction;
use crate::state::routes::Route;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;

const MAX_DATAGRAM_BYTES: usize = 65_536;
/// A flow with no reply for this long is forgotten. The next datagram starts another.
const FLOW_IDLE_TIMEOUT: Duration = Duration::from_secs(120);

struct Relay {
    gate: Arc<GateState>,
    route: Arc<Route>,
    inside: Arc<UdpSocket>,
    /// Each flow's task owns its socket.
    flows: HashMap<SocketAddr, Weak<UdpSocket>>,
}

pub(crate) async fn serve(
    gate: Arc<GateState>,
    route: Arc<Route>,
    inside: UdpSocket,
    mut closing: ShutdownSignal,
) {
    let mut relay = Relay { gate, route, inside: Arc::new(inside), flows: HashMap::new() };
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let received = tokio::select! {
            received = relay.inside.recv_from(&mut buffer) => received,
            () = closing.wait() => break,
        };
        if let Ok((length, sender)) = received {
            relay.send(sender, &buffer[..length]).await;
        }
    }
    while let Ok((length, _, Some(sender))) =
        recvfrom(&relay.inside, &mut buffer[..], RecvFlags::empty())
    {
        if let Ok(sender) = sender.try_into() {
            relay.send(sender, &buffer[..length]).await;
        }
    }
}

impl Relay {
    async fn send(&mut self, sender: SocketAddr, datagram: &[u8]) {
        if self.gate.deny_if_disabled(&self.route) {
            return;
        }
        let outside = match self.flows.get(&sender).and_then(Weak::upgrade) {
            Some(outside) => Some(outside),
            None => self.open(sender).await,
        };
        let Some(outside) = outside else { return };
        self.gate.throttle.pace(datagram.len()).await;
        match send(&outside, datagram, SendFlags::empty()) {
            Ok(sent) => self.route.stats.add(Direction::Out, sent),
            Err(errno) => self.route.stats.record_error(errno),
        }
    }

    async fn open(&mut self, sender: SocketAddr) -> Option<Arc<UdpSocket>> {
        let gate = self.gate.clone();
        let route = self.route.clone();
        let inside = self.inside.clone();
        let addresses = gate.resolve(&route).await.ok()?;
        let Some(slot) = gate.slots.take(None).await else {
            gate.deny(&route, DenialReason::TooManyConnections);
            return None;
        };
        let outside =
            Arc::new(connect(&addresses).map_err(|error| route.stats.record_error(error)).ok()?);
        route.stats.connections.fetch_add(1, Relaxed);
        self.flows.retain(|_, flow| flow.strong_count() > 0);
        self.flows.insert(sender, Arc::downgrade(&outside));

        let flow = outside.clone();
        let watched = route.clone();
        let replies = async move {
            let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
            while let Ok(received) = timeout(FLOW_IDLE_TIMEOUT, flow.recv(&mut buffer)).await {
                let Ok(length) = received.map_err(|error| route.stats.record_error(error)) else {
                    break;
                };
                route.stats.add(Direction::In, length);
                gate.throttle.pace(length).await;
                let _ = inside.send_to(&buffer[..length], sender).await;
            }
        };
        tokio::spawn(async move {
            let slot = slot;
            tokio::select! {
                () = replies => {}
                () = watched.until_disabled() => {}
                () = slot.status.evicted() => {}
            }
        });
        Some(outside)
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
