//! Reads a file or a command's output a chunk at a time, in bounded memory and time. The readers block.

use std::path::Path;
use std::time::{Duration, Instant};

use pinfold_engine::{Files, Output, OutputReader, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Result, code};

use crate::mcp::sandbox::{SandboxSession, ToolContext, blocking};

/// This prefix and a command's id make a path that stands for the command's output.
pub(super) const OUTPUT_PREFIX: &str = "output:";
const READ_TIME_LIMIT: Duration = Duration::from_secs(20);
/// How long to wait for a chunk of output before checking the [`TimeLimit`] again.
const OUTPUT_WAIT: Duration = Duration::from_millis(100);
const CHUNK_BYTES: u64 = 256 << 10;
/// A file is binary if this much of its start has a NUL.
const BINARY_CHECK_BYTES: usize = 8 << 10;

/// Ends a read or a search that has been cancelled, or has taken too long.
#[derive(Clone, Copy)]
pub(super) struct TimeLimit<'a> {
    context: &'a ToolContext,
    started: Instant,
}

pub(super) struct TextReader<'a> {
    origin: Origin<'a>,
    time_limit: TimeLimit<'a>,
    chunk: Vec<u8>,
    /// How much of `chunk` has been read.
    consumed: usize,
    /// The offset of the next byte in the file or the output.
    position: u64,
    is_exhausted: bool,
    /// The last line was cut short, and its rest has still to be skipped.
    is_inside_line: bool,
}

enum Origin<'a> {
    File { files: &'a mut dyn Files, path: &'a Path },
    Output(Box<dyn OutputReader>),
}

pub(super) struct LineInfo {
    /// The offset of the line's first byte.
    pub(super) position: u64,
    pub(super) is_truncated: bool,
}

impl<'a> TimeLimit<'a> {
    pub(super) fn start(context: &'a ToolContext) -> Self {
        Self { context, started: Instant::now() }
    }

    pub(super) fn check(self) -> Result<()> {
        if self.started.elapsed() > READ_TIME_LIMIT {
            let limit = format_millis(READ_TIME_LIMIT.as_millis() as u64);
            let hint = "ask for less at once, or use a command";
            return Err(Error::new(code::TIMED_OUT, format!("it took more than {limit}"), hint));
        }
        self.context.check_not_cancelled()
    }
}

/// Gives `work` a reader of the file or the output that `path` names, from `offset`.
pub(super) async fn read_path<T: Send + 'static>(
    context: &ToolContext,
    path: String,
    offset: u64,
    work: impl FnOnce(TextReader) -> Result<T> + Send + 'static,
) -> Result<T> {
    let Some(command_id) = path.strip_prefix(OUTPUT_PREFIX).map(str::to_owned) else {
        let read_file = move |context: &ToolContext, files: &mut dyn Files| {
            work(TextReader::for_file(files, path.as_ref(), offset, TimeLimit::start(context)))
        };
        return context.in_files(read_file).await;
    };
    let open_output = move |_: &ToolContext, current: &SandboxSession| {
        current.session.output(&command_id, offset, Until::Now)
    };
    let (_, output) = context.in_session(open_output).await?;
    let context = context.clone();
    blocking(move || {
        work(TextReader::new(Origin::Output(output), offset, TimeLimit::start(&context)))
    })
    .await
}

/// The offset of the oldest byte of a command's output that its log still holds.
pub(super) fn first_kept_byte(session: &dyn Session, command_id: &str) -> u64 {
    let output = session.output(command_id, 0, Until::Now);
    match output.and_then(|mut output| output.next(READ_TIME_LIMIT)) {
        Ok(Some(Output::Gap { cursor, .. })) => cursor,
        _ => 0,
    }
}

impl<'a> TextReader<'a> {
    pub(super) fn for_file(
        files: &'a mut dyn Files,
        path: &'a Path,
        offset: u64,
        time_limit: TimeLimit<'a>,
    ) -> Self {
        Self::new(Origin::File { files, path }, offset, time_limit)
    }

