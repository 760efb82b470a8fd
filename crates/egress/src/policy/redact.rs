//! Keeps secrets out of the replies that a job gets from their host.
//!
//! Every reply is searched, since a server may store a header and hand it back later. Where a server
//! repeats the secret that it was just sent, the job gets as many asterisks, which keeps
//! `Content-Length` true. Any other body is a download. Changing that would corrupt it unnoticed, so
//! it is cut off before the value, and the job's client sees an error. The outcome records both.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use bytes::Bytes;
use hyper::body::{Body, Frame, Incoming, SizeHint};
use hyper::header::{self, HeaderValue};
use hyper::{Response, ext::ReasonPhrase};
use memchr::memmem;
use pinfold_model::DenialReason;

use crate::policy::config::Secret;
use crate::policy::secrets::InjectedSecrets;

pub(crate) type BodyError = Box<dyn std::error::Error + Send + Sync>;

/// Ends a reply's body, which resets the job's connection.
#[derive(Debug, thiserror::Error)]
#[error("the download holds a secret")]
struct SecretInDownload;

/// A shorter piece of base64 turns up in downloads by chance, and that of a single byte can be empty.
const MIN_ENCODED_BYTES: usize = 8;

/// Masks secrets in a stream of bytes.
///
/// A secret may be split between two pieces, but never spans two lines, so the end of an unfinished line is held back.
/// If the amount held depended on the secret's content, a job could learn that a byte at a time from how replies are split.
pub(crate) struct Redactor {
    /// Longest first, since one may contain another. None is empty.
    secrets: Vec<Vec<u8>>,
    held: Vec<u8>,
    found: bool,
}

impl Redactor {
    fn new(mut secrets: Vec<Vec<u8>>) -> Self {
        secrets.sort_by_key(|secret| std::cmp::Reverse(secret.len()));
        Self { secrets, held: Vec::new(), found: false }
    }

    /// `secrets` are those of a host, and `injected` is what a request to it carried.
    pub(crate) fn for_reply(secrets: &[&Secret], injected: &InjectedSecrets) -> Self {
        let values = secrets.iter().flat_map(|secret| encodings(secret.value.as_bytes()));
        Self::new(values.chain(injected.encoded.clone()).collect())
    }

    /// Whether a secret has been masked since this was last asked.
    pub(crate) fn take_found(&mut self) -> bool {
        std::mem::take(&mut self.found)
    }

    /// Gives what was held back.
    pub(crate) fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.held)
    }

    /// Takes the next piece of the stream, and gives what may go to the job now.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
        let mut ready = [&std::mem::take(&mut self.held), bytes].concat();
        // guard: secret-is-masked-in-replies
        let found = self.mask(&mut ready);
        self.found |= found;
        let longest = self.secrets.first().map_or(0, Vec::len);
        let tail = ready.iter().rev().take(longest.saturating_sub(1));
        let held_bytes = tail.take_while(|byte| !b"\r\n".contains(byte)).count();
        self.held = ready.split_off(ready.len() - held_bytes);
        ready
    }

    /// Overwrites each secret with asterisks, and says whether there was any.
    fn mask(&self, bytes: &mut [u8]) -> bool {
        let mut found = false;
        for secret in &self.secrets {
            let mut from = 0;
            while let Some(offset) = memmem::find(&bytes[from..], secret) {
                bytes[from + offset..][..secret.len()].fill(b'*');
                from += offset + secret.len();
                found = true;
            }
        }
        found
    }
}

/// `value`, and how it reads inside a Basic login. Base64 encodes three bytes at a time, so that
/// depends on where the value starts. The characters that it shares with its neighbours are left out.
fn encodings(value: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    // guard: secret-is-found-in-base64
    let offsets = 0..3;
    let encoded = offsets.map(|offset| {
        let bytes = [&[0; 2][..offset], value].concat();
        // Each character of base64 holds six bits.
        let start = (offset * 8).div_ceil(6);
        let end = bytes.len() * 8 / 6;
        BASE64.encode(&bytes).as_bytes()[start..end].to_vec()
    });
    // guard: short-base64-is-ignored
    let min_bytes = MIN_ENCODED_BYTES;
    encoded.filter(move |text| text.len() >= min_bytes).chain([value.to_vec()])
}

