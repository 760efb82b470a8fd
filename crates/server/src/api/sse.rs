//! Sends output as server-sent events.
//!
//! The events are framed here rather than by axum, whose events must each be in memory whole. An outcome can be too
//! large for that.

use std::sync::Arc;
use std::time::Duration;

use axum::body::{Body, Bytes};
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::stream::BoxStream;
use futures_util::{StreamExt, stream};
use pinfold_engine::{JsonInFile, Output, Session, Until};
use pinfold_model::{Error, Outcome, Result, Stream};
use pinfold_session::{PendingOutcome, is_large_outcome};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};

use super::extract::Query;
use crate::agent::Agent;
use crate::body::file_chunks;
use crate::failure::{ApiError, ApiResult, invalid_request};
use crate::follow::{OutputStream, unless_stopping};
use crate::outcome_response::OutcomePermit;

pub(super) const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(15);

/// The bytes of one event.
pub(super) type EventBytes = BoxStream<'static, Result<Bytes>>;

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(super) struct OutputQuery {
    /// The `id` of the last event seen, which counts the bytes of both streams from 0.
    #[serde(default)]
    pub(super) cursor: u64,
    #[serde(default)]
    pub(super) until: ReadUntil,
}

/// How far to read: what has been written by `now`; until the command has `ended`; or until its
/// background processes have `closed` its streams too.
#[derive(Default, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
#[schema(as = Until)]
pub(super) enum ReadUntil {
    Now,
    #[default]
    Ended,
    Closed,
}

/// Describes the header for OpenAPI. [`OutputQuery`] reads it.
#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct LastEventId {
    /// Overrides `cursor`.
    #[param(rename = "Last-Event-ID", nullable = false)]
    _cursor: Option<u64>,
}

/// `stdout` and `stderr` events hold `{text}`, or `{base64}` for a chunk that is not whole UTF-8.
/// `gap` holds `{lost_bytes}`. The last event is `end` with the outcome, `caught_up` if it still runs under
/// `until=now`, or `error`. A stream without one of those was cut off, and can be resumed.
#[derive(ToSchema)]
pub(super) struct OutputEvent {
    #[schema(pattern = "^(stdout|stderr|gap|end|caught_up|error)$")]
    event: &'static str,
    /// The cursor after this event.
    id: Option<String>,
    /// The event's data, as JSON.
    data: String,
}

impl<S: Sync> FromRequestParts<S> for OutputQuery {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let Query(mut query) = Query::<Self>::from_request_parts(parts, state).await?;
        // The header wins because a client that reconnects by itself repeats its first query.
        if let Some(header) = parts.headers.get("last-event-id").filter(|value| !value.is_empty()) {
            let cursor = header.to_str().ok().and_then(|text| text.parse().ok());
            query.cursor = cursor.ok_or_else(|| {
                let hint = "give the `id` of the last event seen";
                invalid_request("Last-Event-ID is not a cursor", hint)
            })?;
        }
        Ok(query)
    }
}

impl From<ReadUntil> for Until {
    fn from(until: ReadUntil) -> Self {
        match until {
            ReadUntil::Now => Self::Now,
            ReadUntil::Ended => Self::Ended,
            ReadUntil::Closed => Self::Closed,
        }
    }
}

/// Responds with a stream of events. `encode_end` makes the `end` event.
pub(super) fn respond(
    outputs: OutputStream,
    encode_end: impl FnOnce(Outcome) -> EventBytes + Send + 'static,
) -> Response {
    // The state becomes `None` with the last event.
    let events = stream::unfold(Some((outputs, encode_end)), |state| async move {
        let (mut outputs, encode_end) = state?;
        let event = match timeout(KEEPALIVE_INTERVAL, outputs.next()).await {
            Err(_) => keepalive(),
            Ok(Ok(Output::Data { stream, bytes, cursor })) => data_event(stream, bytes, cursor),
            Ok(Ok(Output::Gap { lost_bytes, cursor })) => {
                encode("gap", Some(cursor), json!({"lost_bytes": lost_bytes}))
            }
            Ok(Ok(Output::End(Some(outcome)))) => return Some((encode_end(*outcome), None)),
            Ok(Ok(Output::End(None))) => return Some((encode("caught_up", None, json!({})), None)),
            Ok(Err(error)) => return Some((error_event(error), None)),
        };
        Some((event, Some((outputs, encode_end))))
    });
    respond_with(events.flatten().boxed())
}

