//! Lets an edit treat CRLF as LF, while the file keeps the line ends that it has.

use std::borrow::Cow;

use memchr::{memchr, memmem, memrchr};

/// The text with LF in place of each CRLF.
pub(super) fn with_line_feeds(text: &[u8]) -> Cow<'_, [u8]> {
    let mut plain = Vec::new();
    let mut copied_to = 0;
    for start in memmem::find_iter(text, b"\r\n") {
        plain.extend_from_slice(&text[copied_to..start]);
        copied_to = start + 1;
    }
    if copied_to == 0 {
        return Cow::Borrowed(text);
    }
    plain.extend_from_slice(&text[copied_to..]);
    Cow::Owned(plain)
}

/// Makes a changed copy of a text, from start to end.
pub(super) struct Rewriter<'a> {
    text: &'a [u8],
    /// Whether a length counts CRLF as two bytes. Otherwise lengths are those of [`with_line_feeds`].
    is_exact: bool,
    position: usize,
    /// The LF that ends the present line, or else the last one. It moves only when it is needed.
    line_feed: Option<usize>,
    last_line_feed: Option<usize>,
    output: Vec<u8>,
}

impl<'a> Rewriter<'a> {
    pub(super) fn new(text: &'a [u8], is_exact: bool) -> Self {
        let (line_feed, last_line_feed) = (memchr(b'\n', text), memrchr(b'\n', text));
        Self { text, is_exact, position: 0, line_feed, last_line_feed, output: Vec::new() }
    }

    pub(super) fn keep(&mut self, length: usize) {
        let start = self.position;
        self.skip(length);
        self.output.extend_from_slice(&self.text[start..self.position]);
    }

    pub(super) fn skip(&mut self, length: usize) {
        for _ in 0..length {
            let is_pair = !self.is_exact && self.text[self.position..].starts_with(b"\r\n");
            self.position += 1 + usize::from(is_pair);
        }
    }

    /// With `follows_file`, each LF becomes CRLF if the present line ends so.
    pub(super) fn insert(&mut self, bytes: &[u8], follows_file: bool) {
        let wants_crlf = follows_file && self.line_ends_in_crlf();
        for &byte in bytes {
            if wants_crlf && byte == b'\n' && self.output.last() != Some(&b'\r') {
                self.output.push(b'\r');
            }
            self.output.push(byte);
        }
    }

    pub(super) fn written_bytes(&self) -> usize {
        self.output.len()
    }

    pub(super) fn finish(mut self) -> Vec<u8> {
        self.output.extend_from_slice(&self.text[self.position..]);
        self.output
    }

    fn line_ends_in_crlf(&mut self) -> bool {
        if self.line_feed != self.last_line_feed && self.line_feed < Some(self.position) {
            let next = memchr(b'\n', &self.text[self.position..]);
            self.line_feed = next.map(|offset| self.position + offset).or(self.last_line_feed);
        }
        self.line_feed.is_some_and(|index| self.text[..index].ends_with(b"\r"))
    }
}
