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
    mut closing: ShutdownSignal,
) {
    let socket = Arc::new(socket);
    let permits = Arc::new(Semaphore::new(MAX_PENDING));
    let mut buffer = [0; MAX_QUERY_BYTES];
    loop {
        let received = tokio::select! {
            received = socket.recv_from(&mut buffer) => received,
            () = closing.wait() => return,
        };
        let (Ok((length, client)), Ok(permit)) = (received, permits.clone().try_acquire_owned())
        else {
            continue;
        };
        let gate = gate.clone();
        let socket = socket.clone();
        let query = buffer[..length].to_vec();
        tokio::spawn(async move {
            if let Some(reply) = answer(&gate, &query).await {
                let _ = socket.send_to(&reply, client).await;
            }
            drop(permit);
        });
    }
}

pub(crate) async fn serve_tcp(
    gate: Arc<GateState>,
    listener: TcpListener,
    closing: ShutdownSignal,
) {
    let permits = Arc::new(Semaphore::new(MAX_STREAMS));
    let gate = &gate;
    let permits = &permits;
    let serve = |stream| async move {
        let (gate, Ok(permit)) = (gate.clone(), permits.clone().try_acquire_owned()) else {
            return;
        };
        tokio::spawn(async move {
            let _ = timeout(STREAM_TIMEOUT, serve_stream(&gate, stream)).await;
            drop(permit);
        });
    };
    accept(listener, closing, serve).await;
}

async fn serve_stream(gate: &GateState, mut stream: TcpStream) -> io::Result<()> {
    let mut buffer = [0; MAX_QUERY_BYTES];
    loop {
        let length = stream.read_u16().await?.into();
        let query = buffer.get_mut(..length).ok_or(io::ErrorKind::InvalidData)?;
        stream.read_exact(query).await?;
        let reply = answer(gate, query).await.ok_or(io::ErrorKind::InvalidData)?;
        stream.write_all(&[&(reply.len() as u16).to_be_bytes(), &reply[..]].concat()).await?;
    }
}

/// `None` for what is not a query.
pub(crate) async fn answer(gate: &GateState, bytes: &[u8]) -> Option<Vec<u8>> {
    let request = Message::from_vec(bytes)
        .ok()
        .filter(|message| message.metadata.message_type == MessageType::Query)?;
    let mut reply = Message::response(request.metadata.id, request.metadata.op_code);
    reply.metadata.recursion_desired = request.metadata.recursion_desired;
    reply.metadata.recursion_available = true;
    reply.metadata.response_code = ResponseCode::FormErr;
    if let ([query], OpCode::Query) = (&request.queries[..], request.metadata.op_code) {
        let (code, record) = decide(gate, query).await;
        reply.metadata.response_code = code;
        reply.add_query(query.clone()).add_answers(record);
    }
    reply.to_vec().ok()
}

async fn decide(gate: &GateState, query: &Query) -> (ResponseCode, Option<Record>) {
    let Ok(host @ Host::Name(_)) = query.name.to_ascii().parse() else {
        return (ResponseCode::NXDomain, None);
    };
    // guard: only-listed-names-resolve
    let listed = gate.routes.iter().find(|route| route.rule.host == host);
    let Some(route) = listed else {
        if query.query_type != RecordType::PTR {
            gate.deny_unlisted(host, None, Protocol::Tcp);
        }
        // Clients take this as final. After REFUSED they would wait and try again.
        return (ResponseCode::NXDomain, None);
    };
    match (gate.resolve(route).await, route.inside.ip(), query.query_type) {
        (Err(RouteError::Unreachable), ..) => (ResponseCode::ServFail, None),
        (Err(RouteError::Denied | RouteError::NoSuchName), ..) => (ResponseCode::NXDomain, None),
        (Ok(_), IpAddr::V4(address), RecordType::A) => {
            let record = Record::from_rdata(
                query.name.clone(),
                MIN_PIN_TIME.as_secs() as u32,
                RData::A(address.into()),
            );
            (ResponseCode::NoError, Some(record))
        }
        // The job's side is IPv4, even for a host that the gate reaches by IPv6.
        (Ok(_), ..) => (ResponseCode::NoError, None),
    }
}
