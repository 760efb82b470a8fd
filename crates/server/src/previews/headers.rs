//! The changes that the proxy makes to the headers of a request, and to those of the application's response.

use std::net::IpAddr;

use axum::http::header::{
    AsHeaderName, CACHE_CONTROL, CONNECTION, CONTENT_LENGTH, EXPECT, FORWARDED, HOST, LOCATION,
    SET_COOKIE, TE, TRANSFER_ENCODING, UPGRADE,
};
use axum::http::{HeaderMap, HeaderName, HeaderValue};

use super::credentials::own_cookie;
use super::hosts::{PreviewHost, scheme};

/// These describe one connection (RFC 9110, section 7.6.1). `Transfer-Encoding` is left for hyper, which frames each
/// body afresh, and needs the header to send a GET's.
const HOP_BY_HOP: [&str; 7] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "upgrade",
];
/// With these an application could act beyond its own origin: on other previews' cookies, on where the browser sends
/// the token next, or on an nginx in front of the server.
const BEYOND_THE_ORIGIN: [&str; 3] = ["clear-site-data", "alt-svc", "x-accel-redirect"];
const FORWARDED_FOR: &str = "x-forwarded-for";

/// No other upgrade is passed on. After one to HTTP/2, later requests would reach the application with their tokens.
pub(super) fn is_websocket(headers: &HeaderMap) -> bool {
    items(headers, UPGRADE).any(|protocol| protocol.eq_ignore_ascii_case("websocket"))
}

pub(super) fn prepare_request(headers: &mut HeaderMap, host: &PreviewHost, peer: IpAddr) {
    let takes_trailers = items(headers, TE).any(|item| item.eq_ignore_ascii_case("trailers"));
    remove_hop_by_hop(headers);
    if takes_trailers {
        headers.insert(TE, HeaderValue::from_static("trailers"));
    }
    // hyper answers `Expect: 100-continue` itself, when the body is first read.
    headers.remove(EXPECT);

    // Only a proxy that the operator has declared is believed about who its client is.
    let earlier = items(headers, FORWARDED_FOR).filter(|_| host.is_behind_proxy);
    let peer = peer.to_canonical().to_string();
    let clients = earlier.chain([peer.as_str()]).collect::<Vec<_>>().join(", ");
    let is_claim = |name: &&HeaderName| {
        name.as_str().starts_with("x-forwarded-") || *name == FORWARDED || *name == "x-real-ip"
    };
    for name in headers.keys().filter(is_claim).cloned().collect::<Vec<_>>() {
        headers.remove(name);
    }

    // Development servers refuse an unknown `Host`, against DNS rebinding. They know `localhost` and the names below it.
    let inner_host = if host.is_on_localhost {
        host.authority.clone()
    } else {
        format!("localhost:{}", host.target.port)
    };
    for (name, value) in [
        (HOST, inner_host.as_str()),
        (HeaderName::from_static(FORWARDED_FOR), &clients),
        (HeaderName::from_static("x-forwarded-host"), &host.authority),
        (HeaderName::from_static("x-forwarded-proto"), scheme(host.is_https)),
    ] {
        if let Ok(value) = HeaderValue::from_str(value) {
            headers.insert(name, value);
        }
    }
}

/// `is_private` says that the request needed its token.
pub(super) fn prepare_response(headers: &mut HeaderMap, host: &PreviewHost, is_private: bool) {
    remove_hop_by_hop(headers);
    for name in BEYOND_THE_ORIGIN {
        headers.remove(name);
    }

    let cookies: Vec<_> = headers.get_all(SET_COOKIE).iter().filter_map(confine_cookie).collect();
    headers.remove(SET_COOKIE);
    for cookie in cookies {
        headers.append(SET_COOKIE, cookie);
    }

    if let Some(location) = headers.get(LOCATION).and_then(|inner| outer_location(inner, host)) {
        headers.insert(LOCATION, location);
    }
    // A cache in front of the server does not know that the token matters, and would answer strangers.
    if is_private && !host.is_on_localhost {
        headers.append(CACHE_CONTROL, HeaderValue::from_static("private"));
    }
}

pub(super) fn add_websocket_upgrade(headers: &mut HeaderMap) {
    headers.insert(CONNECTION, HeaderValue::from_static("Upgrade"));
    headers.insert(UPGRADE, HeaderValue::from_static("websocket"));
}

fn remove_hop_by_hop(headers: &mut HeaderMap) {
    // A length beside a transfer coding is not the body's, and could make the next hop find a message inside it.
    if headers.contains_key(TRANSFER_ENCODING) {
        headers.remove(CONTENT_LENGTH);
    }
    let named: Vec<_> = items(headers, CONNECTION).map(str::to_owned).collect();
    for name in named.iter().map(String::as_str).chain(HOP_BY_HOP) {
        headers.remove(name);
    }
}

/// The members of a header that is a list with commas.
fn items(headers: &HeaderMap, name: impl AsHeaderName) -> impl Iterator<Item = &str> {
    let lines = headers.get_all(name).into_iter().filter_map(|line| line.to_str().ok());
    lines.flat_map(|line| line.split(',')).map(str::trim)
}

/// Makes an application's cookie one for its own host alone. Gives `None` if it would replace the token's.
fn confine_cookie(line: &HeaderValue) -> Option<HeaderValue> {
    let mut parts = line.as_bytes().split(|byte| *byte == b';');
    let cookie = parts.next().filter(|cookie| own_cookie(cookie).is_none())?;
    // guard: application-cookies-are-host-only
    let is_domain = |attribute: &[u8]| {
        let name = attribute.split(|byte| *byte == b'=').next().unwrap_or_default();
        name.trim_ascii().eq_ignore_ascii_case(b"domain")
    };
    let kept = [cookie].into_iter().chain(parts.filter(|attribute| !is_domain(attribute)));
    HeaderValue::from_bytes(&kept.collect::<Vec<_>>().join(&b';')).ok()
}

/// Translates a redirect to the application's own address inside the sandbox.
fn outer_location(inner: &HeaderValue, host: &PreviewHost) -> Option<HeaderValue> {
    let url = inner.to_str().ok()?;
    let url = url.strip_prefix("http://").or(url.strip_prefix("https://"))?;
    let (authority, rest) = url.split_at(url.find(['/', '?', '#']).unwrap_or(url.len()));
    let name = authority.strip_suffix(&format!(":{}", host.target.port))?;
    let is_own = ["localhost", "127.0.0.1", "[::1]", "0.0.0.0"].contains(&name);
    HeaderValue::try_from(format!("{}{rest}", host.origin())).ok().filter(|_| is_own)
}
