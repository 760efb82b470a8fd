//! Requests for part of a file, with the `Range` header.

use std::ops::Range;

use axum::http::HeaderMap;
use axum::http::header::{CONTENT_RANGE, IF_RANGE, RANGE};
use axum::response::{IntoResponse, Response};
use pinfold_model::{Error, code};

use crate::failure::ApiError;

/// The bytes that a request asks for, of a file of `size` bytes. The range is empty if it lies past the end.
/// `None` means the whole file.
pub(super) fn requested(headers: &HeaderMap, size: u64) -> Option<Range<u64>> {
    // The server sends no ETag or date, so no `If-Range` can match.
    if headers.contains_key(IF_RANGE) {
        return None;
    }
    parse(headers.get(RANGE)?.to_str().ok()?, size)
}

/// The `Content-Range` of a range that is not empty.
pub(super) fn content_range(range: &Range<u64>, size: u64) -> String {
    format!("bytes {}-{}/{size}", range.start, range.end - 1)
}

/// The response to a range that lies past the end.
pub(super) fn not_satisfiable(size: u64) -> Response {
    let message = format!("the range is outside the file's {size} bytes");
    let error = Error::new(code::INVALID_RANGE, message, "ask for bytes that it has");
    ([(CONTENT_RANGE, format!("bytes */{size}"))], ApiError(error)).into_response()
}

/// Gives `None` for what a server may ignore: other units, several ranges, and malformed text.
fn parse(header: &str, size: u64) -> Option<Range<u64>> {
    let (first, last) = header.trim().strip_prefix("bytes=")?.split_once('-')?;
    let number = |text: &str| {
        let is_number = !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
        is_number.then(|| text.parse().unwrap_or(u64::MAX))
    };
    match (first, last) {
        ("", count) => Some(size.saturating_sub(number(count)?)..size),
        (first, "") => Some(number(first)?.min(size)..size),
        _ => {
            let (first, last) = (number(first)?, number(last)?);
            (first <= last).then(|| first.min(size)..last.saturating_add(1).min(size))
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_range_is_cut_to_the_file_or_ignored() {
        for (header, range) in [
            ("bytes=2-4", Some(2..5)),
            ("bytes=2-", Some(2..10)),
            ("bytes=-3", Some(7..10)),
            ("bytes=-30", Some(0..10)),
            ("bytes=9-99999999999999999999999", Some(9..10)),
            ("bytes=10-", Some(10..10)),
            ("bytes=-0", Some(10..10)),
            ("bytes=4-2", None),
            ("bytes=0-1,3-4", None),
            ("bytes=-", None),
            ("lines=1-2", None),
        ] {
            assert_eq!(super::parse(header, 10), range, "{header}");
        }
    }
}
