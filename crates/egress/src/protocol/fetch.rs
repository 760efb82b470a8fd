//! Asks for a URL on the host's behalf. Each request, and each redirect, takes the path of a job's own connection.

use std::net::SocketAddr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use http_body_util::combinators::BoxBody;
use http_body_util::{BodyExt, Empty};
use hyper::body::Incoming;
use hyper::client::conn::http1::Builder as Client;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::TokioIo;
use percent_encoding::percent_decode_str;
use pinfold_model::{DenialReason, EgressRule, Host, Protocol};
use pinfold_net::root_cause;
use url::{Position, Url};

use crate::policy::git;
use crate::policy::redact::ReplyFilter;
use crate::policy::secrets::InjectedSecrets;
use crate::policy::upstream::{HTTP_PORT, ProxyServer};
use crate::protocol::absolute_form;
use crate::protocol::request::MAX_HEAD_BYTES;
use crate::state::routes::{Route, RouteError};
use crate::state::shared::GateState;
use crate::state::upstream::{Dialled, Purpose};
use crate::transport::outside::OutsideStream;
use crate::transport::redacted_body::{BodyError, RedactedBody};

const MAX_REDIRECTS: usize = 10;

pub(crate) type Reply = Response<BoxBody<Bytes, BodyError>>;

/// None of these holds a URL, whose login or query may be a secret.
#[derive(Debug, thiserror::Error)]
pub(crate) enum FetchError {
    #[error("the URL, or a redirect, is not a usable http:// or https:// URL")]
    BadUrl,
    /// The gate's record has the denial.
    #[error("the job's rules deny it")]
    Denied,
    #[error("cannot reach {destination}: {cause}")]
    Unreachable { destination: EgressRule, cause: String },
    #[error("the server answered {0}")]
    Status(StatusCode),
    #[error("it was redirected more than {MAX_REDIRECTS} times")]
    TooManyRedirects,
}

impl FetchError {
    fn on_route(route: &Route, error: RouteError) -> Self {
        if matches!(error, RouteError::Denied(_)) {
            return Self::Denied;
        }
        let cause = route.stats.error.lock().clone().unwrap_or_default();
        Self::Unreachable { destination: route.rule.clone(), cause }
    }
}

/// Follows redirects, and gives the reply whose body is the file.
pub(crate) async fn get(gate: &Arc<GateState>, mut url: Url) -> Result<Reply, FetchError> {
    for _ in 0..=MAX_REDIRECTS {
        let route = admit(gate, &url)?;
        let request = request_for(&url).map_err(|_| FetchError::BadUrl)?;
        let reply = exchange(gate, &route, url.scheme() == "https", request).await;
        let reply = reply.map_err(|error| FetchError::on_route(&route, error))?;
        let status = reply.status();
        if status.is_success() && status != StatusCode::PARTIAL_CONTENT {
            return Ok(reply);
        }
        let location = reply.headers().get(header::LOCATION).filter(|_| status.is_redirection());
        let location = location.ok_or(FetchError::Status(status))?;
        // Only a location that names no host keeps the URL's login.
        let next = url.join(&String::from_utf8_lossy(location.as_bytes()));
        url = next.map_err(|_| FetchError::BadUrl)?;
    }
    Err(FetchError::TooManyRedirects)
}

/// The route that a job would get if it looked up the URL's host and connected to the answer.
fn admit(gate: &GateState, url: &Url) -> Result<Arc<Route>, FetchError> {
    let host = url.host_str().and_then(|host| host.parse::<Host>().ok());
    let port = url.port_or_known_default().filter(|_| matches!(url.scheme(), "http" | "https"));
    let (host, port) = host.zip(port).ok_or(FetchError::BadUrl)?;
    let address = gate.names.lock().address_of(&host, &gate.rules());
    gate.admit(SocketAddr::new(address, port), Protocol::Tcp).ok_or(FetchError::Denied)
}

