//! Passes on HTTP/1.1 one request at a time, checking each.
//!
//! Requests are parsed and written afresh, so the server cannot find a second one where the gate saw
//! a body. Bodies stream in both directions.

use std::convert::Infallible;
use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, combinators::BoxBody};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder as Client, SendRequest};
use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::server::conn::http1::Builder as Server;
use hyper::{Method, Request, Response, StatusCode, service::service_fn, upgrade};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use pinfold_model::DenialReason;
use rustix::net::{Shutdown, shutdown, sockopt};
use tokio::io::{AsyncRead, AsyncWrite, join, split};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::policy::config::Secret;
use crate::policy::redact::{BodyError, Redactor, redact_reply};
use crate::policy::{git, secrets};
use crate::protocol::websocket::WebSocket;
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::state::routes::RouteError;
use crate::state::slots::has_hung_up;
use crate::transport::read_limit::ReadLimited;
use crate::transport::socket;
use crate::transport::stream::{AllowMissingCloseNotify, GateStream};
use crate::transport::unbuffered_body::UnbufferedBody;
use crate::transport::upload::Upload;

const MAX_HEAD_BYTES: usize = 128 << 10;
const MAX_HEADERS: usize = 200;
/// The kernel lets megabytes queue on each connection of a job that does not read. That speeds up a
/// download, so only the connections past the first few get less.
const UNLIMITED_SEND_BUFFERS: usize = 8;
const SEND_BUFFER_BYTES: usize = 192 << 10;
const HANG_UP_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the gate reads on after its last reply, for a job that is still sending.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

type Reply = Response<BoxBody<Bytes, BodyError>>;

/// How the server is reached. Secrets go only over TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Plain,
    Tls,
}

pub(crate) trait Stream: AsyncRead + AsyncWrite + Unpin + Send + 'static {}
impl<T: AsyncRead + AsyncWrite + Unpin + Send + 'static> Stream for T {}

/// Serves the requests of one connection from the job.
struct Proxy<'a> {
    connection: &'a Connection,
    scheme: Scheme,
    state: Mutex<ProxyState>,
}

#[derive(Default)]
struct ProxyState {
    /// A connection that was made before it was known to be for HTTP.
    early_stream: Option<TcpStream>,
    sender: Option<SendRequest<Upload>>,
    /// The server's socket. It is held here so that it closes after the job has its reply, not before.
    outside: Option<Arc<TcpStream>>,
    /// Drives the connection to the server, and ends with the job's.
    driver: JoinSet<()>,
    websocket: Option<WebSocket>,
}

/// Serves HTTP on `job` until either side closes. `early_stream` is a connection to the server, if there is one already.
pub(crate) async fn serve(
    connection: &Connection,
    job: impl Stream,
    scheme: Scheme,
    early_stream: Option<TcpStream>,
) -> Result<(), ConnectionReset> {
    if connection.gate.slots.open_count() > UNLIMITED_SEND_BUFFERS {
        let _ = sockopt::set_socket_send_buffer_size(&connection.job, SEND_BUFFER_BYTES);
    }
    let proxy = Proxy {
        connection,
        scheme,
        state: Mutex::new(ProxyState { early_stream, ..ProxyState::default() }),
    };
    let served = Server::new()
        .half_close(true)
        .preserve_header_case(true)
        .auto_date_header(false)
        .max_buf_size(MAX_HEAD_BYTES)
        .max_headers(MAX_HEADERS)
        .timer(TokioTimer::new())
        .header_read_timeout(HANDSHAKE_TIMEOUT)
        .serve_connection(
            TokioIo::new(ReadLimited::new(job, connection)),
            service_fn(|request| proxy.forward(request)),
        )
        .with_upgrades();
    let served = tokio::select! {
        biased;
        served = served => served,
        never = proxy.pass_on_hang_up() => match never {},
    };
    match served {
        Err(error) if error.is_parse() => connection.deny(DenialReason::Malformed),
        // An idle connection is closed as a server would close it.
        Err(error) if error.is_timeout() => {}
        Err(_) => return Err(ConnectionReset),
        Ok(()) => {}
    }
    let Some(websocket) = proxy.state.lock().websocket.take() else {
        discard_rest(&connection.job).await;
        return Ok(());
    };
    websocket.relay(connection).await
}

