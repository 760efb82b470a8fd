//! A bounded log of a command's output, which one process writes and any number read.
//!
//! A cursor counts the bytes of both streams. The log is a folder of segments, each named for the
//! cursor at which it starts. A segment is a run of records: a stream's number, a little-endian
//! `u32` length, and that many bytes. Segments only grow, and the oldest are removed whole, so
//! readers need no lock and never hold the writer up. A writer that is to lose nothing for one reader
//! is told where that reader is, and waits while it is backed up. Whoever owns the folder records its version.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use pinfold_model::{Error, Result, Stream};

use crate::Output;

const HEADER_BYTES: usize = 5;
const MAX_RECORD_BYTES: usize = 64 << 10;
const MAX_SEGMENT_BYTES: u64 = 1 << 20;

/// The one writer of a log.
pub struct LogWriter {
    folder: PathBuf,
    limit: u64,
    head: u64,
    /// The start and the size on disk of each, oldest first.
    segments: VecDeque<(u64, u64)>,
    last: Option<File>,
    /// No output from this cursor on is dropped.
    kept_from: u64,
}

impl LogWriter {
    /// Keeps about the last `limit` bytes. Nothing is made until there is output.
    pub fn new(folder: PathBuf, limit: u64) -> Self {
        Self { folder, limit, head: 0, segments: VecDeque::new(), last: None, kept_from: u64::MAX }
    }

    /// Takes charge of a finished log that another process wrote, to count its size and to free it.
    pub fn reopen(folder: PathBuf, limit: u64) -> Self {
        let mut starts = starts(&folder).unwrap_or_default();
        starts.sort_unstable();
        let size = |start| fs::metadata(segment(&folder, start)).map_or(0, |file| file.len());
        let segments = starts.into_iter().map(|start| (start, size(start))).collect();
        let head = LogReader::new(folder.clone(), 0).last_cursor().unwrap_or(0);
        Self { head, segments, ..Self::new(folder, limit) }
    }

    /// The cursor after the last byte.
    pub fn head(&self) -> u64 {
        self.head
    }

    /// On disk.
    pub fn size(&self) -> u64 {
        self.segments.iter().map(|(_, size)| size).sum()
    }

    /// What the disk will not take becomes a gap.
    pub fn append(&mut self, stream: Stream, bytes: &[u8]) {
        for piece in bytes.chunks(MAX_RECORD_BYTES) {
            if self.write(stream, piece).is_err() {
                self.last = None;
            }
            self.head += piece.len() as u64;
            // guard: log-is-bounded
            let limit = self.limit;
            while self.size() > limit && self.drop_oldest() {}
        }
    }

    /// Keeps all output from a reader's `cursor` on, even past the limit. `None` lifts that.
    pub fn keep_from(&mut self, cursor: Option<u64>) {
        // guard: log-keeps-what-its-starter-has-not-read
        self.kept_from = cursor.unwrap_or(u64::MAX);
    }

    /// Whether the reader of [`LogWriter::keep_from`] has anything left to read.
    pub fn has_unread(&self) -> bool {
        self.head > self.kept_from
    }

    /// Whether the writer should wait for that reader, so that the log stays within its limit.
    pub fn is_backed_up(&self) -> bool {
        let ends = self.segments.iter().skip(1).map(|(start, _)| *start).chain([self.head]);
        let unread = self.segments.iter().zip(ends).filter(|(_, end)| *end > self.kept_from);
        self.has_unread() && unread.map(|((_, size), _)| size).sum::<u64>() > self.limit / 2
    }

    /// Whether the oldest segment is neither the only one nor being kept for a reader.
    pub fn can_drop_oldest(&self) -> bool {
        self.segments.get(1).is_some_and(|(start, _)| *start <= self.kept_from)
    }

    /// Frees the oldest segment if it can, and says whether it did.
    pub fn drop_oldest(&mut self) -> bool {
        let can_drop = self.can_drop_oldest();
        if let Some((start, _)) = self.segments.pop_front_if(|_| can_drop) {
            let _ = fs::remove_file(segment(&self.folder, start));
        }
        can_drop
    }

    /// Frees all of a log that will not be written again. Readers learn from elsewhere that it reached
    /// `known_end`, and from the log if it went further.
    pub fn clear(&mut self, known_end: u64) {
        self.last = None;
        self.segments.clear();
        if self.head > known_end {
            discard_log(&self.folder);
        } else {
            let _ = fs::remove_dir_all(&self.folder);
        }
    }

    /// Gives up the descriptor, for a log that is kept long after its last write.
    pub fn close(&mut self) {
        self.last = None;
    }

