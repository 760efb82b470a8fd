//! Refuses requests from other sites' pages, and sends CORS headers to the pages that may use `/mcp`.

use std::net::IpAddr;

use axum::extract::{Request, State};
use axum::http::{HeaderValue, Method, StatusCode, Uri, header};
use axum::middleware::Next;
use axum::response::IntoResponse;
use pinfold_config::McpSettings;
use pinfold_model::{Error, code};

use super::headers::SESSION_HEADER;
use crate::failure::ApiResult;

const ALLOWED_REQUEST_HEADERS: &str =
    "authorization, content-type, mcp-method, mcp-name, mcp-protocol-version, mcp-session-id";

/// A request without an `Origin` does not come from a page, and passes. The `Host` header is not used:
/// after DNS rebinding it agrees with the `Origin`, and so proves nothing.
pub(super) async fn check_origin(
    State(settings): State<&'static McpSettings>,
    request: Request,
    next: Next,
) -> ApiResult {
    let Some(origin) = request.headers().get(header::ORIGIN).cloned() else {
        return Ok(next.run(request).await);
    };
    // guard: mcp-refuses-other-origins
    if !is_allowed(&origin, settings) {
        let hint = "the operator can add it to `origins` under [mcp] in config.toml";
        return Err(Error::new(code::POLICY_DENIED, "that Origin may not use /mcp", hint).into());
    }
    let mut response = if request.method() == Method::OPTIONS {
        let methods = (header::ACCESS_CONTROL_ALLOW_METHODS, "POST, DELETE");
        let headers = (header::ACCESS_CONTROL_ALLOW_HEADERS, ALLOWED_REQUEST_HEADERS);
        (StatusCode::NO_CONTENT, [methods, headers]).into_response()
    } else {
        next.run(request).await
    };
    response.headers_mut().extend([
        (header::ACCESS_CONTROL_ALLOW_ORIGIN, origin),
        (header::ACCESS_CONTROL_EXPOSE_HEADERS, HeaderValue::from_static(SESSION_HEADER)),
        (header::VARY, HeaderValue::from_static("origin")),
    ]);
    Ok(response)
}

fn is_allowed(origin: &HeaderValue, settings: &McpSettings) -> bool {
    let Ok(origin) = origin.to_str() else { return false };
    is_loopback(origin) || settings.origins.iter().any(|listed| listed == origin)
}

fn is_loopback(origin: &str) -> bool {
    let Ok(uri) = origin.parse::<Uri>() else { return false };
    let host = uri.host().unwrap_or_default();
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    matches!(uri.scheme_str(), Some("http" | "https"))
        && (host == "localhost" || address.is_ok_and(|address| address.is_loopback()))
}
