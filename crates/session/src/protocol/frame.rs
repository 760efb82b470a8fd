//! The protocol's framing: a byte for the kind, a big-endian `u32` length, and that many bytes.

use std::io::{self, ErrorKind};

use serde::Serialize;
use serde::de::DeserializeOwned;

const HEADER_BYTES: usize = 5;
const MESSAGE: u8 = 0;
const DATA: u8 = 1;

/// More than the longest command line and environment take in JSON.
pub(crate) const MAX_REQUEST_BYTES: usize = 16 << 20;
/// A reply may list every command of a session.
pub(crate) const MAX_REPLY_BYTES: usize = 256 << 20;
/// How much a sender puts in one data frame.
pub(crate) const DATA_CHUNK_BYTES: usize = 64 << 10;

pub(crate) enum Frame {
    /// JSON.
    Message(Vec<u8>),
    /// Output, input or a file's contents.
    Data(Vec<u8>),
}

impl Frame {
    pub(crate) fn parse<T: DeserializeOwned>(&self) -> io::Result<T> {
        match self {
            Self::Message(json) => Ok(serde_json::from_slice(json)?),
            Self::Data(_) => Err(malformed("data came in place of a message")),
        }
    }

    pub(crate) fn into_data(self) -> io::Result<Vec<u8>> {
        match self {
            Self::Data(bytes) => Ok(bytes),
            Self::Message(_) => Err(malformed("a message came in place of data")),
        }
    }
}

pub(crate) fn encode_message(message: &impl Serialize) -> io::Result<Vec<u8>> {
    Ok(encode(MESSAGE, &serde_json::to_vec(message)?))
}

pub(crate) fn encode_data(bytes: &[u8]) -> Vec<u8> {
    encode(DATA, bytes)
}

pub(crate) fn starts_with_data(inbox: &[u8]) -> bool {
    inbox.first() == Some(&DATA)
}

/// Takes the first frame off `inbox`, if all of it is there.
pub(crate) fn take(inbox: &mut Vec<u8>, max_bytes: usize) -> io::Result<Option<Frame>> {
    let Some(&[kind, ref length @ ..]) = inbox.first_chunk::<HEADER_BYTES>() else {
        return Ok(None);
    };
    let length = u32::from_be_bytes(*length) as usize;
    let frame = match kind {
        _ if length > max_bytes => {
            return Err(io::Error::new(ErrorKind::FileTooLarge, "a frame is too long"));
        }
        MESSAGE => Frame::Message,
        DATA => Frame::Data,
        _ => return Err(malformed("a frame is of an unknown kind")),
    };
    let Some(payload) = inbox[HEADER_BYTES..].get(..length).map(<[u8]>::to_vec) else {
        return Ok(None);
    };
    inbox.drain(..HEADER_BYTES + length);
    Ok(Some(frame(payload)))
}

/// For a message of `length` bytes that is sent in pieces.
pub(crate) fn message_header(length: usize) -> [u8; HEADER_BYTES] {
    header(MESSAGE, length)
}

fn encode(kind: u8, payload: &[u8]) -> Vec<u8> {
    [&header(kind, payload.len()), payload].concat()
}

fn header(kind: u8, length: usize) -> [u8; HEADER_BYTES] {
    let mut header = [kind; HEADER_BYTES];
    header[1..].copy_from_slice(&(length as u32).to_be_bytes());
    header
}

fn malformed(why: &str) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, why)
}
