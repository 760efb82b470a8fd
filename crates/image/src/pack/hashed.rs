//! A writer that measures what passes through it.

use std::io::{self, Write};

use pinfold_model::Digest;
use sha2::{Digest as _, Sha256};

pub(crate) struct Hashed<W> {
    output: W,
    hasher: Sha256,
    size: u64,
}

impl<W: Write> Hashed<W> {
    pub(crate) fn new(output: W) -> Self {
        Self { output, hasher: Sha256::new(), size: 0 }
    }

    pub(crate) fn finish(self) -> (Digest, u64) {
        (self.hasher.into(), self.size)
    }
}

impl<W: Write> Write for Hashed<W> {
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
