//! Keeps the start and the end of a stream of any length, in bounded memory.

use std::ops::Range;

pub(super) struct Cutter {
    head: Vec<u8>,
    tail: Vec<u8>,
    head_bytes: usize,
    tail_bytes: usize,
    total: u64,
}

/// `head`, then the bytes in `omitted`, then `tail`, are the whole stream.
#[derive(Debug)]
pub(super) struct Cut {
    pub(super) head: Vec<u8>,
    pub(super) omitted: Range<u64>,
    pub(super) tail: Vec<u8>,
}

impl Cutter {
    /// The end gets the larger share, since that is where a program says what went wrong.
    pub(super) fn new(most_bytes: usize) -> Self {
        let (head, tail, head_bytes) = (Vec::new(), Vec::new(), most_bytes / 3);
        Self { head, tail, head_bytes, tail_bytes: most_bytes - head_bytes, total: 0 }
    }

    pub(super) fn push(&mut self, bytes: &[u8]) {
        let is_unbroken = self.total == self.head.len() as u64;
        let room = if is_unbroken { self.head_bytes - self.head.len() } else { 0 };
        let (first, rest) = bytes.split_at(room.min(bytes.len()));
        self.head.extend(first);
        self.tail.extend(rest);
        self.total += bytes.len() as u64;
        if self.tail.len() > 2 * self.tail_bytes {
            self.trim();
        }
    }

    /// For bytes that were lost on their way here.
    pub(super) fn skip(&mut self, count: u64) {
        self.tail.clear();
        self.total += count;
    }

    /// Cuts between lines where that costs under half of a part, and otherwise between characters.
    pub(super) fn finish(mut self) -> Cut {
        self.trim();
        let Self { mut head, mut tail, total, .. } = self;
        if (head.len() + tail.len()) as u64 == total {
            head.append(&mut tail);
            return Cut { head, omitted: total..total, tail };
        }
        let last_break = memchr::memrchr(b'\n', &head).filter(|at| *at >= head.len() / 2);
        head.truncate(last_break.map_or_else(|| whole_characters(&head), |at| at + 1));
        let first_break = memchr::memchr(b'\n', &tail).filter(|at| *at < tail.len() / 2);
        let broken = tail.iter().take(3).take_while(|byte| is_continuation(**byte)).count();
        tail.drain(..first_break.map_or(broken, |at| at + 1));
        Cut { omitted: head.len() as u64..total - tail.len() as u64, head, tail }
    }

    fn trim(&mut self) {
        self.tail.drain(..self.tail.len().saturating_sub(self.tail_bytes));
    }
}

/// The length of `bytes` without a last UTF-8 character that has been cut short.
pub(super) fn whole_characters(bytes: &[u8]) -> usize {
    let mut last = (bytes.len().saturating_sub(3)..bytes.len()).rev();
    let start = last.find(|at| !is_continuation(bytes[*at]));
    start.filter(|at| bytes[*at].leading_ones() as usize > bytes.len() - at).unwrap_or(bytes.len())
}

fn is_continuation(byte: u8) -> bool {
    byte.leading_ones() == 1
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn cut(bytes: &[u8], most_bytes: usize, piece_bytes: usize) -> Cut {
        let mut cutter = Cutter::new(most_bytes);
        bytes.chunks(piece_bytes).for_each(|piece| cutter.push(piece));
        cutter.finish()
    }

    #[test]
    fn it_cuts_between_lines() {
        let Cut { head, omitted, tail } = cut(b"one\ntwo\nthree\nfour\nfive\nsix\n", 18, 5);
        assert_eq!((&*head, omitted, &*tail), (&b"one\n"[..], 4..19, &b"five\nsix\n"[..]));
    }

    #[test]
    fn what_follows_lost_bytes_is_not_taken_for_the_start() {
        let mut cutter = Cutter::new(90);
        cutter.push(b"start");
        cutter.skip(100);
        cutter.push(b"end");
        let Cut { head, omitted, tail } = cutter.finish();
        assert_eq!((&*head, omitted, &*tail), (&b"start"[..], 5..105, &b"end"[..]));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn the_parts_make_the_whole(bytes: Vec<u8>, most in 0..120usize, piece in 1..50usize) {
            let Cut { head, omitted, tail } = cut(&bytes, most, piece);
            prop_assert_eq!(&head, &bytes[..omitted.start as usize]);
            prop_assert_eq!(&tail, &bytes[omitted.end as usize..]);
            prop_assert!(head.len() + tail.len() <= most);
            prop_assert_eq!(omitted.is_empty(), bytes.len() <= most);
        }

        #[test]
        fn text_stays_text_and_both_ends_get_their_share(
            text in "[aaaé☃😀\n]{150,300}", most in 24..140usize, piece in 1..50usize,
        ) {
            let Cut { head, tail, .. } = cut(text.as_bytes(), most, piece);
            prop_assert!(str::from_utf8(&head).is_ok() && str::from_utf8(&tail).is_ok());
            prop_assert!(head.len() >= most / 6 && tail.len() >= most / 3);
        }
    }
}
