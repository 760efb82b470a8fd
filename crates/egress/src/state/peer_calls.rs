//! What the gates of a shared network's members say to each other.
//!
//! A *call* is a connection to a member's `SOCK_SEQPACKET` socket, and its first packet is a [`Request`]. Only gates
//! can reach those sockets. The version of the members' records covers this format too.

use std::io::{self, IoSlice, IoSliceMut};
use std::mem::MaybeUninit;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use pinfold_sandbox::NetworkNamespace;
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::{Errno, read};
use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, send, sendmsg,
};
use tokio::io::Interest;
use tokio::net::UdpSocket;

/// Tokio has no type for these sockets. This one waits for packets in the same way, and so a UDP flow can hold either.
pub(crate) type Call = UdpSocket;

pub(crate) fn register(socket: OwnedFd) -> io::Result<Call> {
    Call::from_std(socket.into())
}

const NAMESPACE: u8 = 1;
const DATAGRAMS: u8 = 2;
const MAX_REQUEST_BYTES: usize = 16;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Request {
    /// The answer is the member's network namespace. The call stays open while the caller has connections there, and
    /// the member runs.
    Namespace,
    /// Each further packet, in either direction, is a datagram between `from` and the member's `port`.
    Datagrams { from: SocketAddrV4, port: u16 },
}

impl Request {
    pub(crate) fn send(self, call: impl AsFd) -> io::Result<()> {
        send(call, &self.to_bytes(), SendFlags::NOSIGNAL)?;
        Ok(())
    }

    /// `None` if the caller has gone, or asks for something unknown.
    pub(crate) async fn receive(call: &Call) -> Option<Self> {
        let receive = || {
            let mut buffer = [MaybeUninit::uninit(); MAX_REQUEST_BYTES];
            Ok(receive_packet(call.as_fd(), &mut buffer)?.and_then(Self::parse))
        };
        call.async_io(Interest::READABLE, receive).await.ok()?
    }

    fn to_bytes(self) -> Vec<u8> {
        match self {
            Self::Namespace => vec![NAMESPACE],
            Self::Datagrams { from, port } => {
                let ports = [from.port().to_be_bytes(), port.to_be_bytes()];
                [&[DATAGRAMS][..], &from.ip().octets(), ports.as_flattened()].concat()
            }
        }
    }

    fn parse(bytes: &[u8]) -> Option<Self> {
        match *bytes {
            [NAMESPACE] => Some(Self::Namespace),
            [DATAGRAMS, a, b, c, d, from_high, from_low, high, low] => {
                let from_port = u16::from_be_bytes([from_high, from_low]);
                let from = SocketAddrV4::new(Ipv4Addr::new(a, b, c, d), from_port);
                Some(Self::Datagrams { from, port: u16::from_be_bytes([high, low]) })
            }
            _ => None,
        }
    }
}

/// Takes the next packet without waiting. Gives `None` once the other gate has hung up.
pub(crate) fn receive_packet<'a>(
    call: BorrowedFd,
    buffer: &'a mut [MaybeUninit<u8>],
) -> io::Result<Option<&'a [u8]>> {
    // A hang-up with packets unread is reported once, ahead of those that are still queued here.
    let _ = rustix::net::sockopt::socket_error(call);
    let packet = match read(call, buffer) {
        Err(Errno::CONNRESET) => return Ok(None),
        result => result?.0,
    };
    // An empty datagram reads the same as a hang-up.
    let has_hung_up =
        || poll(&mut [PollFd::new(&call, PollFlags::RDHUP)], Some(&Timespec::default())) == Ok(1);
    Ok(if packet.is_empty() && has_hung_up() { None } else { Some(packet) })
}

/// For a call on which nothing more is to be said.
pub(crate) async fn until_hung_up(call: &Call) {
    let receive = || Ok(read(call, &mut [0])?);
    let _ = call.async_io(Interest::READABLE, receive).await;
}

pub(crate) fn send_namespace(call: &Call, namespace: &NetworkNamespace) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
    let mut control = SendAncillaryBuffer::new(&mut space);
    let descriptors = [namespace.as_fd()];
    control.push(SendAncillaryMessage::ScmRights(&descriptors));
    sendmsg(call, &[IoSlice::new(&[NAMESPACE])], &mut control, SendFlags::NOSIGNAL)?;
    Ok(())
}

/// `None` if the member has ended first.
pub(crate) async fn receive_namespace(call: &Call) -> Option<NetworkNamespace> {
    let receive = || {
        let mut space = [MaybeUninit::uninit(); rustix::cmsg_space!(ScmRights(1))];
        let mut control = RecvAncillaryBuffer::new(&mut space);
        recvmsg(call, &mut [IoSliceMut::new(&mut [0])], &mut control, RecvFlags::CMSG_CLOEXEC)?;
        let descriptor = control.drain().find_map(|message| match message {
            RecvAncillaryMessage::ScmRights(mut descriptors) => descriptors.next(),
            _ => None,
        });
        Ok(descriptor)
    };
    call.async_io(Interest::READABLE, receive).await.ok()?.map(NetworkNamespace::from)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use rustix::net::{AddressFamily, SocketFlags, SocketType, socketpair};

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_request_reads_as_it_was_written_and_no_part_of_one_does(address: u32, ports: [u16; 2]) {
            let from = SocketAddrV4::new(address.into(), ports[0]);
            for request in [Request::Namespace, Request::Datagrams { from, port: ports[1] }] {
                let bytes = request.to_bytes();
                prop_assert_eq!(Request::parse(&bytes), Some(request));
                prop_assert!((0..bytes.len()).all(|end| Request::parse(&bytes[..end]).is_none()));
            }
        }
    }

    #[test]
    fn neither_an_empty_datagram_nor_an_abrupt_hang_up_loses_a_packet() {
        let (near, far) =
            socketpair(AddressFamily::UNIX, SocketType::SEQPACKET, SocketFlags::NONBLOCK, None)
                .unwrap();
        let mut buffer = [MaybeUninit::uninit(); 8];
        let mut next = || receive_packet(near.as_fd(), &mut buffer).unwrap().map(<[u8]>::to_vec);
        send(&far, b"", SendFlags::empty()).unwrap();
        assert_eq!(next(), Some(Vec::new()));
        send(&near, b"unread", SendFlags::empty()).unwrap();
        send(&far, b"last", SendFlags::empty()).unwrap();
        drop(far);
        assert_eq!([next(), next()], [Some(b"last".to_vec()), None]);
    }
}
