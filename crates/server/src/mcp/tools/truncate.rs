//! Keeps the start and the end of an output of any length, in bounded memory.

use std::ops::Range;

/// A UTF-8 character has at most this many bytes after its first.
const MAX_CONTINUATION_BYTES: usize = 3;

pub(super) struct Truncator {
    head: Vec<u8>,
    tail: Vec<u8>,
    max_head_bytes: usize,
    max_tail_bytes: usize,
    total_bytes: u64,
}

/// `head`, then the bytes at the offsets in `omitted`, then `tail`, make up the whole output.
#[derive(Debug)]
pub(super) struct TruncatedOutput {
    pub(super) head: Vec<u8>,
    pub(super) omitted: Range<u64>,
    pub(super) tail: Vec<u8>,
}

impl Truncator {
    /// The tail gets two thirds of `max_bytes`, since a program says at its end what went wrong.
    pub(super) fn new(max_bytes: usize) -> Self {
        let max_head_bytes = max_bytes / 3;
        Self {
            head: Vec::new(),
            tail: Vec::new(),
            max_head_bytes,
            max_tail_bytes: max_bytes - max_head_bytes,
            total_bytes: 0,
        }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        let is_still_in_head = self.total_bytes == self.head.len() as u64;
        let head_room = if is_still_in_head { self.max_head_bytes - self.head.len() } else { 0 };
        let (for_head, for_tail) = bytes.split_at(head_room.min(bytes.len()));
        self.head.extend(for_head);
        self.tail.extend(for_tail);
        self.total_bytes += bytes.len() as u64;
        // Trimming moves the whole tail, so it is not done for every push.
        if self.tail.len() > 2 * self.max_tail_bytes {
            self.trim_tail();
        }
    }

    /// Counts bytes that the command's log no longer had.
    pub(super) fn skip(&mut self, count: u64) {
        self.tail.clear();
        self.total_bytes += count;
    }

    /// Cuts between lines where that costs under half of the head or the tail, and otherwise between characters.
    pub(super) fn finish(mut self) -> TruncatedOutput {
        self.trim_tail();
        let Self { mut head, mut tail, total_bytes, .. } = self;
        if (head.len() + tail.len()) as u64 == total_bytes {
            head.append(&mut tail);
            return TruncatedOutput { head, omitted: total_bytes..total_bytes, tail };
        }
        let head_end = match memchr::memrchr(b'\n', &head) {
            Some(line_feed) if line_feed >= head.len() / 2 => line_feed + 1,
            _ => complete_utf8_length(&head),
        };
        let tail_start = match memchr::memchr(b'\n', &tail) {
            Some(line_feed) if line_feed < tail.len() / 2 => line_feed + 1,
            _ => leading_continuation_bytes(&tail),
        };
        head.truncate(head_end);
        tail.drain(..tail_start);
        let omitted = head.len() as u64..total_bytes - tail.len() as u64;
        TruncatedOutput { head, omitted, tail }
    }

    fn trim_tail(&mut self) {
        self.tail.drain(..self.tail.len().saturating_sub(self.max_tail_bytes));
    }
}

/// The length of `bytes` without a last UTF-8 character that has been cut short.
pub(super) fn complete_utf8_length(bytes: &[u8]) -> usize {
    let candidates = bytes.len().saturating_sub(MAX_CONTINUATION_BYTES)..bytes.len();
    let Some(last_start) = candidates.rev().find(|index| !is_continuation(bytes[*index])) else {
        return bytes.len();
    };
    // A first byte has as many leading ones as its character has bytes.
    let expected_length = bytes[last_start].leading_ones() as usize;
    if expected_length > bytes.len() - last_start { last_start } else { bytes.len() }
}

fn leading_continuation_bytes(bytes: &[u8]) -> usize {
    bytes.iter().take(MAX_CONTINUATION_BYTES).take_while(|byte| is_continuation(**byte)).count()
}

fn is_continuation(byte: u8) -> bool {
    byte.leading_ones() == 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn truncate(bytes: &[u8], max_bytes: usize, piece_bytes: usize) -> TruncatedOutput {
        let mut truncator = Truncator::new(max_bytes);
        for piece in bytes.chunks(piece_bytes) {
            truncator.push(piece);
        }
        truncator.finish()
    }

    #[test]
    fn it_cuts_between_lines() {
        let TruncatedOutput { head, omitted, tail } =
            truncate(b"one\ntwo\nthree\nfour\nfive\nsix\n", 18, 5);
        assert_eq!((&*head, omitted, &*tail), (&b"one\n"[..], 4..19, &b"five\nsix\n"[..]));
    }

    #[test]
    fn what_follows_lost_bytes_is_not_taken_for_the_start() {
        let mut truncator = Truncator::new(90);
        truncator.push(b"start");
        truncator.skip(100);
        truncator.push(b"end");
        let TruncatedOutput { head, omitted, tail } = truncator.finish();
        assert_eq!((&*head, omitted, &*tail), (&b"start"[..], 5..105, &b"end"[..]));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn the_parts_make_the_whole(bytes: Vec<u8>, max_bytes in 0..120usize, piece in 1..50usize) {
            let TruncatedOutput { head, omitted, tail } = truncate(&bytes, max_bytes, piece);
            prop_assert_eq!(&head, &bytes[..omitted.start as usize]);
            prop_assert_eq!(&tail, &bytes[omitted.end as usize..]);
            prop_assert!(head.len() + tail.len() <= max_bytes);
            prop_assert_eq!(omitted.is_empty(), bytes.len() <= max_bytes);
        }

        #[test]
        fn text_stays_text_and_both_ends_get_their_share(
            text in "[aaaé☃😀\n]{150,300}", max_bytes in 24..140usize, piece in 1..50usize,
        ) {
            let TruncatedOutput { head, tail, .. } = truncate(text.as_bytes(), max_bytes, piece);
            prop_assert!(str::from_utf8(&head).is_ok() && str::from_utf8(&tail).is_ok());
            prop_assert!(head.len() >= max_bytes / 6 && tail.len() >= max_bytes / 3);
        }
    }
}
