//! Looks up the listed names on the host's side, and pins their addresses.

use std::collections::BTreeMap;
use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use hickory_resolver::config::{LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig};
use hickory_resolver::net::runtime::TokioRuntimeProvider;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Hosts, TokioResolver, system_conf};
use tokio::sync::Mutex;

pub(crate) const SHORTEST_PIN: Duration = Duration::from_secs(60);
const LONGEST_PIN: Duration = Duration::from_secs(300);
/// How long a failure is remembered, so that a job cannot turn its queries into ours.
const RETRY: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Failure {
    NoSuchName,
    NoAnswer(String),
}

type Addresses = Result<Vec<IpAddr>, Failure>;

struct Pin {
    addresses: Addresses,
    until: Instant,
}

impl Pin {
    /// `found` has the answer's TTL. While the resolver is down, the old addresses stay.
    fn renewed(
        old: Option<Self>,
        found: Result<(Vec<IpAddr>, Duration), Failure>,
        now: Instant,
    ) -> Self {
        let (addresses, life) = match (found, old.map(|old| old.addresses)) {
            (Ok((addresses, ttl)), _) => (Ok(addresses), ttl.clamp(SHORTEST_PIN, LONGEST_PIN)),
            (Err(Failure::NoAnswer(_)), Some(Ok(addresses))) => (Ok(addresses), SHORTEST_PIN),
            (Err(failure), _) => (Err(failure), RETRY),
        };
        Self { addresses, until: now + life }
    }
}

/// Nothing is read or asked until the job first needs a name.
pub(crate) struct Pins {
    pins: BTreeMap<String, Mutex<Option<Pin>>>,
    hosts: OnceLock<Hosts>,
    resolver: OnceLock<Result<TokioResolver, Failure>>,
}

impl Pins {
    pub(crate) fn new(names: impl Iterator<Item = String>) -> Self {
        let pins = names.map(|name| (name, Mutex::default())).collect();
        Self { pins, hosts: OnceLock::new(), resolver: OnceLock::new() }
    }

    /// Only the names given to [`Pins::new`] are ever looked up.
    pub(crate) async fn addresses(&self, name: &str) -> Addresses {
        let mut held = self.pins.get(name).ok_or(Failure::NoSuchName)?.lock().await;
        if held.as_ref().is_none_or(|pin| pin.until <= Instant::now()) {
            let found = self.look_up(name).await;
            *held = Some(Pin::renewed(held.take(), found, Instant::now()));
        }
        held.as_ref().map_or(Err(Failure::NoSuchName), |pin| pin.addresses.clone())
    }

    async fn look_up(&self, name: &str) -> Result<(Vec<IpAddr>, Duration), Failure> {
        let name = Name::from_ascii(name).map_err(|_| Failure::NoSuchName)?;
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
            return Ok((listed, LONGEST_PIN));
        }
        let resolver = self.resolver.get_or_init(system_resolver).as_ref().map_err(Clone::clone)?;
        match resolver.lookup_ip(name).await {
            Ok(found) => Ok((
                found.iter().collect(),
                found.valid_until().saturating_duration_since(Instant::now()),
            )),
            Err(error) if error.is_no_records_found() => Err(Failure::NoSuchName),
            Err(error) => Err(Failure::NoAnswer(error.to_string())),
        }
    }
}

fn system_resolver() -> Result<TokioResolver, Failure> {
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
    // The pins are the cache.
    (options.positive_max_ttl, options.negative_max_ttl) = (Some(LONGEST_PIN), Some(RETRY));
    let builder = TokioResolver::builder_with_config(config, TokioRuntimeProvider::default());
    builder.with_options(options).build().map_err(|error| Failure::NoAnswer(error.to_string()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_lasts_its_ttl_within_bounds_and_outlasts_a_dead_resolver() {
        let (now, addresses) = (Instant::now(), vec![IpAddr::from([11, 0, 0, 1])]);
        let fresh =
            |ttl| Pin::renewed(None, Ok((addresses.clone(), Duration::from_secs(ttl))), now);
        for (ttl, life) in [(0, 60), (59, 60), (120, 120), (86_400, 300)] {
            assert_eq!((fresh(ttl).until - now).as_secs(), life);
        }
        let after = |failure| Pin::renewed(Some(fresh(0)), Err(failure), now).addresses;
        assert_eq!(after(Failure::NoAnswer(String::new())), Ok(addresses.clone()));
        assert_eq!(after(Failure::NoSuchName), Err(Failure::NoSuchName));
    }
}
