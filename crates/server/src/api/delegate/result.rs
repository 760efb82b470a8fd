//! Writes the last reply to a CI client. It holds all the job's output, so it is streamed from the job's log rather
//! than built in memory.

use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{KEPT_OUTPUT_BYTES, Output};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, Stream, code};
use serde_json::json;

use super::DelegateReply;
use crate::jobs::JobOutput;

/// The protocol's own clients read no more than this.
const MAX_STDOUT_BYTES: usize = 32 * MIB as usize;

/// Writes `reply` as JSON, with the job's streams added. `note` follows the job's own `stderr`.
pub(super) fn write(
    reply: &DelegateReply,
    output: &JobOutput,
    note: &str,
    to: &mut dyn Write,
) -> Result<()> {
    // This first pass finds any fault while the response can still be an error.
    let is_text = check_stdout(output)?;

    // The object is left open for the further fields.
    send(to, json!(reply).to_string().trim_end_matches('}'))?;
    send(to, r#","stdout":""#)?;
    write_as_text(output, Stream::Stdout, MAX_STDOUT_BYTES, to)?;
    send(to, r#"","stderr":""#)?;
    write_as_text(output, Stream::Stderr, KEPT_OUTPUT_BYTES, to)?;
    send_escaped(to, note)?;
    if !is_text {
        send(to, r#"","stdoutBase64":""#)?;
        write_as_base64(output, Stream::Stdout, to)?;
    }
    send(to, r#""}"#)
}

/// Fails if `stdout` cannot be sent whole. Otherwise it says whether `stdout` is free of U+FFFD once it is decoded.
fn check_stdout(output: &JobOutput) -> Result<bool> {
    let mut decoder = Utf8Decoder::default();
    let mut total_bytes = 0;
    let mut is_text = true;
    for_each_chunk(output, Stream::Stdout, |bytes| {
        total_bytes += bytes.len();
        is_text &= !decoder.push(bytes).contains(char::REPLACEMENT_CHARACTER);
        if total_bytes > MAX_STDOUT_BYTES { Err(output_lost()) } else { Ok(()) }
    })?;
    Ok(is_text && decoder.finish().is_empty())
}

/// Writes the first `max_bytes` of a stream, as the inside of a JSON string.
fn write_as_text(
    output: &JobOutput,
    stream: Stream,
    max_bytes: usize,
    to: &mut dyn Write,
) -> Result<()> {
    let mut decoder = Utf8Decoder::default();
    let mut bytes_left = max_bytes;
    for_each_chunk(output, stream, |bytes| {
        let kept = &bytes[..bytes.len().min(bytes_left)];
        bytes_left -= kept.len();
        send_escaped(to, &decoder.push(kept))
    })?;
    send_escaped(to, &decoder.finish())
}

fn write_as_base64(output: &JobOutput, stream: Stream, to: &mut dyn Write) -> Result<()> {
    let mut pending = Vec::new();
    for_each_chunk(output, stream, |bytes| {
        // Only whole groups of three bytes can be encoded without padding.
        pending.extend_from_slice(bytes);
        let whole_groups = pending.len() / 3 * 3;
        send(to, &BASE64_STANDARD.encode(pending.drain(..whole_groups)))
    })?;
    send(to, &BASE64_STANDARD.encode(pending))
}

/// Reads one stream of a job that has ended. It fails if the log has lost any output.
fn for_each_chunk(
    output: &JobOutput,
    wanted: Stream,
    mut visit: impl FnMut(&[u8]) -> Result<()>,
) -> Result<()> {
    let mut log = output.log_reader(0);
    while let Some(item) = log.next(output.end())? {
        match item {
            Output::Data { stream, bytes, .. } if stream == wanted => visit(&bytes)?,
            Output::Gap { .. } => return Err(output_lost()),
            Output::Data { .. } | Output::End(_) => {}
        }
    }
    Ok(())
}

/// Sends text as part of a JSON string, without the quotes around it.
fn send_escaped(to: &mut dyn Write, text: &str) -> Result<()> {
    let quoted = json!(text).to_string();
    send(to, &quoted[1..quoted.len() - 1])
}

fn send(to: &mut dyn Write, text: &str) -> Result<()> {
    to.write_all(text.as_bytes()).map_err(cannot_send)
}

/// Decodes UTF-8 that comes in chunks, as `String::from_utf8_lossy` would decode the whole.
#[derive(Default)]
struct Utf8Decoder {
    /// What may be the start of a character that the next chunk completes.
    pending: Vec<u8>,
}

impl Utf8Decoder {
    fn push(&mut self, bytes: &[u8]) -> String {
        self.pending.extend_from_slice(bytes);
        let unfinished = self.pending.utf8_chunks().last().map_or(0, |end| end.invalid().len());
        let rest = self.pending.split_off(self.pending.len() - unfinished);
        String::from_utf8_lossy(&std::mem::replace(&mut self.pending, rest)).into_owned()
    }

    fn finish(self) -> String {
        String::from_utf8_lossy(&self.pending).into_owned()
    }
}

fn output_lost() -> Error {
    let message = format!(
        "the command's output is gone, or is more than {}",
        format_size(MAX_STDOUT_BYTES as u64)
    );
    Error::new(code::OUTPUT_LOST, message, "use /v1/jobs, which streams it")
}

fn cannot_send(error: io::Error) -> Error {
    Error::io("send", "the job's output", error)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(512))]

        #[test]
        fn chunks_decode_as_the_whole_does(
            bytes in prop::collection::vec(prop::sample::select("a\u{e9}\u{2603}\u{1F600}".as_bytes()), 0..24),
            chunk in 1usize..6,
        ) {
            let mut decoder = Utf8Decoder::default();
            let text: String = bytes.chunks(chunk).map(|chunk| decoder.push(chunk)).collect();
            prop_assert_eq!(text + &decoder.finish(), String::from_utf8_lossy(&bytes));
        }
    }
}
