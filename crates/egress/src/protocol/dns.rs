//! Answers the job's DNS. A name is looked up only if the rules allow it.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use pinfold_model::{GATE_ADDRESS, Host, Protocol};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::state::resolver::{LookupError, MIN_PIN_TIME};
use crate::state::routes::{RouteError, RouteKind};
use crate::state::shared::GateState;
use crate::transport::packets::{Endpoints, Injector};

pub(crate) const DNS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(GATE_ADDRESS), 53);
/// Room for the longest name, with EDNS padding.
const MAX_QUERY_BYTES: usize = 1024;
/// Queries that wait for the host's resolver. More are dropped, and the job asks again.
const MAX_PENDING: usize = 256;
const MAX_STREAMS: usize = 16;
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
            if let Some(reply) = answer(&gate, &query).await {
                injector.reply(endpoints, &reply);
            }
            drop(permit);
        });
    }

    /// Answers on a task of its own.
    pub(crate) fn serve_stream(&self, stream: TcpStream) {
        let Ok(permit) = self.streams.clone().try_acquire_owned() else { return };
        let gate = self.gate.clone();
        tokio::spawn(async move {
            // Every stream ends in an error or a timeout, since the client just closes it.
            let _ = timeout(STREAM_TIMEOUT, serve_stream(&gate, stream)).await;
            drop(permit);
        });
    }
}

/// Over TCP, each message comes after its length.
async fn serve_stream(gate: &GateState, mut stream: TcpStream) -> io::Result<()> {
    let mut buffer = [0; MAX_QUERY_BYTES];
    loop {
        let length = stream.read_u16().await?.into();
        let query = buffer.get_mut(..length).ok_or(io::ErrorKind::InvalidData)?;
        stream.read_exact(query).await?;
        let reply = answer(gate, query).await.ok_or(io::ErrorKind::InvalidData)?;
        let reply_length = (reply.len() as u16).to_be_bytes();
        stream.write_all(&[&reply_length[..], &reply].concat()).await?;
    }
}

/// The reply to a DNS message, or `None` if it is not a query.
pub(crate) async fn answer(gate: &GateState, bytes: &[u8]) -> Option<Vec<u8>> {
    let request = Message::from_vec(bytes).ok()?;
    if request.metadata.message_type != MessageType::Query {
        return None;
    }
    let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
    reply.metadata.recursion_desired = request.metadata.recursion_desired;
    reply.metadata.recursion_available = true;
    reply.metadata.response_code = ResponseCode::FormErr;
    if request.metadata.op_code == OpCode::Query
        && let [query] = &request.queries[..]
    {
        let (code, record) = answer_query(gate, query).await;
        reply.metadata.response_code = code;
        reply.add_query(query.clone()).add_answers(record);
    }
    reply.to_vec().ok()
}

/// An allowed name resolves to its made-up address.
async fn answer_query(gate: &GateState, query: &Query) -> (ResponseCode, Option<Record>) {
    let Ok(host @ Host::Name(_)) = query.name.to_ascii().parse() else {
        return (ResponseCode::NXDomain, None);
    };
    let rules = gate.rules();
    if let Err(reason) = rules.allow_lookup(&host) {
        // Programs make reverse lookups unasked, and no flag would permit one.
        if query.query_type != RecordType::PTR {
            gate.deny_by_rules(&host, None, Protocol::Tcp, reason);
        }
        // Clients take this as final. After REFUSED they would wait and try again.
        return (ResponseCode::NXDomain, None);
    }
    match check_where_it_leads(gate, &host).await {
        Ok(()) => {}
        Err(RouteError::Unreachable) => return (ResponseCode::ServFail, None),
        Err(RouteError::Denied(_) | RouteError::NoSuchName) => {
            return (ResponseCode::NXDomain, None);
        }
    }
    let address = gate.names.lock().address_of(&host, &rules);
    match address {
        IpAddr::V4(address) if query.query_type == RecordType::A => {
            let ttl = MIN_PIN_TIME.as_secs() as u32;
            let record = Record::from_rdata(query.name.clone(), ttl, RData::A(address.into()));
            (ResponseCode::NoError, Some(record))
        }
        // The job's side is IPv4, even for a host that the gate reaches by IPv6.
        _ => (ResponseCode::NoError, None),
    }
}

/// A failure to look up a name is recorded only if a rule lists that name, since a job can try any number of others.
async fn check_where_it_leads(gate: &GateState, host: &Host) -> Result<(), RouteError> {
    if let Some(rule) = gate.rules().first_exact_rule(host) {
        let route = gate.record.route(RouteKind::Outside, rule.clone(), true);
        return gate.resolve(&route).await.map(drop);
    }
    let resolved =
        gate.resolver.addresses(&host.to_string()).await.map_err(|failure| match failure {
            LookupError::NoSuchName => RouteError::NoSuchName,
            LookupError::NoAnswer(_) => RouteError::Unreachable,
        })?;
    gate.vet(resolved).map(drop).map_err(|(reason, flag)| {
        gate.record.deny((host, None, Protocol::Tcp), reason, flag);
        RouteError::Denied(reason)
    })
}
