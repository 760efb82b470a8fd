//! Answers DNS queries for records other than addresses, with what the job may see of the real answer.

use std::sync::Arc;

use futures_util::future::join_all;
use hickory_resolver::proto::op::ResponseCode;
use hickory_resolver::proto::rr::rdata::{HINFO, HTTPS, PTR};
use hickory_resolver::proto::rr::{Name, RData, RecordType};
use pinfold_model::{EgressRule, Host, Protocol};
use pinfold_net::private_address;

use crate::policy::dns::{self, FORWARDED_TYPES, ServiceName};
use crate::state::name_servers::LookupError;
use crate::state::shared::GateState;

/// No records at all means that the name exists, but has none of that type.
pub(crate) type Answer = Result<Vec<RData>, ResponseCode>;

/// The records at `name`, which is `base` or one of its services. The rules allow `base`, and it has been vetted.
pub(crate) async fn answer(gate: &GateState, name: &Host, base: &Host, kind: RecordType) -> Answer {
    if kind == RecordType::ANY {
        // RFC 8482 gives this record in place of everything that a name has.
        return Ok(vec![RData::HINFO(HINFO::new("RFC8482".into(), String::new()))]);
    }
    if !FORWARDED_TYPES.contains(&kind) {
        return Err(ResponseCode::NotImp);
    }
    let spelling = gate.rules().spell_for_lookup(name, base);
    let lookup = gate.resolver.records(&spelling, kind);
    let found = if gate.is_left_to_proxy(base).await.map_err(|_| ResponseCode::NXDomain)? {
        // Only the proxy may know this name, so a client must not wait for records that it can do without.
        let found = gate.local_dns.look_up(&gate.resolver, lookup).await;
        found.and_then(|records| records.ok_or(LookupError::EmptyAnswer))
    } else {
        gate.explaining(base, lookup).await
    };
    let records = match found {
        // A name that has addresses only in the hosts file exists all the same.
        Err(LookupError::NoSuchName) if name == base && gate.look_up(name).await.is_ok() => {
            return Ok(Vec::new());
        }
        found => without_internal_hosts(gate, found).await?,
    };
    Ok(records.into_iter().filter_map(|record| adapt(gate, name, base, record)).collect())
}

/// A made-up address leads back to its name. Only a public one is asked about, and only under `--internet`.
pub(crate) async fn answer_reverse(gate: &GateState, name: &Name) -> Answer {
    let range = name.parse_arpa_name().ok().filter(|it| it.prefix_len() == it.max_prefix_len());
    let host = gate.names.lock().host_at(range.ok_or(ResponseCode::NXDomain)?.addr());
    let rules = gate.rules();
    let Host::Address(address) = host else {
        let name = Name::from_ascii(format!("{host}.")).map_err(|_| ResponseCode::ServFail)?;
        return Ok(vec![RData::PTR(PTR(name))]);
    };
    // guard: only-public-addresses-are-looked-up
    let may_ask = rules.internet && !rules.deny(&host) && private_address(address).is_none();
    if !may_ask {
        return Err(ResponseCode::NXDomain);
    }
    let found = gate.resolver.records(&Name::from(address).to_ascii(), RecordType::PTR).await;
    without_internal_hosts(gate, found).await
}

async fn without_internal_hosts(
    gate: &GateState,
    found: Result<Arc<[RData]>, LookupError>,
) -> Answer {
    let records = match found {
        Ok(records) => records,
        Err(LookupError::NoSuchName) => return Err(ResponseCode::NXDomain),
        Err(LookupError::EmptyAnswer) => return Ok(Vec::new()),
        Err(LookupError::NoAnswer(_)) => return Err(ResponseCode::ServFail),
    };
    let checked = records.iter().map(|record| async move {
        // guard: records-name-no-internal-host
        let is_hidden = names_internal_host(gate, record).await;
        (!is_hidden).then(|| record.clone())
    });
    Ok(join_all(checked).await.into_iter().flatten().collect())
}

/// A host that the rules do not allow is not looked up, so only its name can give it away.
async fn names_internal_host(gate: &GateState, record: &RData) -> bool {
    let Some(target) = dns::target(record) else { return false };
    let Some(target) = dns::host(target) else { return true };
    if gate.rules().allow_lookup(&target).is_ok()
        && let Ok(resolved) = gate.look_up(&target).await
    {
        return resolved.addresses.into_iter().any(|address| gate.forbidden(address).is_some());
    }
    gate.resolver.is_in_local_domain(&target)
}

/// Changes or drops a record that would send a client where the gate turns it away.
fn adapt(gate: &GateState, name: &Host, base: &Host, record: RData) -> Option<RData> {
    let rules = gate.rules();
    let allows = |host: &Host, port, protocol| {
        rules.allow(&EgressRule { host: host.clone(), port, protocol }).is_ok()
    };
    // A secret is added only over TCP.
    let has_secret = gate.config.secrets.iter().any(|secret| secret.destination.host == *base);
    let allows_quic = allows(base, 443, Protocol::Udp) && !has_secret;
    // A web client would name `base` to the other host, and the gate would take that for the wrong name. Without the
    // record, the client connects to `base` itself.
    let gate_matches_names = has_secret || !rules.internet || !rules.denied_names.is_empty();
    let other_host = dns::target(&record).and_then(dns::host).filter(|target| target != base);
    match record {
        RData::HTTPS(_) if other_host.is_some() && gate_matches_names => None,
        RData::HTTPS(HTTPS(binding)) => {
            dns::strip_binding(binding, allows_quic).map(HTTPS).map(RData::HTTPS)
        }
        RData::SVCB(binding) => dns::strip_binding(binding, allows_quic).map(RData::SVCB),
        RData::SRV(ref service) if ServiceName::parse(name).is_some_and(|it| it.is_web()) => {
            let is_mismatch =
                other_host.is_some() && gate_matches_names && [80, 443].contains(&service.port);
            let server = other_host.as_ref().unwrap_or(base);
            (!is_mismatch && allows(server, service.port, Protocol::Tcp)).then_some(record)
        }
        _ => Some(record),
    }
}
