//! Keeps secrets out of the replies that a job gets from their host.
//!
//! Every reply is searched, since a server may store a header and hand it back later. Where a server
//! repeats the secret that it was just sent, the job gets as many asterisks, which keeps
//! `Content-Length` true. Any other body is a download. Changing that would corrupt it unnoticed, so
//! it is cut off before the value, and the job's client sees an error. The outcome records both.

use std::io::{self, Read};

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use hyper::header::{self, HeaderName, HeaderValue};
use hyper::http::response::Parts;
use hyper::{HeaderMap, ext::ReasonPhrase};
use memchr::memmem;
use percent_encoding::percent_decode;
use pinfold_model::DenialReason;

use crate::policy::config::Secret;
use crate::policy::grpc::{self, Messages, UnreadableMessage};
use crate::policy::secrets::InjectedSecrets;

/// Why the job gets no more of a reply.
#[derive(Debug, thiserror::Error)]
pub(crate) enum CutOff {
    #[error("the download holds a secret")]
    SecretInDownload,
    #[error(transparent)]
    Unreadable(#[from] UnreadableMessage),
}

/// A shorter piece of base64 turns up in downloads by chance, and that of a single byte can be empty.
const MIN_ENCODED_BYTES: usize = 8;

/// Masks secrets in a stream of bytes.
///
/// A secret may be split between two pieces, but never spans two lines, so the end of an unfinished line is held back.
/// If the amount held depended on the secret's content, a job could learn that a byte at a time from how replies are split.
pub struct Redactor {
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

    /// Masks each value, also in base64. None may be empty or hold a line's end.
    pub fn for_values<'a>(values: impl IntoIterator<Item = &'a [u8]>) -> Self {
        Self::new(values.into_iter().flat_map(encodings).collect())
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
    pub fn finish(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.held)
    }

