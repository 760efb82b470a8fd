//! Looks up names on the host's side, and pins the answers. The size of each answer and their number are bounded.
//!
//! A name with a final dot is one that the job chose. It is looked up only as it is, and at the pace of the job's
//! bandwidth. One without comes from a rule or a setting, and may be short for a name in the host's search list.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use hickory_resolver::Hosts;
use hickory_resolver::lookup::Lookup;
use hickory_resolver::proto::op::Query;
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use pinfold_model::Host;

use crate::policy::dns;
use crate::state::meter::Throttle;
use crate::state::name_servers::{Failure, LookupError, NameServers, Question};
use crate::state::pins::{MAX_PIN_TIME, MIN_PIN_TIME, Pins};

const MAX_PINNED_NAMES: usize = 2048;
const MAX_PINNED_RECORD_SETS: usize = 256;
/// Further addresses of a name are left out.
const MAX_ADDRESSES_PER_FAMILY: usize = 32;
/// An answer past one of these limits is refused, since a part of it would mislead.
const MAX_ALIASES: usize = 16;
const MAX_RECORDS: usize = 128;
const MAX_ANSWER_BYTES: usize = 16 << 10;
/// A query's header and the fixed part of its question.
const QUERY_OVERHEAD_BYTES: usize = 18;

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

/// A name's records of one type, or `None` if there is no such name.
type RecordSet = Option<Arc<[RData]>>;

/// Nothing is read or asked until the job first needs a name.
pub(crate) struct PinningResolver {
    addresses: Pins<String, Resolved>,
    records: Pins<(String, RecordType), RecordSet>,
    hosts: OnceLock<Hosts>,
    servers: OnceLock<NameServers>,
    throttle: Arc<Throttle>,
}

impl PinningResolver {
    pub(crate) fn new(throttle: Arc<Throttle>) -> Self {
        Self {
            addresses: Pins::new(MAX_PINNED_NAMES),
            records: Pins::new(MAX_PINNED_RECORD_SETS),
            hosts: OnceLock::new(),
            servers: OnceLock::new(),
            throttle,
        }
    }

    pub(crate) async fn addresses(&self, name: &str) -> Result<Resolved, LookupError> {
        self.addresses.get(name.to_owned(), || self.look_up_addresses(name)).await
    }

    pub(crate) async fn records(
        &self,
        name: &str,
        kind: RecordType,
    ) -> Result<Arc<[RData]>, LookupError> {
        let look_up = || self.look_up_records(name, kind);
        self.records.get((name.to_owned(), kind), look_up).await?.ok_or(LookupError::NoSuchName)
    }

    /// Whether `name` is in a domain that is for private use, or in the host's search list.
    pub(crate) fn is_in_local_domain(&self, name: &Host) -> bool {
        let Ok(parsed) = Name::from_ascii(format!("{name}.")) else { return true };
        dns::is_for_private_use(name)
            || self.servers().domains.iter().any(|domain| domain.zone_of(&parsed))
    }

    fn servers(&self) -> &NameServers {
        self.servers.get_or_init(NameServers::of_this_machine)
    }

    async fn look_up_addresses(&self, name: &str) -> Result<(Resolved, Duration), LookupError> {
        let name = Name::from_ascii(name).map_err(|_| LookupError::NoSuchName)?;
        // The hosts file is read here, since the library would still ask DNS for whichever family that file lacks.
        let listed = self.addresses_in_hosts_file(&name);
        if !listed.is_empty() {
            return Ok((listed.into(), MAX_PIN_TIME));
        }
        let found = self.ask(&name, Question::Addresses).await?;
        let all = || found.answers().iter().filter_map(|record| record.data.ip_addr());
        let family = |is_wanted| all().filter(is_wanted).take(MAX_ADDRESSES_PER_FAMILY);
        let [ipv4, ipv6] = [IpAddr::is_ipv4, IpAddr::is_ipv6].map(family);
        let addresses = Vec::from_iter(ipv4.chain(ipv6));
        let aliases = BTreeSet::from_iter(aliases(&found).filter_map(dns::host));
        if aliases.len() > MAX_ALIASES {
            return Err(Failure::TooLarge.into());
        }
        if addresses.is_empty() {
            return Err(LookupError::EmptyAnswer);
        }
        Ok((Resolved { addresses, aliases: Vec::from_iter(aliases) }, ttl(&found)))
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

    /// The absence of records is pinned as an answer is, since most names lack most types.
    async fn look_up_records(
        &self,
        name: &str,
        kind: RecordType,
    ) -> Result<(RecordSet, Duration), LookupError> {
        let name = Name::from_ascii(name).map_err(|_| LookupError::NoSuchName)?;
        let found = match self.ask(&name, Question::Records(kind)).await {
            Ok(found) => found,
            Err(LookupError::NoSuchName) => return Ok((None, MIN_PIN_TIME)),
            Err(LookupError::EmptyAnswer) => return Ok((Some([].into()), MIN_PIN_TIME)),
            Err(failure) => return Err(failure),
        };
        if found.answers().len() > MAX_RECORDS || size(&found) > MAX_ANSWER_BYTES {
            return Err(Failure::TooLarge.into());
        }
        // The job gets an alias's records as the name's own. These two would then say that a zone starts at the name.
        let is_of_another_zone =
            matches!(kind, RecordType::NS | RecordType::SOA) && aliases(&found).next().is_some();
        let wanted = found.answers().iter().filter(|record| record.record_type() == kind);
        let records = wanted.filter(|_| !is_of_another_zone).map(|record| record.data.clone());
        Ok((Some(records.collect()), ttl(&found)))
    }

    async fn ask(&self, name: &Name, question: Question) -> Result<Lookup, LookupError> {
        if !name.is_fqdn() {
            return self.servers().ask(name, question).await;
        }
        let queries = if matches!(question, Question::Addresses) { 2 } else { 1 };
        // guard: lookups-are-paced
        self.throttle.pace(queries * (QUERY_OVERHEAD_BYTES + name.len())).await;
        let found = self.servers().ask(name, question).await?;
        // The answer has come already, so it is the next transfer that waits for it.
        self.throttle.reserve(size(&found), Instant::now().into());
        Ok(found)
    }
}

fn aliases(found: &Lookup) -> impl Iterator<Item = &Name> {
    found.answers().iter().filter_map(|record| match &record.data {
        RData::CNAME(alias) => Some(&alias.0),
        _ => None,
    })
}

fn size(found: &Lookup) -> usize {
    found.message().to_vec().map_or(u16::MAX.into(), |bytes| bytes.len())
}

fn ttl(found: &Lookup) -> Duration {
    found.valid_until().saturating_duration_since(Instant::now())
}
