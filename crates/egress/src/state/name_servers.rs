//! Asks the name servers in the host's `/etc/resolv.conf`.

use std::fs;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::config::{
    LookupIpStrategy, NameServerConfig, ResolveHosts, ResolverConfig, ResolverOpts,
};
use hickory_resolver::lookup::Lookup;
use hickory_resolver::net::NetError;
use hickory_resolver::proto::rr::{Name, RecordType};
use hickory_resolver::{Resolver, system_conf};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::state::dns_sockets::ConnectedSockets;

const MAX_LOOKUPS_IN_FLIGHT: usize = 64;

/// Each message is a cause for the job's outcome.
#[derive(Debug, Clone, thiserror::Error)]
pub(crate) enum LookupError {
    /// NXDOMAIN.
    #[error("its name does not resolve")]
    NoSuchName,
    /// NODATA: the name has only records of other types, or only names below it.
    #[error("its name does not resolve to an address")]
    EmptyAnswer,
    /// It is shared, since every lookup until the next retry gives it.
    #[error("its name cannot be looked up: {0}")]
    NoAnswer(#[source] Arc<Failure>),
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum Failure {
    #[error(
        "no answer came from this machine's name server ({servers}): {source}; check /etc/resolv.conf"
    )]
    Unreachable { servers: String, source: NetError },
    #[error("this machine's name server ({servers}) could not resolve it: {source}")]
    Rejected { servers: String, source: NetError },
    #[error("the answer is too large")]
    TooLarge,
}

impl From<Failure> for LookupError {
    fn from(failure: Failure) -> Self {
        Self::NoAnswer(Arc::new(failure))
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Question {
    /// IPv4 and IPv6 together.
    Addresses,
    Records(RecordType),
}

pub(crate) struct NameServers {
    resolver: Result<Resolver<ConnectedSockets>, NetError>,
    addresses: Vec<IpAddr>,
    /// The host's search list.
    pub(crate) domains: Vec<Name>,
    /// A name with fewer dots than this is tried under the search list first.
    ndots: usize,
    /// How long a whole lookup may take.
    timeout: Duration,
    in_flight: Semaphore,
}

impl NameServers {
    pub(crate) fn of_this_machine() -> Self {
        let (config, mut options) = read_resolv_conf();
        let (domain, search, servers) = config.into_parts();
        // A job's client waits 5 s by default, as the host's does. It must get the gate's failure before that.
        let timeout = options.timeout.mul_f32(0.9);
        // The library's own limit comes sooner, so that one family's addresses are kept if the other's never come.
        options.timeout = options.timeout.mul_f32(0.8);
        // The gate has its own cache, search and retry. The library still repeats a datagram that may be lost.
        options.cache_size = 0;
        options.attempts = 0;
        options.use_hosts_file = ResolveHosts::Never;
        options.preserve_intermediates = true;
        options.ip_strategy = LookupIpStrategy::Ipv4AndIpv6;
        options.max_active_requests = 2 * MAX_LOOKUPS_IN_FLIGHT;
        let addresses = servers.iter().map(|server| server.ip).collect();
        let ndots = options.ndots;
        let config = ResolverConfig::from_parts(None, Vec::new(), servers);
        let builder = Resolver::builder_with_config(config, ConnectedSockets::default());
        Self {
            resolver: builder.with_options(options).build(),
            addresses,
            domains: domain.into_iter().chain(search).filter(|name| !name.is_root()).collect(),
            ndots,
            timeout,
            in_flight: Semaphore::new(MAX_LOOKUPS_IN_FLIGHT),
        }
    }

    /// A `name` with no final dot is also tried under the host's search list. The name is not traced, since a job can
    /// put anything in it.
    #[tracing::instrument(name = "look_up", level = "debug", skip_all)]
    pub(crate) async fn ask(&self, name: &Name, question: Question) -> Result<Lookup, LookupError> {
        let search = async {
            let _permit = self.in_flight.acquire().await;
            let mut absence = LookupError::NoSuchName;
            for candidate in self.candidates(name) {
                match self.ask_with_retry(&candidate, question).await {
                    Ok(found) => return Ok(found),
                    Err(error) if error.is_nx_domain() => {}
                    Err(error) if error.is_no_records_found() => absence = LookupError::EmptyAnswer,
                    Err(error) => return Err(self.explain(error)),
                }
            }
            Err(absence)
        };
        timeout(self.timeout, search).await.unwrap_or_else(|_| Err(self.explain(NetError::Timeout)))
    }

    fn candidates(&self, name: &Name) -> Vec<Name> {
        if name.is_fqdn() {
            return vec![name.clone()];
        }
        let mut candidates = Vec::new();
        for domain in &self.domains {
            let candidate = name.clone().append_domain(domain).ok();
            candidates.extend(candidate.filter(|candidate| !candidates.contains(candidate)));
        }
        let mut as_given = name.clone();
        as_given.set_fqdn(true);
        let has_enough_dots = usize::from(name.num_labels()) > self.ndots;
        candidates.insert(if has_enough_dots { 0 } else { candidates.len() }, as_given);
        candidates
    }

    /// A quick failure, such as SERVFAIL, often passes. After a timeout there is no time for another try.
    async fn ask_with_retry(&self, name: &Name, question: Question) -> Result<Lookup, NetError> {
        match self.ask_once(name, question).await {
            Err(error) if !error.is_no_records_found() && !matches!(error, NetError::Timeout) => {
                self.ask_once(name, question).await
            }
            result => result,
        }
    }

    async fn ask_once(&self, name: &Name, question: Question) -> Result<Lookup, NetError> {
        let resolver = self.resolver.as_ref().map_err(Clone::clone)?;
        match question {
            Question::Addresses => resolver.lookup_ip(name.clone()).await.map(Lookup::from),
            Question::Records(kind) => resolver.lookup(name.clone(), kind).await,
        }
    }

    fn explain(&self, source: NetError) -> LookupError {
        let servers = Vec::from_iter(self.addresses.iter().map(IpAddr::to_string)).join(", ");
        match source {
            NetError::Dns(_) => Failure::Rejected { servers, source }.into(),
            _ => Failure::Unreachable { servers, source }.into(),
        }
    }
}

fn read_resolv_conf() -> (ResolverConfig, ResolverOpts) {
    let bytes = fs::read("/etc/resolv.conf").unwrap_or_default();
    // As in the C libraries, a line that cannot be parsed is skipped. Each is tried beside a server, since the parser
    // refuses a file that names none.
    let is_valid =
        |line: &&str| system_conf::parse_resolv_conf(format!("nameserver ::1\n{line}")).is_ok();
    let text =
        String::from_utf8_lossy(&bytes).lines().filter(is_valid).collect::<Vec<_>>().join("\n");
    system_conf::parse_resolv_conf(text).unwrap_or_else(|_| {
        // With no server listed, the C libraries ask this machine.
        let local = NameServerConfig::udp_and_tcp(Ipv4Addr::LOCALHOST.into());
        (ResolverConfig::from_parts(None, Vec::new(), vec![local]), ResolverOpts::default())
    })
}
