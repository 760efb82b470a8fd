//! Looks up names on the host's side, and pins their addresses.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hashlink::LruCache;
use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use pinfold_model::Host;
use tokio::sync::Mutex;

/// An answer is kept for its TTL, within these bounds.
pub(crate) const MIN_PIN_TIME: Duration = Duration::from_secs(60);
const MAX_PIN_TIME: Duration = Duration::from_secs(300);
/// How long a failure is remembered, so that a job cannot make the gate send a query for each of its own.
const FAILURE_PIN_TIME: Duration = Duration::from_secs(2);
/// Past this many names, the one that has gone unused the longest is forgotten.
const MAX_PINS: usize = 8192;

#[derive(Debug, Clone)]
pub(crate) enum LookupError {
    NoSuchName,
    /// It is shared, since every lookup until the next retry gives it.
    NoAnswer(Arc<NetError>),
}

/// Where a name leads.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) struct Resolved {
    pub(crate) addresses: Vec<IpAddr>,
    /// The other names that it leads through.
    pub(crate) aliases: Vec<Host>,
}

impl From<Vec<IpAddr>> for Resolved {
    fn from(addresses: Vec<IpAddr>) -> Self {
        Self { addresses, aliases: Vec::new() }
    }
}

type Addresses = Result<Resolved, LookupError>;
/// Its lock makes those who need a name wait for one lookup of it.
type Pin = Arc<Mutex<Option<PinnedAddresses>>>;

/// The result of a lookup, which every connection uses until it expires.
struct PinnedAddresses {
    addresses: Addresses,
    until: Instant,
}

impl PinnedAddresses {
    /// `found` has the answer's TTL. While the resolver is down, the old addresses stay.
    fn renewed(
        old: Option<Self>,
        found: Result<(Resolved, Duration), LookupError>,
        now: Instant,
    ) -> Self {
        let (addresses, lifetime) = match (found, old.map(|old| old.addresses)) {
            (Ok((addresses, ttl)), _) => {
                // guard: pin-outlasts-a-short-ttl
                let lifetime = ttl.clamp(MIN_PIN_TIME, MAX_PIN_TIME);
                (Ok(addresses), lifetime)
            }
            (Err(LookupError::NoAnswer(_)), Some(Ok(addresses))) => (Ok(addresses), MIN_PIN_TIME),
            (Err(failure), _) => (Err(failure), FAILURE_PIN_TIME),
        };
        Self { addresses, until: now + lifetime }
    }
}

/// Nothing is read or asked until the job first needs a name.
pub(crate) struct PinningResolver {
    pins: parking_lot::Mutex<LruCache<String, Pin>>,
    hosts: OnceLock<Hosts>,
    resolver: OnceLock<Result<TokioResolver, LookupError>>,
}

impl PinningResolver {
    pub(crate) fn new() -> Self {
        let pins = LruCache::new(MAX_PINS).into();
        Self { pins, hosts: OnceLock::new(), resolver: OnceLock::new() }
    }

    pub(crate) async fn addresses(&self, name: &str) -> Addresses {
        let pin = self.pin(name);
        let mut slot = pin.lock().await;
        if slot.as_ref().is_none_or(|pin| pin.until <= Instant::now()) {
            let found = Box::pin(self.look_up(name)).await;
            *slot = Some(PinnedAddresses::renewed(slot.take(), found, Instant::now()));
        }
        slot.as_ref().map_or(Err(LookupError::NoSuchName), |pin| pin.addresses.clone())
    }

    fn pin(&self, name: &str) -> Pin {
        let mut pins = self.pins.lock();
        pins.get(name).cloned().unwrap_or_else(|| {
            let pin = Pin::default();
            pins.insert(name.to_owned(), pin.clone());
            pin
        })
    }

