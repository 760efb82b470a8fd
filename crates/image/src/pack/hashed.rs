//! A writer that hashes and counts the bytes that pass through it.

use std::io::{self, Write};

use pinfold_model::Digest;
use sha2::{Digest as _, Sha256};

#[derive(Clone, Copy)]
pub(crate) struct DigestAndSize {
    pub(crate) digest: Digest,
    pub(crate) size: u64,
}

pub(crate) struct HashingWriter<W> {
    output: W,
    hasher: Sha256,
    size: u64,
}

impl<W: Write> HashingWriter<W> {
    pub(crate) fn new(output: W) -> Self {
        Self { output, hasher: Sha256::new(), size: 0 }
    }

    pub(crate) fn finish(self) -> DigestAndSize {
        DigestAndSize { digest: self.hasher.into(), size: self.size }
    }
}

impl<W: Write> Write for HashingWriter<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let count = self.output.write(bytes)?;
        self.hasher.update(&bytes[..count]);
        self.size += count as u64;
        Ok(count)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.output.flush()
    }
}
