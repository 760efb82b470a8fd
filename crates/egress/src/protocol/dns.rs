//! Answers the job's DNS. A name is looked up only if the rules allow it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::{Edns, Message, MessageType, OpCode, Query, ResponseCode};
use hickory_resolver::proto::rr::domain::usage::{IN_ADDR_ARPA, IP6_ARPA};
use hickory_resolver::proto::rr::{DNSClass, RData, Record, RecordType};
use pinfold_model::{DenialReason, GATE_ADDRESS, Host, Protocol};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::policy::dns::{self, ServiceName};
use crate::policy::rules::AllowedBy;
use crate::protocol::dns_records::{self, Answer};
use crate::protocol::peer_names;
use crate::state::name_servers::LookupError;
use crate::state::pins::MIN_PIN_TIME;
use crate::state::shared::GateState;
use crate::transport::packets::{Endpoints, Injector};

pub(crate) const DNS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(GATE_ADDRESS), 53);
/// Room for the longest name, with EDNS padding.
const MAX_QUERY_BYTES: usize = 1024;
/// The largest reply over UDP, for a client that asks for more than 512 bytes with EDNS.
const MAX_DATAGRAM_BYTES: u16 = 4096;
/// Queries that wait for the host's resolver. More are dropped, and the job asks again.
const MAX_PENDING: usize = 256;
const MAX_STREAMS: usize = 16;
/// For each query on a stream, with the wait for it.
const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) struct DnsServer {
    gate: Arc<GateState>,
    queries: Arc<Semaphore>,
    streams: Arc<Semaphore>,
}

impl DnsServer {
    pub(crate) fn new(gate: Arc<GateState>) -> Self {
        let [queries, streams] = [MAX_PENDING, MAX_STREAMS].map(Semaphore::new).map(Arc::new);
        Self { gate, queries, streams }
    }

    /// Answers on a task of its own.
    pub(crate) fn serve_datagram(
        &self,
        query: &[u8],
        endpoints: Endpoints,
        injector: &Arc<Injector>,
    ) {
        let Ok(permit) = self.queries.clone().try_acquire_owned() else { return };
        let (gate, injector) = (self.gate.clone(), injector.clone());
        let query = query[..query.len().min(MAX_QUERY_BYTES)].to_vec();
        tokio::spawn(async move {
            if let Some(reply) = answer(&gate, &query, Protocol::Udp).await {
                injector.reply(endpoints, &reply);
            }
            drop(permit);
        });
    }

    /// Answers on a task of its own.
    pub(crate) fn serve_stream(&self, mut stream: TcpStream) {
        let Ok(permit) = self.streams.clone().try_acquire_owned() else { return };
        let gate = self.gate.clone();
        tokio::spawn(async move {
            // Every stream ends in an error or a timeout, since the client just closes it.
            while let Ok(Ok(())) =
                timeout(STREAM_TIMEOUT, serve_next_query(&gate, &mut stream)).await
            {}
            drop(permit);
        });
    }
}

/// Over TCP, each message comes after its length.
async fn serve_next_query(gate: &GateState, stream: &mut TcpStream) -> io::Result<()> {
    let mut buffer = [0; MAX_QUERY_BYTES];
    let length = stream.read_u16().await?.into();
    let query = buffer.get_mut(..length).ok_or(io::ErrorKind::InvalidData)?;
    stream.read_exact(query).await?;
    let reply = answer(gate, query, Protocol::Tcp).await.ok_or(io::ErrorKind::InvalidData)?;
    let reply_length = (reply.len() as u16).to_be_bytes();
    stream.write_all(&[&reply_length[..], &reply].concat()).await
}

/// The reply to a DNS message, or `None` if it is not a query.
pub(crate) async fn answer(gate: &GateState, bytes: &[u8], transport: Protocol) -> Option<Vec<u8>> {
    let request = Message::from_vec(bytes).ok()?;
    if request.metadata.message_type != MessageType::Query {
        return None;
    }
    let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
    reply.metadata.recursion_desired = request.metadata.recursion_desired;
    reply.metadata.recursion_available = true;
    if request.edns.is_some() {
        reply.edns.insert(Edns::new()).set_max_payload(MAX_DATAGRAM_BYTES);
    }
    let answer = match &request.queries[..] {
        _ if request.metadata.op_code != OpCode::Query => Err(ResponseCode::NotImp),
        [_] if request.version() > 0 => Err(ResponseCode::BADVERS),
        [query] => answer_query(gate, query).await,
        _ => Err(ResponseCode::FormErr),
    };
    reply.metadata.response_code = answer.as_ref().err().copied().unwrap_or(ResponseCode::NoError);
    if let [query] = &request.queries[..] {
        // The name is given back as it was spelt, since some clients vary its case to detect forged replies.
        let ttl =
            if gate.peers.is_some() { peer_names::TTL_SECS } else { MIN_PIN_TIME.as_secs() as u32 };
        let record = |data| Record::from_rdata(query.name.clone(), ttl, data);
        reply.add_query(query.clone()).add_answers(answer.into_iter().flatten().map(record));
    }
    let whole = reply.to_vec().ok()?;
    let limit = request.max_payload().min(MAX_DATAGRAM_BYTES).into();
    // The client then asks again over TCP.
    if transport == Protocol::Udp && whole.len() > limit {
        return reply.truncate().to_vec().ok();
    }
    Some(whole)
}

