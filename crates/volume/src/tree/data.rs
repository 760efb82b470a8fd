//! Reads and writes the contents of a tree's files, chunk by chunk.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use rustix::fs::FileType;
use rustix::io::Errno;

use super::{Contents, Result, Tree};
use crate::cache::DirtyChunk;
use crate::coding::Blob;
use crate::node::{CHUNK_BYTES, MAX_FILE_BYTES};

/// The limit on chunks other than each file's first, since a chunk costs memory however little it holds. It
/// is twice what the largest volume needs.
const MAX_LATER_CHUNKS: usize = 400_000;
/// How many of one file's chunks are offered for deduplication.
const MAX_REMEMBERED_CHUNKS: usize = 20_000;

#[derive(Clone)]
pub(super) enum Chunk {
    Stored(Blob),
    Dirty(Arc<DirtyChunk>),
}

impl Chunk {
    fn length(&self) -> u64 {
        match self {
            Self::Stored(blob) => blob.length.into(),
            Self::Dirty(dirty) => dirty.length(),
        }
    }
}

/// Each chunk that a range of a file touches: its index, and the range within it.
fn spans(range: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    let indices = range.start / CHUNK_BYTES..range.end.div_ceil(CHUNK_BYTES);
    let span = move |index: u64| {
        let base = index * CHUNK_BYTES;
        (index, range.start.saturating_sub(base)..(range.end - base).min(CHUNK_BYTES))
    };
    indices.map(span).filter(|(_, within)| !within.is_empty())
}

impl Tree {
    pub(crate) fn read(&mut self, number: u64, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.chunks(number)?;
        let end = offset.saturating_add(length).min(self.inode(number)?.node.size).max(offset);
        let mut bytes = vec![0; (end - offset) as usize];
        for (index, within) in spans(offset..end) {
            let Some(chunk) = self.chunks(number)?.get(&index).cloned() else { continue };
            let start = (index * CHUNK_BYTES + within.start - offset) as usize;
            let count = within.end.min(chunk.length()).saturating_sub(within.start) as usize;
            self.read_chunk(&chunk, within.start, &mut bytes[start..start + count])?;
        }
        Ok(bytes)
    }

    /// If a read needs chunks that are not cached, returns a job that fetches them. The job runs without the
    /// tree's lock.
    pub(crate) fn prefetch(
        &mut self,
        number: u64,
        range: Range<u64>,
    ) -> Option<impl FnOnce() -> pinfold_model::Result<()> + use<>> {
        let blobs = self.blobs.clone();
        let cache = self.cache.clone();
        let chunks = self.chunks(number).ok()?;
        let stored = spans(range).filter_map(|(index, _)| match chunks.get(&index)? {
            Chunk::Stored(blob) => Some(*blob),
            Chunk::Dirty(dirty) => dirty.durable_blob(),
        });
        let missing: Vec<_> = stored.filter(|blob| !cache.has_clean(blob)).collect();
        (!missing.is_empty()).then_some(move || {
            for blob in &missing {
                // An earlier job may have fetched it meanwhile.
                if !cache.has_clean(blob) {
                    cache.keep_clean(blob, &blobs.read(blob)?);
                }
            }
            Ok(())
        })
    }

    /// Writes as much as there is room for, and returns that length. It fails only if nothing was written.
    pub(crate) fn write(&mut self, number: u64, offset: u64, bytes: &[u8]) -> Result<usize> {
        let end = offset
            .checked_add(bytes.len() as u64)
            .filter(|end| *end <= MAX_FILE_BYTES)
            .ok_or(Errno::FBIG)?;
        let mut done = 0;
        for (index, within) in spans(offset..end) {
            let length = self.chunks(number)?.get(&index).map_or(0, Chunk::length);
            let fits = within.end.min(length + self.room()).saturating_sub(within.start);
            let piece = &bytes[done..done + fits as usize];
            let written = if fits == 0 {
                Err(Errno::NOSPC.into())
            } else {
                self.edit_chunk(number, index, None, within.start, piece)
            };
            match written {
                Err(error) if done == 0 => return Err(error),
                Err(_) => break,
                Ok(()) => done += piece.len(),
            }
            let node = &mut self.change(number)?.node;
            node.size = node.size.max(offset + done as u64);
            node.modified = node.changed;
            if fits < within.end - within.start {
                break;
            }
        }
        Ok(done)
    }

    /// Truncates or extends a file. The caller sets the modification time.
    pub(crate) fn set_size(&mut self, number: u64, size: u64) -> Result<()> {
        if size > MAX_FILE_BYTES {
            return Err(Errno::FBIG.into());
        }
        self.punch_hole(number, size..MAX_FILE_BYTES)?;
        self.change(number)?.node.size = size;
        Ok(())
    }

