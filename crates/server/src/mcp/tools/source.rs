//! Reads a file or a command's output, a piece at a time, in bounded memory and time.

use std::path::Path;
use std::time::{Duration, Instant};

use pinfold_engine::{Files, Output, Session, Until};
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Result, code};

use crate::mcp::sandbox::{Bench, Ticket};

/// With a command's id, a path that stands for its output.
pub(super) const OUTPUT_PREFIX: &str = "output:";
const TIME_LIMIT: Duration = Duration::from_secs(20);
const PIECE_BYTES: u64 = 256 << 10;
/// How much of a file's start is searched for a NUL.
const SNIFFED_BYTES: usize = 8 << 10;

/// Ends work that has been cancelled, or has taken too long.
#[derive(Clone, Copy)]
pub(super) struct Watch<'a> {
    ticket: &'a Ticket,
    start: Instant,
}

pub(super) struct Source<'a> {
    /// Gives `None` at the end.
    fetch: Box<dyn FnMut() -> Result<Option<Vec<u8>>> + 'a>,
    watch: Watch<'a>,
    piece: Vec<u8>,
    used: usize,
    /// Of the next byte.
    position: u64,
    /// The last line was cut, and its rest is still to be passed over.
    is_mid_line: bool,
    is_file: bool,
}

pub(super) struct Line {
    /// Where it starts.
    pub(super) position: u64,
    pub(super) is_cut: bool,
}

impl<'a> Watch<'a> {
    pub(super) fn start(bench: &Bench<'a>) -> Self {
        Self { ticket: bench.ticket, start: Instant::now() }
    }

    pub(super) fn check(self) -> Result<()> {
        if self.start.elapsed() > TIME_LIMIT {
            let limit = format_millis(TIME_LIMIT.as_millis() as u64);
            let hint = "ask for less at once, or use a command";
            return Err(Error::new(code::TIMED_OUT, format!("it took more than {limit}"), hint));
        }
        self.ticket.check()
    }
}

/// Gives `work` the file or the output that `path` names, from `offset`.
pub(super) fn open<T>(
    bench: &Bench,
    path: &str,
    offset: u64,
    work: impl FnOnce(Source) -> Result<T>,
) -> Result<T> {
    let Some(id) = path.strip_prefix(OUTPUT_PREFIX) else {
        return bench.in_files(|files| {
            work(Source::file(files, path.as_ref(), offset, Watch::start(bench)))
        });
    };
    let (_, mut reader) = bench.begin(|live| live.session.output(id, offset, Until::Now))?;
    let fetch = move || match reader.next(Duration::from_millis(100))? {
        Some(Output::Data { bytes, .. }) => Ok(Some(bytes)),
        Some(Output::Gap { cursor, .. }) => Err(Error::new(
            code::OUTPUT_LOST,
            format!("the first {cursor} bytes of that output were not kept"),
            format!("read it from byte_offset {cursor}, or run it again into a file"),
        )),
        Some(Output::End(_)) => Ok(None),
        None => Ok(Some(Vec::new())),
    };
    work(Source::new(fetch, offset, Watch::start(bench)))
}

/// Where the part of a command's output that its log still holds begins.
pub(super) fn first_kept(session: &dyn Session, id: &str) -> u64 {
    match session.output(id, 0, Until::Now).and_then(|mut reader| reader.next(TIME_LIMIT)) {
        Ok(Some(Output::Gap { cursor, .. })) => cursor,
        _ => 0,
    }
}

impl<'a> Source<'a> {
    pub(super) fn file(
        files: &'a mut dyn Files,
        path: &'a Path,
        offset: u64,
        watch: Watch<'a>,
    ) -> Self {
        let mut next = Some(offset);
        let fetch = move || {
            let (Some(offset), mut piece) = (next, Vec::new()) else { return Ok(None) };
            let count = files.read(path, offset, Some(PIECE_BYTES), &mut piece)?;
            next = offset.checked_add(count).filter(|_| count == PIECE_BYTES);
            Ok(Some(piece))
        };
        Self { is_file: true, ..Self::new(fetch, offset, watch) }
    }

    fn new(
        fetch: impl FnMut() -> Result<Option<Vec<u8>>> + 'a,
        position: u64,
        watch: Watch<'a>,
    ) -> Self {
        let (fetch, piece) = (Box::new(fetch), Vec::new());
        Self { fetch, watch, piece, used: 0, position, is_mid_line: false, is_file: false }
    }

    pub(super) fn is_binary(&mut self) -> Result<bool> {
        Ok(self.is_file && self.ahead()?.iter().take(SNIFFED_BYTES).any(|byte| *byte == 0))
    }

    pub(super) fn bytes(&mut self, most: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        while bytes.len() < most && !self.ahead()?.is_empty() {
            let ahead = &self.piece[self.used..];
            let count = ahead.len().min(most - bytes.len());
            bytes.extend(&ahead[..count]);
            self.advance(count);
        }
        Ok(bytes)
    }

    /// Puts up to `most` bytes of the next line in `text`, without its line feed.
    pub(super) fn line(&mut self, text: &mut Vec<u8>, most: usize) -> Result<Option<Line>> {
        self.watch.check()?;
        text.clear();
        while self.is_mid_line {
            let ahead = self.ahead()?;
            let (end, length) = (memchr::memchr(b'\n', ahead), ahead.len());
            self.is_mid_line = end.is_none() && length > 0;
            self.advance(end.map_or(length, |end| end + 1));
        }
        let position = self.position;
        while !self.ahead()?.is_empty() {
            let ahead = &self.piece[self.used..];
            let end = memchr::memchr(b'\n', ahead);
            let (length, room) = (end.unwrap_or(ahead.len()), most - text.len());
            text.extend_from_slice(&ahead[..length.min(room)]);
            self.advance(length);
            if end.is_some() || length > room {
                self.is_mid_line = end.is_none();
                self.advance(end.is_some().into());
                return Ok(Some(Line { position, is_cut: length > room }));
            }
        }
        Ok((self.position > position).then_some(Line { position, is_cut: false }))
    }

    /// Empty only at the end.
    fn ahead(&mut self) -> Result<&[u8]> {
        while self.used == self.piece.len() {
            self.watch.check()?;
            let Some(piece) = (self.fetch)()? else {
                self.fetch = Box::new(|| Ok(None));
                break;
            };
            (self.piece, self.used) = (piece, 0);
        }
        Ok(&self.piece[self.used..])
    }

    fn advance(&mut self, count: usize) {
        self.used += count;
        self.position += count as u64;
    }
}
