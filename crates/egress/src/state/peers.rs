//! One gate's connections with the other members of its shared network.
//!
//! For TCP, the caller's gate gets its peer's network namespace, and connects in there from the caller's address. For
//! UDP it calls the peer's gate, since a socket in there would take the caller's port from the peer's own servers.

use std::collections::HashMap;
use std::io::{self, ErrorKind};
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hashlink::LruCache;
use parking_lot::Mutex;
use pinfold_sandbox::make_transparent;
use rustix::io::Errno;
use rustix::net::{AddressFamily, SendFlags, Shutdown, SocketType, bind, send, shutdown};
use tokio::net::{TcpSocket, TcpStream};
use tokio::sync::watch;
use tokio::time::timeout;

use crate::state::inside::SocketPool;
use crate::state::members::{Member, Membership};
use crate::state::peer_calls::{self, Call, Request};

/// How many of its peers' UDP flows a gate keeps. A peer whose flow is dropped starts another with its next datagram.
const MAX_INBOUND_FLOWS: usize = 1024;
/// A link outlasts its connections by up to twice this, so that a run of short ones makes only one call.
const LINK_IDLE_TIMEOUT: Duration = Duration::from_secs(1);

/// The address of one of the job's sockets, and then that of a peer's.
pub(crate) type FlowEnds = (SocketAddr, SocketAddr);

pub(crate) struct Peers {
    pub(crate) membership: Membership,
    /// For the peers to which the job has a connection, or has just had one.
    links: Mutex<HashMap<Ipv4Addr, Link>>,
    inbound_flows: Mutex<LruCache<FlowEnds, Arc<Call>>>,
}

/// A call that brings a peer's namespace. The peer does not count as idle while it lasts.
#[derive(Clone)]
struct Link {
    member: Arc<Member>,
    /// Gets a value when the peer answers, and is closed when the peer ends.
    sockets: watch::Receiver<Option<Arc<SocketPool>>>,
    was_used: Arc<AtomicBool>,
}

impl Peers {
    pub(crate) fn new(membership: Membership) -> Arc<Self> {
        let inbound_flows = Mutex::new(LruCache::new_unbounded());
        Arc::new(Self { membership, links: Mutex::default(), inbound_flows })
    }

    pub(crate) fn own_address(&self) -> Ipv4Addr {
        self.membership.own.address
    }

    pub(crate) fn member_at(&self, address: Ipv4Addr) -> Option<Arc<Member>> {
        let linked = self.links.lock().get(&address).map(|link| link.member.clone());
        linked.or_else(|| self.membership.find(|member| member.address == address).pop())
    }

    /// The peer's server sees the connection come from this sandbox's address.
    pub(crate) async fn connect(
        self: &Arc<Self>,
        member: &Arc<Member>,
        port: u16,
    ) -> io::Result<TcpStream> {
        let mut sockets = self.link(member)?.sockets;
        let pool = sockets.wait_for(Option::is_some).await.ok().and_then(|pool| pool.clone());
        let pool = pool.ok_or_else(ended)?;
        let socket = pool.take(AddressFamily::INET, SocketType::STREAM)?;
        make_transparent(socket.as_fd(), AddressFamily::INET)?;
        // With this the port is chosen by `connect`, which is quicker and can use it for several destinations.
        nix::sys::socket::setsockopt(
            &socket,
            nix::sys::socket::sockopt::IpBindAddressNoPort,
            &true,
        )?;
        bind(&socket, &SocketAddrV4::new(self.own_address(), 0))?;
        // guard: peer-does-not-reach-loopback
        let address = member.address;
        TcpSocket::from_std_stream(socket.into()).connect((address, port).into()).await
    }

    /// Returns once the peer has ended. Until then, its link is in use.
    pub(crate) async fn until_ended(self: &Arc<Self>, member: &Arc<Member>) {
        match self.link(member) {
            Ok(mut link) => while link.sockets.changed().await.is_ok() {},
            Err(error) if error.kind() == ErrorKind::HostUnreachable => {}
            Err(_) => std::future::pending().await,
        }
    }

    fn link(self: &Arc<Self>, member: &Arc<Member>) -> io::Result<Link> {
        let mut links = self.links.lock();
        if let Some(link) = links.get(&member.address) {
            link.was_used.store(true, Relaxed);
            return Ok(link.clone());
        }
        let call = self.call(member, Request::Namespace)?;
        let (sender, sockets) = watch::channel(None);
        let link = Link { member: member.clone(), sockets, was_used: Arc::default() };
        links.insert(member.address, link.clone());

        let (this, address, was_used) = (self.clone(), member.address, link.was_used.clone());
        tokio::spawn(async move {
            if let Some(namespace) = peer_calls::receive_namespace(&call).await {
                sender.send_replace(Some(Arc::new(SocketPool::new(namespace))));
                // The table has one receiver, and each open connection has another.
                let is_in_use = || was_used.swap(false, Relaxed) || sender.receiver_count() > 1;
                let hung_up = || timeout(LINK_IDLE_TIMEOUT, peer_calls::until_hung_up(&call));
                while hung_up().await.is_err() && is_in_use() {}
            }
            // guard: ended-peers-namespace-is-let-go
            this.links.lock().remove(&address);
        });
        Ok(link)
    }

    /// A socket whose packets are datagrams between the job's `own_port` and the peer's `port`.
    pub(crate) fn open_flow(&self, own_port: u16, member: &Member, port: u16) -> io::Result<Call> {
        let from = SocketAddrV4::new(self.own_address(), own_port);
        self.call(member, Request::Datagrams { from, port })
    }

    fn call(&self, member: &Member, request: Request) -> io::Result<Call> {
        let call = self.membership.call(member).map_err(|error| match error.kind() {
            ErrorKind::NotFound | ErrorKind::ConnectionRefused => ended(),
            _ => error,
        })?;
        request.send(&call)?;
        peer_calls::register(call)
    }

    /// From now on, what the job sends between these ends is a reply on `call`.
    pub(crate) fn add_inbound_flow(&self, ends: FlowEnds, call: Arc<Call>) {
        let mut flows = self.inbound_flows.lock();
        flows.insert(ends, call);
        if flows.len() > MAX_INBOUND_FLOWS
            && let Some((_, oldest)) = flows.remove_lru()
        {
            // This ends the flow's tasks, in both gates.
            let _ = shutdown(&*oldest, Shutdown::Both);
        }
    }

    pub(crate) fn remove_inbound_flow(&self, ends: FlowEnds, call: &Arc<Call>) {
        let mut flows = self.inbound_flows.lock();
        if flows.peek(&ends).is_some_and(|current| Arc::ptr_eq(current, call)) {
            flows.remove(&ends);
        }
    }

    /// Passes on a datagram of the job's if it answers a peer's flow, and says whether it did. The peer's gate counts
    /// and paces it, as it does a reply on TCP.
    pub(crate) fn reply(&self, ends: FlowEnds, datagram: &[u8]) -> bool {
        let mut flows = self.inbound_flows.lock();
        let sent = flows.get(&ends).map(|call| send(&**call, datagram, SendFlags::NOSIGNAL));
        // A datagram for which the peer has no room is dropped, as on any network.
        matches!(sent, Some(Ok(_) | Err(Errno::AGAIN)))
    }
}

fn ended() -> io::Error {
    io::Error::new(ErrorKind::HostUnreachable, "that sandbox has ended")
}
