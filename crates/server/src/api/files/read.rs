//! Responds with a file of a session or a volume, or with the part of it that was asked for.

use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use axum::http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use pinfold_engine::Files;
use pinfold_model::{Error, FileKind, Result, code};

use super::ReadQuery;
use crate::agent::Agent;
use crate::api::range;
use crate::body::download;
use crate::failure::{ApiResult, internal_error, invalid_request};
use crate::quota::QuotaPermit;

/// Which bytes of a file are sent. The response's headers are made from this.
#[derive(Clone)]
struct Selection {
    file_size: u64,
    /// What a `Range` header asked for.
    range: Option<Range<u64>>,
    offset: u64,
    /// It is `None` for a file of size 0, which in `/proc` still has contents.
    content_length: Option<u64>,
}

/// The files are opened once, so that the headers and the body come from one commit of a volume. `permit` is held for as
/// long as they are open.
pub(super) async fn respond(
    agent: &Agent,
    query: ReadQuery,
    headers: HeaderMap,
    permit: Option<QuotaPermit>,
    open: impl FnOnce(&Agent) -> Result<Box<dyn Files>> + Send + 'static,
) -> ApiResult {
    // The thread sets this before it writes anything, so it is there by the time `download` returns.
    let selected = Arc::new(OnceLock::new());
    let shared = selected.clone();
    let send = move |agent: &Agent, to: &mut dyn Write| {
        let _permit = permit;
        let mut files = open(agent)?;
        let selection = select(&mut *files, &query, &headers)?;
        copy(&mut *files, &query, shared.get_or_init(|| selection), to)
    };
    let body = download(agent, send).await?;
    let Selection { file_size, range, content_length, .. } =
        selected.get().cloned().ok_or_else(internal_error)?;

    let headers = [(CONTENT_TYPE, "application/octet-stream"), (ACCEPT_RANGES, "bytes")];
    let content_length = content_length.map(|length| [(CONTENT_LENGTH, length)]);
    Ok(match range {
        None => (headers, content_length, body).into_response(),
        Some(range) if range.is_empty() => range::not_satisfiable(file_size),
        Some(range) => {
            let content_range = [(CONTENT_RANGE, range::content_range(&range, file_size))];
            (StatusCode::PARTIAL_CONTENT, headers, content_range, content_length, body)
                .into_response()
        }
    })
}

fn select(files: &mut dyn Files, query: &ReadQuery, headers: &HeaderMap) -> Result<Selection> {
    let info = files.stat(query.path.as_ref(), true)?;
    let file_size = info.size_bytes;
    let range = range::requested(headers, file_size).filter(|_| info.kind == FileKind::File);
    let (offset, max_length) = match &range {
        Some(_) if query.offset.is_some() || query.length.is_some() => {
            let hint = "give `Range`, or `offset` and `length`";
            return Err(invalid_request("the request has two ranges", hint));
        }
        Some(range) => (range.start, range.end - range.start),
        None => (query.offset.unwrap_or(0), query.length.unwrap_or(file_size)),
    };
    let content_length = (file_size > 0).then(|| file_size.saturating_sub(offset).min(max_length));
    Ok(Selection { file_size, range, offset, content_length })
}

fn copy(
    files: &mut dyn Files,
    query: &ReadQuery,
    selection: &Selection,
    to: &mut dyn Write,
) -> Result<()> {
    let range_length = selection.range.as_ref().map(|range| range.end - range.start);
    let max_length = selection.content_length.or(range_length).or(query.length);
    let copied = files.read(query.path.as_ref(), selection.offset, max_length, to)?;
    if selection.content_length.is_some_and(|promised| copied < promised) {
        let message = "the file became shorter while it was read";
        return Err(Error::new(code::FILE_CONFLICT, message, "read it again"));
    }
    Ok(())
}