async fn answer_query(gate: &GateState, query: &Query) -> Answer {
    let kind = query.query_type;
    if query.query_class != DNSClass::IN || matches!(kind, RecordType::AXFR | RecordType::IXFR) {
        return Err(ResponseCode::Refused);
    }
    if let Some(answer) = peer_names::answer(gate, query) {
        return answer;
    }
    if IN_ADDR_ARPA.zone_of(&query.name) || IP6_ARPA.zone_of(&query.name) {
        return match kind {
            RecordType::PTR => dns_records::answer_reverse(gate, &query.name).await,
            _ => Err(ResponseCode::NXDomain),
        };
    }
    if query.name.is_root() {
        return Ok(Vec::new());
    }
    let host = dns::host(&query.name).ok_or(ResponseCode::NXDomain)?;
    let wants_address = matches!(kind, RecordType::A | RecordType::AAAA);
    let rules = gate.rules();
    let service = ServiceName::parse(&host)
        .filter(|_| !wants_address && rules.first_exact_rule(&host).is_none());
    // A service's records are allowed with the name that they are about, or else by a wildcard below that name.
    let base = service.as_ref().map_or(&host, |service| &service.base);
    match (rules.allow_lookup(&host), rules.allow_lookup(base)) {
        (Err(DenialReason::DenyRule), _) => {
            return refuse(gate, &host, DenialReason::DenyRule, kind);
        }
        (_, Err(reason @ DenialReason::DenyRule)) | (Err(_), Err(reason)) => {
            return refuse(gate, base, reason, kind);
        }
        (Err(_), Ok(_)) => {
            // guard: only-well-known-services-are-looked-up
            let is_well_known = service.as_ref().is_some_and(|it| it.is_well_known(kind));
            // Clients try these unasked, and do without them.
            if !is_well_known {
                return Err(ResponseCode::NXDomain);
            }
        }
        (Ok(_), Ok(_)) => {}
        // A wildcard does not cover its own domain, which therefore is not looked up.
        (Ok(_), Err(_)) if is_hidden_without_address(gate, &host) => {
            return Err(ResponseCode::NXDomain);
        }
        (Ok(_), Err(_)) => return dns_records::answer(gate, &host, &host, kind).await,
    }
    let absence = check_where_it_leads(gate, base).await?;
    if !wants_address {
        return dns_records::answer(gate, &host, base, kind).await;
    }
    if let Some(absence) = absence {
        // A job can try any number of names that no rule lists.
        if rules.first_exact_rule(&host).is_some() {
            gate.record_failed_lookup(&host, &absence);
        }
        let exists = matches!(absence, LookupError::EmptyAnswer);
        return if exists { Ok(Vec::new()) } else { Err(ResponseCode::NXDomain) };
    }
    match gate.names.lock().address_of(&host, &rules) {
        IpAddr::V4(address) if kind == RecordType::A => Ok(vec![RData::A(address.into())]),
        // The job's side is IPv4, even for a host that the gate reaches by IPv6.
        _ => Ok(Vec::new()),
    }
}

/// Records a denial, and answers that there is nothing. After REFUSED, clients would wait and try again.
fn refuse(gate: &GateState, host: &Host, reason: DenialReason, kind: RecordType) -> Answer {
    // Programs browse for services unasked.
    if kind != RecordType::PTR {
        gate.deny_by_rules(host, None, Protocol::Tcp, reason);
    }
    // NXDOMAIN would tell a caching resolver that the names below this one do not exist either (RFC 8020).
    if gate.rules().allow_child_of(host) { Ok(Vec::new()) } else { Err(ResponseCode::NXDomain) }
}

/// Fails for a name that the job may learn nothing about. Otherwise gives why it has no address, if it has none.
async fn check_where_it_leads(
    gate: &GateState,
    host: &Host,
) -> Result<Option<LookupError>, ResponseCode> {
    if gate.is_left_to_proxy(host).await.map_err(|_| ResponseCode::NXDomain)? {
        return Ok(None);
    }
    match gate.explaining(host, gate.look_up(host)).await {
        Ok(resolved) => gate.vet(resolved).map(|_| None).map_err(|(reason, flag)| {
            let rules = gate.rules();
            let rule = rules.first_exact_rule(host);
            let protocol = rule.map_or(Protocol::Tcp, |rule| rule.protocol);
            gate.record.deny((host, rule.map(|rule| rule.port), protocol), reason, flag);
            ResponseCode::NXDomain
        }),
        Err(LookupError::NoAnswer(_)) => Err(ResponseCode::ServFail),
        Err(_) if is_hidden_without_address(gate, host) => Err(ResponseCode::NXDomain),
        Err(absence) => Ok(Some(absence)),
    }
}

/// With no address to judge a name by, one in a local domain counts as internal. A rule can still ask for it: exactly,
/// or by a wildcard if the operator has opened a private range.
fn is_hidden_without_address(gate: &GateState, host: &Host) -> bool {
    match gate.rules().allow_lookup(host) {
        Ok(AllowedBy::ExactRule) => false,
        Ok(AllowedBy::Wildcard) if !gate.config.allow_private.is_empty() => false,
        // guard: local-domains-have-no-records
        _ => gate.resolver.is_in_local_domain(host),
    }
}
