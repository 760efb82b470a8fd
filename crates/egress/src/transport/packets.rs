//! Reads the SYNs and datagrams that a job sends, and injects the packets that answer them.

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsRawFd, BorrowedFd, OwnedFd};

use etherparse::icmpv4::DestUnreachableHeader;
use etherparse::icmpv6::DestUnreachableCode;
use etherparse::{
    Icmpv4Type, Icmpv6Type, IpHeaders, Ipv4HeaderSlice, PacketBuilder, PacketBuilderStep, TcpHeader,
};
use nix::libc::sockaddr_in6;
use nix::sys::socket::{ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg};
use rustix::net::{SendFlags, sendto};

const TIME_TO_LIVE: u8 = 64;
/// An IP header and a TCP header, each with all the options that it can have.
const MAX_SYN_BYTES: usize = 120;
pub(crate) const MAX_DATAGRAM_BYTES: usize = 65_536;

/// The two ends of a connection, as the job sees them.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Endpoints {
    pub(crate) job: SocketAddr,
    pub(crate) destination: SocketAddr,
}

/// The first packet of a TCP connection. Any data in it is left out, and the job sends that again.
pub(crate) struct Syn {
    pub(crate) endpoints: Endpoints,
    header: TcpHeader,
}

impl Syn {
    /// Takes the next packet from a raw TCP socket.
    pub(crate) fn receive(socket: BorrowedFd) -> io::Result<Option<Self>> {
        let mut packet = [0; MAX_SYN_BYTES];
        let Received { length, source, destination } = receive(socket, &mut packet)?;
        Ok(match source.zip(destination) {
            Some((source, destination)) => {
                Self::parse(source.ip(), destination.ip(), &packet[..length])
            }
            None => Self::parse_ipv4(&packet[..length]),
        })
    }

    /// Only IPv4 comes with its IP header.
    pub(crate) fn parse_ipv4(packet: &[u8]) -> Option<Self> {
        let ip = Ipv4HeaderSlice::from_slice(packet).ok()?;
        let segment = &packet[ip.slice().len()..];
        Self::parse(ip.source_addr().into(), ip.destination_addr().into(), segment)
    }

    fn parse(source: IpAddr, destination: IpAddr, segment: &[u8]) -> Option<Self> {
        let (header, _) = TcpHeader::from_slice(segment).ok()?;
        let job = SocketAddr::new(source, header.source_port);
        let destination = SocketAddr::new(destination, header.destination_port);
        Some(Self { endpoints: Endpoints { job, destination }, header })
    }
}

/// Takes the next datagram from one of the gate's UDP sockets, and gives its length.
pub(crate) fn receive_datagram(
    socket: BorrowedFd,
    buffer: &mut [u8],
) -> io::Result<Option<(Endpoints, usize)>> {
    let Received { length, source, destination } = receive(socket, buffer)?;
    Ok(source.zip(destination).map(|(job, destination)| (Endpoints { job, destination }, length)))
}

struct Received {
    length: usize,
    source: Option<SocketAddr>,
    /// If the socket was asked to give it.
    destination: Option<SocketAddr>,
}

fn receive(socket: BorrowedFd, buffer: &mut [u8]) -> io::Result<Received> {
    let mut control = nix::cmsg_space!(sockaddr_in6);
    let mut buffers = [IoSliceMut::new(buffer)];
    let fd = socket.as_raw_fd();
    let message =
        recvmsg::<SockaddrStorage>(fd, &mut buffers, Some(&mut control), MsgFlags::empty())?;
    let destination = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::Ipv4OrigDstAddr(to) => {
            Some((to.sin_addr.s_addr.to_ne_bytes(), u16::from_be(to.sin_port)).into())
        }
        ControlMessageOwned::Ipv6OrigDstAddr(to) => {
            Some((to.sin6_addr.s6_addr, u16::from_be(to.sin6_port)).into())
        }
        ControlMessageOwned::Ipv6PacketInfo(to) => Some((to.ipi6_addr.s6_addr, 0).into()),
        _ => None,
    });
    let source = message.address.and_then(|from| {
        let ipv4 = from.as_sockaddr_in().map(|from| (from.ip(), from.port()).into());
        ipv4.or_else(|| from.as_sockaddr_in6().map(|from| (from.ip(), from.port()).into()))
    });
    Ok(Received { length: message.bytes, source, destination })
}

