//! Output as server-sent events.

use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::{StreamExt, stream};
use pinfold_engine::Output;
use pinfold_model::{Error, Result, Stream};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};

use super::extract::Query;
use crate::body::pieces_of;
use crate::failure::{Answer, Failure, invalid};
use crate::follow::Feed;
use crate::history::OutcomeFile;

const KEEPALIVE: Duration = Duration::from_secs(15);

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct Reading {
    /// The `id` of the last event seen, which counts the bytes of both streams from 0.
    #[serde(default)]
    pub(super) cursor: u64,
    #[serde(default)]
    pub(super) until: Until,
}

/// How far to read: what has been written by `now`; until the command has `ended`; or until its
/// background processes have `closed` its streams too.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub(super) enum Until {
    Now,
    #[default]
    Ended,
    Closed,
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct Resume {
    /// Overrides `cursor`.
    #[param(rename = "Last-Event-ID", nullable = false)]
    _last: Option<u64>,
}

/// `stdout` and `stderr` events hold `{text}`, or `{base64}` for a piece that is not whole UTF-8.
/// `gap` holds `{lost_bytes}`. The last is `end` with the outcome, `caught_up` if it still runs under
/// `until=now`, or `error`. A stream without one of those was cut: resume it.
#[derive(ToSchema)]
pub(super) struct OutputEvent {
    #[schema(pattern = "^(stdout|stderr|gap|end|caught_up|error)$")]
    event: &'static str,
    /// The cursor after this event.
    id: Option<String>,
    /// JSON.
    data: String,
}

impl<S: Sync> FromRequestParts<S> for Reading {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let Query(mut reading) = Query::<Self>::from_request_parts(parts, state).await?;
        // A client that reconnects by itself repeats the first query.
        if let Some(last) = parts.headers.get("last-event-id").filter(|last| !last.is_empty()) {
            reading.cursor =
                last.to_str().ok().and_then(|text| text.parse().ok()).ok_or_else(|| {
                    invalid("Last-Event-ID is not a cursor", "give the `id` of the last event seen")
                })?;
        }
        Ok(reading)
    }
}

impl From<Until> for pinfold_engine::Until {
    fn from(until: Until) -> Self {
        match until {
            Until::Now => Self::Now,
            Until::Ended => Self::Ended,
            Until::Closed => Self::Closed,
        }
    }
}

/// `outcome_file` is asked at the end, for an outcome that is too large to come through the feed.
///
/// The events are framed here because axum's own must each be in memory whole.
pub(super) fn respond(
    feed: Feed,
    outcome_file: impl FnOnce() -> Option<OutcomeFile> + Send + 'static,
) -> Response {
    let text = |text: String| stream::iter([Ok(Bytes::from(text))]).boxed();
    let events = stream::unfold(Some((feed, outcome_file)), move |state| async move {
        let (mut feed, outcome_file) = state?;
        let event = match timeout(KEEPALIVE, feed.next()).await {
            Err(_) => ":\n\n".to_owned(),
            Ok(Ok(end @ Output::End(Some(_)))) => {
                let last = match outcome_file() {
                    Some(file) => {
                        let start = text("event: end\ndata: ".into());
                        start.chain(pieces_of(file)).chain(text("\n\n".into())).boxed()
                    }
                    None => text(OutputEvent::of(end).encode()),
                };
                return Some((last, None));
            }
            Ok(Ok(end @ Output::End(None))) => {
                return Some((text(OutputEvent::of(end).encode()), None));
            }
            Ok(Ok(output)) => OutputEvent::of(output).encode(),
            Ok(Err(error)) => {
                let event = text(OutputEvent::new("error", None, json!(error)).encode());
                return Some((event.chain(stream::once(break_connection(error))).boxed(), None));
            }
        };
        Some((text(event), Some((feed, outcome_file))))
    });
    // Some clients and proxies report nothing until the body's first bytes.
    let body = Body::from_stream(text(": open\n\n".into()).chain(events.flatten()));
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-cache"),
        ("x-accel-buffering", "no"),
    ];
    (headers, body).into_response()
}

/// A client that reads no events must see the failure too. The pause lets the last event out.
async fn break_connection(error: Error) -> Result<Bytes> {
    tokio::task::yield_now().await;
    Err(error)
}

impl OutputEvent {
    fn new(event: &'static str, cursor: Option<u64>, data: Value) -> Self {
        Self { event, id: cursor.map(|cursor| cursor.to_string()), data: data.to_string() }
    }

    fn of(output: Output) -> Self {
        match output {
            Output::Data { stream, bytes, cursor } => {
                let data = match String::from_utf8(bytes) {
                    Ok(text) => json!({"text": text}),
                    Err(other) => json!({"base64": BASE64_STANDARD.encode(other.as_bytes())}),
                };
                let name = if stream == Stream::Stdout { "stdout" } else { "stderr" };
                Self::new(name, Some(cursor), data)
            }
            Output::Gap { lost_bytes, cursor } => {
                Self::new("gap", Some(cursor), json!({"lost_bytes": lost_bytes}))
            }
            Output::End(Some(outcome)) => Self::new("end", None, json!(outcome)),
            Output::End(None) => Self::new("caught_up", None, json!({})),
        }
    }

    /// JSON has no line breaks, so the data is one line.
    fn encode(self) -> String {
        let id = self.id.map(|id| format!("id: {id}\n")).unwrap_or_default();
        format!("{id}event: {}\ndata: {}\n\n", self.event, self.data)
    }
}
