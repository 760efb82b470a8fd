//! Takes a preview's token out of a request, so that the application never sees it, and turns a link into a cookie.
//!
//! A token in a header or in the query shows that the sender knows it. A cookie does not: a browser may attach it to
//! what another page asks for, and `SameSite` does not prevent that between two previews on one domain.

use axum::body::Body;
use axum::extract::Request;
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode, header};
use axum::response::Response;
use pinfold_auth::ApiKeyInfo;

use super::errors::PreviewError;
use super::grants::{Admission, PortGrants};
use super::hosts::PreviewHost;

pub(super) const TOKEN_PARAMETER: &str = "pinfold_token";
pub(super) const TOKEN_HEADER: &str = "pinfold-preview-token";
/// A browser lets no other host set a cookie whose name has this prefix. It needs TLS.
const HTTPS_COOKIE: &str = "__Host-pinfold-preview";
const HTTP_COOKIE: &str = "pinfold-preview";
/// For a link that was opened in a frame. A browser sends it only below the site that the frame was in.
const FRAME_COOKIE: &str = "__Host-pinfold-preview-frame";

#[derive(Default)]
pub(super) struct Credentials {
    /// Another preview can add cookies of the same name, so each is tried.
    tokens: Vec<String>,
    is_link: bool,
    /// Whether it has a cookie that does not count, because another page made the request.
    is_from_another_page: bool,
    is_for_service_worker: bool,
}

impl Credentials {
    pub(super) fn take(request: &mut Request, host: &PreviewHost) -> Result<Self, PreviewError> {
        let tokens = take_from_query(request)?;
        let mut credentials = Self { is_link: !tokens.is_empty(), tokens, ..Self::default() };

        let method = request.method().clone();
        let headers = request.headers_mut();
        let in_header = headers.get_all(TOKEN_HEADER).iter();
        credentials.tokens.extend(in_header.map(|value| lossy(value.as_bytes())));
        // guard: preview-token-header-is-removed
        headers.remove(TOKEN_HEADER);
        let referrers = headers.get_all(header::REFERER);
        if referrers.iter().any(|url| lossy(url.as_bytes()).contains(TOKEN_PARAMETER)) {
            headers.remove(header::REFERER);
        }

        for (name, token) in take_cookies(headers) {
            let navigated = if name == FRAME_COOKIE { "iframe" } else { "document" };
            // guard: preview-cookie-is-not-for-other-pages
            if is_own_page(headers, host) || is_navigation(&method, headers, navigated) {
                credentials.tokens.push(token);
            } else {
                credentials.is_from_another_page = true;
            }
        }
        credentials.is_for_service_worker = headers.contains_key("service-worker");
        Ok(credentials)
    }

    /// Gives the key that the token was given to as well, for the log.
    pub(super) fn admit<'a>(
        &self,
        grants: &'a PortGrants,
    ) -> Result<(Admission, Option<&'a ApiKeyInfo>), PreviewError> {
        let by_token = self.tokens.iter().find_map(|token| grants.admit_token(token));
        match by_token.or_else(|| Some((grants.admit_anyone()?, None))) {
            // A service worker sees every later link before this server does, token included.
            // guard: private-preview-has-no-service-worker
            Some(_) if self.is_for_service_worker && !grants.is_public => {
                Err(PreviewError::ServiceWorker)
            }
            Some(admitted) => Ok(admitted),
            None if !self.tokens.is_empty() => Err(PreviewError::WrongToken),
            None if self.is_from_another_page => Err(PreviewError::AnotherPage),
            None => Err(PreviewError::NoToken),
        }
    }

    /// Sends a browser on from a link to the same URL without the token, which the page could otherwise read.
    /// A WebSocket follows no redirect, and a request with a body would lose it, so those get `None`.
    pub(super) fn redirect_from_link(
        &self,
        request: &Request,
        host: &PreviewHost,
        admission: &Admission,
    ) -> Option<Response> {
        let headers = request.headers();
        let is_read = matches!(*request.method(), Method::GET | Method::HEAD);
        if !self.is_link || !is_read || super::headers::is_websocket(headers) {
            return None;
        }
        let path = request.uri().path_and_query()?;
        // A relative location such as `//example.com` would lead to another site.
        // guard: preview-link-redirects-to-itself
        let location = format!("{}{path}", host.origin());
        let mut response = Response::builder()
            .status(StatusCode::SEE_OTHER)
            .header(header::LOCATION, location)
            .header(header::CACHE_CONTROL, "no-store")
            .header(header::REFERRER_POLICY, "no-referrer");
        if let Some(token) = &admission.token {
            let (name, attributes) = if has(headers, "sec-fetch-dest", "iframe") {
                (FRAME_COOKIE, "Secure; SameSite=None; Partitioned")
            } else if host.is_https {
                // With `Strict`, a link on another site would be redirected without its cookie.
                (HTTPS_COOKIE, "Secure; SameSite=Lax")
            } else {
                (HTTP_COOKIE, "SameSite=Lax")
            };
            let cookie = format!("{name}={token}; Path=/; HttpOnly; {attributes}");
            response = response.header(header::SET_COOKIE, cookie);
        }
        response.body(Body::empty()).ok()
    }
}

