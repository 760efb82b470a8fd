//! Logs each step and its time, for `--verbose` and `PINFOLD_LOG`.
//!
//! The spans and events of other crates hold images, paths and hosts, which on a server were written by a client. This
//! layer therefore never reads a field or a message. It writes only what is fixed at compile time: a span's name, and
//! an event's place in the source.

use std::io::Write;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Instant;

use serde_json::{Value, json};
use tracing::span::{Attributes, Id};
use tracing::{Event, Metadata, Span, Subscriber};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};
use tracing_subscriber::layer::Context;
use tracing_subscriber::registry::{LookupSpan, SpanRef};
use tracing_subscriber::{Layer, Registry};

use super::is_server_event;
use super::queue::LineQueue;

pub(super) struct StepLayer {
    queue: Arc<LineQueue>,
    next_trace: AtomicU64,
}

/// What the layer stores with each span.
#[derive(Clone, Copy)]
struct StepStart {
    time: Instant,
    /// A number that an outermost span shares with all the spans inside it.
    trace: u64,
}

impl StepLayer {
    pub(super) fn new(queue: Arc<LineQueue>) -> Self {
        Self { queue, next_trace: AtomicU64::new(1) }
    }

    fn write_line(&self, metadata: &Metadata, mut line: Value) {
        let mut timestamp = String::new();
        // Neither a string nor the queue can refuse a write.
        let _ = SystemTime.format_time(&mut Writer::new(&mut timestamp));
        line["timestamp"] = timestamp.into();
        line["level"] = metadata.level().as_str().into();
        line["target"] = metadata.target().into();
        let _ = (&*self.queue).write_all(format!("{line}\n").as_bytes());
    }
}

impl<S: Subscriber + for<'a> LookupSpan<'a>> Layer<S> for StepLayer {
    fn on_new_span(&self, _: &Attributes, id: &Id, context: Context<S>) {
        let Some(span) = context.span(id) else { return };
        let trace = match span.parent().and_then(|parent| start_of(&parent)) {
            Some(parent) => parent.trace,
            None => self.next_trace.fetch_add(1, Relaxed),
        };
        span.extensions_mut().insert(StepStart { time: Instant::now(), trace });
    }

    fn on_close(&self, id: Id, context: Context<S>) {
        let Some(span) = context.span(&id) else { return };
        let Some(start) = start_of(&span) else { return };
        let names: Vec<_> = span.scope().from_root().map(|span| span.name()).collect();
        let line = json!({
            "message": "step",
            "step": names.join("/"),
            "trace": start.trace,
            "duration_ms": start.time.elapsed().as_micros() as f64 / 1000.0,
        });
        self.write_line(span.metadata(), line);
    }

    fn on_event(&self, event: &Event, context: Context<S>) {
        let metadata = event.metadata();
        if is_server_event(metadata) {
            return;
        }
        let start = context.event_span(event).and_then(|span| start_of(&span));
        let line = json!({
            "message": "event",
            "file": metadata.file(),
            "line": metadata.line(),
            "trace": start.map(|start| start.trace),
        });
        self.write_line(metadata, line);
    }
}

/// The number that the steps inside `span` are logged with. It is `None` if the span is not logged.
pub(super) fn trace_number(span: &Span) -> Option<u64> {
    let start = span.with_subscriber(|(id, subscriber)| {
        start_of(&subscriber.downcast_ref::<Registry>()?.span(id)?)
    });
    Some(start??.trace)
}

fn start_of<'a>(span: &SpanRef<'a, impl LookupSpan<'a>>) -> Option<StepStart> {
    span.extensions().get().copied()
}
