//! The last reply to a CI client, which holds the job's output. It is written straight from the job's log.

use std::io::{self, Write};
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{KEPT_OUTPUT_BYTES, Output, Until};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, Stream, code};
use serde_json::json;

use super::Progress;
use crate::jobs::JobOutput;

/// As much as the protocol's own clients read.
const MAX_STDOUT_BYTES: usize = 32 * MIB as usize;

/// Writes `progress` as JSON, with the streams added. `note` follows the job's own `stderr`.
pub(super) fn write(
    progress: &Progress,
    output: &JobOutput,
    note: &str,
    to: &mut dyn Write,
) -> Result<()> {
    // A first reading finds any fault while the answer can still be an error.
    let (mut stdout_bytes, mut is_lossy, mut decoder) = (0, false, Decoder::default());
    read(output, Stream::Stdout, &mut |bytes| {
        stdout_bytes += bytes.len();
        is_lossy |= decoder.push(bytes).contains(char::REPLACEMENT_CHARACTER);
        if stdout_bytes > MAX_STDOUT_BYTES { Err(output_lost()) } else { Ok(()) }
    })?;
    is_lossy |= !decoder.finish().is_empty();

    let mut send = |text: &str| to.write_all(text.as_bytes()).map_err(unsent);
    send(json!(progress).to_string().trim_end_matches('}'))?;
    for (name, stream, mut room, ending) in [
        ("stdout", Stream::Stdout, MAX_STDOUT_BYTES, ""),
        ("stderr", Stream::Stderr, KEPT_OUTPUT_BYTES, note),
    ] {
        let mut decoder = Decoder::default();
        send(&format!(",\"{name}\":\""))?;
        read(output, stream, &mut |bytes| {
            let kept = &bytes[..bytes.len().min(room)];
            room -= kept.len();
            let quoted = json!(decoder.push(kept)).to_string();
            send(&quoted[1..quoted.len() - 1])
        })?;
        // Its closing quote ends the stream's string.
        send(&json!(decoder.finish() + ending).to_string()[1..])?;
    }
    if is_lossy {
        let mut held = Vec::new();
        send(",\"stdoutBase64\":\"")?;
        read(output, Stream::Stdout, &mut |bytes| {
            // Only whole groups of three bytes are encoded without padding.
            held.extend_from_slice(bytes);
            let rest = held.split_off(held.len() / 3 * 3);
            send(&BASE64_STANDARD.encode(std::mem::replace(&mut held, rest)))
        })?;
        send(&format!("{}\"", BASE64_STANDARD.encode(held)))?;
    }
    send("}")
}

/// Gives `take` each piece of one stream of an ended job.
fn read(
    output: &JobOutput,
    wanted: Stream,
    take: &mut dyn FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut reader = output.reader(0, Until::Now);
    loop {
        match reader.next(Duration::ZERO)? {
            Some(Output::Data { stream, bytes, .. }) if stream == wanted => take(&bytes)?,
            Some(Output::Data { .. }) | None => {}
            Some(Output::Gap { .. }) => return Err(output_lost()),
            Some(Output::End(_)) => return Ok(()),
        }
    }
}

/// Decodes UTF-8 that comes in pieces, as `String::from_utf8_lossy` would decode the whole.
#[derive(Default)]
struct Decoder {
    /// What may be the start of a character that the next piece completes.
    held: Vec<u8>,
}

impl Decoder {
    fn push(&mut self, bytes: &[u8]) -> String {
        self.held.extend_from_slice(bytes);
        let unfinished = self.held.utf8_chunks().last().map_or(0, |end| end.invalid().len());
        let rest = self.held.split_off(self.held.len() - unfinished);
        String::from_utf8_lossy(&std::mem::replace(&mut self.held, rest)).into_owned()
    }

    fn finish(self) -> String {
        String::from_utf8_lossy(&self.held).into_owned()
    }
}

fn output_lost() -> Error {
    let message = format!(
        "the command's output is gone, or is more than {}",
        format_size(MAX_STDOUT_BYTES as u64)
    );
    Error::new(code::OUTPUT_LOST, message, "use /v1/jobs, which streams it")
}

fn unsent(error: io::Error) -> Error {
    Error::io("send", "the job's output", error)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(512))]

        #[test]
        fn pieces_decode_as_the_whole_does(
            bytes in prop::collection::vec(prop::sample::select("a\u{e9}\u{2603}\u{1F600}".as_bytes()), 0..24),
            piece in 1usize..6,
        ) {
            let mut decoder = Decoder::default();
            let text: String = bytes.chunks(piece).map(|piece| decoder.push(piece)).collect();
            prop_assert_eq!(text + &decoder.finish(), String::from_utf8_lossy(&bytes));
        }
    }
}