    /// Makes a range read as zeros.
    pub(crate) fn punch_hole(&mut self, number: u64, range: Range<u64>) -> Result<()> {
        // A file whose chunks are lost can still be emptied, and written afresh.
        if self.chunks(number).is_err()
            && range.start == 0
            && range.end >= self.inode(number)?.node.size
        {
            let inode = self.change(number)?;
            if inode.node.kind() == FileType::RegularFile {
                inode.contents = Contents::File(BTreeMap::new());
                let freed = std::mem::take(&mut inode.node.bytes);
                self.bytes = self.bytes.saturating_sub(freed);
            }
        }
        let indices = range.start / CHUNK_BYTES
            ..range.end.div_ceil(CHUNK_BYTES).max(range.start / CHUNK_BYTES);
        let present: Vec<_> = self
            .chunks(number)?
            .range(indices)
            .map(|(index, chunk)| (*index, chunk.length()))
            .collect();
        for (index, length) in present {
            let base = index * CHUNK_BYTES;
            let start = range.start.saturating_sub(base);
            let end = range.end - base;
            if start >= length {
                continue;
            }
            if end >= length {
                // What a chunk lacks at its end reads as zeros.
                self.edit_chunk(number, index, Some(start), 0, &[])?;
            } else {
                self.edit_chunk(number, index, None, start, &vec![0; (end - start) as usize])?;
            }
        }
        Ok(())
    }

    /// Implements `fallocate`. No space is reserved, but a range that could not be written now is refused.
    pub(crate) fn check_allocation(&mut self, number: u64, range: Range<u64>) -> Result<()> {
        let held = self.inode(number)?.node.bytes;
        self.check_room((range.end - range.start).saturating_sub(held))
    }

    /// Offers a file's stored chunks for deduplication, so that writing the same data again uploads nothing.
    pub(crate) fn remember_chunks(&mut self, number: u64) -> Result<()> {
        let blobs = self.blobs.clone();
        for chunk in self.chunks(number)?.values().take(MAX_REMEMBERED_CHUNKS) {
            if let Chunk::Stored(blob) = chunk {
                blobs.remember(blob, false);
            }
        }
        Ok(())
    }

    /// A file's chunks by index, which are loaded on first use.
    fn chunks(&mut self, number: u64) -> Result<&mut BTreeMap<u64, Chunk>> {
        let inode = self.inodes.get_mut(&number).ok_or(Errno::NOENT)?;
        if inode.node.kind() == FileType::RegularFile
            && matches!(inode.contents, Contents::Unloaded)
        {
            let chunks = inode.node.chunks(&self.blobs)?.into_iter();
            self.later_chunks += chunks.as_slice().iter().filter(|(index, _)| *index > 0).count();
            inode.contents =
                Contents::File(chunks.map(|(index, blob)| (index, Chunk::Stored(blob))).collect());
        }
        match &mut inode.contents {
            Contents::File(chunks) => Ok(chunks),
            _ if inode.node.is_folder() => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// Truncates one chunk to `truncate_to`, if given, and writes `bytes` to it. If this fails, the chunk is
    /// unchanged.
    fn edit_chunk(
        &mut self,
        number: u64,
        index: u64,
        truncate_to: Option<u64>,
        offset: u64,
        bytes: &[u8],
    ) -> Result<()> {
        let old = self.chunks(number)?.get(&index).cloned();
        let before = old.as_ref().map_or(0, Chunk::length);
        let is_later = index > 0;
        let existed = old.is_some();
        if is_later && !existed && self.later_chunks >= MAX_LATER_CHUNKS {
            return Err(Errno::NOSPC.into());
        }
        let new = match old {
            _ if truncate_to == Some(0) => None,
            Some(Chunk::Dirty(dirty)) if dirty.write(truncate_to, offset, bytes)? => Some(dirty),
            // A stored or frozen chunk cannot change, so it is copied, unless the write covers all that is kept.
            old => {
                let kept = before.min(truncate_to.unwrap_or(before));
                let dirty = self.cache.new_dirty_chunk(index > 0);
                if let Some(old) = old.filter(|_| offset > 0 || (bytes.len() as u64) < kept) {
                    let mut copy = vec![0; kept as usize];
                    self.read_chunk(&old, 0, &mut copy)?;
                    dirty.fill(&copy)?;
                }
                dirty.write(None, offset, bytes)?;
                Some(dirty)
            }
        };
        // The change is tracked only now, since a truncation that had failed would leave zeros in the
        // journal's copy of the chunk.
        self.track(|changes| {
            changes.note_edit(number, index, truncate_to, offset..offset + bytes.len() as u64)
        });
        if is_later {
            self.later_chunks += usize::from(new.is_some());
            self.later_chunks -= usize::from(existed);
        }
        let after = new.as_ref().map_or(0, |dirty| dirty.length());
        let chunks = self.chunks(number)?;
        match new {
            Some(dirty) => chunks.insert(index, Chunk::Dirty(dirty)),
            None => chunks.remove(&index),
        };
        self.bytes = (self.bytes + after).saturating_sub(before);
        let node = &mut self.change(number)?.node;
        node.bytes = (node.bytes + after).saturating_sub(before);
        Ok(())
    }

    fn read_chunk(&self, chunk: &Chunk, offset: u64, buffer: &mut [u8]) -> Result<()> {
        let blob = match chunk {
            _ if buffer.is_empty() => None,
            Chunk::Stored(blob) => Some(*blob),
            Chunk::Dirty(dirty) => dirty.read(offset, buffer)?,
        };
        if let Some(blob) = blob
            && !self.cache.read_clean(&blob, offset, buffer)
        {
            let plain = self.blobs.read(&blob)?;
            buffer.copy_from_slice(&plain[offset as usize..][..buffer.len()]);
            self.cache.keep_clean(&blob, &plain);
        }
        Ok(())
    }
}
