//! Copies files from one sandbox to another, without following links.

use std::io::{self, BufRead, Cursor, Read};
use std::path::Path;

use pinfold_engine::{Control, Files, Writing, walk};
use pinfold_model::units::MIB;
use pinfold_model::{Error, FileInfo, FileKind, Result};

/// A file is read in chunks of this size, between which a cancel is noticed.
const CHUNK_BYTES: u64 = 4 * MIB;
/// The mode that a new file gets if none is given.
const DEFAULT_MODE: u32 = 0o644;

pub(crate) fn copy_tree(
    from: &mut dyn Files,
    source: &Path,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    walk(from, source, &mut |from, path, entry| {
        copy_entry(from, &source.join(path), entry, to, &target.join(path), control)?;
        Ok(true)
    })
}

/// Copies a file, a link, or a folder without its contents. Other kinds of file are left out.
pub(crate) fn copy_entry(
    from: &mut dyn Files,
    source: &Path,
    info: &FileInfo,
    to: &mut dyn Files,
    target: &Path,
    control: &Control,
) -> Result<()> {
    control.check_uncancelled()?;
    match (info.kind, &info.link_target) {
        (FileKind::Folder, _) => to.make_folder(target),
        (FileKind::Link, Some(link_target)) => to.make_link(target, link_target),
        (FileKind::File, _) => {
            let mut contents =
                ChunkReader::new(info.size_bytes, |offset, length, chunk: &mut Vec<u8>| {
                    control.check_uncancelled()?;
                    from.read(source, offset, Some(length), chunk).map(drop)
                });
            // One write takes the whole file, since each write to a file that exists goes through a draft.
            let mode = Some(info.mode & 0o777).filter(|mode| *mode != DEFAULT_MODE);
            let written = to.write(target, Writing { offset: None, mode }, &mut contents);
            contents.failure.map_or(written.map(drop), Err)
        }
        _ => Ok(()),
    }
}

/// Reads `size` bytes, by having `fetch` add the chunk with a given offset and length to a buffer.
struct ChunkReader<F> {
    fetch: F,
    size: u64,
    offset: u64,
    chunk: Cursor<Vec<u8>>,
    /// Keeps the error's code, which an [`io::Error`] would lose.
    failure: Option<Error>,
}

impl<F: FnMut(u64, u64, &mut Vec<u8>) -> Result<()>> ChunkReader<F> {
    fn new(size: u64, fetch: F) -> Self {
        Self { fetch, size, offset: 0, chunk: Cursor::default(), failure: None }
    }
}

impl<F: FnMut(u64, u64, &mut Vec<u8>) -> Result<()>> Read for ChunkReader<F> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.chunk.fill_buf()?.is_empty() && self.offset < self.size {
            let length = CHUNK_BYTES.min(self.size - self.offset);
            self.chunk.set_position(0);
            self.chunk.get_mut().clear();
            if let Err(error) = (self.fetch)(self.offset, length, self.chunk.get_mut()) {
                return Err(io::Error::other(self.failure.insert(error).clone()));
            }
            self.offset += self.chunk.get_ref().len() as u64;
        }
        self.chunk.read(buffer)
    }
}

#[cfg(test)]
mod tests {
    use pinfold_model::code;

    use super::*;

    #[test]
    fn chunks_join_into_the_whole_file() {
        for size in [0, 1, CHUNK_BYTES, CHUNK_BYTES + 7] {
            let file: Vec<u8> = (0..size).map(|index| (index % 251) as u8).collect();
            let mut reader = ChunkReader::new(size, |offset, length, chunk: &mut Vec<u8>| {
                chunk.extend(&file[offset as usize..][..length as usize]);
                Ok(())
            });
            let mut copy = Vec::new();
            reader.read_to_end(&mut copy).unwrap();
            assert!(copy == file, "{size}");
        }
    }

    #[test]
    fn a_failed_chunk_fails_the_read_and_keeps_its_code() {
        let mut reader = ChunkReader::new(1, |_, _, _: &mut Vec<u8>| {
            Err(Error::new(code::FILE_DENIED, "it is closed", "open it"))
        });
        assert!(reader.read(&mut [0]).is_err());
        assert_eq!(reader.failure.unwrap().code, code::FILE_DENIED);
    }
}
