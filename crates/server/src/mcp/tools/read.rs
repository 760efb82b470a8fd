//! The `read` tool, which shows a file or a command's output by lines or by bytes.

use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use utoipa::ToSchema;

use super::text_reader::{TextReader, read_path};
use super::truncate::complete_utf8_length;
use super::{MAX_REPLY_BYTES, Reply, ToolArguments, append_note};
use crate::failure::invalid_request;
use crate::mcp::sandbox::ToolContext;

const DEFAULT_LINE_LIMIT: u64 = 2000;
const MAX_LINE_BYTES: usize = 2000;

/// Read a text file in the sandbox. Each line comes after its number and a tab, which are not part of
/// the file. A long file comes in parts of about 30 KB, each with a note on how to get the next.
#[derive(Deserialize, ToSchema)]
pub(super) struct ReadFile {
    /// Absolute, or relative to the working folder, without `..`. Or an `output:` path that `run` gave.
    path: String,
    /// The first line to show, counted from 1.
    offset: Option<u64>,
    /// The most lines to show. 2000 by default.
    limit: Option<u64>,
    /// In place of `offset` and `limit`: show the text from this byte, counted from 0, as it is. For
    /// very long lines, and for jumping into a huge file.
    byte_offset: Option<u64>,
}

impl ToolArguments for ReadFile {
    async fn execute(self, context: &ToolContext) -> Result<Reply> {
        let Self { path, offset, limit, byte_offset } = self;
        if byte_offset.is_some() && (offset.is_some() || limit.is_some()) {
            let message = "`byte_offset` cannot be combined with `offset` or `limit`";
            return Err(invalid_request(message, "use one kind"));
        }
        if limit == Some(0) {
            return Err(invalid_request("`limit` is 0", "ask for at least one line"));
        }
        let first_line = offset.unwrap_or(1).max(1);
        let line_limit = limit.unwrap_or(DEFAULT_LINE_LIMIT);
        let show = move |reader: TextReader| match byte_offset {
            Some(start) => show_bytes(reader, start),
            None => show_lines(reader, first_line, line_limit),
        };
        let text = read_path(context, path, byte_offset.unwrap_or(0), show).await?;
        Ok(text.into())
    }
}

/// `reader` is at the byte `start`.
fn show_bytes(mut reader: TextReader, start: u64) -> Result<String> {
    let mut bytes = reader.read_bytes(MAX_REPLY_BYTES + 1)?;
    let has_more = bytes.len() > MAX_REPLY_BYTES;
    if has_more {
        bytes.truncate(complete_utf8_length(&bytes[..MAX_REPLY_BYTES]));
    }
    let mut text = String::from_utf8_lossy(&bytes).into_owned();
    if has_more {
        // This note always adds its own line feed, so that the parts can be joined exactly.
        let next = start + bytes.len() as u64;
        text += &format!("\n[There is more: go on with byte_offset {next}.]\n");
    } else if text.is_empty() {
        append_note(&mut text, &format!("There is nothing at or after byte {start}."));
    }
    Ok(text)
}

fn show_lines(mut reader: TextReader, first_line: u64, line_limit: u64) -> Result<String> {
    if reader.is_binary()? {
        let hint = "inspect it with a command such as `od -c` or `base64`, or give byte_offset";
        return Err(Error::new(code::UNSUPPORTED, "the file is binary, not text", hint));
    }
    let mut text = String::new();
    let mut line = Vec::new();
    let mut number = 0;
    loop {
        let info = match reader.read_line(&mut line, MAX_LINE_BYTES) {
            Ok(Some(info)) => info,
            Ok(None) => break,
            Err(error) if error.code == code::TIMED_OUT && !text.is_empty() => {
                append_note(&mut text, "The next line was not reached in time: use byte_offset.");
                break;
            }
            Err(error) => return Err(error),
        };
        number += 1;
        if number < first_line {
            continue;
        }
        if number - first_line >= line_limit || text.len() >= MAX_REPLY_BYTES {
            append_note(&mut text, &format!("There is more: go on with offset {number}."));
            break;
        }
        if info.is_truncated {
            line.truncate(complete_utf8_length(&line));
        }
        text += &format!("{number}\t{}\n", String::from_utf8_lossy(&line));
        if info.is_truncated {
            let rest = info.position + line.len() as u64;
            let note = format!("Line {number} is cut: its rest is at byte_offset {rest}.");
            append_note(&mut text, &note);
        }
    }
    if number == 0 {
        append_note(&mut text, "It is empty.");
    } else if number < first_line {
        let hint = format!("give an offset of at most {number}");
        return Err(invalid_request(format!("it ends at line {number}"), &hint));
    }
    Ok(text)
}
