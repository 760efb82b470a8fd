//! What all of a gate's tasks share: its routes, its limits and its record.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use pinfold_model::{
    Allowed, DenialReason, Denied, EgressRule, Host, NetworkReport, Protocol, Result,
};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::authority::{Authority, SavedAuthority};
use crate::meter::Throttle;
use crate::pins::{Failure, Pins};
use crate::routes::{self, Route};
use crate::slots::Slots;
use crate::{Config, Traffic, addresses};

const MAX_DENIALS: usize = 256;
const CONNECT: Duration = Duration::from_secs(30);
/// For an address that has others after it.
const CONNECT_ONE: Duration = Duration::from_secs(3);

pub(crate) struct Context {
    pub(crate) config: Config,
    pub(crate) routes: Vec<Arc<Route>>,
    pub(crate) throttle: Throttle,
    pub(crate) slots: Arc<Slots>,
    /// Only if there are secrets.
    pub(crate) authority: Option<Authority>,
    pins: Pins,
    denials: Mutex<Denials>,
}

#[derive(Default)]
struct Denials {
    listed: BTreeMap<(Host, Option<u16>, Protocol, DenialReason), Denied>,
    truncated: bool,
}

/// Why a route leads nowhere just now. It has been recorded.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum DeadEnd {
    Denied,
    NoSuchName,
    Unreachable,
}

/// A task that panics costs its own connection, and no more.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Context {
    pub(crate) fn new(config: Config, authority: Option<SavedAuthority>) -> Result<Self> {
        let names =
            config.rules.iter().chain(&config.inference).filter_map(|rule| match &rule.host {
                Host::Name(name) => Some(name.clone()),
                Host::Address(_) => None,
            });
        Ok(Self {
            routes: routes::plan(&config)?.into_iter().map(Arc::new).collect(),
            throttle: Throttle::new(config.max_bytes_per_sec),
            slots: Slots::new(config.max_connections),
            authority: (!config.secrets.is_empty())
                .then(|| Authority::new(authority))
                .transpose()?,
            pins: Pins::new(names),
            denials: Mutex::default(),
            config,
        })
    }

    /// The addresses that `route` may be followed to. One forbidden address forbids them all.
    pub(crate) async fn resolve(&self, route: &Route) -> Result<Vec<SocketAddr>, DeadEnd> {
        let rule = route.inference.as_ref().unwrap_or(&route.rule);
        let found = match &rule.host {
            Host::Address(address) => Ok(vec![*address]),
            Host::Name(name) => self.pins.addresses(name).await,
        };
        let found = found.map_err(|failure| match failure {
            Failure::NoSuchName => {
                route.tally.fail("its name does not resolve");
                DeadEnd::NoSuchName
            }
            Failure::NoAnswer(cause) => {
                route.tally.fail(format_args!("its name cannot be looked up: {cause}"));
                DeadEnd::Unreachable
            }
        })?;
        let forbidden: Vec<IpAddr> = found
            .iter()
            .filter_map(|address| addresses::forbidden(*address, &self.config.allow_private))
            .collect();
        if !forbidden.is_empty() && route.inference.is_none() {
            let flags: Vec<_> = forbidden.into_iter().take(4).map(addresses::flag_for).collect();
            self.record(rule, Some(rule.port), DenialReason::PrivateAddress, Some(flags.join(" ")));
            return Err(DeadEnd::Denied);
        }
        Ok(found.into_iter().map(|address| SocketAddr::new(address, rule.port)).collect())
    }

    pub(crate) async fn connect(&self, route: &Route) -> Result<TcpStream, DeadEnd> {
        let addresses = self.resolve(route).await?;
        let mut first_error = None;
        let attempts = async {
            for (index, address) in addresses.iter().enumerate() {
                let timeout = if index + 1 < addresses.len() { CONNECT_ONE } else { CONNECT };
                match tokio::time::timeout(timeout, TcpStream::connect(address)).await {
                    Ok(Ok(stream)) => return Some(stream),
                    Ok(Err(error)) => drop(first_error.get_or_insert(error)),
                    Err(_) => drop(first_error.get_or_insert(io::ErrorKind::TimedOut.into())),
                }
            }
            None
        };
        let Ok(Some(stream)) = timeout(CONNECT, attempts).await else {
            route.tally.fail(first_error.unwrap_or(io::ErrorKind::TimedOut.into()));
            return Err(DeadEnd::Unreachable);
        };
        route.tally.connections.fetch_add(1, Relaxed);
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }

    /// Records a denial on a listed route.
    pub(crate) fn deny(&self, route: &Route, reason: DenialReason) {
        self.record(&route.rule, Some(route.rule.port), reason, None);
    }

    /// Records a denial if the route is shut.
    pub(crate) fn is_shut(&self, route: &Route) -> bool {
        let shut = *route.shut.borrow();
        if shut {
            self.deny(route, DenialReason::NotListed);
        }
        shut
    }

    /// Records a try at something unlisted. A DNS query has no port.
    pub(crate) fn deny_unlisted(&self, host: Host, port: Option<u16>, protocol: Protocol) {
        let private = match host {
            Host::Address(address) => addresses::forbidden(address, &self.config.allow_private),
            Host::Name(_) => None,
        };
        let rule = EgressRule { host, port: port.unwrap_or(443), protocol };
        let flags = [format!("--allow {rule}")].into_iter().chain(private.map(addresses::flag_for));
        self.record(
            &rule,
            port,
            DenialReason::NotListed,
            Some(flags.collect::<Vec<_>>().join(" ")),
        );
    }

    fn record(
        &self,
        rule: &EgressRule,
        port: Option<u16>,
        reason: DenialReason,
        flag: Option<String>,
    ) {
        let (host, protocol) = (rule.host.clone(), rule.protocol);
        let (mut denials, key) = (lock(&self.denials), (host.clone(), port, protocol, reason));
        if denials.listed.len() < MAX_DENIALS || denials.listed.contains_key(&key) {
            denials
                .listed
                .entry(key)
                .or_insert(Denied { host, port, protocol, reason, count: 0, flag })
                .count += 1;
        } else {
            denials.truncated = true;
        }
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let entry = |route: &Arc<Route>| Allowed {
            host: route.rule.host.clone(),
            port: route.rule.port,
            protocol: route.rule.protocol,
            connections: route.tally.connections.load(Relaxed),
            bytes_sent: route.tally.sent.load(Relaxed),
            bytes_received: route.tally.received.load(Relaxed),
            error: lock(&route.tally.error).clone(),
        };
        let allowed = self
            .routes
            .iter()
            .map(entry)
            .filter(|entry| entry.connections > 0 || entry.error.is_some());
        let outward = self.routes.iter().filter(|route| route.inference.is_none());
        let denials = lock(&self.denials);
        Traffic {
            egress_bytes: outward.map(|route| route.tally.sent.load(Relaxed)).sum(),
            report: NetworkReport {
                allowed: allowed.collect(),
                denied: denials.listed.values().cloned().collect(),
                truncated: denials.truncated,
            },
        }
    }
}