    fn write(&mut self, stream: Stream, bytes: &[u8]) -> io::Result<()> {
        let full = (self.limit / 8).min(MAX_SEGMENT_BYTES);
        let has_room = self.segments.back().is_some_and(|(_, size)| *size < full);
        let file = match &mut self.last {
            Some(file) if has_room => file,
            last => {
                if self.segments.is_empty() {
                    fs::create_dir_all(&self.folder)?;
                }
                let file = File::create(segment(&self.folder, self.head))?;
                self.segments.push_back((self.head, 0));
                last.insert(file)
            }
        };
        let record = [&[stream as u8][..], &(bytes.len() as u32).to_le_bytes(), bytes].concat();
        if let Some((_, size)) = self.segments.back_mut() {
            *size += record.len() as u64;
        }
        file.write_all(&record)
    }
}

/// Frees a finished log. An empty segment stays at its end, so that readers find a gap and not silence.
pub(crate) fn discard_log(folder: &Path) {
    let Ok(end) = LogReader::new(folder.to_owned(), 0).last_cursor() else { return };
    if File::create(segment(folder, end)).is_ok() {
        for start in starts(folder).into_iter().flatten().filter(|start| *start < end) {
            let _ = fs::remove_file(segment(folder, start));
        }
    }
}

/// Reads a log from a cursor on.
pub struct LogReader {
    folder: PathBuf,
    cursor: u64,
    open: Option<Segment>,
}

struct Segment {
    start: u64,
    file: BufReader<File>,
    /// The last record read, and the cursor after it.
    stream: Stream,
    bytes: Vec<u8>,
    end: u64,
}

impl LogReader {
    pub fn new(folder: PathBuf, cursor: u64) -> Self {
        Self { folder, cursor, open: None }
    }

    pub fn cursor(&self) -> u64 {
        self.cursor
    }

    /// The next data or gap before `head`, which the writer must have reached. `None` at `head`.
    pub fn next(&mut self, head: u64) -> Result<Option<Output>> {
        self.advance(head).map_err(|error| Error::io("read", &self.folder, error))
    }

    /// The end of what is on disk, for a log whose writer has gone.
    pub fn last_cursor(&self) -> Result<u64> {
        let scan = || -> io::Result<u64> {
            let Some(start) = starts(&self.folder)?.into_iter().max() else { return Ok(0) };
            let mut last = Segment::open(&self.folder, start)?;
            while last.read_record()? {}
            Ok(last.end)
        };
        scan().map_err(|error| Error::io("read", &self.folder, error))
    }

    fn advance(&mut self, head: u64) -> io::Result<Option<Output>> {
        while self.cursor < head {
            if let Some(data) = self.read_open(head)? {
                return Ok(Some(data));
            }
            let starts = starts(&self.folder)?;
            let exhausted = self.open.take().map(|open| open.start);
            let holder = starts.iter().copied().filter(|start| *start <= self.cursor).max();
            match holder.filter(|holder| Some(*holder) > exhausted) {
                Some(start) => match Segment::open(&self.folder, start) {
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    opened => self.open = Some(opened?),
                },
                None => {
                    let later = starts.into_iter().filter(|start| *start > self.cursor);
                    let cursor = later.fold(head, u64::min);
                    let lost_bytes = cursor - std::mem::replace(&mut self.cursor, cursor);
                    return Ok(Some(Output::Gap { lost_bytes, cursor }));
                }
            }
        }
        Ok(None)
    }

    /// Joins neighbouring records of one stream.
    fn read_open(&mut self, head: u64) -> io::Result<Option<Output>> {
        let Some(open) = &mut self.open else { return Ok(None) };
        let mut bytes = Vec::new();
        let mut stream = None;
        while self.cursor < head && bytes.len() < MAX_RECORD_BYTES {
            if open.end <= self.cursor {
                if open.read_record()? {
                    continue;
                }
                break;
            }
            if *stream.get_or_insert(open.stream) != open.stream {
                break;
            }
            let unread = &open.bytes[open.bytes.len() - (open.end - self.cursor) as usize..];
            bytes.extend_from_slice(&unread[..(open.end.min(head) - self.cursor) as usize]);
            self.cursor = open.end.min(head);
        }
        Ok(stream.map(|stream| Output::Data { stream, bytes, cursor: self.cursor }))
    }
}

impl Segment {
    fn open(folder: &Path, start: u64) -> io::Result<Self> {
        let file = BufReader::new(File::open(segment(folder, start))?);
        Ok(Self { start, file, stream: Stream::Stdout, bytes: Vec::new(), end: start })
    }

    /// False at the end, or at a record that a failed write cut short.
    fn read_record(&mut self) -> io::Result<bool> {
        let mut read = || {
            let mut header = [0; HEADER_BYTES];
            self.file.read_exact(&mut header)?;
            let [stream, length @ ..] = header;
            let length = u32::from_le_bytes(length) as usize;
            if length > MAX_RECORD_BYTES {
                return Err(ErrorKind::InvalidData.into());
            }
            self.stream = if stream == 0 { Stream::Stdout } else { Stream::Stderr };
            self.bytes.resize(length, 0);
            self.file.read_exact(&mut self.bytes)?;
            self.end += length as u64;
            io::Result::Ok(true)
        };
        match read() {
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => {
                // What follows a torn record must never be read as a header.
                io::copy(&mut self.file, &mut io::sink()).map(|_| false)
            }
            other => other,
        }
    }
}

