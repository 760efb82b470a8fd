//! Keeps other sites' pages out, and lets a browser know that the listed ones may come in.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::IntoResponse;
use pinfold_engine::McpSettings;
use pinfold_model::{Error, code};

use super::SESSION_HEADER;
use crate::failure::Answer;

const REQUEST_HEADERS: &str =
    "authorization, content-type, mcp-method, mcp-name, mcp-protocol-version, mcp-session-id";

/// A request without an `Origin` is not a page's. `Host` proves nothing: after DNS rebinding it
/// agrees with the `Origin`.
pub(super) async fn check(
    State(settings): State<&'static McpSettings>,
    request: Request,
    next: Next,
) -> Answer {
    let Some(origin) = request.headers().get(header::ORIGIN).cloned() else {
        return Ok(next.run(request).await);
    };
    let is_allowed =
        |origin: &str| is_loopback(origin) || settings.origins.iter().any(|own| own == origin);
    if !origin.to_str().is_ok_and(is_allowed) {
        let hint = "the operator can add it to `origins` under [mcp] in config.toml";
        return Err(Error::new(code::POLICY_DENIED, "that Origin may not use /mcp", hint).into());
    }
    let mut response = match *request.method() {
        Method::OPTIONS => {
            let methods = (header::ACCESS_CONTROL_ALLOW_METHODS, "POST, DELETE");
            let headers = (header::ACCESS_CONTROL_ALLOW_HEADERS, REQUEST_HEADERS);
            (StatusCode::NO_CONTENT, [methods, headers]).into_response()
        }
        _ => next.run(request).await,
    };
    response.headers_mut().extend([
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(SESSION_HEADER)),
        (header::VARY, HeaderValue::from_static("origin")),
    ]);
    Ok(response)
}

fn is_loopback(origin: &str) -> bool {
    let Ok(uri) = origin.parse::<Uri>() else { return false };
    let host = uri.host().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    matches!(uri.scheme_str(), Some("http" | "https"))
        && (host == "localhost" || address.is_ok_and(|address| address.is_loopback()))
}
