//! `read`

use pinfold_model::{Error, Result, code};
use serde::Deserialize;
use utoipa::ToSchema;

use super::cut::whole_characters;
use super::source::{self, Source};
use super::{REPLY_BYTES, Reply, Work, remark};
use crate::failure::invalid;
use crate::mcp::sandbox::Bench;

const DEFAULT_LINES: u64 = 2000;
const LINE_BYTES: usize = 2000;

/// Read a text file in the sandbox. Each line comes after its number and a tab, which are not part of
/// the file. A long file comes in parts of about 30 KB, each with a note on how to get the next.
#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
pub(super) struct Read {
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

impl Work for Read {
    fn work(self, bench: &Bench) -> Result<Reply> {
        let Self { path, offset, limit, byte_offset } = self;
        if byte_offset.is_some() && offset.or(limit).is_some() {
            return Err(invalid("`byte_offset` is beside `offset` or `limit`", "use one kind"));
        }
        if limit == Some(0) {
            return Err(invalid("`limit` is 0", "ask for at least one line"));
        }
        let text =
            source::open(bench, &path, byte_offset.unwrap_or(0), |source| match byte_offset {
                Some(start) => bytes(source, start),
                None => lines(source, offset.unwrap_or(1).max(1), limit.unwrap_or(DEFAULT_LINES)),
            });
        text.map(Reply::from)
    }
}

fn bytes(mut source: Source, start: u64) -> Result<String> {
    let bytes = source.bytes(REPLY_BYTES + 1)?;
    let has_more = bytes.len() > REPLY_BYTES;
    let length = if has_more { whole_characters(&bytes[..REPLY_BYTES]) } else { bytes.len() };
    let mut text = String::from_utf8_lossy(&bytes[..length]).into_owned();
    if has_more {
        // Always a line feed of our own, so that the parts can be joined exactly.
        text += &format!("\n[There is more: go on with byte_offset {}.]\n", start + length as u64);
    } else if text.is_empty() {
        remark(&mut text, &format!("There is nothing at or after byte {start}."));
    }
    Ok(text)
}

fn lines(mut source: Source, first: u64, limit: u64) -> Result<String> {
    if source.is_binary()? {
        let hint = "inspect it with a command such as `od -c` or `base64`, or give byte_offset";
        return Err(Error::new(code::UNSUPPORTED, "the file is binary, not text", hint));
    }
    let (mut text, mut bytes, mut number) = (String::new(), Vec::new(), 0);
    loop {
        let line = match source.line(&mut bytes, LINE_BYTES) {
            Ok(Some(line)) => line,
            Ok(None) => break,
            Err(error) if error.code == code::TIMED_OUT && !text.is_empty() => {
                remark(&mut text, "The next line was not reached in time: use byte_offset.");
                break;
            }
            Err(error) => return Err(error),
        };
        number += 1;
        if number < first {
            continue;
        }
        if number - first >= limit || text.len() >= REPLY_BYTES {
            remark(&mut text, &format!("There is more: go on with offset {number}."));
            break;
        }
        let length = if line.is_cut { whole_characters(&bytes) } else { bytes.len() };
        text += &format!("{number}\t{}\n", String::from_utf8_lossy(&bytes[..length]));
        if line.is_cut {
            let rest = line.position + length as u64;
            remark(&mut text, &format!("Line {number} is cut: its rest is at byte_offset {rest}."));
        }
    }
    match number {
        0 => remark(&mut text, "It is empty."),
        _ if number < first => {
            let hint = format!("give an offset of at most {number}");
            return Err(invalid(format!("it ends at line {number}"), &hint));
        }
        _ => {}
    }
    Ok(text)
}