/// Closing a socket that has unread data would send a reset, and the job could lose an early reply.
async fn discard_rest(job: &TcpStream) {
    if rustix::io::ioctl_fionread(job).is_ok_and(|waiting| waiting > 0) {
        let discard =
            async { while socket::read_more(job, &mut Vec::with_capacity(64 << 10)).await {} };
        let _ = timeout(DISCARD_TIMEOUT, discard).await;
    }
}

impl Proxy<'_> {
    /// Nothing reads from the job while it waits for a reply, but the server should learn that it has
    /// left, and stop work that may be paid for.
    async fn pass_on_hang_up(&self) -> Infallible {
        loop {
            sleep(HANG_UP_POLL_INTERVAL).await;
            if !self.connection.slot.status.is_sending()
                && has_hung_up(&self.connection.job)
                && let Some(outside) = &self.state.lock().outside
            {
                let _ = shutdown(outside, Shutdown::Write);
            }
        }
    }

    /// Passes on one request, and gives its reply. An error means that the server dropped its connection, and drops
    /// the job's too.
    async fn forward(&self, mut request: Request<Incoming>) -> hyper::Result<Reply> {
        let config = &self.connection.gate.config;
        let rule = &self.connection.route.rule;
        if let Some(reason) = self.denial_reason(&request) {
            self.connection.deny(reason);
            return Ok(denial(reason));
        }
        self.connection.slot.status.unread.store(true, Relaxed);
        let mut sender = match self.sender().await {
            Ok(sender) => sender,
            Err(error) => return Ok(self.refusal_for(error)),
        };

        // After an upgrade to HTTP/2, the job could name any host unseen.
        let is_websocket = asks_only_for_websocket(&request);
        let job_upgrade = is_websocket.then(|| upgrade::on(&mut request));
        // guard: only-websocket-upgrades-pass
        if !is_websocket {
            request.headers_mut().remove(header::UPGRADE);
        }
        // guard: secret-goes-only-to-its-host
        let host_secrets: Vec<&Secret> = config
            .secrets
            .iter()
            .filter(|secret| self.scheme == Scheme::Tls && secret.destination == *rule)
            .collect();
        let injected = secrets::inject(&host_secrets, request.headers_mut());
        if !host_secrets.is_empty() {
            // A secret could not be found in a compressed reply.
            request
                .headers_mut()
                .insert(header::ACCEPT_ENCODING, HeaderValue::from_static("identity"));
            request.headers_mut().remove(header::SEC_WEBSOCKET_EXTENSIONS);
        }

        let request = Upload::wrap(request, self.connection.slot.status.clone());
        let mut reply = sender.send_request(request).await.inspect_err(|error| {
            if !error.is_user() && !has_hung_up(&self.connection.job) {
                self.connection.route.stats.record_error(error);
            }
        })?;
        self.state.lock().sender = Some(sender);
        if reply.status() == StatusCode::SWITCHING_PROTOCOLS {
            let Some(job) = job_upgrade else {
                return Ok(refusal(
                    StatusCode::BAD_GATEWAY,
                    "the server switched protocols unasked",
                ));
            };
            let redactor =
                (!host_secrets.is_empty()).then(|| Redactor::for_reply(&host_secrets, &injected));
            let server = upgrade::on(&mut reply);
            self.state.lock().websocket = Some(WebSocket { job, server, redactor });
        }
        if host_secrets.is_empty() {
            return Ok(reply.map(|body| UnbufferedBody::new(body).map_err(BodyError::from).boxed()));
        }
        // guard: compressed-reply-is-refused
        if is_compressed(&reply) && injected.any && !reply.body().is_end_stream() {
            return Ok(refusal(
                StatusCode::BAD_GATEWAY,
                "the reply was compressed unasked, and could hold the secret",
            ));
        }
        let Connection { gate, route, .. } = self.connection;
        let gate = gate.clone();
        let route = route.clone();
        let reply =
            redact_reply(reply, &host_secrets, &injected, move |found| gate.deny(&route, found));
        Ok(reply.map(|body| UnbufferedBody::new(body).boxed()))
    }

    fn refusal_for(&self, error: RouteError) -> Reply {
        if let RouteError::Denied(reason) = error {
            return denial(reason);
        }
        let route = &self.connection.route;
        let cause = route.stats.error.lock().clone().unwrap_or_default();
        refusal(StatusCode::BAD_GATEWAY, &format!("cannot reach {}: {cause}", route.rule))
    }

    /// Why this request may not go to the server, if it may not.
    fn denial_reason(&self, request: &Request<Incoming>) -> Option<DenialReason> {
        let rule = &self.connection.route.rule;
        // On other ports, HTTP is read only to look for Git.
        // guard: host-header-must-match
        if (rule.port == 80 || self.scheme == Scheme::Tls)
            && !names_only_permitted_hosts(request, self.connection)
        {
            return Some(DenialReason::WrongHostHeader);
        }
        // guard: remote-git-is-denied
        let is_remote_git = self.connection.gate.config.keep_git_local && git::is_remote(request);
        is_remote_git.then_some(DenialReason::GitRemote)
    }

    /// The connection to the server, made anew if the server has closed the last.
    async fn sender(&self) -> Result<SendRequest<Upload>, RouteError> {
        let Connection { gate, route, .. } = self.connection;
        let last_sender = self.state.lock().sender.take();
        let early_stream = self.state.lock().early_stream.take();
        if let Some(mut sender) = last_sender
            && sender.ready().await.is_ok()
        {
            return Ok(sender);
        }
        let stream = match early_stream {
            Some(stream) => stream,
            None => self.connection.connect().await?,
        };
        let stream = Arc::new(stream);
        self.state.lock().outside = Some(stream.clone());
        let metered = GateStream::outside(stream, self.connection);
        let started = match gate.authority.as_ref().filter(|_| self.scheme == Scheme::Tls) {
            None => self.handshake(metered).await,
            Some(authority) => {
                let secured = async {
                    let connecting = authority.connect(&route.rule.host, metered);
                    let (reader, writer) = split(timeout(HANDSHAKE_TIMEOUT, connecting).await??);
                    self.handshake(join(AllowMissingCloseNotify(reader), writer)).await
                };
                // TLS's state is large, and boxing it keeps it out of plain connections' futures.
                Box::pin(secured).await
            }
        };
        started.map_err(|error| {
            route.stats.record_error(error);
            RouteError::Unreachable
        })
    }

    async fn handshake(&self, stream: impl Stream) -> io::Result<SendRequest<Upload>> {
        let handshake = Client::new()
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .preserve_header_case(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(ReadLimited::new(stream, self.connection)));
        let (sender, driver) = handshake.await.map_err(io::Error::other)?;
        let mut state = self.state.lock();
        // Dropping the old set ends the driver of the last connection. A driver's failure shows in its request.
        state.driver = JoinSet::new();
        state.driver.spawn(async { drop(driver.with_upgrades().await) });
        Ok(sender)
    }
}

