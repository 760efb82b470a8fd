//! Reads server-sent events from a blocking stream.

use std::io::{self, BufRead, ErrorKind, Read};

/// An outcome holds up to 20 MiB of text, which JSON can make six times as long.
const MAX_EVENT_BYTES: u64 = 128 << 20;

#[derive(Debug, Default, PartialEq, Eq)]
pub(crate) struct ServerSentEvent {
    pub(crate) name: String,
    pub(crate) id: Option<String>,
    pub(crate) data: String,
}

/// Reads the next event. The end of the stream is always an error, since a caller stops at its last event.
pub(crate) fn next(stream: &mut dyn BufRead) -> io::Result<ServerSentEvent> {
    let mut stream = stream.take(MAX_EVENT_BYTES);
    let mut event = ServerSentEvent::default();
    let mut data = Vec::new();
    loop {
        let mut line = String::new();
        stream.read_line(&mut line)?;
        let line = line.strip_suffix('\n').ok_or(ErrorKind::UnexpectedEof)?;
        let line = line.strip_suffix('\r').unwrap_or(line);
        let (field, value) = line.split_once(':').unwrap_or((line, ""));
        let value = value.strip_prefix(' ').unwrap_or(value).to_owned();
        match field {
            "event" => event.name = value,
            "id" => event.id = Some(value),
            "data" => data.push(value),
            _ if line.is_empty() && !data.is_empty() => {
                return Ok(ServerSentEvent { data: data.join("\n"), ..event });
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn events_read_back_and_a_cut_one_never_does(
            events in prop::collection::vec(("[a-z]{1,5}", "[ a:\n]{0,9}"), 1..4), end in "\r?\n", cut in 1usize..4,
        ) {
            let write = |(name, data): &(String, String)| {
                let lines = data.split('\n').map(|line| format!("data: {line}{end}"));
                format!(": quiet{end}{end}event: {name}{end}{}{end}", String::from_iter(lines))
            };
            let text: String = events.iter().map(write).collect();
            let mut from = &text.as_bytes()[..text.len() - cut];
            for (name, data) in events.iter().take(events.len() - 1).cloned() {
                prop_assert_eq!(next(&mut from).unwrap(), ServerSentEvent { name, id: None, data });
            }
            prop_assert_eq!(next(&mut from).unwrap_err().kind(), ErrorKind::UnexpectedEof);
        }
    }
}
