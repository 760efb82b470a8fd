//! Passes on HTTP/1.1 one request at a time, checking each.
//!
//! Requests are parsed and written afresh, so the server cannot find a second one where the gate saw
//! a body. Bodies stream in both directions.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Full, combinators::BoxBody};
use hyper::body::{Body, Incoming};
use hyper::client::conn::http1::{Builder as Client, SendRequest};
use hyper::header::{self, HeaderValue};
use hyper::server::conn::http1::Builder as Server;
use hyper::{Request, Response, StatusCode, service::service_fn, upgrade};
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use pinfold_model::DenialReason;
use rustix::net::{Shutdown, shutdown, sockopt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use crate::policy::config::Secret;
use crate::policy::redact::{Redactor, ReplyFilter};
use crate::policy::secrets::{self, InjectedSecrets};
use crate::policy::upstream::{HTTP_PORT, ProxyServer};
use crate::protocol::absolute_form;
use crate::protocol::request::{self, MAX_HEAD_BYTES, Refusal, Scheme};
use crate::protocol::websocket::WebSocket;
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::state::routes::RouteError;
use crate::state::slots::has_hung_up;
use crate::state::upstream::{Dialled, Purpose};
use crate::transport::outside::OutsideStream;
use crate::transport::read_limit::ReadLimited;
use crate::transport::redacted_body::{BodyError, RedactedBody};
use crate::transport::socket;
use crate::transport::stream::Stream;
use crate::transport::unbuffered_body::UnbufferedBody;
use crate::transport::upload::Upload;

const MAX_HEADERS: usize = 200;
/// The kernel lets megabytes queue on each connection of a job that does not read. That speeds up a
/// download, so only the connections past the first few get less.
const UNLIMITED_SEND_BUFFERS: usize = 8;
const SEND_BUFFER_BYTES: usize = 192 << 10;
const HANG_UP_POLL_INTERVAL: Duration = Duration::from_millis(500);
/// How long the gate reads on after its last reply, for a job that is still sending.
const DISCARD_TIMEOUT: Duration = Duration::from_secs(1);

type Reply = Response<BoxBody<Bytes, BodyError>>;

/// The result of dialling the server before the first request.
type EarlyStream = Option<Result<OutsideStream, RouteError>>;

/// Serves the requests of one connection from the job.
struct Proxy<'a> {
    connection: &'a Connection,
    scheme: Scheme,
    state: Mutex<ProxyState>,
}

#[derive(Default)]
struct ProxyState {
    early_stream: EarlyStream,
    sender: Option<SendRequest<Upload>>,
    /// The server's socket. It is held here so that it closes after the job has its reply, not before.
    outside: Option<Arc<TcpStream>>,
    /// Drives the connection to the server, and ends with the job's.
    driver: JoinSet<()>,
    websocket: Option<WebSocket>,
    /// Whether the latest request had a body, which the job may still be sending after the reply.
    had_body: bool,
}

/// Serves HTTP on `job` until either side closes.
pub(crate) async fn serve(
    connection: &Connection,
    job: impl Stream,
    scheme: Scheme,
    early_stream: EarlyStream,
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
        // guard: early-reply-survives-the-upload
        let had_body = proxy.state.lock().had_body;
        discard_rest(&connection.job, had_body).await;
        return Ok(());
    };
    websocket.relay(connection).await
}

/// Data that is unread when a socket closes, or that arrives later, is answered with a reset. The job could then lose
/// an early reply.
async fn discard_rest(job: &TcpStream, may_be_sending: bool) {
    if may_be_sending || rustix::io::ioctl_fionread(job).is_ok_and(|waiting| waiting > 0) {
        let discard =
            async { while socket::read_more(job, &mut Vec::with_capacity(64 << 10)).await {} };
        let _ = timeout(DISCARD_TIMEOUT, discard).await;
    }
}

impl<'a> Proxy<'a> {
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
        let Connection { route, slot, job, .. } = self.connection;
        self.state.lock().had_body = !request.body().is_end_stream();
        if let Err(refusal) = request::check(self.connection, self.scheme, &request) {
            return Ok(refuse(refusal));
        }
        slot.status.unread.store(true, Relaxed);
        // After an upgrade to HTTP/2, the job could name any host unseen.
        let is_websocket = asks_only_for_websocket(&request);
        let (mut sender, upstream) = match self.sender(is_websocket).await {
            Ok(found) => found,
            Err(error) => return Ok(refuse(Refusal::for_route(route, error))),
        };
        if let Some(upstream) = upstream
            && let Err(refusal) = absolute_form::prepare(&mut request, route, upstream)
        {
            return Ok(refuse(refusal));
        }
        let job_upgrade = is_websocket.then(|| upgrade::on(&mut request));
        // guard: only-websocket-upgrades-pass
        if !is_websocket {
            request.headers_mut().remove(header::UPGRADE);
        }
        let host_secrets = request::host_secrets(self.connection, self.scheme);
        let injected = secrets::inject(&host_secrets, request.headers_mut());