pub(super) fn respond_with(events: EventBytes) -> Response {
    // Some clients and proxies report nothing until the body's first bytes have arrived.
    let body = Body::from_stream(raw_text(": open\n\n").chain(events));
    let headers = [
        ("content-type", "text/event-stream"),
        ("cache-control", "no-cache"),
        ("x-accel-buffering", "no"),
    ];
    (headers, body).into_response()
}

/// The `end` event of a session's command. A large outcome is sent from the session's record, so a client that stops
/// reading holds no memory, and keeps none of its agent's other streams waiting.
pub(super) fn command_end_event(
    agent: Agent,
    session: Arc<dyn Session>,
    command: String,
    outcome: Outcome,
) -> EventBytes {
    // guard: stream-sends-a-large-outcome-from-its-file
    let is_large = is_large_outcome(&outcome);
    if !is_large {
        return encode("end", None, json!(outcome));
    }
    later(async move {
        Ok(match PendingOutcome::new(session, &command, outcome.into()).await {
            PendingOutcome::InFile(JsonInFile { file, range }) => {
                end_event_from_chunks(file_chunks(&agent, file, range))
            }
            PendingOutcome::InMemory(outcome) => end_event_from_memory(agent, outcome.into()),
        })
    })
}

/// An `end` event for an outcome that is in no file. A large one waits for a permit to be copied.
pub(super) fn end_event_from_memory(agent: Agent, outcome: Arc<Outcome>) -> EventBytes {
    if !is_large_outcome(&outcome) {
        return encode("end", None, json!(*outcome));
    }
    later(async move {
        let permit = unless_stopping(agent.service, OutcomePermit::acquire(&agent)).await?;
        let json = agent.call_quick(move |_| permit.serialize(&*outcome)).await?;
        Ok(end_event_from_chunks(stream::iter([Ok(json)])))
    })
}

/// An event that has to be waited for. If making it fails, the stream ends with an `error` event.
fn later(event: impl Future<Output = Result<EventBytes>> + Send + 'static) -> EventBytes {
    stream::once(async { event.await.unwrap_or_else(error_event) }).flatten().boxed()
}

/// An `end` event for an outcome whose JSON is read from a file.
pub(super) fn end_event_from_chunks(
    json: impl futures_util::Stream<Item = Result<Bytes>> + Send + 'static,
) -> EventBytes {
    raw_text("event: end\ndata: ").chain(json).chain(raw_text("\n\n")).boxed()
}

/// Calls `on_sent` once the connection has taken all of `event`.
pub(super) fn after_sending(
    event: EventBytes,
    on_sent: impl FnOnce() + Send + 'static,
) -> EventBytes {
    let notify = async {
        on_sent();
        // hyper skips an empty chunk.
        Ok(Bytes::new())
    };
    event.chain(stream::once(notify)).boxed()
}

fn data_event(stream: Stream, bytes: Vec<u8>, cursor: u64) -> EventBytes {
    let name = match stream {
        Stream::Stdout => "stdout",
        Stream::Stderr => "stderr",
    };
    encode(name, Some(cursor), text_or_base64(bytes))
}

pub(super) fn text_or_base64(bytes: Vec<u8>) -> Value {
    match String::from_utf8(bytes) {
        Ok(text) => json!({"text": text}),
        Err(not_text) => json!({"base64": BASE64_STANDARD.encode(not_text.as_bytes())}),
    }
}

/// A comment, which keeps a proxy from closing a quiet stream.
pub(super) fn keepalive() -> EventBytes {
    raw_text(":\n\n")
}

/// Breaks the connection after the event, so that a client that does not read events sees the failure too.
fn error_event(error: Error) -> EventBytes {
    let event = encode("error", None, json!(error));
    let break_connection = async {
        // Yielding lets hyper write the event first.
        tokio::task::yield_now().await;
        Err(error)
    };
    event.chain(stream::once(break_connection)).boxed()
}

pub(super) fn encode(event: &'static str, cursor: Option<u64>, data: Value) -> EventBytes {
    let id = cursor.map(|cursor| cursor.to_string());
    raw_text(OutputEvent { event, id, data: data.to_string() }.into_text())
}

fn raw_text(text: impl Into<Bytes>) -> EventBytes {
    stream::iter([Ok(text.into())]).boxed()
}

impl OutputEvent {
    /// Compact JSON has no line breaks, so the data fits on one line.
    fn into_text(self) -> String {
        let id_line = self.id.map(|id| format!("id: {id}\n")).unwrap_or_default();
        format!("{id_line}event: {}\ndata: {}\n\n", self.event, self.data)
    }
}
