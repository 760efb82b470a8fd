//! Reads a file twice: once for the step's key, and once for its layer.

use std::io::{ErrorKind, Read, Seek, SeekFrom};
use std::ops::Range;
use std::path::Path;

use pinfold_engine::Control;
use pinfold_model::Result;

use super::error::CopyError;

const BUFFER_BYTES: usize = 64 << 10;

pub(super) trait OpenFile: Read + Seek {}

impl<T: Read + Seek> OpenFile for T {}

/// What a file held when it was first read.
pub(super) struct Contents {
    /// The parts that are not holes.
    pub(super) extents: Vec<Range<u64>>,
    pub(super) hash: blake3::Hash,
}

pub(super) struct ContentReader<'a> {
    pub(super) control: &'a Control,
    buffer: Vec<u8>,
}

impl<'a> ContentReader<'a> {
    pub(super) fn new(control: &'a Control) -> Self {
        Self { control, buffer: vec![0; BUFFER_BYTES] }
    }

    /// `path` is for errors.
    pub(super) fn hash(
        &mut self,
        file: &mut dyn OpenFile,
        path: &Path,
        extents: Vec<Range<u64>>,
    ) -> Result<Contents> {
        let hash = self.read(file, path, &extents, |_| Ok(()))?;
        Ok(Contents { extents, hash })
    }

    /// Passes the file's data to `consume`. It fails if that differs from what was hashed, because the layer would
    /// then be cached under the key of other contents.
    pub(super) fn read_again(
        &mut self,
        file: &mut dyn OpenFile,
        path: &Path,
        expected: &Contents,
        consume: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<()> {
        let hash = self.read(file, path, &expected.extents, consume)?;
        // guard: copied-file-matches-its-key
        if hash != expected.hash {
            return Err(CopyError::Changed(path.to_owned()).into());
        }
        Ok(())
    }

    fn read(
        &mut self,
        file: &mut dyn OpenFile,
        path: &Path,
        extents: &[Range<u64>],
        mut consume: impl FnMut(&[u8]) -> Result<()>,
    ) -> Result<blake3::Hash> {
        let failed = |source: std::io::Error| match source.kind() {
            ErrorKind::UnexpectedEof => CopyError::Changed(path.to_owned()),
            _ => CopyError::Unreadable { path: path.to_owned(), source },
        };
        let mut hasher = blake3::Hasher::new();
        for extent in extents {
            file.seek(SeekFrom::Start(extent.start)).map_err(failed)?;
            for start in extent.clone().step_by(BUFFER_BYTES) {
                self.control.check_uncancelled()?;
                let length = (extent.end - start).min(BUFFER_BYTES as u64);
                let piece = &mut self.buffer[..length as usize];
                file.read_exact(piece).map_err(failed)?;
                hasher.update(piece);
                consume(piece)?;
            }
        }
        Ok(hasher.finalize())
    }
}