fn request_for(url: &Url) -> hyper::http::Result<Request<Empty<Bytes>>> {
    let mut request = Request::get(&url[Position::BeforePath..Position::AfterQuery])
        .header(header::HOST, &url[Position::BeforeHost..Position::AfterPort])
        .header(header::USER_AGENT, pinfold_net::USER_AGENT)
        .header(header::ACCEPT, "*/*")
        .header(header::ACCEPT_ENCODING, "identity");
    if !url.username().is_empty() || url.password().is_some() {
        let login = format!("{}:{}", url.username(), url.password().unwrap_or_default());
        let login = BASE64.encode(Vec::from_iter(percent_decode_str(&login)));
        request = request.header(header::AUTHORIZATION, format!("Basic {login}"));
    }
    request.body(Empty::new())
}

/// Sends one request on a connection of its own, which ends when the reply is dropped.
async fn exchange(
    gate: &Arc<GateState>,
    route: &Arc<Route>,
    is_tls: bool,
    mut request: Request<Empty<Bytes>>,
) -> Result<Reply, RouteError> {
    let deny = |reason| {
        gate.deny(route, reason);
        RouteError::Denied(reason)
    };
    // guard: download-is-checked-like-a-connection
    gate.check(route).await?;
    // guard: download-keeps-git-local
    if gate.config.keep_git_local && git::is_remote(&request) {
        return Err(deny(DenialReason::GitRemote));
    }
    let slot = gate.slots.take(Protocol::Tcp).await;
    let slot = slot.ok_or_else(|| deny(DenialReason::TooManyConnections))?;
    let is_plain_request = !is_tls && route.rule.port == HTTP_PORT;
    let purpose = if is_plain_request { Purpose::Request } else { Purpose::Stream };
    let (socket, proxy) = match gate.dial(route, &slot, purpose).await? {
        Dialled::Server(socket) => (socket, None),
        Dialled::Proxy(socket, proxy) => (socket, Some(proxy)),
    };
    let mut outside = OutsideStream::metered(socket, gate, route, &slot);
    if is_tls {
        outside = outside.start_tls(gate, route, &[]).await?;
    }
    if let Some(proxy) = proxy {
        absolute_form::prepare(&mut request, route, proxy).map_err(|_| RouteError::Unreachable)?;
    }
    let reply = send(outside, request).await.map_err(|error| {
        route.stats.record_error(root_cause(&error));
        RouteError::Unreachable
    })?;
    screen(gate, route, proxy, reply)
}

async fn send(
    outside: OutsideStream,
    request: Request<Empty<Bytes>>,
) -> hyper::Result<Response<Incoming>> {
    let (mut sender, driver) = Client::new()
        .allow_obsolete_multiline_headers_in_responses(true)
        .allow_spaces_after_header_name_in_responses(true)
        .title_case_headers(true)
        .max_buf_size(MAX_HEAD_BYTES)
        .handshake(TokioIo::new(outside.stream))
        .await?;
    // The driver's failure shows in the reply or its body.
    tokio::spawn(driver);
    sender.send_request(request).await
}

/// Keeps from the caller what the gate would keep from a job: the proxy's refusal, and the value of a secret.
fn screen(
    gate: &Arc<GateState>,
    route: &Arc<Route>,
    proxy: Option<&ProxyServer>,
    reply: Response<Incoming>,
) -> Result<Reply, RouteError> {
    if let Some(proxy) = proxy {
        absolute_form::check_reply(&reply, route, proxy).map_err(|_| RouteError::Unreachable)?;
    }
    let secrets = gate.config.secrets.iter().filter(|secret| secret.destination == route.rule);
    let secrets = Vec::from_iter(secrets);
    // guard: download-holds-no-gate-secret
    if secrets.is_empty() {
        return Ok(reply.map(|body| body.map_err(BodyError::from).boxed()));
    }
    let (mut head, body) = reply.into_parts();
    let record = {
        let (gate, route) = (gate.clone(), route.clone());
        move |found| gate.deny(&route, found)
    };
    let filter = ReplyFilter::new(&mut head, &secrets, &InjectedSecrets::default(), record);
    Ok(Response::from_parts(head, RedactedBody::new(body, filter, route.clone()).boxed()))
}
