//! Decides which names and addresses lead to the other members of a sandbox's shared network.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{DenialReason, EgressRule, Host, Protocol};
use rustix::net::{SendFlags, send};
use tokio::net::TcpStream;
use tokio::time::sleep;

use crate::state::members::{Member, is_member_address};
use crate::state::peer_calls::Call;
use crate::state::peers::Peers;
use crate::state::routes::{Route, RouteKind};
use crate::state::shared::GateState;

const DELIVERY_CHECK_INTERVAL: Duration = Duration::from_millis(250);

impl GateState {
    /// The addresses of the members that have this name. They are none after a denial, which has been recorded.
    /// `None` leaves the name to the outbound rules.
    pub(crate) fn look_up_peers(&self, host: &Host) -> Option<Vec<Ipv4Addr>> {
        let (Some(peers), Host::Name(name)) = (&self.peers, host) else { return None };
        let is_listed = self.rules().first_exact_rule(host).is_some()
            || self.config.secrets.iter().any(|secret| secret.destination.host == *host);
        // guard: peer-cannot-take-a-listed-name
        if is_listed {
            return None;
        }
        let mut members = peers.membership.find(|member| member.names.contains(name));
        let reason = match members[..] {
            [_, ..] => DenialReason::DenyRule,
            [] if name.contains('.') => return None,
            // A name with no dot can only be a member's, and no resolver outside should hear of it.
            [] => DenialReason::NoSuchPeer,
        };
        members.retain(|member| **member == peers.membership.own || !self.denies_peer(member));
        if members.is_empty() {
            self.record.deny((host, None, Protocol::Tcp), reason, None);
        }
        Some(members.iter().map(|member| member.address).collect())
    }

    /// The running member that has this address.
    pub(crate) fn peer_at(&self, address: IpAddr) -> Option<Arc<Member>> {
        let IpAddr::V4(address) = address else { return None };
        self.peers.as_ref().filter(|_| is_member_address(address))?.member_at(address)
    }

    /// Whether `address` is one that only the sandbox's shared network can lead to.
    pub(crate) fn is_on_shared_network(&self, address: IpAddr) -> bool {
        self.peers.is_some() && matches!(address, IpAddr::V4(it) if is_member_address(it))
    }

    /// As [`Self::admit`], for an address on the shared network.
    pub(crate) fn admit_peer(&self, address: SocketAddr, protocol: Protocol) -> Option<Arc<Route>> {
        let port = address.port();
        let (host, reason) = match self.peer_at(address.ip()) {
            Some(member) if self.denies_peer(&member) => (member.host(), DenialReason::DenyRule),
            Some(member) => {
                let rule = EgressRule { host: member.host(), port, protocol };
                return Some(self.record.route(RouteKind::Peer(member), rule, false));
            }
            None => (Host::Address(address.ip()), DenialReason::NoSuchPeer),
        };
        self.record.deny((&host, Some(port), protocol), reason, None);
        None
    }

    /// A deny rule takes out a member if it covers its address, or any of its names.
    // guard: deny-rule-covers-peers
    pub(crate) fn denies_peer(&self, member: &Member) -> bool {
        let rules = self.rules();
        let is_denied = |name: &String| rules.deny(&Host::Name(name.clone()));
        rules.deny_address(member.address.into()) || member.names.iter().any(is_denied)
    }

    pub(crate) async fn connect_to_peer(
        &self,
        member: &Arc<Member>,
        port: u16,
    ) -> io::Result<TcpStream> {
        self.joined()?.connect(member, port).await
    }

    pub(crate) fn open_flow_to_peer(
        &self,
        own_port: u16,
        member: &Member,
        port: u16,
    ) -> io::Result<Call> {
        self.joined()?.open_flow(own_port, member, port)
    }

    /// Returns once `route` leads to a peer that has ended, and `job` has been sent all that the peer wrote. The relay
    /// would wait for ever on a job that neither writes nor closes, and would keep the peer's namespace alive.
    pub(crate) async fn until_peer_is_gone(&self, route: &Route, job: &TcpStream) {
        let (RouteKind::Peer(member), Some(peers)) = (&route.kind, &self.peers) else {
            return std::future::pending().await;
        };
        peers.until_ended(member).await;
        // An empty write fails once the relay has passed the peer's end on.
        while send(job, &[], SendFlags::NOSIGNAL).is_ok() {
            Box::pin(sleep(DELIVERY_CHECK_INTERVAL)).await;
        }
    }

    fn joined(&self) -> io::Result<&Arc<Peers>> {
        self.peers.as_ref().ok_or(ErrorKind::NetworkUnreachable.into())
    }
}