    fn new(origin: Origin<'a>, position: u64, time_limit: TimeLimit<'a>) -> Self {
        Self {
            origin,
            time_limit,
            chunk: Vec::new(),
            consumed: 0,
            position,
            is_exhausted: false,
            is_inside_line: false,
        }
    }

    /// A command's output always counts as text.
    pub(super) fn is_binary(&mut self) -> Result<bool> {
        if let Origin::Output(_) = self.origin {
            return Ok(false);
        }
        Ok(self.peek()?.iter().take(BINARY_CHECK_BYTES).any(|byte| *byte == 0))
    }

    /// Gives fewer than `max_bytes` only at the end.
    pub(super) fn read_bytes(&mut self, max_bytes: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < max_bytes {
            let available = self.peek()?;
            if available.is_empty() {
                break;
            }
            let count = available.len().min(max_bytes - bytes.len());
            bytes.extend_from_slice(&available[..count]);
            self.consume(count);
        }
        Ok(bytes)
    }

    /// Puts up to `max_bytes` of the next line in `line`, without its line feed. Gives `None` at the end.
    pub(super) fn read_line(
        &mut self,
        line: &mut Vec<u8>,
        max_bytes: usize,
    ) -> Result<Option<LineInfo>> {
        self.time_limit.check()?;
        self.skip_rest_of_line()?;
        line.clear();
        let position = self.position;
        loop {
            let available = self.peek()?;
            if available.is_empty() {
                let has_last_line = self.position > position;
                return Ok(has_last_line.then_some(LineInfo { position, is_truncated: false }));
            }
            let line_feed = memchr::memchr(b'\n', available);
            let length = line_feed.unwrap_or(available.len());
            let room = max_bytes - line.len();
            let is_truncated = length > room;
            line.extend_from_slice(&available[..length.min(room)]);
            self.consume(length + usize::from(line_feed.is_some()));
            if line_feed.is_some() || is_truncated {
                self.is_inside_line = line_feed.is_none();
                return Ok(Some(LineInfo { position, is_truncated }));
            }
        }
    }

    fn skip_rest_of_line(&mut self) -> Result<()> {
        while self.is_inside_line {
            let available = self.peek()?;
            let line_feed = memchr::memchr(b'\n', available);
            let count = line_feed.map_or(available.len(), |index| index + 1);
            self.is_inside_line = line_feed.is_none() && count > 0;
            self.consume(count);
        }
        Ok(())
    }

    /// The next bytes, which stay unread. They are empty only at the end.
    fn peek(&mut self) -> Result<&[u8]> {
        while self.consumed == self.chunk.len() && !self.is_exhausted {
            self.time_limit.check()?;
            self.fetch_chunk()?;
        }
        Ok(&self.chunk[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
        self.position += count as u64;
    }

    /// Replaces the chunk, which has been read to its end, with the next. That may be empty.
    fn fetch_chunk(&mut self) -> Result<()> {
        self.chunk.clear();
        self.consumed = 0;
        match &mut self.origin {
            Origin::File { files, path } => {
                let count = files.read(path, self.position, Some(CHUNK_BYTES), &mut self.chunk)?;
                self.is_exhausted = count < CHUNK_BYTES;
            }
            Origin::Output(output) => match output.next(OUTPUT_WAIT)? {
                Some(Output::Data { bytes, .. }) => self.chunk = bytes,
                Some(Output::Gap { cursor, .. }) => {
                    return Err(Error::new(
                        code::OUTPUT_LOST,
                        format!("the first {cursor} bytes of that output were not kept"),
                        format!("read it from byte_offset {cursor}, or run it again into a file"),
                    ));
                }
                Some(Output::End(_)) => self.is_exhausted = true,
                None => {}
            },
        }
        Ok(())
    }
}
