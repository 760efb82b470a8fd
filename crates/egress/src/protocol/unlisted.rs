//! Where the kernel cannot intercept, notices what a job tries to reach where nothing listens.
//!
//! Every IPv4 address is then local in the sandbox, so the kernel refuses such an attempt at once. This only
//! reads its packets, to name it in the outcome. Nothing depends on it for safety.

use std::net::SocketAddr;
use std::sync::Arc;

use etherparse::{IpNumber, Ipv4HeaderSlice, UdpHeaderSlice};
use pinfold_model::{GATE_ADDRESS, Protocol};
use tokio::net::UdpSocket;

use crate::policy::addresses::OWN_IPV4;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::transport::packets::Syn;
use crate::transport::socket::next_packet;

const ICMP_UNREACHABLE: u8 = 3;
const ICMP_HEADER_BYTES: usize = 8;
/// Room for an ICMP error and the headers that it quotes.
const MAX_PACKET_BYTES: usize = 160;

/// `socket` is a raw one, for SYNs or for ICMP.
pub(crate) async fn serve(gate: Arc<GateState>, socket: UdpSocket, mut shutdown: ShutdownSignal) {
    let receive = || {
        let mut packet = [0; MAX_PACKET_BYTES];
        let length = rustix::io::read(&socket, &mut packet)?;
        Ok(destination(&packet[..length]))
    };
    while let Some((to, protocol)) = next_packet(&socket, &mut shutdown, receive).await {
        if !to.ip().is_loopback() && to.ip() != GATE_ADDRESS && to.ip() != OWN_IPV4 {
            // This records a denial, unless a rule allows it.
            gate.admit(to, protocol);
        }
    }
}

/// Where a SYN goes, or where the datagram went that an ICMP error quotes.
pub(crate) fn destination(packet: &[u8]) -> Option<(SocketAddr, Protocol)> {
    let (header, payload) = split_ipv4(packet)?;
    if header.protocol() == IpNumber::TCP {
        return Some((Syn::parse_ipv4(packet)?.endpoints.destination, Protocol::Tcp));
    }
    let (quoted, datagram) = split_ipv4(payload.get(ICMP_HEADER_BYTES..)?)?;
    let port = UdpHeaderSlice::from_slice(datagram).ok()?.destination_port();
    let is_refused_datagram = payload[0] == ICMP_UNREACHABLE && quoted.protocol() == IpNumber::UDP;
    is_refused_datagram.then(|| ((quoted.destination_addr(), port).into(), Protocol::Udp))
}

fn split_ipv4(packet: &[u8]) -> Option<(Ipv4HeaderSlice<'_>, &[u8])> {
    let header = Ipv4HeaderSlice::from_slice(packet).ok()?;
    let payload = &packet[header.slice().len()..];
    Some((header, payload))
}
