//! Hashes all of a stream and keeps its start, on the way to the caller.

use std::io::{self, Write};
use std::path::Path;

use pinfold_model::Digest;
use sha2::{Digest as _, Sha256};

use crate::spool::Spool;

pub struct Capture<W> {
    onward: W,
    hasher: Sha256,
    kept: Spool,
    limit: usize,
    truncated: bool,
}

pub struct Captured {
    pub text: String,
    pub truncated: bool,
    pub digest: Digest,
}

impl<W> Capture<W> {
    pub fn new(onward: W, limit: usize) -> Self {
        Self::spooling(onward, limit, None)
    }

    /// With a folder, what it keeps waits in a file there.
    pub fn spooling(onward: W, limit: usize, folder: Option<&Path>) -> Self {
        Self { onward, hasher: Sha256::new(), kept: Spool::new(folder), limit, truncated: false }
    }

    /// Lets go of the caller's stream, once nothing more will be written.
    pub(crate) fn detach(self) -> Capture<io::Sink> {
        let Self { hasher, kept, limit, truncated, .. } = self;
        Capture { onward: io::sink(), hasher, kept, limit, truncated }
    }

    pub(crate) fn kept_bytes(&self) -> usize {
        self.kept.len()
    }

    /// Of all that has been written so far.
    pub(crate) fn digest(&self) -> Digest {
        self.hasher.clone().into()
    }

    pub fn finish(self) -> Captured {
        let (length, kept) = (self.kept.len(), self.kept.into_bytes());
        let is_cut = self.truncated || kept.len() < length;
        let mut text = String::from_utf8(kept).unwrap_or_else(|error| {
            let bytes = error.as_bytes();
            let mut text = String::from_utf8_lossy(bytes).into_owned();
            // Our cut may have split a character.
            if is_cut && bytes.utf8_chunks().last().is_some_and(|end| !end.invalid().is_empty()) {
                text.pop();
            }
            text
        });
        // U+FFFD is longer than the byte that it replaces.
        let truncated = is_cut || text.len() > self.limit;
        text.truncate(text.floor_char_boundary(self.limit));
        Captured { text, truncated, digest: self.hasher.into() }
    }
}

impl<W: Write> Write for Capture<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.update(bytes);
        let room = self.limit - self.kept.len();
        self.kept.append(&bytes[..bytes.len().min(room)]);
        self.truncated |= bytes.len() > room;
        self.onward.write_all(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.onward.flush()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn the_hash_covers_all_and_the_text_is_a_bounded_prefix(
            bytes in prop_oneof![any::<Vec<u8>>(), any::<String>().prop_map(String::into_bytes)],
            piece in 1usize..9,
            limit in 0usize..80,
        ) {
            let mut onward = Vec::new();
            let mut capture = Capture::new(&mut onward, limit);
            bytes.chunks(piece).for_each(|piece| capture.write_all(piece).unwrap());
            let Captured { text, truncated, digest } = capture.finish();
            let whole = String::from_utf8_lossy(&bytes);
            prop_assert_eq!(digest, Digest::of(&bytes));
            prop_assert!(text.len() <= limit && whole.starts_with(&text));
            prop_assert_eq!(truncated, text != whole);
            prop_assert_eq!(truncated, whole.len() > limit);
            prop_assert_eq!(&onward, &bytes);
        }
    }
}