/// Whether the request has one `Host` header, and neither that nor its target names a host that `connection` may not reach.
fn names_only_permitted_hosts(request: &Request<Incoming>, connection: &Connection) -> bool {
    let mut hosts = request.headers().get_all(header::HOST).iter();
    let (Some(host), None) = (hosts.next(), hosts.next()) else { return false };
    let Ok(host) = Authority::try_from(host.as_bytes()) else { return false };
    request.method() != Method::CONNECT
        && is_permitted(&host, connection)
        && request.uri().authority().is_none_or(|target| is_permitted(target, connection))
}

fn is_permitted(authority: &Authority, connection: &Connection) -> bool {
    let has_login = authority.as_str().contains('@');
    let has_other_port =
        authority.port().is_some_and(|port| port.as_u16() != connection.route.rule.port);
    !has_login
        && !has_other_port
        && authority.host().parse().is_ok_and(|host| connection.permits_name(&host))
}

fn asks_only_for_websocket(request: &Request<Incoming>) -> bool {
    let mut upgrades = request.headers().get_all(header::UPGRADE).iter();
    let first_is_websocket =
        upgrades.next().is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"));
    first_is_websocket && upgrades.next().is_none()
}

fn is_compressed(reply: &Response<Incoming>) -> bool {
    let mut codings = reply.headers().get_all(header::CONTENT_ENCODING).iter();
    codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"))
}

fn denial(reason: DenialReason) -> Reply {
    refusal(StatusCode::FORBIDDEN, &format!("denied: {reason}"))
}

/// A reply from the gate itself, after which the connection closes.
fn refusal(status: StatusCode, text: &str) -> Reply {
    let mut reply = Response::new(
        Full::from(format!("pinfold: {text}\n")).map_err(|never| match never {}).boxed(),
    );
    *reply.status_mut() = status;
    reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
    reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    reply
}
