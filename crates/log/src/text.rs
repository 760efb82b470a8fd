//! Diagnostics as text for people: a line for each event, and one for each span with its time.

use std::io::{self, Write};
use std::sync::Arc;

use tracing::Subscriber;
use tracing::level_filters::LevelFilter;
use tracing_subscriber::filter::filter_fn;
use tracing_subscriber::fmt::format::FmtSpan;
use tracing_subscriber::fmt::time::FormatTime;
use tracing_subscriber::layer::SubscriberExt;

use crate::LogFilter;

/// Gives each line to `write_line`, without a line ending, and stamped by `timer`.
///
/// A span is shown when it closes. At the `trace` level it is also shown when it opens, which reveals a
/// step that never ends.
pub fn text_subscriber(
    filter: LogFilter,
    timer: impl FormatTime + Send + Sync + 'static,
    write_line: impl Fn(&str) + Send + Sync + 'static,
) -> impl Subscriber + Send + Sync {
    let max_level = filter.max_level();
    let span_events = if max_level == LevelFilter::TRACE {
        FmtSpan::NEW | FmtSpan::CLOSE
    } else {
        FmtSpan::CLOSE
    };
    let lines = tracing_subscriber::fmt::layer()
        .with_timer(timer)
        .with_span_events(span_events)
        .with_writer(Arc::new(LineWriter(write_line)));
    let filter = filter_fn(move |metadata| filter.enables(metadata)).with_max_level_hint(max_level);
    tracing_subscriber::registry().with(lines).with(filter)
}

/// Text that quotes an image, a registry or a job must not be able to drive a terminal or forge a line.
pub fn escape_control_characters(text: &str) -> String {
    let mut escaped = String::with_capacity(text.len());
    for character in text.chars() {
        if character.is_control() {
            escaped.extend(character.escape_default());
        } else {
            escaped.push(character);
        }
    }
    escaped
}

struct LineWriter<F>(F);

/// The formatting layer makes one write for each line.
impl<F: Fn(&str)> Write for &LineWriter<F> {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        (self.0)(&escape_control_characters(String::from_utf8_lossy(line).trim()));
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    #[test]
    fn a_step_is_one_line_with_its_time_and_cannot_drive_the_terminal() {
        let (sender, lines) = mpsc::channel();
        let write_line = move |line: &str| sender.send(line.to_owned()).unwrap();
        let subscriber = text_subscriber("debug".parse().unwrap(), (), write_line);
        tracing::subscriber::with_default(subscriber, || {
            let _step = tracing::debug_span!("pull", image = %"a\n\x1b[2J").entered();
            tracing::trace!("too detailed");
            tracing::error!(target: "hyper", "a library's");
        });
        let lines: Vec<_> = lines.try_iter().collect();
        let [line] = lines.as_slice() else { panic!("{lines:?}") };
        assert!(line.contains("pull{image=a\\n") && line.contains("close time.busy="), "{line}");
        assert!(!line.contains(char::is_control), "{line}");
    }
}
