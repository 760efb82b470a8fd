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
const ICMP_UNREACHABLE: u8 = 3;
const ICMP_HEADER_BYTES: usize = 8;
/// Room for an ICMP error and the headers that it quotes.
const MAX_PACKET_BYTES: usize = 160;

/// `socket` is a raw one, which reads like any datagram socket.
pub(crate) async fn serve(gate: Arc<GateState>, socket: UdpSocket, mut shutdown: ShutdownSignal) {
    let read_packet = || {
        let mut packet = [0; MAX_PACKET_BYTES];
        let length = rustix::io::read(&socket, &mut packet)?;
        if let Some((to, protocol)) = destination(&packet[..length]) {
            record_if_unlisted(&gate, to, protocol);
        }
        std::io::Result::Ok(())
    };
    loop {
        tokio::select! {
            _ = socket.async_io(Interest::READABLE, read_packet) => tokio::task::coop::consume_budget().await,
            () = shutdown.wait() => break,
        }
    }
    // What the job sent before it ended is still queued.
    while read_packet().is_ok() {}
}

fn record_if_unlisted(gate: &GateState, to: SocketAddr, protocol: Protocol) {
    if to.ip().is_loopback() || to.ip() == GATE_ADDRESS {
        return;
    }
    if gate.routes.iter().any(|route| route.inside == to && route.rule.protocol == protocol) {
        return;
    }
    // A made-up address stands for a listed name, which the job tried on another port.
    let host = match gate.routes.iter().find(|route| route.inside.ip() == to.ip()) {
        Some(route) => route.rule.host.clone(),
        None => Host::Address(to.ip()),
    };
    gate.deny_unlisted(host, Some(to.port()), protocol);
}

/// Where a TCP packet goes, or where the datagram went that an ICMP error quotes.
pub(crate) fn destination(bytes: &[u8]) -> Option<(SocketAddr, Protocol)> {
    let mut packet = Ipv4Packet::parse(bytes)?;
    if packet.protocol == ICMP && packet.payload.first() == Some(&ICMP_UNREACHABLE) {
        let quoted = Ipv4Packet::parse(packet.payload.get(ICMP_HEADER_BYTES..)?)?;
        if quoted.protocol != UDP {
            return None;
        }
        packet = quoted;
    }
    let protocol = match packet.protocol {
        TCP => Protocol::Tcp,
        UDP => Protocol::Udp,
        _ => return None,
    };
    // Both protocols start with two bytes of source port, and then the destination's.
    let port = u16::from_be_bytes(*packet.payload.get(2..)?.first_chunk()?);
    Some((SocketAddr::from((packet.destination, port)), protocol))
}

struct Ipv4Packet<'a> {
    protocol: u8,
    destination: Ipv4Addr,
    payload: &'a [u8],
}

impl<'a> Ipv4Packet<'a> {
    fn parse(bytes: &'a [u8]) -> Option<Self> {
        const PROTOCOL_OFFSET: usize = 9;
        const DESTINATION_OFFSET: usize = 16;
        // The low four bits of the first byte count the header's 32-bit words.
        let header_bytes = usize::from(bytes.first()? & 0x0F) * 4;
        Some(Self {
            protocol: *bytes.get(PROTOCOL_OFFSET)?,
            destination: Ipv4Addr::from(*bytes.get(DESTINATION_OFFSET..)?.first_chunk()?),
            payload: bytes.get(header_bytes..)?,
        })
    }
}