fn segment(folder: &Path, start: u64) -> PathBuf {
    folder.join(format!("{start}.log"))
}

/// The cursor at which each segment starts, in no order.
fn starts(folder: &Path) -> io::Result<Vec<u64>> {
    let start =
        |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".log")?.parse().ok();
    match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(Vec::new()),
        entries => Ok(entries?.flatten().filter_map(start).collect()),
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        /// Each step writes, and then reads a little, as the same reader or as a returning one.
        #[test]
        fn every_byte_comes_once_and_in_order_or_is_counted_in_a_gap(
            steps in prop::collection::vec((any::<bool>(), 0usize..90, 0usize..3, any::<bool>()), 1..40),
            limit in 16u64..2000,
            first in 0u64..50,
        ) {
            let folder = tempfile::tempdir().unwrap();
            let mut writer = LogWriter::new(folder.path().join("log"), limit);
            let mut reader = LogReader::new(folder.path().join("log"), first);
            let (mut written, mut at, mut gaps) = (Vec::new(), first, 0);
            for (is_stdout, length, reads, returns) in steps.into_iter().chain([(true, 0, 9999, false)]) {
                let stream = if is_stdout { Stream::Stdout } else { Stream::Stderr };
                let bytes: Vec<_> = (written.len()..written.len() + length).map(|n| (n % 251) as u8).collect();
                writer.append(stream, &bytes);
                written.extend(bytes.into_iter().map(|byte| (stream, byte)));
                prop_assert!(writer.size() <= limit + 100);
                if returns {
                    reader = LogReader::new(folder.path().join("log"), at);
                }
                for _ in 0..reads {
                    match reader.next(writer.head()).unwrap() {
                        Some(Output::Data { stream, bytes, cursor }) => {
                            let got: Vec<_> = bytes.into_iter().map(|byte| (stream, byte)).collect();
                            prop_assert_eq!(&got[..], &written[at as usize..cursor as usize]);
                            at = cursor;
                        }
                        Some(Output::Gap { lost_bytes, cursor }) => {
                            prop_assert!(lost_bytes > 0 && at + lost_bytes == cursor);
                            (at, gaps) = (cursor, gaps + 1);
                        }
                        _ => break,
                    }
                }
            }
            prop_assert_eq!(at, writer.head().max(first));
            prop_assert_eq!(reader.last_cursor().unwrap(), writer.head());
            prop_assert!(gaps == 0 || writer.head() * 6 > limit);
        }
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(64))]

        #[test]
        fn a_reader_that_the_writer_waits_for_finds_no_gap(
            lengths in prop::collection::vec(1usize..90, 1..80),
            limit in 16u64..600,
        ) {
            let folder = tempfile::tempdir().unwrap();
            let mut writer = LogWriter::new(folder.path().join("log"), limit);
            let mut reader = LogReader::new(folder.path().join("log"), 0);
            writer.keep_from(Some(0));
            for length in lengths {
                while writer.is_backed_up() {
                    let is_data = matches!(reader.next(writer.head()), Ok(Some(Output::Data { .. })));
                    prop_assert!(is_data);
                    writer.keep_from(Some(reader.cursor()));
                }
                writer.append(Stream::Stdout, &vec![7; length]);
                prop_assert!(writer.size() <= limit + 100);
            }
        }
    }

    #[test]
    fn a_discarded_log_is_one_gap() {
        let folder = tempfile::tempdir().unwrap();
        LogWriter::new(folder.path().to_owned(), 1000).append(Stream::Stdout, b"lost");
        (0..2).for_each(|_| discard_log(folder.path()));
        let mut reader = LogReader::new(folder.path().to_owned(), 0);
        assert_eq!(reader.last_cursor(), Ok(4));
        assert_eq!(reader.next(4), Ok(Some(Output::Gap { lost_bytes: 4, cursor: 4 })));
    }

    #[test]
    fn what_the_disk_refused_is_a_gap() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("log");
        let mut writer = LogWriter::new(path.clone(), 1000);
        fs::write(&path, "in the way").unwrap();
        writer.append(Stream::Stdout, b"lost");
        fs::remove_file(&path).unwrap();
        writer.append(Stream::Stdout, b"kept");
        let mut reader = LogReader::new(path, 0);
        assert_eq!(reader.next(8), Ok(Some(Output::Gap { lost_bytes: 4, cursor: 4 })));
        let kept = Output::Data { stream: Stream::Stdout, bytes: b"kept".into(), cursor: 8 };
        assert_eq!(reader.next(8), Ok(Some(kept)));
    }
}
