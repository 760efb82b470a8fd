//! Follows a route: checks where it really leads, and connects there.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::{DenialReason, EgressRule, Host};
use rustix::net::sockopt;
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::policy::{addresses, git};
use crate::state::name_servers::LookupError;
use crate::state::resolver::Resolved;
use crate::state::routes::{Inspection, Route, RouteError, RouteKind};
use crate::state::shared::{GateState, RuleChanges};
use crate::state::slots::Slot;

/// How many of a name's private addresses a denial gives flags for.
const MAX_SUGGESTED_FLAGS: usize = 4;
pub(crate) const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an address may take to answer, if the name has another to try.
const NEXT_ADDRESS_TIMEOUT: Duration = Duration::from_secs(3);
const KEEPALIVE_IDLE: Duration = Duration::from_secs(60);
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(10);

impl GateState {
    /// Checks a route against the rules as they are now, and decides how closely to read its traffic.
    pub(crate) async fn check(&self, route: &Route) -> Result<Inspection, RouteError> {
        if route.kind != RouteKind::Outside {
            return Ok(Inspection::None);
        }
        let rules = self.rules();
        let EgressRule { host, port, protocol } = &route.rule;
        let deny = |reason| {
            self.deny_by_rules(host, Some(*port), *protocol, reason);
            RouteError::Denied(reason)
        };
        rules.allow(&route.rule).map_err(deny)?;
        // guard: git-ports-are-denied-on-the-internet
        if self.config.keep_git_local && git::PORTS.contains(port) {
            return Err(deny(DenialReason::GitRemote));
        }
        if let Host::Address(address) = host {
            // guard: denied-name-is-denied-by-number
            let is_denied = self.denied_addresses.contains(*address, &rules, &self.resolver).await;
            if is_denied {
                return Err(deny(DenialReason::DenyRule));
            }
        }
        let denies_names = !rules.denied_names.is_empty();
        let has_secret = self.config.has_secret_for(&route.rule);
        // A server may answer for a denied name at another name's address.
        let could_stand_in = denies_names && matches!(host, Host::Name(_));
        Ok(if has_secret || !rules.internet || could_stand_in {
            Inspection::MatchHost
        } else if denies_names || self.config.keep_git_local {
            Inspection::Screen
        } else {
            Inspection::None
        })
    }

    /// Returns once a change of the rules has taken away what allowed the connection that holds `slot`. `changes` must
    /// date from before that connection was checked.
    pub(crate) async fn until_denied(&self, mut changes: RuleChanges, route: &Route, slot: &Slot) {
        // This fails only without a sender, and `self` has that.
        while changes.changed().await.is_ok() && !Box::pin(self.is_denied_now(route, slot)).await {}
    }

    async fn is_denied_now(&self, route: &Route, slot: &Slot) -> bool {
        if let RouteKind::Peer(member) = &route.kind
            && self.denies_peer(member)
        {
            self.deny(route, DenialReason::DenyRule);
            return true;
        }
        if route.kind != RouteKind::Outside {
            return false;
        }
        let rules = self.rules();
        let remote = *slot.status.remote.lock();
        let is_in_denied_range = match remote {
            Some(address) => rules.deny_address(address),
            // guard: denied-range-cuts-a-tunnel-by-name
            None => self.may_resolve_into_a_denied_range(route).await,
        };
        if is_in_denied_range {
            self.deny(route, DenialReason::DenyRule);
            return true;
        }
        self.check(route).await.is_err()
            || !rules.denied_names.is_empty()
                && self.is_left_to_proxy(&route.rule.host).await != Ok(true)
                && self.resolve(route).await == Err(RouteError::Denied(DenialReason::DenyRule))
    }