/// Sends packets of one address family into the sandbox, from any address.
///
/// A packet that cannot be sent is lost, as any packet may be: TCP sends its SYN again.
pub(crate) struct Injector(pub(crate) OwnedFd);

impl Injector {
    /// Lets a held SYN go on to the gate's listener.
    pub(crate) fn release(&self, syn: &Syn) {
        self.send(syn.endpoints.destination, syn_packet(syn));
    }

    /// Makes the job's `connect` fail with `ECONNREFUSED`.
    pub(crate) fn refuse(&self, syn: &Syn) {
        let Endpoints { job, destination } = syn.endpoints;
        let reset = packet(destination, job).map(|ip| {
            let acknowledged = syn.header.sequence_number.wrapping_add(1);
            let tcp = ip.tcp(destination.port(), job.port(), 0, 0).rst().ack(acknowledged);
            written(|bytes| tcp.write_to_vec(bytes, &[]))
        });
        self.send(job, reset.flatten());
    }

    /// Makes the job's `connect` fail with `ENETUNREACH`. The kernel ignores this while the job is still busy sending
    /// the SYN.
    pub(crate) fn report_no_network(&self, syn: &Syn) {
        let errors = (DestUnreachableHeader::Network, DestUnreachableCode::NoRoute);
        self.send_unreachable(syn.endpoints, errors, syn_packet(syn));
    }

    /// Tells the job's UDP socket that nothing listens at its destination.
    pub(crate) fn refuse_datagram(&self, endpoints: Endpoints) {
        let quoted = datagram_packet(endpoints.job, endpoints.destination, &[]);
        let errors = (DestUnreachableHeader::Port, DestUnreachableCode::Port);
        self.send_unreachable(endpoints, errors, quoted);
    }

    /// Delivers a datagram to the job, as from its destination.
    pub(crate) fn reply(&self, Endpoints { job, destination }: Endpoints, payload: &[u8]) {
        self.send(job, datagram_packet(destination, job, payload));
    }

    fn send_unreachable(
        &self,
        Endpoints { job, destination }: Endpoints,
        (ipv4_error, ipv6_error): (DestUnreachableHeader, DestUnreachableCode),
        quoted: Option<Vec<u8>>,
    ) {
        let Some((ip, quoted)) = packet(destination, job).zip(quoted) else { return };
        let error = written(|bytes| match job {
            SocketAddr::V4(_) => ip
                .icmpv4(Icmpv4Type::DestinationUnreachable(ipv4_error))
                .write_to_vec(bytes, &quoted),
            SocketAddr::V6(_) => ip
                .icmpv6(Icmpv6Type::DestinationUnreachable(ipv6_error))
                .write_to_vec(bytes, &quoted),
        });
        self.send(job, error);
    }

    fn send(&self, to: SocketAddr, packet: Option<Vec<u8>>) {
        if let Some(packet) = packet {
            let _ = sendto(&self.0, &packet, SendFlags::empty(), &SocketAddr::new(to.ip(), 0));
        }
    }
}

/// Loopback leaves checksums unfinished, so the packet is written afresh rather than copied.
fn syn_packet(Syn { endpoints, header }: &Syn) -> Option<Vec<u8>> {
    let tcp = packet(endpoints.job, endpoints.destination)?.tcp_header(header.clone());
    written(|bytes| tcp.write_to_vec(bytes, &[]))
}

fn datagram_packet(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Option<Vec<u8>> {
    let udp = packet(from, to)?.udp(from.port(), to.port());
    written(|bytes| udp.write_to_vec(bytes, payload))
}

fn packet(from: SocketAddr, to: SocketAddr) -> Option<PacketBuilderStep<IpHeaders>> {
    match (from.ip(), to.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            Some(PacketBuilder::ipv4(from.octets(), to.octets(), TIME_TO_LIVE))
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            Some(PacketBuilder::ipv6(from.octets(), to.octets(), TIME_TO_LIVE))
        }
        _ => None,
    }
}

/// Only a payload that is too long for a packet fails.
fn written<E>(write: impl FnOnce(&mut Vec<u8>) -> Result<(), E>) -> Option<Vec<u8>> {
    let mut bytes = Vec::new();
    write(&mut bytes).ok().map(|()| bytes)
}