    /// The name is not traced, since a job can put anything in it.
    #[tracing::instrument(level = "debug", skip_all)]
    async fn look_up(&self, name: &str) -> Result<(Resolved, Duration), LookupError> {
        let name = Name::from_ascii(name).map_err(|_| LookupError::NoSuchName)?;
        // The hosts file is read here, since the resolver would still ask DNS for whichever family that file lacks.
        let listed = self.addresses_in_hosts_file(&name);
        if !listed.is_empty() {
            return Ok((listed.into(), MAX_PIN_TIME));
        }
        let resolver = self.resolver.get_or_init(system_resolver).as_ref().map_err(Clone::clone)?;
        match resolver.lookup_ip(name).await {
            Ok(found) => {
                let ttl = found.valid_until().saturating_duration_since(Instant::now());
                let aliases =
                    found.as_lookup().answers().iter().filter_map(|record| match &record.data {
                        RData::CNAME(alias) => alias.0.to_ascii().parse().ok(),
                        _ => None,
                    });
                Ok((
                    Resolved { addresses: found.iter().collect(), aliases: aliases.collect() },
                    ttl,
                ))
            }
            Err(error) if error.is_no_records_found() => Err(LookupError::NoSuchName),
            Err(error) => Err(LookupError::NoAnswer(Arc::new(error))),
        }
    }

    fn addresses_in_hosts_file(&self, name: &Name) -> Vec<IpAddr> {
        let hosts = self.hosts.get_or_init(|| Hosts::from_system().unwrap_or_default());
        let mut addresses = Vec::new();
        for kind in [RecordType::A, RecordType::AAAA] {
            if let Some(found) = hosts.lookup_static_host(&Query::query(name.clone(), kind)) {
                addresses.extend(found.answers().iter().filter_map(|record| record.data.ip_addr()));
            }
        }
        addresses
    }
}

fn system_resolver() -> Result<TokioResolver, LookupError> {
    let bytes = fs::read("/etc/resolv.conf").unwrap_or_default();
    // As in the C libraries, a line that cannot be parsed is skipped. Each is tried beside a server, since the parser
    // refuses a file that names none.
    let is_valid =
        |line: &&str| system_conf::parse_resolv_conf(format!("nameserver ::1\n{line}")).is_ok();
    let text =
        String::from_utf8_lossy(&bytes).lines().filter(is_valid).collect::<Vec<_>>().join("\n");
    let (config, mut options) = system_conf::parse_resolv_conf(text).unwrap_or_else(|_| {
        // With no server listed, the C libraries ask this machine.
        let local = NameServerConfig::udp_and_tcp(Ipv4Addr::LOCALHOST.into());
        (ResolverConfig::from_parts(None, Vec::new(), vec![local]), Default::default())
    });
    options.use_hosts_file = ResolveHosts::Never;
    options.preserve_intermediates = true;
    options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
    // The resolver's own cache must not outlast a pin.
    options.positive_max_ttl = Some(MAX_PIN_TIME);
    options.negative_max_ttl = Some(FAILURE_PIN_TIME);
    let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    builder.with_options(options).build().map_err(|error| LookupError::NoAnswer(Arc::new(error)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_lasts_its_ttl_within_bounds_and_outlasts_a_dead_resolver() {
        let now = Instant::now();
        let addresses = Resolved::from(vec![IpAddr::from([11, 0, 0, 1])]);
        let fresh = |ttl| {
            PinnedAddresses::renewed(None, Ok((addresses.clone(), Duration::from_secs(ttl))), now)
        };
        for (ttl, lifetime) in [(0, 60), (59, 60), (120, 120), (86_400, 300)] {
            assert_eq!((fresh(ttl).until - now).as_secs(), lifetime);
        }
        let after = |failure| PinnedAddresses::renewed(Some(fresh(0)), Err(failure), now).addresses;
        assert_eq!(after(LookupError::NoAnswer(Arc::new(NetError::Timeout))).unwrap(), addresses);
        assert!(matches!(after(LookupError::NoSuchName), Err(LookupError::NoSuchName)));
    }
}
