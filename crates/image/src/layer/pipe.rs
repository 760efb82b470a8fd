//! A bounded queue of bytes between two threads, which also carries the writer's error.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use pinfold_model::{Error, Result};

use crate::budget::PullBudget;
use crate::error::{IoContext, from_reader};
use crate::store::unnamed_file;
use crate::tarball::TarInput;

pub(super) const CHUNK_BYTES: usize = 128 << 10;
const MAX_QUEUED_CHUNKS: usize = 12;

pub(super) struct PipeWriter(SyncSender<Result<Vec<u8>>>);

/// The reading end. It reports the end of the stream only if the writer finished without an error.
pub(super) struct PipeReader {
    queue: Receiver<Result<Vec<u8>>>,
    /// The file that holds the rest of the stream after [`Self::spill`], and its folder, for messages.
    spilled: Option<(File, PathBuf)>,
    chunk: Vec<u8>,
    consumed: usize,
    failure: Option<Error>,
}

pub(super) fn pipe() -> (PipeWriter, PipeReader) {
    let (sender, queue) = sync_channel(MAX_QUEUED_CHUNKS);
    (
        PipeWriter(sender),
        PipeReader { queue, spilled: None, chunk: Vec::new(), consumed: 0, failure: None },
    )
}

impl PipeWriter {
    /// Copies all of `reader`, showing each chunk to `inspect` first.
    pub(super) fn copy_from(
        &self,
        mut reader: impl Read,
        mut inspect: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        loop {
            let chunk = read_chunk(&mut reader).map_err(from_reader)?;
            if chunk.is_empty() {
                return Ok(());
            }
            inspect(&chunk)?;
            // The reader is gone only if it has failed, and then its error is the one that is reported.
            self.0.send(Ok(chunk)).map_err(|_| from_reader(io::ErrorKind::BrokenPipe.into()))?;
        }
    }

    /// Ends the stream, with the writer's error if it failed.
    pub(super) fn close(self, result: Result<()>) {
        if let Err(error) = result {
            // If the reader is gone, it has an error of its own.
            let _ = self.0.send(Err(error));
        }
    }
}

/// A [`Write`] onto a pipe, for a producer that generates the bytes. It counts them against the budget.
pub(super) struct BudgetedWriter<'a> {
    pub(super) pipe: &'a PipeWriter,
    pub(super) budget: &'a PullBudget<'a>,
}

impl Write for BudgetedWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.pipe
            .copy_from(bytes, |chunk| self.budget.count_decompressed(chunk.len() as u64))
            .map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl PipeReader {
    /// Reads to the end of the stream, and returns the writer's error if it had one.
    pub(super) fn drain(&mut self) -> Result<()> {
        self.skip(u64::MAX).map(drop).map_err(from_reader)
    }

    /// Moves all that is still to come to a file in `dir`, so that the writer can finish while
    /// the reader waits for something else.
    pub(super) fn spill(&mut self, dir: &Path, budget: &PullBudget) -> Result<()> {
        let mut file = unnamed_file(dir)?;
        for chunk in &self.queue {
            let chunk = chunk.inspect_err(|error| self.failure = Some(error.clone()))?;
            budget.count_written(chunk.len() as u64)?;
            file.write_all(&chunk).io_context("write in", dir)?;
        }
        file.rewind().io_context("read in", dir)?;
        self.spilled = Some((file, dir.to_owned()));
        Ok(())
    }

    /// Returns an empty chunk at the end of the stream.
    fn next_chunk(&mut self) -> Result<Vec<u8>> {
        match (&self.failure, &mut self.spilled) {
            (Some(error), _) => Err(error.clone()),
            (None, Some((file, dir))) => read_chunk(file).io_context("read in", dir),
            (None, None) => self.queue.recv().unwrap_or(Ok(Vec::new())),
        }
    }
}

fn read_chunk(reader: &mut impl Read) -> io::Result<Vec<u8>> {
    let mut chunk = vec![0; CHUNK_BYTES];
    let mut filled = 0;
    while filled < CHUNK_BYTES {
        match reader.read(&mut chunk[filled..])? {
            0 => break,
            count => filled += count,
        }
    }
    chunk.truncate(filled);
    Ok(chunk)
}

impl BufRead for PipeReader {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.chunk.len() {
            let next = self.next_chunk().inspect_err(|error| self.failure = Some(error.clone()));
            self.chunk = next.map_err(io::Error::other)?;
            self.consumed = 0;
        }
        Ok(&self.chunk[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl Read for PipeReader {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl TarInput for PipeReader {}
