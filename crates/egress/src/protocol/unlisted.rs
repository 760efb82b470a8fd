//! Notices what a job tries to reach where nothing listens.
//!
//! Every IPv4 address is local in the sandbox, so the kernel refuses such an attempt at once. This only
//! reads its packets, to name it in the outcome. Nothing depends on it for safety.

use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;

use pinfold_model::{GATE_ADDRESS, Host, Protocol};
use tokio::io::Interest;
use tokio::net::UdpSocket;

use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;

const ICMP: u8 = 1;
const TCP: u8 = 6;
const UDP: u8 = 17;
const UNREACHABLE: u8 = 3;

/// `socket` is a raw one, which reads like any datagram socket.
pub(crate) async fn serve(gate: Arc<GateState>, socket: UdpSocket, mut closing: ShutdownSignal) {
    let read_packet = || {
        let mut packet = [0; 160];
        let length = rustix::io::read(&socket, &mut packet)?;
        if let Some((to, protocol)) = destination(&packet[..length]) {
            record_if_unlisted(&gate, to, protocol);
        }
        std::io::Result::Ok(())
    };
    loop {
        tokio::select! {
            _ = socket.async_io(Interest::READABLE, read_packet) => tokio::task::coop::consume_budget().await,
            () = closing.wait() => break,
        }
    }
    while read_packet().is_ok() {}
}

fn record_if_unlisted(gate: &GateState, to: SocketAddr, protocol: Protocol) {
    let mut routes = gate.routes.iter().filter(|route| route.inside.ip() == to.ip());
    let open = routes.clone().any(|route| (route.inside, route.rule.protocol) == (to, protocol));
    if !open && !to.ip().is_loopback() && to.ip() != GATE_ADDRESS {
        let host = routes.next().map_or(Host::Address(to.ip()), |route| route.rule.host.clone());
        gate.deny_unlisted(host, Some(to.port()), protocol);
    }
}

/// Where a TCP packet goes, or where the datagram went that an ICMP error quotes.
pub(crate) fn destination(packet: &[u8]) -> Option<(SocketAddr, Protocol)> {
    let (protocol, address, payload) = match parse_ipv4(packet)? {
        (ICMP, _, [UNREACHABLE, rest @ ..]) => {
            parse_ipv4(rest.get(7..)?).filter(|quoted| quoted.0 == UDP)?
        }
        other => other,
    };
    let port = u16::from_be_bytes(*payload.get(2..)?.first_chunk()?);
    let protocol = match protocol {
        TCP => Protocol::Tcp,
        UDP => Protocol::Udp,
        _ => return None,
    };
    Some(((address, port).into(), protocol))
}

/// An IPv4 packet's protocol, destination and payload.
fn parse_ipv4(packet: &[u8]) -> Option<(u8, Ipv4Addr, &[u8])> {
    let payload = packet.get(usize::from(packet.first()? & 15) * 4..)?;
    Some((*packet.get(9)?, Ipv4Addr::from(*packet.get(16..)?.first_chunk()?), payload))
}