    /// Takes the next piece of the stream, and gives what may go to the job now.
    pub fn push(&mut self, bytes: &[u8]) -> Vec<u8> {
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

    /// Whether there is a secret in all that `reader` gives. The stream's own state is not affected.
    fn is_in(&self, mut reader: impl Read) -> io::Result<bool> {
        let mut search = Self::new(self.secrets.clone());
        let mut buffer = [0; 16 << 10];
        while !search.found {
            match reader.read(&mut buffer)? {
                0 => break,
                length => search.push(&buffer[..length]),
            };
        }
        Ok(search.found)
    }

    /// Gives a header's value with its secrets masked, if it has any. A value that gRPC has encoded is masked as the
    /// client will read it, and encoded again.
    fn mask_header(&self, name: &HeaderName, value: &[u8]) -> Option<Vec<u8>> {
        let masked = |mut bytes: Vec<u8>| self.mask(&mut bytes).then_some(bytes);
        let encoded_again = match grpc::decode_binary_metadata(name, value) {
            Some(metadata) => masked(metadata).map(|bytes| grpc::encode_binary_metadata(&bytes)),
            None if name == grpc::MESSAGE_HEADER => {
                masked(percent_decode(value).collect()).map(|bytes| grpc::encode_message(&bytes))
            }
            None => None,
        };
        encoded_again.map(String::into_bytes).or_else(|| masked(value.to_vec()))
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
fn is_file(reply: &Parts) -> bool {
    let headers = &reply.headers;
    let is_binary = headers.get(header::CONTENT_TYPE).is_some_and(|kind| {
        let kind = String::from_utf8_lossy(kind.as_bytes()).to_ascii_lowercase();
        !["text/", "json", "/xml", "+xml"].iter().any(|text| kind.contains(text))
    });
    let file_headers =
        [header::ETAG, header::LAST_MODIFIED, header::CONTENT_DISPOSITION, header::CONTENT_RANGE];
    reply.status.is_success()
        && (is_binary || file_headers.iter().any(|name| headers.contains_key(name)))
}

/// Searches one reply on its way to the job. `record` is told of each secret that is found in it.
pub(crate) struct ReplyFilter<R> {
    redactor: Redactor,
    is_download: bool,
    /// Set for gRPC, whose messages end with no line end.
    messages: Option<Messages>,
    record: R,
}

impl<R: Fn(DenialReason)> ReplyFilter<R> {
    /// Masks secrets in `reply`'s headers.
    pub(crate) fn new(
        reply: &mut Parts,
        secrets: &[&Secret],
        injected: &InjectedSecrets,
        record: R,
    ) -> Self {
        // guard: file-counts-as-a-download
        let is_download = !injected.any || is_file(reply);
        let redactor = Redactor::for_reply(secrets, injected);
        let filter = Self { redactor, is_download, messages: Messages::of(reply), record };
        // The status line could repeat a secret too, so the job gets the standard phrase.
        reply.extensions.remove::<ReasonPhrase>();
        filter.mask_headers(&mut reply.headers);
        filter
    }

    /// Also for trailers.
    pub(crate) fn mask_headers(&self, headers: &mut HeaderMap) {
        for (name, value) in headers.iter_mut() {
            if let Some(masked) = self.redactor.mask_header(name, value.as_bytes()) {
                *value = HeaderValue::from_bytes(&masked).unwrap_or(HeaderValue::from_static(""));
                (self.record)(DenialReason::SecretEchoed);
            }
        }
    }

    /// Takes the next piece of the body, and gives what may go to the job now.
    pub(crate) fn push(&mut self, bytes: &[u8]) -> Result<Vec<u8>, CutOff> {
        let mut is_in_compressed = false;
        let mut ready = match &mut self.messages {
            None => self.redactor.push(bytes),
            Some(messages) => {
                let passed = messages.push(bytes, |expanded| {
                    // guard: compressed-grpc-message-is-searched
                    let found = self.redactor.is_in(expanded)?;
                    is_in_compressed |= found;
                    Ok(())
                })?;
                self.redactor.push(&passed)
            }
        };
        let found = self.redactor.take_found();
        // guard: download-with-a-secret-is-cut-off
        if is_in_compressed || (found && self.is_download) {
            (self.record)(DenialReason::SecretInDownload);
            return Err(CutOff::SecretInDownload);
        }
        if found {
            (self.record)(DenialReason::SecretEchoed);
        }
        // The server may now wait for an answer to this message.
        if self.is_between_messages() {
            ready.extend(self.redactor.finish());
        }
        Ok(ready)
    }

    /// Gives what was held back, once the body has ended.
    pub(crate) fn finish(&mut self) -> Vec<u8> {
        self.redactor.finish()
    }

    /// Whether this is gRPC, and the job has been given whole messages only.
    pub(crate) fn is_between_messages(&self) -> bool {
        self.messages.as_ref().is_some_and(Messages::is_between_messages)
    }

    /// The bytes that have been pushed, and not yet given back.
    pub(crate) fn held_bytes(&self) -> usize {
        self.redactor.held.len() + self.compressed_bytes()
    }

    /// Those of [`ReplyFilter::held_bytes`] that are the start of a compressed message.
    pub(crate) fn compressed_bytes(&self) -> usize {
        self.messages.as_ref().map_or(0, Messages::held_bytes)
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

    #[test]
    fn grpc_metadata_is_masked_as_the_client_reads_it() {
        let redactor = Redactor::new(encodings("100%-sécret".as_bytes()).collect());
        let masked = |name, value: &str| {
            let masked = redactor.mask_header(&HeaderName::from_static(name), value.as_bytes());
            masked.map(|bytes| String::from_utf8(bytes).unwrap())
        };
        assert_eq!(masked("grpc-message", "5%25 100%25-s%C3%A9cret").unwrap(), "5%25 ************");
        assert_eq!(masked("grpc-message", "5%25"), None);
        let details = masked("details-bin", &BASE64.encode("\n100%-sécret")).unwrap();
        assert_eq!(details, grpc::encode_binary_metadata(b"\n************"));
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
