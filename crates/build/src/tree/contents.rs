//! The bytes of one file of a tree.

use std::fs::File;
use std::io::{self, ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;

use pinfold_image::tarball::data_extents;
use pinfold_model::Result;

/// Reads part of a file on the host. It never reads past that part, however much the file grows.
#[derive(Debug)]
pub(crate) struct FileContents {
    file: Arc<File>,
    start: u64,
    size: u64,
    position: u64,
}

impl FileContents {
    /// The first `size` bytes of `file`.
    pub(crate) fn new(file: File, size: u64) -> Self {
        Self::part_of(Arc::new(file), 0, size)
    }

    pub(crate) fn part_of(file: Arc<File>, start: u64, size: u64) -> Self {
        Self { file, start, size, position: 0 }
    }

    /// The ranges that are not large holes. `path` is for errors.
    pub(crate) fn extents(&self, path: &Path) -> Result<Vec<Range<u64>>> {
        match self.start {
            0 => data_extents(&self.file, self.size, path),
            _ => Ok(Vec::from_iter(Some(0..self.size))),
        }
    }
}

impl Read for FileContents {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        // guard: file-contents-end-at-their-size
        let left = self.size.saturating_sub(self.position);
        let wanted = left.min(buffer.len() as u64) as usize;
        if wanted == 0 {
            return Ok(0);
        }
        let count = self.file.read_at(&mut buffer[..wanted], self.start + self.position)?;
        self.position += count as u64;
        Ok(count)
    }
}

impl Seek for FileContents {
    fn seek(&mut self, target: SeekFrom) -> io::Result<u64> {
        let position = match target {
            SeekFrom::Start(position) => Some(position),
            SeekFrom::Current(offset) => self.position.checked_add_signed(offset),
            SeekFrom::End(offset) => self.size.checked_add_signed(offset),
        };
        self.position = position.ok_or(ErrorKind::InvalidInput)?;
        Ok(self.position)
    }
}
