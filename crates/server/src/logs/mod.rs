//! One JSON object a line on stderr.
//!
//! Nothing that a client wrote is logged, since any of it could be a secret: a request appears as its
//! route's pattern, and its failure as a code.

mod queue;

use std::io;
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use axum::extract::{MatchedPath, Request, State};
use axum::middleware::Next;
use axum::response::Response;
use pinfold_engine::KeyInfo;
use pinfold_model::{Error, Result};
use tracing::Level;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;

pub(crate) use self::queue::dropped_lines;
use self::queue::{Flush, Queue};
use crate::net::Link;
use crate::service::Service;

const METHODS: [&str; 7] = ["GET", "HEAD", "POST", "PUT", "PATCH", "DELETE", "OPTIONS"];

/// Where a request's key is noted, as soon as it is known.
#[derive(Clone, Default)]
pub(crate) struct Caller(pub(crate) Arc<OnceLock<KeyInfo>>);

pub(crate) fn start() -> io::Result<Flush> {
    let queue = Queue::start()?;
    let lines = tracing_subscriber::fmt::layer()
        .json()
        .flatten_event(true)
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(queue.clone());
    // Libraries log what they were sent.
    let ours = Targets::new().with_target(env!("CARGO_CRATE_NAME"), Level::INFO);
    let subscriber = tracing_subscriber::registry().with(lines).with(ours);
    let _ = tracing::subscriber::set_global_default(subscriber);
    Ok(Flush(queue))
}

/// For the server's own failures, which no client is there to hear of.
pub(crate) fn trouble(result: Result<()>) {
    if let Err(Error { code, message, hint, .. }) = result {
        tracing::error!(code, hint, "{message}");
    }
}

/// Logs and counts a request when its answer starts, or when its client leaves first.
pub(crate) async fn observe(
    State(service): State<&'static Service>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut visit = Visit {
        service,
        start: Instant::now(),
        method: METHODS.into_iter().find(|known| request.method() == *known).unwrap_or("other"),
        route: request.extensions().get().cloned(),
        peer: request.extensions().get::<Link>().map(|link| link.peer().to_string()),
        status: 499,
        caller: Caller::default(),
        code: None,
    };
    request.extensions_mut().insert(visit.caller.clone());
    let mut response = next.run(request).await;
    visit.status = response.status().as_u16();
    visit.code = response.extensions_mut().remove::<Error>().map(|error| error.code);
    response
}

struct Visit {
    service: &'static Service,
    start: Instant,
    method: &'static str,
    route: Option<MatchedPath>,
    peer: Option<String>,
    status: u16,
    caller: Caller,
    code: Option<String>,
}

impl Drop for Visit {
    fn drop(&mut self) {
        let Self { method, status, .. } = *self;
        let (route, time) =
            (self.route.as_ref().map_or("none", MatchedPath::as_str), self.start.elapsed());
        self.service.metrics.count_request(method, route, status, time);
        let (agent, key_id) = self.caller.0.get().map(|key| (&key.agent, &key.id)).unzip();
        let (code, peer, duration_ms) = (&self.code, &self.peer, time.as_micros() as f64 / 1000.0);
        tracing::info!(method, route, status, code, agent, key_id, peer, duration_ms, "request");
    }
}
