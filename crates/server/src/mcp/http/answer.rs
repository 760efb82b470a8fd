//! A tool call's answer: plain JSON if it is soon there, and otherwise an event stream, whose
//! comments keep clients and proxies from giving up on a quiet connection.

use std::convert::Infallible;
use std::time::Duration;

use axum::Json;
use axum::body::Body;
use axum::http::header;
use axum::response::{IntoResponse, Response};
use futures_util::stream;
use serde_json::Value;
use tokio::time::timeout;

const HEARTBEAT: Duration = Duration::from_secs(2);

pub(super) async fn when_ready(
    answer: impl Future<Output = Value> + Send + 'static,
    takes_events: bool,
) -> Response {
    let mut answer = Box::pin(answer);
    if !takes_events {
        return Json(answer.await).into_response();
    }
    if let Ok(answer) = timeout(HEARTBEAT, &mut answer).await {
        return Json(answer).into_response();
    }
    let events = stream::unfold(Some(answer), |answer| async {
        let mut answer = answer?;
        let (event, rest) = match timeout(HEARTBEAT, &mut answer).await {
            Ok(answer) => (format!("event: message\ndata: {answer}\n\n"), None),
            Err(_) => (":\n\n".to_owned(), Some(answer)),
        };
        Some((Ok::<_, Infallible>(event), rest))
    });
    let headers =
        [(header::CONTENT_TYPE, "text/event-stream"), (header::CACHE_CONTROL, "no-store")];
    (headers, Body::from_stream(events)).into_response()
}
