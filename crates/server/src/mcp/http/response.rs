//! Sends the answer to a request: as plain JSON if it comes soon, and otherwise as an event stream, whose
//! comments keep clients and proxies from closing a quiet connection.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::{StatusCode, header};
use axum::response::{IntoResponse, Response};
use futures_util::future::BoxFuture;
use futures_util::stream;
use rmcp::model::{ErrorCode, JsonRpcError, ServerJsonRpcMessage};
use serde_json::json;
use tokio::time::timeout;

pub(super) const EVENT_STREAM_TYPE: &str = "text/event-stream";
const KEEPALIVE_INTERVAL: Duration = Duration::from_secs(2);

pub(super) type PendingAnswer = BoxFuture<'static, ServerJsonRpcMessage>;

/// What a client has said about the form of its answers.
#[derive(Clone, Copy)]
pub(super) struct ResponseFormat {
    pub(super) is_stateless: bool,
    pub(super) accepts_events: bool,
}

impl ResponseFormat {
    pub(super) async fn respond(self, mut answer: PendingAnswer) -> Response {
        if !self.accepts_events {
            return self.json_response(answer.await);
        }
        match timeout(KEEPALIVE_INTERVAL, &mut answer).await {
            Ok(answer) => self.json_response(answer),
            Err(_) => event_stream(answer),
        }
    }

    /// Only a stateless client gets an error status. To the others, 404 means that their session is gone.
    fn json_response(self, answer: ServerJsonRpcMessage) -> Response {
        match answer {
            ServerJsonRpcMessage::Error(error) if self.is_stateless => error_response(error),
            answer => Json(answer).into_response(),
        }
    }
}

pub(super) fn error_response(error: JsonRpcError) -> Response {
    let status = match error.error.code {
        ErrorCode::METHOD_NOT_FOUND => StatusCode::NOT_FOUND,
        _ => StatusCode::BAD_REQUEST,
    };
    (status, Json(error)).into_response()
}

fn event_stream(answer: PendingAnswer) -> Response {
    let events = stream::unfold(Some(answer), |pending| async {
        let mut answer = pending?;
        let (event, pending) = match timeout(KEEPALIVE_INTERVAL, &mut answer).await {
            Ok(answer) => (format!("event: message\ndata: {}\n\n", json!(answer)), None),
            Err(_) => (":\n\n".to_owned(), Some(answer)),
        };
        Some((Ok::<_, Infallible>(event), pending))
    });
    let headers = [(header::CONTENT_TYPE, EVENT_STREAM_TYPE), (header::CACHE_CONTROL, "no-store")];
    (headers, Body::from_stream(events)).into_response()
}