        let request = Upload::wrap(request, slot.status.clone());
        let mut reply = sender.send_request(request).await.inspect_err(|error| {
            if !error.is_user() && !has_hung_up(job) {
                route.stats.record_error(error);
            }
        })?;
        // tinyproxy would relay a second request to the server as it is, with the proxy's login.
        self.state.lock().sender = upstream.is_none().then_some(sender);
        if reply.status() == StatusCode::SWITCHING_PROTOCOLS {
            let Some(job) = job_upgrade else {
                let cause = "the server switched protocols unasked";
                return Ok(refuse(Refusal::new(StatusCode::BAD_GATEWAY, cause)));
            };
            let redactor =
                (!host_secrets.is_empty()).then(|| Redactor::for_reply(&host_secrets, &injected));
            let server = upgrade::on(&mut reply);
            self.state.lock().websocket = Some(WebSocket { job, server, redactor });
        }
        let passed = match upstream {
            Some(upstream) => self.reply_through_proxy(reply, upstream),
            None if host_secrets.is_empty() => Ok(unchanged(reply)),
            None => request::check_reply(reply.headers(), !reply.body().is_end_stream(), &injected)
                .map(|()| self.redact(reply, &host_secrets, &injected)),
        };
        Ok(passed.unwrap_or_else(refuse))
    }

    fn reply_through_proxy(
        &self,
        reply: Response<Incoming>,
        upstream: &ProxyServer,
    ) -> Result<Reply, Refusal> {
        absolute_form::check_reply(&reply, &self.connection.route, upstream)?;
        Ok(match absolute_form::login_to_mask(reply.status(), upstream) {
            Some(login) => self.redact(reply, &[], &login),
            None => unchanged(reply),
        })
    }

    fn redact(
        &self,
        reply: Response<Incoming>,
        secrets: &[&Secret],
        injected: &InjectedSecrets,
    ) -> Reply {
        let (gate, route) = (self.connection.gate.clone(), self.connection.route.clone());
        let (mut head, body) = reply.into_parts();
        let record = move |found| gate.deny(&route, found);
        let filter = ReplyFilter::new(&mut head, secrets, injected, record);
        let body = RedactedBody::new(body, filter, self.connection.route.clone());
        Response::from_parts(head, UnbufferedBody::new(body).boxed())
    }

    /// The connection to the server, made anew if the server has closed the last. If it leads to the upstream proxy
    /// instead, also gives that.
    async fn sender(
        &self,
        is_websocket: bool,
    ) -> Result<(SendRequest<Upload>, Option<&'a ProxyServer>), RouteError> {
        let last_sender = self.state.lock().sender.take();
        let early_stream = self.state.lock().early_stream.take();
        if let Some(mut sender) = last_sender
            && sender.ready().await.is_ok()
        {
            return Ok((sender, None));
        }
        let (outside, upstream) = match early_stream.transpose()? {
            Some(outside) if !has_hung_up(&outside.socket) => (outside, None),
            _ => self.dial(is_websocket).await?,
        };
        let sender = self.handshake(outside).await.map_err(|error| {
            self.connection.route.stats.record_error(error);
            RouteError::Unreachable
        })?;
        Ok((sender, upstream))
    }

    async fn dial(
        &self,
        is_websocket: bool,
    ) -> Result<(OutsideStream, Option<&'a ProxyServer>), RouteError> {
        let connection = self.connection;
        let Connection { gate, route, slot, .. } = connection;
        if self.scheme == Scheme::Tls {
            return Ok((OutsideStream::secure(connection, &[]).await?, None));
        }
        let purpose = match route.rule.port {
            HTTP_PORT if is_websocket => Purpose::WebSocket,
            HTTP_PORT => Purpose::Request,
            _ => Purpose::Stream,
        };
        Ok(match gate.dial(route, slot, purpose).await? {
            Dialled::Server(socket) => (OutsideStream::plain(socket, connection), None),
            Dialled::Proxy(socket, proxy) => {
                (OutsideStream::plain(socket, connection), Some(proxy))
            }
        })
    }

    async fn handshake(&self, outside: OutsideStream) -> hyper::Result<SendRequest<Upload>> {
        self.state.lock().outside = Some(outside.socket);
        let handshake = Client::new()
            .allow_obsolete_multiline_headers_in_responses(true)
            .allow_spaces_after_header_name_in_responses(true)
            .preserve_header_case(true)
            .max_headers(MAX_HEADERS)
            .handshake(TokioIo::new(ReadLimited::new(outside.stream, self.connection)));
        let (sender, driver) = handshake.await?;
        let mut state = self.state.lock();
        // Dropping the old set ends the driver of the last connection. A driver's failure shows in its request.
        state.driver = JoinSet::new();
        state.driver.spawn(async { drop(driver.with_upgrades().await) });
        Ok(sender)
    }
}

fn asks_only_for_websocket(request: &Request<Incoming>) -> bool {
    let mut upgrades = request.headers().get_all(header::UPGRADE).iter();
    let first_is_websocket =
        upgrades.next().is_some_and(|name| name.as_bytes().eq_ignore_ascii_case(b"websocket"));
    first_is_websocket && upgrades.next().is_none()
}

fn unchanged(reply: Response<Incoming>) -> Reply {
    reply.map(|body| UnbufferedBody::new(body).map_err(BodyError::from).boxed())
}

/// The connection closes after this reply.
fn refuse(refusal: Refusal) -> Reply {
    let mut reply = refusal.into_reply();
    reply.headers_mut().insert(header::CONNECTION, HeaderValue::from_static("close"));
    reply.map(|text| Full::from(text).map_err(|never| match never {}).boxed())
}
