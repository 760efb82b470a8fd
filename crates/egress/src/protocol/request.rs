//! The checks that each request and its reply must pass, in either version of HTTP.

use hyper::header::{self, HeaderValue};
use hyper::http::uri::Authority;
use hyper::{HeaderMap, Method, Request, Response, StatusCode, Version};
use pinfold_model::DenialReason;

use crate::policy::config::Secret;
use crate::policy::git;
use crate::policy::secrets::InjectedSecrets;
use crate::state::connection::Connection;
use crate::state::routes::{Route, RouteError};

pub(crate) const MAX_HEAD_BYTES: usize = 128 << 10;

/// How the server is reached. Secrets go only over TLS.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scheme {
    Plain,
    Tls,
}

/// A reply from the gate itself.
pub(crate) struct Refusal {
    pub(crate) status: StatusCode,
    pub(crate) text: String,
}

impl Refusal {
    pub(crate) fn new(status: StatusCode, cause: &str) -> Self {
        Self { status, text: format!("pinfold: {cause}\n") }
    }

    fn denial(reason: DenialReason) -> Self {
        Self::new(StatusCode::FORBIDDEN, &format!("denied: {reason}"))
    }

    pub(crate) fn for_route(route: &Route, error: RouteError) -> Self {
        if let RouteError::Denied(reason) = error {
            return Self::denial(reason);
        }
        let cause = route.stats.error.lock().clone().unwrap_or_default();
        Self::new(StatusCode::BAD_GATEWAY, &format!("cannot reach {}: {cause}", route.rule))
    }

    pub(crate) fn into_reply(self) -> Response<String> {
        let mut reply = Response::new(self.text);
        *reply.status_mut() = self.status;
        reply.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static("text/plain"));
        reply
    }
}

/// Refuses a request that may not go to the server, and records why.
pub(crate) fn check<B>(
    connection: &Connection,
    scheme: Scheme,
    request: &Request<B>,
) -> Result<(), Refusal> {
    let deny = |reason| {
        connection.deny(reason);
        Err(Refusal::denial(reason))
    };
    // On other ports, HTTP is read only to look for Git.
    let checks_host = connection.route.rule.port == 80 || scheme == Scheme::Tls;
    // guard: host-header-must-match
    if checks_host && !names_only_permitted_hosts(request, connection) {
        return deny(DenialReason::WrongHostHeader);
    }
    // guard: remote-git-is-denied
    let is_remote_git = connection.gate.config.keep_git_local && git::is_remote(request);
    if is_remote_git { deny(DenialReason::GitRemote) } else { Ok(()) }
}

/// Refuses a reply that cannot be searched for the secret that its request carried.
pub(crate) fn check_reply(
    headers: &HeaderMap,
    has_body: bool,
    injected: &InjectedSecrets,
) -> Result<(), Refusal> {
    let mut codings = headers.get_all(header::CONTENT_ENCODING).iter();
    let is_compressed = codings.any(|coding| !coding.as_bytes().eq_ignore_ascii_case(b"identity"));
    // guard: compressed-reply-is-refused
    if is_compressed && injected.any && has_body {
        let cause = "the reply was compressed unasked, and could hold the secret";
        return Err(Refusal::new(StatusCode::BAD_GATEWAY, cause));
    }
    Ok(())
}

/// The secrets that may go on `connection`.
pub(crate) fn host_secrets(connection: &Connection, scheme: Scheme) -> Vec<&Secret> {
    let secrets = connection.gate.config.secrets.iter().filter(|_| scheme == Scheme::Tls);
    // guard: secret-goes-only-to-its-host
    secrets.filter(|secret| secret.destination == connection.route.rule).collect()
}

/// Whether the request names its host, and neither its `Host` header nor its target names one that `connection` may not
/// reach. In HTTP/2 the target has `:authority`, and the header is optional.
fn names_only_permitted_hosts<B>(request: &Request<B>, connection: &Connection) -> bool {
    let target = request.uri().authority();
    let mut hosts = request.headers().get_all(header::HOST).iter();
    let is_host_permitted = match (hosts.next(), hosts.next()) {
        (Some(host), None) => {
            Authority::try_from(host.as_bytes()).is_ok_and(|host| is_permitted(&host, connection))
        }
        (None, _) => request.version() == Version::HTTP_2 && target.is_some(),
        _ => false,
    };
    // guard: authority-must-match
    let is_target_permitted = target.is_none_or(|target| is_permitted(target, connection));
    request.method() != Method::CONNECT && is_host_permitted && is_target_permitted
}

fn is_permitted(authority: &Authority, connection: &Connection) -> bool {
    let has_login = authority.as_str().contains('@');
    let has_other_port =
        authority.port().is_some_and(|port| port.as_u16() != connection.route.rule.port);
    !has_login
        && !has_other_port
        && authority.host().parse().is_ok_and(|host| connection.permits_name(&host))
}
