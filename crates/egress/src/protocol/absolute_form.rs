//! Gives a plain HTTP request to the upstream proxy, with the login, and keeps that login out of the reply.

use hyper::header::{self, HeaderValue};
use hyper::http::uri::PathAndQuery;
use hyper::{HeaderMap, Method, Request, Response, StatusCode, Uri};
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};

use crate::policy::secrets::InjectedSecrets;
use crate::policy::upstream::{self, ProxyServer};
use crate::protocol::request::Refusal;
use crate::state::routes::Route;

/// These name themselves in the `Server` header of the replies that they write.
const PROXY_PROGRAMS: [&str; 2] = ["squid", "tinyproxy"];

/// The target is always `route`'s host, whatever the job wrote there.
pub(crate) fn prepare<B>(
    request: &mut Request<B>,
    route: &Route,
    proxy: &ProxyServer,
) -> Result<(), Refusal> {
    // guard: trace-cannot-fetch-the-proxys-login
    if request.method().as_str().eq_ignore_ascii_case(Method::TRACE.as_str()) {
        let cause = "TRACE cannot go through the proxy, which would repeat its login";
        return Err(Refusal::new(StatusCode::METHOD_NOT_ALLOWED, cause));
    }
    let authority = upstream::authority(&route.rule.host, route.rule.port);
    let authority = authority.strip_suffix(":80").unwrap_or(&authority);
    let path = request.uri().path_and_query().map(PathAndQuery::as_str);
    let path = path.filter(|path| path.starts_with('/')).unwrap_or("/");
    let target = Uri::builder().scheme("http").authority(authority).path_and_query(path).build();
    *request.uri_mut() =
        target.map_err(|_| Refusal::new(StatusCode::BAD_REQUEST, "the target is malformed"))?;

    let headers = request.headers_mut();
    headers.remove(header::PROXY_AUTHORIZATION);
    let login = proxy.login.as_ref().map(|login| HeaderValue::try_from(format!("Basic {login}")));
    if let Some(Ok(login)) = login {
        headers.insert(header::PROXY_AUTHORIZATION, login);
    }
    Ok(())
}

/// Replaces a refusal by the proxy with the gate's own, and records it. Squid's pages quote the request, login and all.
pub(crate) fn check_reply<B>(
    reply: &Response<B>,
    route: &Route,
    proxy: &ProxyServer,
) -> Result<(), Refusal> {
    let status = reply.status();
    // guard: proxys-error-page-is-replaced
    let is_refusal = status == StatusCode::PROXY_AUTHENTICATION_REQUIRED
        || is_error(status) && is_written_by_a_proxy(reply.headers());
    if !is_refusal {
        return Ok(());
    }
    let cause = proxy.refusal(status.as_u16());
    route.stats.record_error(&cause);
    Err(Refusal::new(StatusCode::BAD_GATEWAY, &format!("cannot reach {}: {cause}", route.rule)))
}

/// The forms of the login to mask in a reply with `status`, which another make of proxy may have written.
pub(crate) fn login_to_mask(status: StatusCode, proxy: &ProxyServer) -> Option<InjectedSecrets> {
    let login = proxy.login.as_deref().filter(|_| is_error(status))?.trim_end_matches('=');
    let in_link = utf8_percent_encode(login, NON_ALPHANUMERIC).to_string();
    Some(InjectedSecrets { any: true, encoded: vec![login.into(), in_link.into()] })
}

fn is_error(status: StatusCode) -> bool {
    status.is_client_error() || status.is_server_error()
}

fn is_written_by_a_proxy(headers: &HeaderMap) -> bool {
    let server = headers.get(header::SERVER).and_then(|server| server.to_str().ok());
    headers.contains_key("x-squid-error")
        || server.is_some_and(|server| PROXY_PROGRAMS.iter().any(|name| server.starts_with(name)))
}
