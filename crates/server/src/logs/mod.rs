//! The server's log: one JSON object on each line of stderr.
//!
//! Nothing that a client wrote is logged, since any of it could be a secret. A request appears as its route's pattern,
//! and its failure as a code. So only this crate's events at `info` and above are written with their fields; everything
//! else goes through [`steps`], which leaves the fields out.

mod queue;
mod steps;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use pinfold_auth::ApiKeyInfo;
use pinfold_log::LogFilter;
use pinfold_model::{Error, Result};
use tracing::{Instrument, Level, Metadata};
use tracing_subscriber::Layer;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::layer::SubscriberExt;

pub(crate) use self::queue::dropped_lines;
use self::queue::{FlushOnDrop, LineQueue};
use self::steps::StepLayer;
use crate::net::ClientConnection;
use crate::service::Service;

/// Any other method is logged as `other`, since a client can make one up.
const KNOWN_METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];
/// The status that is logged if the client leaves before the response starts, as in nginx.
const CLIENT_LEFT: u16 = 499;

/// A request extension that holds the request's key, once a frontend has found it.
#[derive(Clone, Default)]
pub(crate) struct RequestKey(Arc<OnceLock<ApiKeyInfo>>);

impl RequestKey {
    pub(crate) fn set(&self, key: &ApiKeyInfo) {
        self.0.get_or_init(|| key.clone());
    }

    pub(crate) fn get(&self) -> Option<&ApiKeyInfo> {
        self.0.get()
    }
}

/// Installs the process's subscriber.
pub(crate) fn start() -> io::Result<FlushOnDrop> {
    let queue = LineQueue::start()?;
    let server_events = tracing_subscriber::fmt::layer()
        .json()
        .flatten_event(true)
        .with_current_span(false)
        .with_span_list(false)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(queue.clone())
        .with_filter(filter_fn(is_server_event).with_max_level_hint(Level::INFO));
    let filter = LogFilter::current();
    let step_filter =
        filter_fn(|metadata| filter.enables(metadata)).with_max_level_hint(filter.max_level());
    let steps = StepLayer::new(queue.clone()).with_filter(step_filter);
    let subscriber = tracing_subscriber::registry().with(server_events).with(steps);
    // A program that embeds the server may have a subscriber already, and keeps it.
    let _ = tracing::subscriber::set_global_default(subscriber);
    Ok(FlushOnDrop(queue))
}

/// Whether this is one of the events that are written whole. Other crates' events may hold a job's image, paths or hosts.
fn is_server_event(metadata: &Metadata) -> bool {
    // guard: only-server-events-are-logged-whole
    let is_vetted =
        *metadata.level() <= Level::INFO && metadata.target().starts_with(env!("CARGO_CRATE_NAME"));
    metadata.is_event() && is_vetted
}

/// Logs a failure of the server's own, which no client is there to hear of.
pub(crate) fn log_error(result: Result<()>) {
    if let Err(Error { code, message, hint, .. }) = result {
        tracing::error!(code, hint, "{message}");
    }
}

/// Middleware that logs and counts a request when its response starts, or when its client leaves first.
pub(crate) async fn log_request(
    State(service): State<&'static Service>,
    request: Request,
    next: Next,
) -> Response {
    let pattern = request.extensions().get::<MatchedPath>().cloned();
    let route = pattern.as_ref().map_or("none", MatchedPath::as_str);
    logged(service, route, request, |request| next.run(request)).await
}

/// Logs and counts a request under the name `route`, which must come from a fixed set.
pub(crate) async fn logged<Responding: Future<Output = Response>>(
    service: &'static Service,
    route: &str,
    mut request: Request,
    respond: impl FnOnce(Request) -> Responding,
) -> Response {
    let connection = request.extensions().get::<ClientConnection>();
    let known_method = KNOWN_METHODS.into_iter().find(|known| request.method() == *known);
    let span = tracing::debug_span!("request");
    let mut line = RequestLogLine {
        service,
        started: Instant::now(),
        method: known_method.unwrap_or("other"),
        route,
        // guard: request-log-holds-no-client-text
        peer: connection.map(|connection| connection.peer().to_string()),
        trace: steps::trace_number(&span),
        key: RequestKey::default(),
        status: CLIENT_LEFT,
        error_code: None,
    };
    request.extensions_mut().insert(line.key.clone());

    let mut response = respond(request).instrument(span).await;
    line.status = response.status().as_u16();
    line.error_code = response.extensions_mut().remove::<Error>().map(|error| error.code);
    response
}

/// Is written when it is dropped, so that a request whose future is dropped is logged too.
struct RequestLogLine<'a> {
    service: &'static Service,
    started: Instant,
    method: &'static str,
    route: &'a str,
    peer: Option<String>,
    /// The number that this request's steps are logged with, if steps are logged.
    trace: Option<u64>,
    key: RequestKey,
    status: u16,
    error_code: Option<String>,
}

impl Drop for RequestLogLine<'_> {
    fn drop(&mut self) {
        let route = self.route;
        let duration = self.started.elapsed();
        self.service.metrics.count_request(self.method, route, self.status, duration);
        tracing::info!(
            method = self.method,
            route,
            status = self.status,
            code = self.error_code,
            agent = self.key.get().map(|key| &key.agent),
            key_id = self.key.get().map(|key| &key.id),
            peer = self.peer,
            trace = self.trace,
            duration_ms = duration.as_micros() as f64 / 1000.0,
            "request"
        );
    }
}
