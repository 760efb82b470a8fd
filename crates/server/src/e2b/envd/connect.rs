//! The Connect protocol with its JSON codec, which is all of it that the SDKs use.
//!
//! A unary call is plain JSON, and needs nothing from here. A stream is a series of frames: a byte of flags, a
//! big-endian length, and that many bytes of JSON. The last frame of a response says how the stream ended.

use std::convert::Infallible;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use pinfold_model::{Error, MAX_LIFETIME_MS, Result, code};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::header_text;
use crate::agent::Agent;
use crate::api::extract::check_json_value_count;
use crate::body::RequestBody;
use crate::e2b::errors::connect_error;
use crate::e2b::unsupported;
use crate::failure::{ApiError, ApiResult, invalid_request};

pub(in crate::e2b) const STREAM_TYPE: &str = "application/connect+json";
const FRAME_HEADER_BYTES: usize = 5;
const NO_FLAGS: u8 = 0;
const END_OF_STREAM_FLAG: u8 = 2;
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);

/// A request that has one message, and is answered with a stream.
pub(super) struct StreamRequest<T> {
    pub(super) message: T,
    /// How long the client gives the whole stream.
    pub(super) timeout: Option<Duration>,
}

/// Splits the bytes of a client's stream into messages, as they arrive.
pub(super) struct FrameDecoder {
    buffer: Vec<u8>,
    /// How much of `buffer` has been decoded.
    consumed: usize,
    max_message_bytes: u64,
}

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for StreamRequest<T> {
    type Rejection = ApiError;

    async fn from_request(request: Request, state: &S) -> ApiResult<Self> {
        let (mut parts, body) = request.into_parts();
        if header_text(&parts.headers, header::CONTENT_TYPE.as_str()) != Some(STREAM_TYPE) {
            return Err(unsupported("that codec", &format!("send {STREAM_TYPE}")).into());
        }
        let service = Agent::from_request_parts(&mut parts, state).await?.service;
        let max_body = service.settings.max_body;
        let mut decoder = FrameDecoder::new(max_body);
        decoder.push(&RequestBody::read_all(service, body, max_body).await?);
        let message = decoder.next_message()?.ok_or_else(malformed_stream)?;

        // A timeout beyond the longest life of a session is as good as none.
        let timeout_ms = header_text(&parts.headers, "connect-timeout-ms")
            .and_then(|text| text.parse().ok())
            .filter(|millis| (1..=MAX_LIFETIME_MS).contains(millis));
        Ok(Self { message, timeout: timeout_ms.map(Duration::from_millis) })
    }
}

impl FrameDecoder {
    pub(super) fn new(max_message_bytes: u64) -> Self {
        Self { buffer: Vec::new(), consumed: 0, max_message_bytes }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        self.buffer.drain(..self.consumed);
        self.consumed = 0;
        self.buffer.extend_from_slice(bytes);
    }

    /// Gives `None` until a whole frame has been pushed.
    pub(super) fn next_message<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let unread = &self.buffer[self.consumed..];
        let Some((header, rest)) = unread.split_first_chunk::<FRAME_HEADER_BYTES>() else {
            return Ok(None);
        };
        let [flags, length @ ..] = *header;
        let length = u32::from_be_bytes(length);
        if flags != NO_FLAGS {
            return Err(malformed_stream());
        }
        if u64::from(length) > self.max_message_bytes {
            let message = "a message is over `max_body`";
            return Err(Error::new(code::BODY_TOO_LARGE, message, "send smaller ones"));
        }
        let Some(json) = rest.get(..length as usize) else { return Ok(None) };
        check_json_value_count(json)?;
        let message =
            serde_json::from_slice(json).map_err(|error| malformed_stream().with_source(error))?;
        self.consumed += FRAME_HEADER_BYTES + json.len();
        Ok(Some(message))
    }

    /// For the end of the stream. Fails if that came in the middle of a frame.
    pub(super) fn finish(self) -> Result<()> {
        if self.consumed < self.buffer.len() { Err(malformed_stream()) } else { Ok(()) }
    }
}

