//! Hashes all of a stream and keeps its start, on the way to the caller.

use std::io::{self, Write};

use pinfold_model::Digest;
use sha2::{Digest as _, Sha256};

pub struct Capture<W> {
    onward: W,
    hasher: Sha256,
    kept: Vec<u8>,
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
        Self { onward, hasher: Sha256::new(), kept: Vec::new(), limit, truncated: false }
    }

    pub fn finish(self) -> Captured {
        let mut text = String::from_utf8_lossy(&self.kept).into_owned();
        // Our cut may have split a character, and U+FFFD is longer than the byte that it replaces.
        let split = self.truncated
            && self.kept.utf8_chunks().last().is_some_and(|end| !end.invalid().is_empty());
        if split {
            text.pop();
        }
        let truncated = self.truncated || text.len() > self.limit;
        text.truncate(text.floor_char_boundary(self.limit));
        Captured { text, truncated, digest: self.hasher.into() }
    }
}

impl<W: Write> Write for Capture<W> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.update(bytes);
        let room = self.limit - self.kept.len();
        self.kept.extend_from_slice(&bytes[..bytes.len().min(room)]);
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
