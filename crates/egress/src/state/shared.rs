//! What all of a gate's tasks share: its routes, its limits, and its record of what was allowed and denied.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::{
    Allowed, DenialReason, Denied, EgressRule, Host, NetworkReport, Protocol, Result,
};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::policy::addresses;
use crate::policy::config::GateConfig;
use crate::state::authority::{Authority, SavedAuthority};
use crate::state::meter::Throttle;
use crate::state::resolver::{LookupError, PinningResolver};
use crate::state::routes::{self, Route};
use crate::state::slots::Slots;

const MAX_DENIALS: usize = 256;
/// How many of a name's private addresses a denial gives flags for.
const MAX_SUGGESTED_FLAGS: usize = 4;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(30);
/// How long an address may take to answer, if the name has another to try.
const NEXT_ADDRESS_TIMEOUT: Duration = Duration::from_secs(3);

pub(crate) struct GateState {
    pub(crate) config: GateConfig,
    pub(crate) routes: Vec<Arc<Route>>,
    pub(crate) throttle: Throttle,
    pub(crate) slots: Arc<Slots>,
    /// A gate has one only if the job has secrets.
    pub(crate) authority: Option<Authority>,
    resolver: PinningResolver,
    denials: Mutex<Denials>,
}

/// What a job has sent and tried to send.
#[derive(Default)]
pub struct Traffic {
    /// The bytes sent to listed hosts, not counting the model server.
    pub egress_bytes: u64,
    pub report: NetworkReport,
}

#[derive(Default)]
struct Denials {
    listed: BTreeMap<(Host, Option<u16>, Protocol, DenialReason), Denied>,
    truncated: bool,
}

/// Why a route cannot be followed just now. The details are already in the gate's record.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RouteError {
    Denied,
    NoSuchName,
    Unreachable,
}

impl GateState {
    pub(crate) fn new(config: GateConfig, saved_authority: Option<SavedAuthority>) -> Result<Self> {
        let mut names = Vec::new();
        for rule in config.rules.iter().chain(&config.inference) {
            if let Host::Name(name) = &rule.host {
                names.push(name.clone());
            }
        }
        let has_secrets = !config.secrets.is_empty();
        let authority = if has_secrets { Some(Authority::new(saved_authority)?) } else { None };
        Ok(Self {
            routes: routes::plan(&config)?.into_iter().map(Arc::new).collect(),
            throttle: Throttle::new(config.max_bytes_per_sec),
            slots: Slots::new(config.max_connections),
            authority,
            resolver: PinningResolver::new(names.into_iter()),
            denials: Mutex::default(),
            config,
        })
    }

    /// The addresses that `route` may be followed to. One forbidden address forbids them all.
    pub(crate) async fn resolve(&self, route: &Route) -> Result<Vec<SocketAddr>, RouteError> {
        let rule = route.inference.as_ref().unwrap_or(&route.rule);
        let resolved = match &rule.host {
            Host::Address(address) => Ok(vec![*address]),
            Host::Name(name) => self.resolver.addresses(name).await,
            Host::Subdomains(_) => Err(LookupError::NoSuchName),
        };
        let resolved = resolved.map_err(|failure| match failure {
            LookupError::NoSuchName => {
                route.stats.record_error("its name does not resolve");
                RouteError::NoSuchName
            }
            LookupError::NoAnswer(cause) => {
                route.stats.record_error(format_args!("its name cannot be looked up: {cause}"));
                RouteError::Unreachable
            }
        })?;
        let forbidden: Vec<IpAddr> = resolved
            .iter()
            .filter_map(|address| addresses::forbidden(*address, &self.config.allow_private))
            .collect();
        // guard: private-address-is-denied
        if !forbidden.is_empty() && route.inference.is_none() {
            let flags: Vec<_> =
                forbidden.into_iter().take(MAX_SUGGESTED_FLAGS).map(addresses::flag_for).collect();
            self.record_denial(
                rule,
                Some(rule.port),
                DenialReason::PrivateAddress,
                Some(flags.join(" ")),
            );
            return Err(RouteError::Denied);
        }
        Ok(resolved.into_iter().map(|address| SocketAddr::new(address, rule.port)).collect())
    }

