//! Follows a route through the upstream proxy.
//!
//! A proxy that is given a name looks it up again, and may get a private address where the gate got a public one. So
//! it gets a name only if a rule lists that name, or if there is no other way.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;

use pinfold_model::{DenialReason, EgressRule, Host, Protocol};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::policy::upstream::{self, ProxyServer};
use crate::state::dial::{CONNECT_TIMEOUT, connect_to_any};
use crate::state::routes::{Route, RouteError, RouteKind};
use crate::state::shared::GateState;
use crate::state::slots::Slot;
use crate::state::tunnel;

/// How many of a name's addresses the proxy is asked for.
const MAX_ADDRESSES: usize = 3;
const FORBIDDEN: u16 = 403;
const UDP_NEEDS_A_RULE: &str = "UDP cannot go through the proxy; to send it directly, list this host and port with \
                                --allow, or add the host to NO_PROXY or network.no_proxy";

/// What the connection is for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Purpose {
    /// Any bytes, which need a tunnel.
    Stream,
    /// A plain HTTP request. Many proxies refuse a tunnel to port 80, and must be given the request itself.
    Request,
    /// As `Request`, but many proxies also drop its `Upgrade` header.
    WebSocket,
}

pub(crate) enum Dialled<'a> {
    /// Directly, or through a tunnel.
    Server(TcpStream),
    /// It takes a request in absolute form.
    Proxy(TcpStream, &'a ProxyServer),
}