fn malformed_stream() -> Error {
    invalid_request(
        "the stream does not hold this call's messages",
        "send whole, uncompressed JSON",
    )
}

/// A stream that has no message, only an error.
pub(in crate::e2b) fn failed_stream(error: Error) -> Response {
    stream_response(end_frame(Err(error)).into())
}

/// A stream that has one message, and succeeds.
pub(super) fn single_message_stream(message: &Value) -> Response {
    stream_response([encode_frame(NO_FLAGS, message), end_frame(Ok(()))].concat().into())
}

/// Sends `messages` until they end, fail or run past `timeout`. While none comes, `keepalive` is sent now and then.
pub(super) fn message_stream(
    messages: impl Stream<Item = Result<Value>> + Send + 'static,
    keepalive: Value,
    timeout: Option<Duration>,
) -> Response {
    let deadline = timeout.map(|timeout| Instant::now() + timeout);
    let keepalive_frame = encode_frame(NO_FLAGS, &keepalive);
    // The state is the messages that are still to come, or `None` once the last frame has been given.
    let frames = stream::unfold(Some(messages.boxed()), move |remaining| {
        let keepalive_frame = keepalive_frame.clone();
        async move {
            let mut messages = remaining?;
            let ending = tokio::select! {
                biased;
                error = deadline_passed(deadline) => Err(error),
                next = messages.next() => match next {
                    Some(Ok(message)) => return Some((encode_frame(NO_FLAGS, &message), Some(messages))),
                    Some(Err(error)) => Err(error),
                    None => Ok(()),
                },
                () = sleep(KEEPALIVE_INTERVAL) => return Some((keepalive_frame, Some(messages))),
            };
            Some((end_frame(ending), None))
        }
    });
    stream_response(Body::from_stream(frames.map(Ok::<_, Infallible>)))
}

async fn deadline_passed(deadline: Option<Instant>) -> Error {
    match deadline {
        Some(deadline) => sleep_until(deadline).await,
        None => std::future::pending().await,
    }
    Error::new(code::TIMED_OUT, "the request's time is up", "")
}

fn stream_response(body: Body) -> Response {
    ([(header::CONTENT_TYPE, STREAM_TYPE)], body).into_response()
}

fn end_frame(ending: Result<()>) -> Vec<u8> {
    let message = match ending {
        Ok(()) => json!({}),
        Err(error) => json!({"error": connect_error(&error)}),
    };
    encode_frame(END_OF_STREAM_FLAG, &message)
}

fn encode_frame(flags: u8, message: &Value) -> Vec<u8> {
    let json = message.to_string();
    let mut frame = vec![flags];
    frame.extend((json.len() as u32).to_be_bytes());
    frame.extend(json.as_bytes());
    frame
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn a_frame_that_is_compressed_or_too_large_is_refused_by_its_header() {
        for (header, expected) in
            [([1, 0, 0, 0, 2], code::INVALID_REQUEST), ([0, 0, 0, 0, 101], code::BODY_TOO_LARGE)]
        {
            let mut decoder = FrameDecoder::new(100);
            decoder.push(&header);
            assert_eq!(decoder.next_message::<Value>().unwrap_err().code, expected);
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_stream_that_is_cut_gives_whole_messages_and_then_an_error(
            texts: Vec<String>,
            cut: prop::sample::Index,
            chunk_bytes in 1..200usize,
        ) {
            let frames: Vec<_> = texts.iter().map(|text| encode_frame(NO_FLAGS, &json!(text))).collect();
            let bytes = frames.concat();
            let kept = cut.index(bytes.len() + 1);
            let mut decoder = FrameDecoder::new(1 << 20);
            let mut count = 0;
            for chunk in bytes[..kept].chunks(chunk_bytes) {
                decoder.push(chunk);
                while let Some(text) = decoder.next_message::<String>().unwrap() {
                    prop_assert_eq!(&text, &texts[count]);
                    count += 1;
                }
            }
            prop_assert_eq!(decoder.finish().is_ok(), frames[..count].concat().len() == kept);
        }
    }
}