/// Leaves the rest of the query exactly as it was written, and the URI with only a path and a query.
fn take_from_query(request: &mut Request) -> Result<Vec<String>, PreviewError> {
    let uri = request.uri();
    let (mut tokens, mut others) = (Vec::new(), Vec::new());
    for pair in uri.query().into_iter().flat_map(|query| query.split('&')) {
        match pair.split_once('=') {
            Some((TOKEN_PARAMETER, token)) => tokens.push(token.to_owned()),
            _ => others.push(pair),
        }
    }
    let separator = if others.is_empty() { "" } else { "?" };
    let without_token = format!("{}{separator}{}", uri.path(), others.join("&"));
    *request.uri_mut() = without_token.parse().map_err(|_| PreviewError::NoPath)?;
    Ok(tokens)
}

/// Gives the names and values of this server's cookies, and leaves the application's.
fn take_cookies(headers: &mut HeaderMap) -> Vec<(&'static str, String)> {
    let lines = headers.get_all(header::COOKIE).iter();
    let (mut ours, mut others) = (Vec::new(), Vec::new());
    for cookie in lines.flat_map(|line| line.as_bytes().split(|byte| *byte == b';')) {
        match own_cookie(cookie) {
            Some(own) => ours.push(own),
            None => others.push(cookie.trim_ascii()),
        }
    }
    if !ours.is_empty() {
        let line = HeaderValue::from_bytes(&others.join(b"; ".as_slice()));
        // guard: preview-cookie-is-removed
        match line.ok().filter(|line| !line.is_empty()) {
            Some(line) => headers.insert(header::COOKIE, line),
            None => headers.remove(header::COOKIE),
        };
    }
    ours
}

/// Reads `NAME=VALUE`, if it is one of this server's cookies.
pub(super) fn own_cookie(cookie: &[u8]) -> Option<(&'static str, String)> {
    let (name, value) = cookie.split_at(cookie.iter().position(|byte| *byte == b'=')?);
    let mut names = [HTTP_COOKIE, HTTPS_COOKIE, FRAME_COOKIE].into_iter();
    let name = names.find(|own| own.as_bytes() == name.trim_ascii())?;
    Some((name, lossy(value[1..].trim_ascii())))
}

/// Whether the request comes from the preview itself, from the address bar, or from no browser at all.
fn is_own_page(headers: &HeaderMap, host: &PreviewHost) -> bool {
    // `Origin` comes second, since a page's own form can send `null`. A WebSocket may have only `Origin`.
    match headers.get("sec-fetch-site") {
        Some(site) => site == "same-origin" || site == "none",
        None => headers.get(header::ORIGIN).is_none_or(|origin| *origin == host.origin()),
    }
}

/// Following a link changes nothing, and the page that it was on cannot read the result.
fn is_navigation(method: &Method, headers: &HeaderMap, destination: &str) -> bool {
    method == Method::GET && has(headers, "sec-fetch-dest", destination)
}

fn has(headers: &HeaderMap, name: &str, value: &str) -> bool {
    headers.get(name).is_some_and(|sent| sent == value)
}

fn lossy(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn only_the_token_is_taken_from_a_query(
            others in prop::collection::vec("[a-b=%+?]{0,4}", 0..4),
            place in 0..4usize,
        ) {
            let mut pairs = others.clone();
            pairs.insert(place.min(others.len()), format!("{TOKEN_PARAMETER}=secret"));
            let uri = format!("//a?{}", pairs.join("&"));
            let mut request = Request::get(uri).body(Body::empty()).unwrap();
            prop_assert_eq!(take_from_query(&mut request).unwrap(), ["secret"]);
            prop_assert_eq!(request.uri().path(), "//a");
            let rest = (!others.is_empty()).then(|| others.join("&"));
            prop_assert_eq!(request.uri().query(), rest.as_deref());
        }

        #[test]
        fn only_our_cookies_are_taken(
            others in prop::collection::vec(r#"[a-bé]{1,2}=[a"=,]{0,3}"#, 0..4),
            place in 0..4usize,
        ) {
            let mut cookies = others.clone();
            cookies.insert(place.min(others.len()), format!("{HTTPS_COOKIE}=secret"));
            let line = HeaderValue::from_bytes(cookies.join("; ").as_bytes()).unwrap();
            let mut headers = HeaderMap::from_iter([(header::COOKIE, line)]);
            prop_assert_eq!(take_cookies(&mut headers), [(HTTPS_COOKIE, "secret".to_owned())]);
            let left = headers.get(header::COOKIE).map(|line| lossy(line.as_bytes()));
            prop_assert_eq!(left.unwrap_or_default(), others.join("; "));
        }
    }
}