    #[tracing::instrument(level = "debug", skip_all, fields(rule = %route.rule))]
    pub(crate) async fn connect(&self, route: &Route) -> Result<TcpStream, RouteError> {
        let addresses = self.resolve(route).await?;
        let stream = connect_to_any(&addresses).await.map_err(|error| {
            route.stats.record_error(error);
            RouteError::Unreachable
        })?;
        route.stats.connections.fetch_add(1, Relaxed);
        // Without this option the connection still works, only with more delay.
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }

    /// Records a denial on a listed route.
    pub(crate) fn deny(&self, route: &Route, reason: DenialReason) {
        self.record_denial(&route.rule, Some(route.rule.port), reason, None);
    }

    /// Records a denial and gives `true`, if the route is disabled.
    pub(crate) fn deny_if_disabled(&self, route: &Route) -> bool {
        let is_disabled = *route.disabled.borrow();
        if is_disabled {
            self.deny(route, DenialReason::NotListed);
        }
        is_disabled
    }

    /// Records an attempt to reach something unlisted. A DNS query has no port.
    pub(crate) fn deny_unlisted(&self, host: Host, port: Option<u16>, protocol: Protocol) {
        let private = match host {
            Host::Address(address) => addresses::forbidden(address, &self.config.allow_private),
            _ => None,
        };
        let rule = EgressRule { host, port: port.unwrap_or(443), protocol };
        let mut flags = format!("--allow {rule}");
        if let Some(address) = private {
            flags += &format!(" {}", addresses::flag_for(address));
        }
        self.record_denial(&rule, port, DenialReason::NotListed, Some(flags));
    }

    /// `flag` is what would permit the traffic, if anything would.
    fn record_denial(
        &self,
        rule: &EgressRule,
        port: Option<u16>,
        reason: DenialReason,
        flag: Option<String>,
    ) {
        let EgressRule { host, protocol, .. } = rule.clone();
        let key = (host.clone(), port, protocol, reason);
        let mut denials = self.denials.lock();
        // guard: denials-are-bounded
        let has_room = denials.listed.len() < MAX_DENIALS;
        if !has_room && !denials.listed.contains_key(&key) {
            denials.truncated = true;
            return;
        }
        let denied = denials.listed.entry(key).or_insert(Denied {
            host,
            port,
            protocol,
            reason,
            count: 0,
            flag,
        });
        denied.count += 1;
        // The host is left out, since a job can put anything in a name, and the outcome lists it.
        if denied.count == 1 {
            tracing::debug!(%reason, port, "denied");
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let mut traffic = Traffic::default();
        for route in &self.routes {
            let allowed = Allowed {
                host: route.rule.host.clone(),
                port: route.rule.port,
                protocol: route.rule.protocol,
                connections: route.stats.connections.load(Relaxed),
                bytes_sent: route.stats.sent.load(Relaxed),
                bytes_received: route.stats.received.load(Relaxed),
                error: route.stats.error.lock().clone(),
            };
            if route.inference.is_none() {
                traffic.egress_bytes += allowed.bytes_sent;
            }
            if allowed.connections > 0 || allowed.error.is_some() {
                traffic.report.allowed.push(allowed);
            }
        }
        let denials = self.denials.lock();
        traffic.report.denied = denials.listed.values().cloned().collect();
        traffic.report.truncated = denials.truncated;
        traffic
    }
}

/// Tries each address in turn. If none answers, the error is that of the first.
async fn connect_to_any(addresses: &[SocketAddr]) -> io::Result<TcpStream> {
    let mut first_error = None;
    let attempts = async {
        for (index, address) in addresses.iter().enumerate() {
            let is_last = index + 1 == addresses.len();
            let time_limit = if is_last { CONNECT_TIMEOUT } else { NEXT_ADDRESS_TIMEOUT };
            let error = match timeout(time_limit, TcpStream::connect(address)).await {
                Ok(Ok(stream)) => return Some(stream),
                Ok(Err(error)) => error,
                Err(_) => io::ErrorKind::TimedOut.into(),
            };
            first_error.get_or_insert(error);
        }
        None
    };
    let connected = timeout(CONNECT_TIMEOUT, attempts).await.ok().flatten();
    connected.ok_or_else(|| first_error.unwrap_or(io::ErrorKind::TimedOut.into()))
}
