//! Answers the job's DNS. No query of the job's is ever passed on.

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use hickory_resolver::proto::op::{Message, MessageType, OpCode, Query, ResponseCode};
use hickory_resolver::proto::rr::{RData, Record, RecordType};
use pinfold_model::{Host, Protocol};
use tokio::io::{self, AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::state::resolver::MIN_PIN_TIME;
use crate::state::shared::{GateState, RouteError};
use crate::state::shutdown::ShutdownSignal;
use crate::transport::socket::accept;

/// Room for the longest name, with EDNS padding.
const MAX_QUERY_BYTES: usize = 1024;
/// Queries that wait for the host's resolver. More are dropped, and the job asks again.
const MAX_PENDING: usize = 256;
const MAX_STREAMS: usize = 16;
const STREAM_TIMEOUT: Duration = Duration::from_secs(30);

pub(crate) async fn serve_udp(
    gate: Arc<GateState>,
    socket: UdpSocket,
    mut shutdown: ShutdownSignal,
) {
    let socket = Arc::new(socket);
    let permits = Arc::new(Semaphore::new(MAX_PENDING));
    let mut buffer = [0; MAX_QUERY_BYTES];
    loop {
        let received = tokio::select! {
            received = socket.recv_from(&mut buffer) => received,
            () = shutdown.wait() => return,
        };
        let Ok((length, client)) = received else { continue };
        let Ok(permit) = permits.clone().try_acquire_owned() else { continue };
        let gate = gate.clone();
        let socket = socket.clone();
        let query = buffer[..length].to_vec();
        tokio::spawn(async move {
            if let Some(reply) = answer(&gate, &query).await {
                // A client that misses its reply asks again.
                let _ = socket.send_to(&reply, client).await;
            }
            drop(permit);
        });
    }
}

pub(crate) async fn serve_tcp(
    gate: Arc<GateState>,
    listener: TcpListener,
    shutdown: ShutdownSignal,
) {
    let permits = Arc::new(Semaphore::new(MAX_STREAMS));
    let gate = &gate;
    let permits = &permits;
    let serve = |stream| async move {
        let Ok(permit) = permits.clone().try_acquire_owned() else { return };
        let gate = gate.clone();
        tokio::spawn(async move {
            // Every stream ends in an error or a timeout, since the client just closes it.
            let _ = timeout(STREAM_TIMEOUT, serve_stream(&gate, stream)).await;
            drop(permit);
        });
    };
    accept(listener, shutdown, serve).await;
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

/// A listed name resolves to the address inside the sandbox at which the gate listens for it.
async fn answer_query(gate: &GateState, query: &Query) -> (ResponseCode, Option<Record>) {
    let Ok(host @ Host::Name(_)) = query.name.to_ascii().parse() else {
        return (ResponseCode::NXDomain, None);
    };
    // guard: only-listed-names-resolve
    let listed = gate.routes.iter().find(|route| route.rule.host == host);
    let Some(route) = listed else {
        // Programs make reverse lookups unasked, and no flag would permit one.
        if query.query_type != RecordType::PTR {
            gate.deny_unlisted(host, None, Protocol::Tcp);
        }
        // Clients take this as final. After REFUSED they would wait and try again.
        return (ResponseCode::NXDomain, None);
    };
    match gate.resolve(route).await {
        Ok(_) => {}
        Err(RouteError::Unreachable) => return (ResponseCode::ServFail, None),
        Err(RouteError::Denied | RouteError::NoSuchName) => return (ResponseCode::NXDomain, None),
    }
    match route.inside.ip() {
        IpAddr::V4(address) if query.query_type == RecordType::A => {
            let ttl = MIN_PIN_TIME.as_secs() as u32;
            let record = Record::from_rdata(query.name.clone(), ttl, RData::A(address.into()));
            (ResponseCode::NoError, Some(record))
        }
        // The job's side is IPv4, even for a host that the gate reaches by IPv6.
        _ => (ResponseCode::NoError, None),
    }
}
