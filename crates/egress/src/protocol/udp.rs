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
use crate::state::slots::Slot;

const MAX_DATAGRAM_BYTES: usize = 65_536;
/// A flow with no reply for this long is forgotten. The next datagram starts another.
const FLOW_IDLE_TIMEOUT: Duration = Duration::from_secs(120);

struct UdpRelay {
    gate: Arc<GateState>,
    route: Arc<Route>,
    inside: Arc<UdpSocket>,
    /// The outside socket for each of the job's addresses. The task that carries its replies owns it.
    flows: HashMap<SocketAddr, Weak<UdpSocket>>,
}

pub(crate) async fn serve(
    gate: Arc<GateState>,
    route: Arc<Route>,
    inside: UdpSocket,
    mut shutdown: ShutdownSignal,
) {
    let mut relay = UdpRelay { gate, route, inside: Arc::new(inside), flows: HashMap::new() };
    let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
    loop {
        let received = tokio::select! {
            received = relay.inside.recv_from(&mut buffer) => received,
            () = shutdown.wait() => break,
        };
        if let Ok((length, sender)) = received {
            relay.send(sender, &buffer[..length]).await;
        }
    }
    // What the job sent before it ended is still queued.
    while let Ok((length, _, Some(sender))) =
        recvfrom(&relay.inside, &mut buffer[..], RecvFlags::empty())
    {
        if let Ok(sender) = sender.try_into() {
            relay.send(sender, &buffer[..length]).await;
        }
    }
}

impl UdpRelay {
    async fn send(&mut self, sender: SocketAddr, datagram: &[u8]) {
        if self.gate.deny_if_disabled(&self.route) {
            return;
        }
        let outside = match self.flows.get(&sender).and_then(Weak::upgrade) {
            Some(outside) => Some(outside),
            None => self.open_flow(sender).await,
        };
        let Some(outside) = outside else { return };
        self.gate.throttle.pace(datagram.len()).await;
        match send(&outside, datagram, SendFlags::empty()) {
            Ok(sent) => self.route.stats.add(Direction::Out, sent),
            Err(errno) => self.route.stats.record_error(errno),
        }
    }

    /// Gives `None` after a denial or a failure, either of which has been recorded.
    async fn open_flow(&mut self, sender: SocketAddr) -> Option<Arc<UdpSocket>> {
        let addresses = self.gate.resolve(&self.route).await.ok()?;
        let Some(slot) = self.gate.slots.take(None).await else {
            self.gate.deny(&self.route, DenialReason::TooManyConnections);
            return None;
        };
        let outside = match connect(&addresses) {
            Ok(socket) => Arc::new(socket),
            Err(error) => {
                self.route.stats.record_error(error);
                return None;
            }
        };
        self.route.stats.connections.fetch_add(1, Relaxed);
        self.flows.retain(|_, flow| flow.strong_count() > 0);
        self.flows.insert(sender, Arc::downgrade(&outside));

        let flow = UdpFlow {
            gate: self.gate.clone(),
            route: self.route.clone(),
            inside: self.inside.clone(),
            outside: outside.clone(),
            sender,
            slot,
        };
        tokio::spawn(flow.run());
        Some(outside)
    }
}

/// The way back from the listed host to one of the job's sockets.
struct UdpFlow {
    gate: Arc<GateState>,
    route: Arc<Route>,
    inside: Arc<UdpSocket>,
    outside: Arc<UdpSocket>,
    sender: SocketAddr,
    slot: Slot,
}

impl UdpFlow {
    async fn run(self) {
        tokio::select! {
            () = self.relay_replies() => {}
            () = self.route.until_disabled() => {}
            () = self.slot.status.evicted() => {}
        }
    }

    async fn relay_replies(&self) {
        let mut buffer = vec![0; MAX_DATAGRAM_BYTES];
        while let Ok(received) = timeout(FLOW_IDLE_TIMEOUT, self.outside.recv(&mut buffer)).await {
            let length = match received {
                Ok(length) => length,
                Err(error) => return self.route.stats.record_error(error),
            };
            self.route.stats.add(Direction::In, length);
            self.gate.throttle.pace(length).await;
            // The job may have closed its socket, and UDP promises no delivery.
            let _ = self.inside.send_to(&buffer[..length], self.sender).await;
        }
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
