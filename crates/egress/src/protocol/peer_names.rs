//! Answers DNS queries about the members of a sandbox's shared network.

use std::net::Ipv4Addr;

use hickory_resolver::proto::op::{Query, ResponseCode};
use hickory_resolver::proto::rr::rdata::PTR;
use hickory_resolver::proto::rr::{Name, RData, RecordType};

use crate::policy::dns;
use crate::protocol::dns_records::Answer;
use crate::state::shared::GateState;

/// For every answer to a member, since any name may be a peer's a moment later.
pub(crate) const TTL_SECS: u32 = 1;

/// Gives `None` for a query that is not about the shared network.
pub(crate) fn answer(gate: &GateState, query: &Query) -> Option<Answer> {
    gate.peers.as_ref()?;
    let mut found = match query.name.parse_arpa_name() {
        Ok(range) if range.prefix_len() == range.max_prefix_len() => {
            if !gate.is_on_shared_network(range.addr()) {
                return None;
            }
            let member = gate.peer_at(range.addr());
            let name =
                member.and_then(|it| Name::from_ascii(format!("{}.", it.names.first()?)).ok());
            Vec::from_iter(name.map(|name| RData::PTR(PTR(name))))
        }
        _ => {
            let addresses = gate.look_up_peers(&dns::host(&query.name)?)?;
            addresses.into_iter().map(|address: Ipv4Addr| RData::A(address.into())).collect()
        }
    };
    if found.is_empty() {
        return Some(Err(ResponseCode::NXDomain));
    }
    found.retain(|data| [data.record_type(), RecordType::ANY].contains(&query.query_type));
    Some(Ok(found))
}
