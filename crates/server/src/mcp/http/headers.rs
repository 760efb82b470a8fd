//! The headers that MCP adds to an HTTP request.

use axum::http::HeaderMap;
use rmcp::ErrorData;
use rmcp::model::{ClientRequest, GetMeta, ProtocolVersion};

use crate::mcp::handler::{REVISIONS, STATELESS_REVISION};

pub(super) const SESSION_HEADER: &str = "mcp-session-id";
const REVISION_HEADER: &str = "mcp-protocol-version";
const METHOD_HEADER: &str = "mcp-method";
const NAME_HEADER: &str = "mcp-name";

/// A value that is not ASCII reads as empty, which matches nothing.
pub(super) fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// A proxy may judge a stateless request by its headers alone, so they must agree with its body. A request in
/// an earlier revision need only name one that is known.
pub(super) fn check_headers(headers: &HeaderMap, request: &ClientRequest) -> Result<(), ErrorData> {
    let body_revision = request.get_meta().protocol_version();
    let header_revision = header_text(headers, REVISION_HEADER);
    if body_revision.is_none() && header_revision != Some(STATELESS_REVISION.as_str()) {
        return header_revision.map_or(Ok(()), check_revision_is_known);
    }
    check_agrees(headers, REVISION_HEADER, body_revision.as_ref().map(ProtocolVersion::as_str))?;
    check_agrees(headers, METHOD_HEADER, Some(request.method()))?;
    if let ClientRequest::CallToolRequest(call) = request {
        check_agrees(headers, NAME_HEADER, Some(&call.params.name))?;
    }
    Ok(())
}

fn check_revision_is_known(revision: &str) -> Result<(), ErrorData> {
    match serde_json::from_value(revision.into()) {
        Ok(requested) if !REVISIONS.contains(&requested) => {
            Err(ErrorData::unsupported_protocol_version(requested, REVISIONS))
        }
        // Every string parses as a version.
        _ => Ok(()),
    }
}

fn check_agrees(headers: &HeaderMap, name: &str, in_body: Option<&str>) -> Result<(), ErrorData> {
    let is_repeated = headers.get_all(name).iter().count() > 1;
    if is_repeated || header_text(headers, name) != in_body {
        let message = format!("the header {name} does not agree with the body");
        return Err(ErrorData::header_mismatch(message, None));
    }
    Ok(())
}
