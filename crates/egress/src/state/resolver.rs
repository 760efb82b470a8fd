//! Looks up the listed names on the host's side, and pins their addresses.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::NetError;
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use tokio::sync::Mutex;

pub(crate) const MIN_PIN_TIME: Duration = Duration::from_secs(60);
const MAX_PIN_TIME: Duration = Duration::from_secs(300);
/// How long a failure is remembered, so that a job cannot turn its queries into ours.
const FAILURE_PIN_TIME: Duration = Duration::from_secs(2);

#[derive(Debug, Clone)]
pub(crate) enum LookupError {
    NoSuchName,
    /// It is shared, since every lookup until the next retry gives it.
    NoAnswer(Arc<NetError>),
}

type Addresses = Result<Vec<IpAddr>, LookupError>;

/// The result of a lookup, which every connection uses until it expires.
struct Pin {
    addresses: Addresses,
    until: Instant,
}

impl Pin {
    /// `found` has the answer's TTL. While the resolver is down, the old addresses stay.
    fn renewed(
        old: Option<Self>,
        found: Result<(Vec<IpAddr>, Duration), LookupError>,
        now: Instant,
    ) -> Self {
        let (addresses, life) = match (found, old.map(|old| old.addresses)) {
            (Ok((addresses, ttl)), _) => {
                // guard: pin-outlasts-a-short-ttl
                let life = ttl.clamp(MIN_PIN_TIME, MAX_PIN_TIME);
                (Ok(addresses), life)
            }
            (Err(LookupError::NoAnswer(_)), Some(Ok(addresses))) => (Ok(addresses), MIN_PIN_TIME),
            (Err(failure), _) => (Err(failure), FAILURE_PIN_TIME),
        };
        Self { addresses, until: now + life }
    }
}

/// Nothing is read or asked until the job first needs a name.
pub(crate) struct PinningResolver {
    pins: BTreeMap<String, Mutex<Option<Pin>>>,
    hosts: OnceLock<Hosts>,
    resolver: OnceLock<Result<TokioResolver, LookupError>>,
}

impl PinningResolver {
    pub(crate) fn new(names: impl Iterator<Item = String>) -> Self {
        let pins = names.map(|name| (name, Mutex::default())).collect();
        Self { pins, hosts: OnceLock::new(), resolver: OnceLock::new() }
    }

    /// Only the names given to [`PinningResolver::new`] are ever looked up.
    pub(crate) async fn addresses(&self, name: &str) -> Addresses {
        let mut slot = self.pins.get(name).ok_or(LookupError::NoSuchName)?.lock().await;
        if slot.as_ref().is_none_or(|pin| pin.until <= Instant::now()) {
            let found = self.look_up(name).await;
            *slot = Some(Pin::renewed(slot.take(), found, Instant::now()));
        }
        slot.as_ref().map_or(Err(LookupError::NoSuchName), |pin| pin.addresses.clone())
    }

    #[tracing::instrument(level = "debug", skip(self))]
    async fn look_up(&self, name: &str) -> Result<(Vec<IpAddr>, Duration), LookupError> {
        let name = Name::from_ascii(name).map_err(|_| LookupError::NoSuchName)?;
        // The resolver would still ask DNS for whichever family the hosts file lacks.
        let hosts = self.hosts.get_or_init(|| Hosts::from_system().unwrap_or_default());
        let listed = [RecordType::A, RecordType::AAAA]
            .map(|kind| hosts.lookup_static_host(&Query::query(name.clone(), kind)));
        let listed: Vec<_> = listed
            .iter()
            .flatten()
            .flat_map(|found| found.answers())
            .filter_map(|record| record.data.ip_addr())
            .collect();
        if !listed.is_empty() {
            return Ok((listed, MAX_PIN_TIME));
        }
        let resolver = self.resolver.get_or_init(system_resolver).as_ref().map_err(Clone::clone)?;
        match resolver.lookup_ip(name).await {
            Ok(found) => Ok((
                found.iter().collect(),
                found.valid_until().saturating_duration_since(Instant::now()),
            )),
            Err(error) if error.is_no_records_found() => Err(LookupError::NoSuchName),
            Err(error) => Err(LookupError::NoAnswer(Arc::new(error))),
        }
    }
}

fn system_resolver() -> Result<TokioResolver, LookupError> {
    // C libraries skip a line that they cannot read, and with no server at all ask this machine.
    let text =
        String::from_utf8_lossy(&fs::read("/etc/resolv.conf").unwrap_or_default()).into_owned();
    let readable =
        |line: &&str| system_conf::parse_resolv_conf(format!("nameserver ::1\n{line}")).is_ok();
    let text = text.lines().filter(readable).collect::<Vec<_>>().join("\n");
    let (config, mut options) = system_conf::parse_resolv_conf(text).unwrap_or_else(|_| {
        let local = NameServerConfig::udp_and_tcp(Ipv4Addr::LOCALHOST.into());
        (ResolverConfig::from_parts(None, Vec::new(), vec![local]), Default::default())
    });
    options.use_hosts_file = ResolveHosts::Never;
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
        let addresses = vec![IpAddr::from([11, 0, 0, 1])];
        let fresh =
            |ttl| Pin::renewed(None, Ok((addresses.clone(), Duration::from_secs(ttl))), now);
        for (ttl, life) in [(0, 60), (59, 60), (120, 120), (86_400, 300)] {
            assert_eq!((fresh(ttl).until - now).as_secs(), life);
        }
        let after = |failure| Pin::renewed(Some(fresh(0)), Err(failure), now).addresses;
        assert_eq!(after(LookupError::NoAnswer(Arc::new(NetError::Timeout))).unwrap(), addresses);
        assert!(matches!(after(LookupError::NoSuchName), Err(LookupError::NoSuchName)));
    }
}