/// How a route's destination is reached.
enum Path<'a> {
    Direct,
    /// The addresses have been checked, and the proxy may be given those.
    ByAddress(&'a ProxyServer, Vec<IpAddr>),
    ByName(&'a ProxyServer),
}

impl GateState {
    /// The proxy for `route`, unless its host's addresses turn out to bypass it.
    pub(crate) fn proxy_for(&self, route: &Route) -> Option<&ProxyServer> {
        let is_outside = route.kind == RouteKind::Outside;
        is_outside.then(|| self.config.proxy.server_for(&route.rule.host, route.rule.port))?
    }

    /// Whether the job's DNS must answer for `host` although this machine cannot look it up.
    pub(crate) async fn is_left_to_proxy(&self, host: &Host) -> Result<bool, RouteError> {
        let proxy = &self.config.proxy;
        if proxy.servers().next().is_none() || proxy.is_bypassed(host) {
            return Ok(false);
        }
        let is_listed = self.rules().first_exact_rule(host).is_some();
        self.has_no_local_answer(host, None, is_listed).await
    }

    /// Dials `route`'s destination, through a tunnel if a proxy applies.
    pub(crate) async fn connect(
        &self,
        route: &Route,
        slot: &Slot,
    ) -> Result<TcpStream, RouteError> {
        let (Dialled::Server(stream) | Dialled::Proxy(stream, _)) =
            self.dial(route, slot, Purpose::Stream).await?;
        Ok(stream)
    }

    /// Only a `purpose` other than [`Purpose::Stream`] can give [`Dialled::Proxy`].
    #[tracing::instrument(level = "debug", skip_all, fields(port = route.rule.port))]
    pub(crate) async fn dial(
        &self,
        route: &Route,
        slot: &Slot,
        purpose: Purpose,
    ) -> Result<Dialled<'_>, RouteError> {
        let has_proxy = self.config.proxy.servers().next().is_some();
        // Boxing keeps the proxy's large future out of every direct connection's.
        let path = if has_proxy { Box::pin(self.choose_path(route)).await? } else { Path::Direct };
        let (proxy, addresses) = match path {
            Path::Direct => return self.connect_directly(route, slot).await.map(Dialled::Server),
            Path::ByAddress(proxy, addresses) => (proxy, addresses),
            Path::ByName(proxy) => (proxy, Vec::new()),
        };
        let dialling = Box::pin(self.dial_through(proxy, route, &addresses, slot, purpose));
        let dialled = dialling.await.map_err(|cause| {
            route.stats.record_error(cause);
            RouteError::Unreachable
        })?;
        route.stats.connections.fetch_add(1, Relaxed);
        Ok(dialled)
    }

    /// No proxy carries UDP, and a job must not get round the proxy unless a rule asks for exactly that.
    pub(crate) async fn check_udp_may_go_directly(&self, route: &Route) -> Result<(), RouteError> {
        let needs_proxy = self.proxy_for(route).is_some() && !self.is_listed(route);
        // guard: udp-does-not-bypass-the-proxy
        if needs_proxy && !matches!(Box::pin(self.choose_path(route)).await?, Path::Direct) {
            route.stats.record_error(UDP_NEEDS_A_RULE);
            return Err(RouteError::Unreachable);
        }
        Ok(())
    }

    /// Whether the proxy, given `route`'s name, could reach a denied address. The gate never learns which it chose.
    pub(crate) async fn may_resolve_into_a_denied_range(&self, route: &Route) -> bool {
        let (rules, host) = (self.rules(), &route.rule.host);
        if self.proxy_for(route).is_none() || !matches!(host, Host::Name(_)) {
            return false;
        }
        match self.local_dns.look_up(&self.resolver, self.look_up(host)).await {
            Ok(Some(found)) => found.addresses.iter().any(|address| rules.deny_address(*address)),
            Ok(None) | Err(_) => rules.deny_public_range(),
        }
    }

    fn is_listed(&self, route: &Route) -> bool {
        self.rules().exact.contains(&route.rule)
    }

    async fn choose_path(&self, route: &Route) -> Result<Path<'_>, RouteError> {
        if route.kind != RouteKind::Outside {
            return Ok(Path::Direct);
        }
        let EgressRule { host, port, .. } = &route.rule;
        let (proxy, is_listed) = (self.proxy_for(route), self.is_listed(route));
        let is_unresolved =
            proxy.is_some() && self.has_no_local_answer(host, Some(*port), is_listed).await?;
        let addresses = if is_unresolved { Vec::new() } else { self.resolve(route).await? };
        // Through the proxy, a job could reach all that the gate keeps from it.
        // guard: job-cannot-reach-the-proxy
        if !is_listed && self.is_a_proxy(&route.rule, &addresses).await {
            self.deny(route, DenialReason::PrivateAddress);
            return Err(RouteError::Denied(DenialReason::PrivateAddress));
        }
        let Some(proxy) = proxy else { return Ok(Path::Direct) };
        let addresses = Vec::from_iter(addresses.iter().map(SocketAddr::ip));
        let is_bypassed =
            |address: &IpAddr| self.config.proxy.is_bypassed(&Host::Address(*address));
        // The proxy might pick an address in a denied range.
        let is_risky =
            self.rules().deny_public_range() || self.may_resolve_into_a_denied_range(route).await;
        // guard: proxy-is-given-the-checked-address
        let trusts_name = is_listed && !is_risky;
        Ok(if is_unresolved {
            Path::ByName(proxy)
        } else if addresses.iter().any(is_bypassed) {
            Path::Direct
        } else if trusts_name {
            Path::ByName(proxy)
        } else {
            Path::ByAddress(proxy, addresses)
        })
    }

    /// Whether `host` is a name that only the proxy can look up. Denies one that must not be left to it.
    async fn has_no_local_answer(
        &self,
        host: &Host,
        port: Option<u16>,
        is_listed: bool,
    ) -> Result<bool, RouteError> {
        let Host::Name(name) = host else { return Ok(false) };
        match self.local_dns.look_up(&self.resolver, self.look_up(host)).await {
            Ok(None) => {}
            Err(_) if is_listed => {}
            Ok(Some(_)) | Err(_) => return Ok(false),
        }
        let deny = |reason, flag| {
            self.record.deny((host, port, Protocol::Tcp), reason, flag);
            Err(RouteError::Denied(reason))
        };
        // guard: internal-name-is-not-left-to-the-proxy
        if !is_listed && self.resolver.is_in_local_domain(host) {
            let port = port.map(|port| format!(":{port}")).unwrap_or_default();
            return deny(DenialReason::PrivateAddress, Some(format!("--allow {name}{port}")));
        }
        // guard: unchecked-name-cannot-pass-a-denied-range
        if self.rules().deny_public_range() {
            return deny(DenialReason::DenyRule, None);
        }
        Ok(true)
    }

    async fn is_a_proxy(&self, destination: &EgressRule, addresses: &[SocketAddr]) -> bool {
        for proxy in self.config.proxy.servers().filter(|proxy| proxy.port == destination.port) {
            let own = self.addresses_of(proxy).await.unwrap_or_default();
            let is_own = |address: &SocketAddr| {
                own.iter().any(|own| own.ip() == pinfold_net::real_address(address.ip()))
            };
            if proxy.host == destination.host || addresses.iter().any(is_own) {
                return true;
            }
        }
        false
    }

    /// Asks for each of `addresses`, and for the name if there are none or the proxy forbids them. An error is for the
    /// operator.
    async fn dial_through<'a>(
        &self,
        proxy: &'a ProxyServer,
        route: &Route,
        addresses: &[IpAddr],
        slot: &Slot,
        purpose: Purpose,
    ) -> Result<Dialled<'a>, String> {
        let destination = &route.rule;
        let mut targets = Vec::from_iter(addresses.iter().copied());
        // Proxies often lack IPv6.
        targets.sort_by_key(IpAddr::is_ipv6);
        let mut targets =
            Vec::from_iter(targets.into_iter().take(MAX_ADDRESSES).map(Host::Address));
        if targets.is_empty() && purpose != Purpose::Request {
            targets.push(destination.host.clone());
        }
        let mut refusal = None;
        for target in &targets {
            match self.open_tunnel(proxy, target, destination.port, slot).await? {
                Ok(stream) => return Ok(Dialled::Server(stream)),
                // The proxy could not reach this address, but may reach the next.
                Err(status @ 500..) => refusal = refusal.or(Some(status)),
                Err(status) => {
                    refusal = Some(status);
                    break;
                }
            }
        }
        // Given the name, the proxy might pick one of its addresses that the check left out.
        // guard: proxy-is-not-given-a-name-with-a-denied-address
        let withholds_name = refusal.is_some() && self.may_resolve_into_a_denied_range(route).await;
        if let Some(status) = refusal.filter(|_| withholds_name) {
            return Err(proxy.refusal(status));
        }
        let status = match (purpose, refusal) {
            (Purpose::Stream, Some(FORBIDDEN)) if !targets.contains(&destination.host) => {
                match self.open_tunnel(proxy, &destination.host, destination.port, slot).await? {
                    Ok(stream) => return Ok(Dialled::Server(stream)),
                    Err(status) => status,
                }
            }
            (Purpose::Stream, Some(status)) | (_, Some(status @ (401 | 407 | 500..))) => status,
            _ => return Ok(Dialled::Proxy(self.connect_to(proxy, slot).await?, proxy)),
        };
        Err(proxy.refusal(status))
    }

    /// The inner error is the status of the proxy's refusal.
    async fn open_tunnel(
        &self,
        proxy: &ProxyServer,
        host: &Host,
        port: u16,
        slot: &Slot,
    ) -> Result<Result<TcpStream, u16>, String> {
        let mut stream = self.connect_to(proxy, slot).await?;
        if let Host::Address(address) = host {
            *slot.status.remote.lock() = Some(*address);
        }
        let target = upstream::authority(host, port);
        let requesting = tunnel::request(&mut stream, &target, proxy.login.as_deref());
        let answer = timeout(CONNECT_TIMEOUT, requesting).await;
        let status = answer.unwrap_or(Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
            format!("{proxy} opened no tunnel: {error}; check that {} is right", proxy.source)
        })?;
        Ok(if (200..300).contains(&status) { Ok(stream) } else { Err(status) })
    }

    /// The operator chose the proxy, so it may have any address.
    async fn connect_to(&self, proxy: &ProxyServer, slot: &Slot) -> Result<TcpStream, String> {
        let unreachable = |cause: &dyn std::fmt::Display| {
            format!("cannot reach {proxy}: {cause}; check that {} is right", proxy.source)
        };
        let addresses = self
            .addresses_of(proxy)
            .await
            .ok_or_else(|| unreachable(&"its name does not resolve"))?;
        let connected = connect_to_any(&addresses, slot).await;
        // A deny rule is about the destination's address, not the proxy's.
        *slot.status.remote.lock() = None;
        let stream = connected.map_err(|error| unreachable(&error))?;
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }

    async fn addresses_of(&self, proxy: &ProxyServer) -> Option<Vec<SocketAddr>> {
        let addresses = match &proxy.host {
            Host::Address(address) => vec![*address],
            name => self.resolver.addresses(&name.to_string()).await.ok()?.addresses,
        };
        Some(addresses.into_iter().map(|address| SocketAddr::new(address, proxy.port)).collect())
    }
}
