//! The Connect protocol, with its JSON codec, which is all that the SDKs use.
//!
//! A call is plain JSON. In a stream each message follows a byte of flags and its length, and the last
//! one says how the stream ended.

use std::convert::Infallible;
use std::io::Read;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{FromRequest, FromRequestParts, Request};
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::{Stream, StreamExt, stream};
use pinfold_model::{Error, MAX_LIMITS, Result, code};
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::{Instant, sleep, sleep_until};

use super::access::text;
use crate::agent::Agent;
use crate::api::extract::check_values;
use crate::body::Incoming;
use crate::e2b::failure::connect_error;
use crate::e2b::unsupported;
use crate::failure::{Answer, Failure, invalid};

pub(in crate::e2b) const STREAM_TYPE: &str = "application/connect+json";
const LAST: u8 = 2;
const KEEPALIVE: Duration = Duration::from_secs(15);

/// The one message that opens a stream, and how long its client gives it.
pub(super) struct Opening<T>(pub(super) T, pub(super) Option<Duration>);

impl<S: Sync, T: DeserializeOwned> FromRequest<S> for Opening<T> {
    type Rejection = Failure;

    async fn from_request(request: Request, state: &S) -> Answer<Self> {
        let (mut parts, body) = request.into_parts();
        if text(&parts.headers, header::CONTENT_TYPE.as_str()) != Some(STREAM_TYPE) {
            return Err(unsupported("that codec", &format!("send {STREAM_TYPE}")).into());
        }
        let service = Agent::from_request_parts(&mut parts, state).await?.service;
        let most = service.settings.max_body;
        let message = read(&mut &Incoming::whole(service, body, most).await?[..], most)?;
        // No session lasts longer.
        let millis = text(&parts.headers, "connect-timeout-ms").and_then(|text| text.parse().ok());
        let time = millis.filter(|millis| (1..=MAX_LIMITS.max_duration_ms).contains(millis));
        Ok(Self(message.ok_or_else(malformed)?, time.map(Duration::from_millis)))
    }
}

/// The next message of a stream, or `None` at its end.
pub(super) fn read<T: DeserializeOwned>(from: &mut dyn Read, most: u64) -> Result<Option<T>> {
    let mut take = |count: u64| {
        let mut bytes = Vec::new();
        (&mut *from).take(count).read_to_end(&mut bytes).map(|_| bytes).map_err(|_| malformed())
    };
    let length = match take(5)?[..] {
        [] => return Ok(None),
        [0, a, b, c, d] => u64::from(u32::from_be_bytes([a, b, c, d])),
        _ => return Err(malformed()),
    };
    if length > most {
        return Err(Error::new(
            code::BODY_TOO_LARGE,
            "a message is over `max_body`",
            "send smaller ones",
        ));
    }
    let json =
        Some(take(length)?).filter(|json| json.len() as u64 == length).ok_or_else(malformed)?;
    check_values(&json)?;
    serde_json::from_slice(&json).map(Some).map_err(|_| malformed())
}

fn malformed() -> Error {
    invalid("the stream does not hold this call's messages", "send whole, uncompressed JSON")
}

/// A stream whose one message, if it has any, is known already.
pub(in crate::e2b) fn whole(message: Option<Value>, ending: Result<()>) -> Response {
    let first = message.map(|message| frame(0, &message)).unwrap_or_default();
    answer([first, last(ending)].concat().into())
}

/// Sends `messages` until they end, fail or run out of time, and `keepalive` while none comes.
pub(super) fn respond(
    messages: impl Stream<Item = Result<Value>> + Send + 'static,
    keepalive: Value,
    time: Option<Duration>,
) -> Response {
    let deadline = time.map(|time| Instant::now() + time);
    let frames = stream::unfold(Some((messages.boxed(), keepalive)), move |state| async move {
        let (mut messages, keepalive) = state?;
        let next = tokio::select! {
            biased;
            () = sleep_until(deadline.unwrap_or_else(Instant::now)), if deadline.is_some() => {
                Some(Err(Error::new(code::TIMED_OUT, "the request's time is up", "")))
            }
            next = messages.next() => next,
            () = sleep(KEEPALIVE) => Some(Ok(keepalive.clone())),
        };
        Some(match next.transpose() {
            Ok(Some(message)) => (frame(0, &message), Some((messages, keepalive))),
            ending => (last(ending.map(drop)), None),
        })
    });
    answer(Body::from_stream(frames.map(Ok::<_, Infallible>)))
}

fn answer(body: Body) -> Response {
    ([(header::CONTENT_TYPE, STREAM_TYPE)], body).into_response()
}

fn last(ending: Result<()>) -> Vec<u8> {
    frame(
        LAST,
        &ending.map_or_else(|error| json!({"error": connect_error(&error)}), |()| json!({})),
    )
}

fn frame(flags: u8, message: &Value) -> Vec<u8> {
    let json = message.to_string();
    [&[flags][..], &(json.len() as u32).to_be_bytes(), json.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn a_stream_that_is_cut_gives_whole_messages_and_then_an_error(texts: Vec<String>, cut: prop::sample::Index) {
            let frames: Vec<_> = texts.iter().map(|text| frame(0, &json!(text))).collect();
            let bytes = frames.concat();
            let kept = cut.index(bytes.len() + 1);
            let (mut rest, mut count) = (&bytes[..kept], 0);
            let ending = loop {
                match read::<String>(&mut rest, 1 << 20) {
                    Ok(Some(text)) => prop_assert_eq!(&text, &texts[count]),
                    ending => break ending,
                }
                count += 1;
            };
            prop_assert_eq!(ending.is_ok(), frames[..count].concat().len() == kept);
        }
    }
}
