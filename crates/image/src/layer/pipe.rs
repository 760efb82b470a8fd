//! A bounded queue of bytes between two threads, which also carries the writer's error.

use std::fs::File;
use std::io::{self, BufRead, Read, Seek, Write};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};

use pinfold_model::{Error, Result};

use crate::budget::Budget;
use crate::fault::{At, from_reader};
use crate::store::unnamed_file;
use crate::tarball::Input;

pub(super) const CHUNK_BYTES: usize = 128 << 10;
const CHUNKS: usize = 12;

pub(super) struct Inlet(SyncSender<Result<Vec<u8>>>);

/// Reaches its end only once the writer has finished without an error.
pub(super) struct Outlet {
    queue: Receiver<Result<Vec<u8>>>,
    spilled: Option<(File, PathBuf)>,
    chunk: Vec<u8>,
    consumed: usize,
    failure: Option<Error>,
}

pub(super) fn pipe() -> (Inlet, Outlet) {
    let (sender, queue) = sync_channel(CHUNKS);
    (Inlet(sender), Outlet { queue, spilled: None, chunk: Vec::new(), consumed: 0, failure: None })
}

impl Inlet {
    /// Copies all of `reader`, showing each chunk to `inspect` first.
    pub(super) fn pour(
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
            // The reader has failed if it is gone, and its error is the one reported.
            self.0.send(Ok(chunk)).map_err(|_| from_reader(io::ErrorKind::BrokenPipe.into()))?;
        }
    }

    pub(super) fn close(self, result: Result<()>) {
        if let Err(error) = result {
            self.0.send(Err(error)).ok();
        }
    }
}

/// An [`Inlet`] for a writer that makes the bytes itself.
pub(super) struct Spout<'a>(pub(super) &'a Inlet, pub(super) &'a Budget<'a>);

impl Write for Spout<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.pour(bytes, |chunk| self.1.inflate(chunk.len() as u64)).map_err(io::Error::other)?;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Outlet {
    /// Reads to the end, where the writer's verdict is.
    pub(super) fn drain(&mut self) -> Result<()> {
        self.skip(u64::MAX).map(drop).map_err(from_reader)
    }

    /// Moves all that is still to come to a file in `dir`, so that the writer can finish while
    /// the reader waits for something else.
    pub(super) fn spill(&mut self, dir: &Path, budget: &Budget) -> Result<()> {
        let mut file = unnamed_file(dir)?;
        for chunk in &self.queue {
            let chunk = chunk.inspect_err(|error| self.failure = Some(error.clone()))?;
            budget.write(chunk.len() as u64)?;
            file.write_all(&chunk).at("write in", dir)?;
        }
        file.rewind().at("read in", dir)?;
        self.spilled = Some((file, dir.to_owned()));
        Ok(())
    }

    fn next_chunk(&mut self) -> Result<Vec<u8>> {
        match (&self.failure, &mut self.spilled) {
            (Some(error), _) => Err(error.clone()),
            (None, Some((file, dir))) => read_chunk(file).at("read in", dir),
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

impl BufRead for Outlet {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.consumed == self.chunk.len() {
            let next = self.next_chunk().inspect_err(|error| self.failure = Some(error.clone()));
            (self.chunk, self.consumed) = (next.map_err(io::Error::other)?, 0);
        }
        Ok(&self.chunk[self.consumed..])
    }

    fn consume(&mut self, count: usize) {
        self.consumed += count;
    }
}

impl Read for Outlet {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.fill_buf()?.read(buffer)?;
        self.consume(count);
        Ok(count)
    }
}

impl Input for Outlet {}