    /// The addresses that `route` may be followed to.
    pub(crate) async fn resolve(&self, route: &Route) -> Result<Vec<SocketAddr>, RouteError> {
        let rule = match &route.kind {
            RouteKind::ModelServer(server) => server,
            RouteKind::Outside => &route.rule,
            // A peer has no address in the host's network.
            RouteKind::Peer(_) => return Ok(Vec::new()),
        };
        let resolved = match &rule.host {
            Host::Address(address) => Ok(Resolved::from(vec![*address])),
            name if route.kind == RouteKind::Outside => self.look_up(name).await,
            name => self.resolver.addresses(&name.to_string()).await,
        };
        let resolved = resolved.map_err(|failure| {
            route.stats.record_error(&failure);
            match failure {
                LookupError::NoSuchName | LookupError::EmptyAnswer => RouteError::NoSuchName,
                LookupError::NoAnswer(_) => RouteError::Unreachable,
            }
        })?;
        let addresses = match route.kind {
            RouteKind::Outside => self.vet(resolved).map_err(|(reason, flag)| {
                self.record.deny((&rule.host, Some(rule.port), rule.protocol), reason, flag);
                RouteError::Denied(reason)
            })?,
            _ => resolved.addresses,
        };
        Ok(addresses.into_iter().map(|address| SocketAddr::new(address, rule.port)).collect())
    }

    /// Those of a host's addresses that may be reached. One private address forbids them all. A failure has the flag
    /// that would permit it.
    pub(crate) fn vet(
        &self,
        Resolved { mut addresses, aliases }: Resolved,
    ) -> Result<Vec<IpAddr>, (DenialReason, Option<String>)> {
        let rules = self.rules();
        // guard: name-cannot-lead-into-a-denied-range
        addresses.retain(|address| !rules.deny_address(*address));
        // guard: alias-of-a-denied-name-is-denied
        let is_alias_denied = aliases.iter().any(|alias| rules.deny(alias));
        if addresses.is_empty() || is_alias_denied {
            return Err((DenialReason::DenyRule, None));
        }
        let forbidden = Vec::from_iter(addresses.iter().filter_map(|it| self.forbidden(*it)));
        // guard: private-address-is-denied
        if !forbidden.is_empty() {
            let flags: Vec<_> =
                forbidden.into_iter().take(MAX_SUGGESTED_FLAGS).map(addresses::flag_for).collect();
            // guard: agent-learns-no-private-address
            let flag = self.config.reveals_private_addresses.then(|| flags.join(" "));
            return Err((DenialReason::PrivateAddress, flag));
        }
        Ok(addresses)
    }

    pub(crate) async fn connect_directly(
        &self,
        route: &Route,
        slot: &Slot,
    ) -> Result<TcpStream, RouteError> {
        let connected = match &route.kind {
            RouteKind::Peer(member) => {
                let connect =
                    timeout(CONNECT_TIMEOUT, self.connect_to_peer(member, route.rule.port));
                connect.await.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
            }
            _ => connect_to_any(&self.resolve(route).await?, slot).await,
        };
        let stream = connected.map_err(|error| {
            route.stats.record_error(error);
            RouteError::Unreachable
        })?;
        route.stats.connections.fetch_add(1, Relaxed);
        // Without this option the connection still works, only with more delay.
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }
}

/// Tries each address in turn. If none answers, the error is that of the first.
pub(crate) async fn connect_to_any(addresses: &[SocketAddr], slot: &Slot) -> io::Result<TcpStream> {
    let mut first_error = None;
    let attempts = async {
        for (index, address) in addresses.iter().enumerate() {
            *slot.status.remote.lock() = Some(address.ip());
            let connect = TcpStream::connect(address);
            let is_last = index + 1 == addresses.len();
            let attempt = if is_last {
                Ok(connect.await)
            } else {
                timeout(NEXT_ADDRESS_TIMEOUT, connect).await
            };
            let error = match attempt {
                Ok(Ok(stream)) => return Some(stream),
                Ok(Err(error)) => error,
                Err(_) => io::ErrorKind::TimedOut.into(),
            };
            first_error.get_or_insert(error);
        }
        None
    };
    let connected = timeout(CONNECT_TIMEOUT, attempts).await.ok().flatten().inspect(keep_alive);
    connected.ok_or_else(|| first_error.unwrap_or(io::ErrorKind::TimedOut.into()))
}

/// The job's own keepalives and HTTP/2 pings end at the gate. So the gate must find a dead server, and keep a router's
/// state alive.
fn keep_alive(stream: &TcpStream) {
    let _ = sockopt::set_tcp_keepidle(stream, KEEPALIVE_IDLE);
    let _ = sockopt::set_tcp_keepintvl(stream, KEEPALIVE_INTERVAL);
    let _ = sockopt::set_socket_keepalive(stream, true);
}
