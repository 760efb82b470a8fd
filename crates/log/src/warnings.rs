//! The subscriber of a command that was asked for no diagnostics.

use std::fmt::{self, Write};

use tracing::field::Field;
use tracing::level_filters::LevelFilter;
use tracing::{Event, Level, Metadata, Subscriber, span};

use crate::filter::is_pinfold_target;

/// Passes the text of Pinfold's warnings and errors to a function, and ignores everything else.
///
/// Every start installs this, so it allocates nothing. `tracing-subscriber`'s registry fills a 32 KiB
/// table as soon as it is made.
pub struct WarningsOnly<F>(pub F);

impl<F: Fn(&str) + 'static> Subscriber for WarningsOnly<F> {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.is_event()
            && *metadata.level() <= Level::WARN
            && is_pinfold_target(metadata.target())
    }

    fn max_level_hint(&self) -> Option<LevelFilter> {
        Some(LevelFilter::WARN)
    }

    fn event(&self, event: &Event) {
        let mut message = String::new();
        let mut other_fields = String::new();
        event.record(&mut |field: &Field, value: &dyn fmt::Debug| {
            // Writing to a string cannot fail.
            let _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(other_fields, " {name}={value:?}"),
            };
        });
        (self.0)(&(message + &other_fields));
    }

    // No span is enabled, so the rest is never called.

    fn new_span(&self, _: &span::Attributes) -> span::Id {
        span::Id::from_u64(1)
    }

    fn record(&self, _: &span::Id, _: &span::Record) {}

    fn record_follows_from(&self, _: &span::Id, _: &span::Id) {}

    fn enter(&self, _: &span::Id) {}

    fn exit(&self, _: &span::Id) {}
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn only_pinfolds_warnings_and_errors_are_passed_on() {
        let (sender, shown) = mpsc::channel();
        let subscriber = WarningsOnly(move |text: &str| sender.send(text.to_owned()).unwrap());
        tracing::subscriber::with_default(subscriber, || {
            tracing::warn!(count = 2, "waiting for {}", "a pull");
            tracing::error!("failed");
            tracing::info!("routine");
            tracing::warn!(target: "hyper", "a library's");
        });
        assert_eq!(shown.try_iter().collect::<Vec<_>>(), ["waiting for a pull count=2", "failed"]);
    }
}
