//! What the gate must know of gRPC to keep secrets out of its replies: where messages end, how they are compressed,
//! and how metadata is encoded. gRPC-Web and Connect frame their messages in the same way.

use std::io::{self, Read};

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD as BASE64;
use flate2::read::{MultiGzDecoder, ZlibDecoder};
use hyper::header::{CONTENT_TYPE, HeaderName, HeaderValue};
use hyper::http::response::Parts;
use hyper::{HeaderMap, StatusCode, Version};
use percent_encoding::{AsciiSet, CONTROLS, percent_encode};

pub(crate) const ACCEPT_ENCODING_HEADERS: [&str; 2] =
    ["grpc-accept-encoding", "connect-accept-encoding"];
const ENCODING_HEADERS: [&str; 2] = ["grpc-encoding", "connect-content-encoding"];
pub(crate) const MESSAGE_HEADER: &str = "grpc-message";
pub(crate) const MEDIA_TYPE: &str = "application/grpc";
const FRAMED_MEDIA_TYPES: [&str; 3] = [MEDIA_TYPE, "application/grpc-web", "application/connect"];
/// A message starts with a byte of flags and four of length.
const PREFIX_BYTES: usize = 5;
const COMPRESSED_FLAG: u8 = 1;
/// The search of one message blocks the gate's thread.
const MAX_EXPANDED_BYTES: u64 = 64 << 20;

/// The status codes that the gate itself gives.
#[derive(Clone, Copy)]
pub(crate) enum Status {
    PermissionDenied = 7,
    Unavailable = 14,
}

/// A compressed message that cannot be searched for a secret, and so must not reach the job.
#[derive(Debug, thiserror::Error)]
pub(crate) enum UnreadableMessage {
    #[error(
        "a gRPC reply was compressed unasked, in a form that cannot be searched for the secret; \
         turn off compression in the job's client"
    )]
    Compression,
    #[error(
        "a compressed gRPC message is too large to search for the secret; turn off compression in the job's client"
    )]
    TooLarge,
}

/// Whether these are the headers of gRPC proper, which ends a call with trailers.
pub(crate) fn is_call(headers: &HeaderMap) -> bool {
    base_media_type(headers).is_some_and(|kind| kind.eq_ignore_ascii_case(MEDIA_TYPE))
}

/// The `Content-Type` without a suffix such as `+proto`.
fn base_media_type(headers: &HeaderMap) -> Option<&str> {
    headers.get(CONTENT_TYPE)?.to_str().ok()?.split(['+', ';']).next()
}

/// The trailers that end a call with `status`.
pub(crate) fn trailers(status: Status, message: &str) -> HeaderMap {
    let mut trailers = HeaderMap::new();
    trailers.insert("grpc-status", (status as u16).into());
    if let Ok(message) = HeaderValue::try_from(encode_message(message.as_bytes())) {
        trailers.insert(MESSAGE_HEADER, message);
    }
    trailers
}

pub(crate) fn encode_message(text: &[u8]) -> String {
    const ESCAPED: &AsciiSet = &CONTROLS.add(b'%');
    percent_encode(text, ESCAPED).to_string()
}

/// Metadata whose name ends in `-bin` is in base64, with or without padding.
pub(crate) fn decode_binary_metadata(name: &HeaderName, value: &[u8]) -> Option<Vec<u8>> {
    let value = str::from_utf8(value).ok().filter(|_| name.as_str().ends_with("-bin"))?;
    BASE64.decode(value.trim_end_matches('=')).ok()
}

pub(crate) fn encode_binary_metadata(bytes: &[u8]) -> String {
    BASE64.encode(bytes)
}

#[derive(Clone, Copy)]
enum Compression {
    Gzip,
    Deflate,
}

/// Follows the messages in a reply's body.
///
/// The gate asks for no compression, but grpc-go answers a compressed request in kind all the same.
pub(crate) struct Messages {
    /// `None` if the gate cannot expand this reply's messages.
    compression: Option<Compression>,
    /// As much of the current message's prefix as has arrived.
    prefix: Vec<u8>,
    unread_bytes: usize,
    /// The start of a compressed message.
    held: Vec<u8>,
}

impl Messages {
    /// `None` for a reply that is not made of messages.
    pub(crate) fn of(reply: &Parts) -> Option<Self> {
        let kind = base_media_type(&reply.headers).filter(|_| reply.status == StatusCode::OK)?;
        FRAMED_MEDIA_TYPES.iter().find(|framed| kind.eq_ignore_ascii_case(framed))?;
        let encoding = ENCODING_HEADERS.iter().find_map(|name| reply.headers.get(*name));
        // Only HTTP/2 has a budget for the messages that are held.
        let compression = match (reply.version, encoding.map(HeaderValue::as_bytes)) {
            (Version::HTTP_2, Some(b"gzip")) => Some(Compression::Gzip),
            (Version::HTTP_2, Some(b"deflate")) => Some(Compression::Deflate),
            _ => None,
        };
        Some(Self { compression, prefix: Vec::new(), unread_bytes: 0, held: Vec::new() })
    }

