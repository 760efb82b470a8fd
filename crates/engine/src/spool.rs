//! Holds bytes for later in a temporary file, so that many jobs' output need not fit in memory at once.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::path::{Path, PathBuf};

/// Up to this much stays in memory, so a job that prints little makes no file.
const BUFFER_BYTES: usize = 64 << 10;

/// The default has no folder, so it keeps everything in memory.
#[derive(Default)]
pub(crate) struct Spool {
    /// Where to make the file. `None` also once the disk has refused a write: memory then takes the rest.
    folder: Option<PathBuf>,
    file: Option<File>,
    file_bytes: usize,
    /// The bytes that follow those in the file.
    buffer: Vec<u8>,
}

impl Spool {
    pub(crate) fn new(folder: Option<&Path>) -> Self {
        Self { folder: folder.map(Into::into), ..Self::default() }
    }

    pub(crate) fn len(&self) -> usize {
        self.file_bytes + self.buffer.len()
    }

    pub(crate) fn append(&mut self, bytes: &[u8]) {
        self.buffer.extend_from_slice(bytes);
        let Some(folder) = self.folder.as_ref().filter(|_| self.buffer.len() > BUFFER_BYTES) else {
            return;
        };
        if self.file.is_none() {
            self.file = tempfile::tempfile_in(folder).ok();
        }
        match self.file.as_mut().map(|file| file.write_all(&self.buffer)) {
            Some(Ok(())) => self.file_bytes += std::mem::take(&mut self.buffer).len(),
            _ => self.folder = None,
        }
    }

    /// If the file cannot be read back, this gives only the start, which is shorter than [`Self::len`].
    pub(crate) fn into_bytes(self) -> Vec<u8> {
        let length = self.len();
        let Some(mut file) = self.file else { return self.buffer };
        let mut bytes = Vec::with_capacity(length);
        let read =
            file.rewind().and_then(|()| file.take(self.file_bytes as u64).read_to_end(&mut bytes));
        if read.is_ok_and(|count| count == self.file_bytes) {
            bytes.extend(self.buffer);
        }
        bytes
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(32))]

        #[test]
        fn every_byte_comes_back_whether_or_not_the_disk_takes_it(
            lengths in prop::collection::vec(0..2 * BUFFER_BYTES, 0..6),
            has_disk: bool,
        ) {
            let folder = tempfile::tempdir().unwrap();
            let spool_folder = folder.path().join(if has_disk { "" } else { "missing" });
            let mut spool = Spool::new(Some(&spool_folder));
            let mut all = Vec::new();
            for (number, length) in lengths.into_iter().enumerate() {
                let piece = vec![number as u8; length];
                spool.append(&piece);
                all.extend(piece);
                prop_assert!(!has_disk || spool.buffer.len() <= BUFFER_BYTES);
            }
            prop_assert_eq!(spool.len(), all.len());
            prop_assert!(spool.into_bytes() == all);
        }
    }
}
