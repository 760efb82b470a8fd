//! Output as server-sent events.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use axum::response::sse::{Event, KeepAlive, Sse};
use axum::response::{IntoResponse, Response};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use futures_util::{StreamExt, TryStreamExt, stream};
use pinfold_engine::Output;
use pinfold_model::{Error, Stream};
use serde::Deserialize;
use serde_json::{Value, json};
use utoipa::{IntoParams, ToSchema};

use super::extract::Query;
use crate::failure::{Answer, Failure, invalid};
use crate::follow::Feed;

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

enum Step {
    Read(Feed),
    Break(Error),
    Done,
}

pub(super) fn respond(feed: Feed) -> Response {
    let events = stream::unfold(Step::Read(feed), async |step| match step {
        Step::Read(mut feed) => Some(match feed.next().await {
            Ok(end @ Output::End(_)) => (Ok(OutputEvent::of(end)), Step::Done),
            Ok(output) => (Ok(OutputEvent::of(output)), Step::Read(feed)),
            Err(error) => (Ok(OutputEvent::new("error", None, json!(error))), Step::Break(error)),
        }),
        // A client that reads no events must see the failure too. The pause lets the last one out.
        Step::Break(error) => {
            tokio::task::yield_now().await;
            Some((Err(error), Step::Done))
        }
        Step::Done => None,
    });
    // Some clients and proxies report nothing until the body's first bytes.
    let events = stream::iter([Ok(Event::default().comment("open"))])
        .chain(events.map_ok(OutputEvent::encode));
    ([("x-accel-buffering", "no")], Sse::new(events).keep_alive(KeepAlive::default()))
        .into_response()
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

    fn encode(self) -> Event {
        self.id.into_iter().fold(Event::default(), Event::id).event(self.event).data(self.data)
    }
}