/// Whether the reply presents itself as stored content, rather than as a message about the request.
fn is_file<B>(reply: &Response<B>) -> bool {
    let headers = reply.headers();
    let is_binary = headers.get(header::CONTENT_TYPE).is_some_and(|kind| {
        let kind = String::from_utf8_lossy(kind.as_bytes()).to_ascii_lowercase();
        !["text/", "json", "/xml", "+xml"].iter().any(|text| kind.contains(text))
    });
    let file_headers =
        [header::ETAG, header::LAST_MODIFIED, header::CONTENT_DISPOSITION, header::CONTENT_RANGE];
    reply.status().is_success()
        && (is_binary || file_headers.iter().any(|name| headers.contains_key(name)))
}

/// A reply's body on its way to the job. `record` is told of each secret that is found in it.
pub(crate) struct RedactedBody<R> {
    body: Incoming,
    redactor: Redactor,
    is_download: bool,
    record: R,
    ended: bool,
}

/// Masks secrets in the headers of `reply`, and wraps its body to do the same. `record` is told of each find.
pub(crate) fn redact_reply<R: Fn(DenialReason)>(
    reply: Response<Incoming>,
    secrets: &[&Secret],
    injected: &InjectedSecrets,
    record: R,
) -> Response<RedactedBody<R>> {
    // guard: file-counts-as-a-download
    let is_download = !injected.any || is_file(&reply);
    let redactor = Redactor::for_reply(secrets, injected);
    let (mut head, body) = reply.into_parts();
    // The status line could repeat a secret too, so the job gets the standard phrase.
    head.extensions.remove::<ReasonPhrase>();
    for value in head.headers.values_mut() {
        let mut bytes = value.as_bytes().to_vec();
        if redactor.mask(&mut bytes) {
            *value = HeaderValue::from_bytes(&bytes).unwrap_or(HeaderValue::from_static(""));
            record(DenialReason::SecretEchoed);
        }
    }
    Response::from_parts(head, RedactedBody { body, redactor, is_download, record, ended: false })
}

impl<R: Fn(DenialReason) + Unpin> Body for RedactedBody<R> {
    type Data = Bytes;
    type Error = BodyError;

    /// Trailers are dropped. An error resets the job's connection.
    fn poll_frame(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, BodyError>>> {
        while !self.ended {
            let ready = match ready!(Pin::new(&mut self.body).poll_frame(cx)).transpose()? {
                Some(frame) => self.redactor.push(&frame.into_data().unwrap_or_default()),
                None => {
                    self.ended = true;
                    self.redactor.finish()
                }
            };
            if self.redactor.take_found() {
                // guard: download-with-a-secret-is-cut-off
                if self.is_download {
                    (self.record)(DenialReason::SecretInDownload);
                    return Poll::Ready(Some(Err(SecretInDownload.into())));
                }
                (self.record)(DenialReason::SecretEchoed);
            }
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
        match self.body.size_hint().exact() {
            Some(unread) => SizeHint::with_exact(unread + held),
            None => SizeHint::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn whole_lines_flow_and_a_good_guess_is_held_as_a_bad_one_is() {
        let mut redactor = Redactor::new(vec![b"sk-1".into()]);
        assert_eq!(redactor.push(b"data: ask\n\n"), b"data: ask\n\n");
        assert_eq!([redactor.push(b"a xy"), redactor.push(b"\na sk")], [&b"a"[..], b" xy\na"]);
        assert_eq!(redactor.push(b"-1\n"), b" ****\n");
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(256))]

        #[test]
        fn however_a_reply_is_split_the_result_is_the_same(secret in "[ab]{1,5}", pieces in prop::collection::vec("[abc]{0,6}", 0..10)) {
            let mut redactor = Redactor::new(vec![secret.clone().into()]);
            let mut sent: Vec<u8> = pieces.iter().flat_map(|piece| redactor.push(piece.as_bytes())).collect();
            prop_assert_eq!(redactor.found, pieces.concat().contains(&secret));
            sent.extend(redactor.held);
            prop_assert_eq!(String::from_utf8(sent).unwrap(), pieces.concat().replace(&secret, &"*".repeat(secret.len())));
        }

        #[test]
        fn a_value_is_found_in_any_basic_login(before in "[a-z]{0,6}", value in "[!-~]{8,20}", after in "[a-z]{0,4}") {
            let mut login = BASE64.encode(format!("{before}{value}{after}")).into_bytes();
            prop_assert!(Redactor::new(encodings(value.as_bytes()).collect()).mask(&mut login));
        }
    }
}
