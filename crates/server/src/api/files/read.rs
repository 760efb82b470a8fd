//! Answers with a file, or with the part of it that was asked for.

use std::io::Write;
use std::ops::Range;
use std::sync::{Arc, OnceLock};

use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE, RANGE,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use pinfold_engine::Files;
use pinfold_model::{Error, FileInfo, FileKind, Result, code};

use super::ReadAt;
use crate::agent::Agent;
use crate::api::range;
use crate::body::download;
use crate::failure::{Answer, Failure, internal, invalid};
use crate::quota::Slot;

/// What the answer's headers say.
#[derive(Clone)]
struct Part {
    size: u64,
    ranged: Option<Range<u64>>,
    promised: Option<u64>,
}

/// The files are opened once, so that the headers and the body are of one commit. `slot` is held
/// for as long as they are open.
pub(super) async fn respond(
    agent: &Agent,
    at: ReadAt,
    headers: HeaderMap,
    slot: Option<Slot>,
    open: impl FnOnce(&Agent) -> Result<Box<dyn Files>> + Send + 'static,
) -> Answer {
    let known = Arc::new(OnceLock::new());
    let part = known.clone();
    let send = move |agent: &Agent, to: &mut dyn Write| {
        let _slot = slot;
        copy(&mut *open(agent)?, &at, &headers, &part, to)
    };
    let body = download(agent, send).await?;
    let Part { size, ranged, promised } = known.get().cloned().ok_or_else(|| internal(()))?;
    if ranged.as_ref().is_some_and(Range::is_empty) {
        let message = format!("the range is outside the file's {size} bytes");
        let error = Error::new(code::INVALID_RANGE, message, "ask for bytes that it has");
        return Ok(([(CONTENT_RANGE, format!("bytes */{size}"))], Failure(error)).into_response());
    }
    let range = ranged
        .map(|range| [(CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]);
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let fixed = [(CONTENT_TYPE, "application/octet-stream"), (ACCEPT_RANGES, "bytes")];
    Ok((status, fixed, range, promised.map(|length| [(CONTENT_LENGTH, length)]), body)
        .into_response())
}

/// Sets `part` before it writes anything.
fn copy(
    files: &mut dyn Files,
    at: &ReadAt,
    headers: &HeaderMap,
    part: &OnceLock<Part>,
    to: &mut dyn Write,
) -> Result<()> {
    let FileInfo { size_bytes: size, kind, .. } = files.stat(at.path.as_ref(), true)?;
    // There are no validators, so no `If-Range` can match.
    let asked =
        headers.get(RANGE).filter(|_| kind == FileKind::File && !headers.contains_key(IF_RANGE));
    let ranged = asked.and_then(|header| range::parse(header.to_str().ok()?, size));
    let (offset, length) = match &ranged {
        Some(_) if at.offset.or(at.length).is_some() => {
            let hint = "give `Range`, or `offset` and `length`";
            return Err(invalid("the request has two ranges", hint));
        }
        Some(range) => (range.start, Some(range.end - range.start)),
        None => (at.offset.unwrap_or(0), at.length),
    };
    // Files in /proc have contents, and a size of 0.
    let promised = (size > 0).then(|| size.saturating_sub(offset).min(length.unwrap_or(size)));
    part.get_or_init(|| Part { size, ranged, promised });

    let count = files.read(at.path.as_ref(), offset, promised.or(length), to)?;
    if promised.is_some_and(|promised| count < promised) {
        let message = "the file became shorter while it was read";
        return Err(Error::new(code::FILE_CONFLICT, message, "read it again"));
    }
    Ok(())
}