    /// Takes the next piece of the body, and gives what may be passed on, unchanged. A compressed message is held until
    /// it is whole and `search` has read it.
    pub(crate) fn push(
        &mut self,
        mut bytes: &[u8],
        mut search: impl FnMut(&mut dyn Read) -> io::Result<()>,
    ) -> Result<Vec<u8>, UnreadableMessage> {
        let mut ready = Vec::with_capacity(bytes.len());
        while !bytes.is_empty() {
            let is_in_prefix = self.prefix.len() < PREFIX_BYTES;
            let wanted =
                if is_in_prefix { PREFIX_BYTES - self.prefix.len() } else { self.unread_bytes };
            let part;
            (part, bytes) = bytes.split_at(wanted.min(bytes.len()));
            if is_in_prefix {
                self.prefix.extend(part);
                ready.extend(part);
                let [_, a, b, c, d] = self.prefix[..] else { continue };
                self.unread_bytes = u32::from_be_bytes([a, b, c, d]) as usize;
            } else if self.prefix[0] & COMPRESSED_FLAG == 0 {
                ready.extend(part);
                self.unread_bytes -= part.len();
            } else {
                let compression = self.compression.ok_or(UnreadableMessage::Compression)?;
                self.held.extend(part);
                self.unread_bytes -= part.len();
                if self.unread_bytes == 0 {
                    expand(compression, &self.held, &mut search)?;
                    ready.extend(std::mem::take(&mut self.held));
                }
            }
            if self.unread_bytes == 0 {
                self.prefix.clear();
            }
        }
        Ok(ready)
    }

    pub(crate) fn is_between_messages(&self) -> bool {
        self.prefix.is_empty()
    }

    pub(crate) fn held_bytes(&self) -> usize {
        self.held.len()
    }
}

fn expand(
    compression: Compression,
    message: &[u8],
    search: impl FnOnce(&mut dyn Read) -> io::Result<()>,
) -> Result<(), UnreadableMessage> {
    let decoder: Box<dyn Read> = match compression {
        Compression::Gzip => Box::new(MultiGzDecoder::new(message)),
        Compression::Deflate => Box::new(ZlibDecoder::new(message)),
    };
    let mut expanded = decoder.take(MAX_EXPANDED_BYTES + 1);
    search(&mut expanded).map_err(|_| UnreadableMessage::Compression)?;
    if expanded.limit() == 0 { Err(UnreadableMessage::TooLarge) } else { Ok(()) }
}

#[cfg(test)]
mod tests {
    use flate2::read::GzEncoder;
    use hyper::Response;
    use proptest::prelude::*;

    use super::*;

    fn messages(encoding: &str) -> Messages {
        let reply = Response::builder()
            .version(Version::HTTP_2)
            .header(CONTENT_TYPE, "application/grpc+proto")
            .header("grpc-encoding", encoding);
        Messages::of(&reply.body(()).unwrap().into_parts().0).unwrap()
    }

    fn framed(message: &[u8], is_compressed: bool) -> Vec<u8> {
        let mut payload = message.to_vec();
        if is_compressed {
            payload.clear();
            GzEncoder::new(message, flate2::Compression::fast()).read_to_end(&mut payload).unwrap();
        }
        [&[is_compressed.into()][..], &(payload.len() as u32).to_be_bytes(), &payload].concat()
    }

    #[test]
    fn a_message_that_cannot_be_expanded_is_not_passed_on() {
        let read_all = |reader: &mut dyn Read| io::copy(reader, &mut io::sink()).map(drop);
        for encoding in ["snappy", "identity", "deflate"] {
            let pushed = messages(encoding).push(&framed(b"text", true), read_all);
            assert!(matches!(pushed, Err(UnreadableMessage::Compression)), "{encoding}");
        }
        let bomb = framed(&vec![0; MAX_EXPANDED_BYTES as usize + 1], true);
        assert!(matches!(messages("gzip").push(&bomb, read_all), Err(UnreadableMessage::TooLarge)));
    }

    proptest! {
        #![proptest_config(pinfold_testing::seeded(128))]

        #[test]
        fn however_messages_are_split_each_is_passed_on_when_it_ends(
            sent in prop::collection::vec((prop::collection::vec(any::<u8>(), 0..40), any::<bool>()), 0..6),
            piece_bytes in 1usize..50,
        ) {
            let mut messages = messages("gzip");
            for (message, is_compressed) in sent {
                let frame = framed(&message, is_compressed);
                let (mut passed, mut searched) = (Vec::new(), Vec::new());
                for piece in frame.chunks(piece_bytes) {
                    prop_assert!(!is_compressed || passed.len() <= PREFIX_BYTES);
                    prop_assert_eq!(messages.is_between_messages(), passed.is_empty());
                    passed.extend(messages.push(piece, |reader| reader.read_to_end(&mut searched).map(drop)).unwrap());
                }
                prop_assert!(messages.is_between_messages());
                prop_assert_eq!(passed, frame);
                prop_assert_eq!(searched, if is_compressed { message } else { Vec::new() });
            }
        }
    }
}
