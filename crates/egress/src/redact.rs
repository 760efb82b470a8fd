//! Blanks secrets out of replies, so that a server which echoes a header does not disclose one.
//!
//! Each is replaced by as many asterisks, which keeps `Content-Length` true.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::HeaderValue;
use hyper::{Response, ext::ReasonPhrase};
use memchr::memmem;

/// Holds back the end of an unfinished line, since no secret spans two. If what it held depended on
/// the secret, a job could learn that a byte at a time from how replies are split.
struct Redactor {
    secrets: Vec<Vec<u8>>,
    held: Vec<u8>,
}

impl Redactor {
    fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut ready = [&std::mem::take(&mut self.held), bytes].concat();
        self.blank(&mut ready);
        let longest = self.secrets.iter().map(Vec::len).max().unwrap_or(0);
        let tail = ready.iter().rev().take(longest.saturating_sub(1));
        let held = tail.take_while(|byte| !b"\r\n".contains(byte)).count();
        self.held = ready.split_off(ready.len() - held);
        ready
    }

    fn blank(&self, bytes: &mut [u8]) {
        for secret in &self.secrets {
            let mut from = 0;
            while let Some(offset) = memmem::find(&bytes[from..], secret) {
                bytes[from + offset..][..secret.len()].fill(b'*');
                from += offset + secret.len();
            }
        }
    }
}

pub(crate) struct Redacted {
    body: Incoming,
    redactor: Redactor,
    ended: bool,
}

/// No secret may be empty.
pub(crate) fn reply(reply: Response<Incoming>, mut secrets: Vec<Vec<u8>>) -> Response<Redacted> {
    // A secret may contain another.
    secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
    let (redactor, (mut head, body)) = (Redactor { secrets, held: Vec::new() }, reply.into_parts());
    head.extensions.remove::<ReasonPhrase>();
    for value in head.headers.values_mut() {
        let mut bytes = value.as_bytes().to_vec();
        redactor.blank(&mut bytes);
        *value = HeaderValue::from_bytes(&bytes).unwrap_or(HeaderValue::from_static(""));
    }
    Response::from_parts(head, Redacted { body, redactor, ended: false })
}

impl Body for Redacted {
    type Data = Bytes;
    type Error = hyper::Error;

    /// Trailers are dropped.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, hyper::Error>>> {
        while !self.ended {
            let ready = match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()? {
                Some(frame) => self.redactor.push(&frame.into_data().unwrap_or_default()),
                None => {
                    self.ended = true;
                    std::mem::take(&mut self.redactor.held)
                }
            };
            if !ready.is_empty() {
                return Poll::Ready(Some(Ok(Frame::data(ready.into()))));
            }
        }
        Poll::Ready(None)
    }

    fn is_end_stream(&self) -> bool {
        self.redactor.held.is_empty() && self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        let held = self.redactor.held.len() as u64;
        self.body
            .size_hint()
            .exact()
            .map_or_else(SizeHint::new, |rest| SizeHint::with_exact(rest + held))
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn whole_lines_flow_and_a_good_guess_is_held_as_a_bad_one_is() {
        let mut redactor = Redactor { secrets: vec![b"sk-1".into()], held: Vec::new() };
        assert_eq!(redactor.push(b"data: ask\n\n"), b"data: ask\n\n");
        assert_eq!([redactor.push(b"a xy"), redactor.push(b"\na sk")], [&b"a"[..], b" xy\na"]);
        assert_eq!(redactor.push(b"-1\n"), b" ****\n");
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn however_a_reply_is_split_the_result_is_the_same(secret in "[ab]{1,5}", pieces in prop::collection::vec("[abc]{0,6}", 0..10)) {
            let mut redactor = Redactor { secrets: vec![secret.clone().into()], held: Vec::new() };
            let mut sent: Vec<u8> = pieces.iter().flat_map(|piece| redactor.push(piece.as_bytes())).collect();
            sent.extend(redactor.held);
            prop_assert_eq!(String::from_utf8(sent).unwrap(), pieces.concat().replace(&secret, &"*".repeat(secret.len())));
        }
    }
}
