//! The encrypted channel between a submitter and one runner: numbered frames that only those two can read or forge.
//!
//! Each side's public X25519 key is in a transaction that it signed, and its secret key is only in its memory.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use x25519_dalek::{PublicKey, StaticSecret};

use crate::Address;
use crate::nats::CHUNK_BYTES;

/// An X25519 secret key.
pub struct SealKey(StaticSecret);

/// One direction of one attempt. A frame's number is its nonce, so no number may be used for two frames.
pub(crate) struct SealedChannel(LessSafeKey);

/// What a channel's key is bound to.
#[derive(Clone, Copy)]
pub(crate) struct AttemptId<'a> {
    /// Without this, another member could later submit the same task id and key, and replay the sealed payload.
    pub(crate) submitter: Address,
    pub(crate) task: &'a str,
    pub(crate) number: u64,
}

/// These numbers go into a channel's key.
#[derive(Clone, Copy)]
pub(crate) enum Direction {
    ToRunner = 0,
    ToSubmitter = 1,
}

/// The first byte of a frame's plaintext.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum FrameKind {
    Stdout = 0,
    Stderr = 1,
    /// Output past the limit in the task's `result_schema` was dropped.
    Truncated = 2,
    /// A part of a payload or an outcome.
    Part = 3,
    LastPart = 4,
}

impl FrameKind {
    fn from_byte(byte: u8) -> Option<Self> {
        let kinds = [Self::Stdout, Self::Stderr, Self::Truncated, Self::Part, Self::LastPart];
        kinds.into_iter().find(|kind| *kind as u8 == byte)
    }
}

impl SealKey {
    pub fn generate() -> Self {
        Self(pinfold_state::random::<32>().into())
    }

    pub fn public(&self) -> Address {
        Address(PublicKey::from(&self.0).to_bytes())
    }

    /// Returns `None` if `peer` is a low-order point, with which anyone would know the shared secret.
    pub(crate) fn channel(
        &self,
        peer: Address,
        attempt: AttemptId,
        direction: Direction,
    ) -> Option<SealedChannel> {
        let shared_secret = self.0.diffie_hellman(&peer.0.into());
        if !shared_secret.was_contributory() {
            return None;
        }
        let material = [
            shared_secret.as_bytes(),
            &attempt.submitter.0[..],
            &attempt.number.to_be_bytes()[..],
            &[direction as u8],
            attempt.task.as_bytes(),
        ]
        .concat();
        let key = blake3::derive_key("pinfold fleet channel 1", &material);
        Some(SealedChannel(LessSafeKey::new(UnboundKey::new(&AES_256_GCM, &key).ok()?)))
    }
}

impl SealedChannel {
    pub(crate) fn seal(&self, number: u64, kind: FrameKind, bytes: &[u8]) -> Vec<u8> {
        let mut frame = [&[kind as u8], bytes].concat();
        self.0
            .seal_in_place_append_tag(nonce(number), Aad::empty(), &mut frame)
            .expect("a frame is far below AES-GCM's limit");
        frame
    }

    /// Returns `None` unless `frame` was sealed on this channel, with this number.
    pub(crate) fn open(&self, number: u64, mut frame: Vec<u8>) -> Option<(FrameKind, Vec<u8>)> {
        let plaintext = self.0.open_in_place(nonce(number), Aad::empty(), &mut frame).ok()?;
        let (kind, bytes) = plaintext.split_first()?;
        Some((FrameKind::from_byte(*kind)?, bytes.to_vec()))
    }

    /// Seals a message outside the sequence of frames. It carries its own random number, whose top bit is
    /// set so that no frame has the same one.
    pub(crate) fn seal_message(&self, bytes: &[u8]) -> Vec<u8> {
        let number = u64::from_be_bytes(pinfold_state::random()) | (1 << 63);
        [&number.to_be_bytes()[..], &self.seal(number, FrameKind::LastPart, bytes)].concat()
    }

    pub(crate) fn open_message(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (number, frame) = sealed.split_first_chunk()?;
        let (_kind, bytes) = self.open(u64::from_be_bytes(*number), frame.to_vec())?;
        Some(bytes)
    }
}

/// Splits a payload or an outcome into parts that each fit a message, and marks the last.
pub(crate) fn split_into_frames(bytes: &[u8]) -> impl Iterator<Item = (FrameKind, &[u8])> {
    let chunks = bytes.chunks(CHUNK_BYTES);
    let count = chunks.len();
    chunks.enumerate().map(move |(index, chunk)| {
        let kind = if index + 1 < count { FrameKind::Part } else { FrameKind::LastPart };
        (kind, chunk)
    })
}

fn nonce(number: u64) -> Nonce {
    let mut bytes = [0; 12];
    bytes[4..].copy_from_slice(&number.to_be_bytes());
    Nonce::assume_unique_for_key(bytes)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_frame_opens_only_for_its_reader_attempt_and_number() {
        let [submitter, runner, other] = [(); 3].map(|()| SealKey::generate());
        let attempt = AttemptId { submitter: Address([1; 32]), task: "t", number: 1 };
        let sender = submitter.channel(runner.public(), attempt, Direction::ToRunner).unwrap();
        let frame = sender.seal(4, FrameKind::Part, b"key");

        let receiver = |key: &SealKey, attempt, direction| {
            key.channel(submitter.public(), attempt, direction).unwrap()
        };
        let right = receiver(&runner, attempt, Direction::ToRunner);
        assert_eq!(right.open(4, frame.clone()), Some((FrameKind::Part, b"key".to_vec())));
        assert_eq!(right.open(5, frame.clone()), None);
        for wrong in [
            receiver(
                &runner,
                AttemptId { submitter: Address([2; 32]), ..attempt },
                Direction::ToRunner,
            ),
            receiver(&other, attempt, Direction::ToRunner),
            receiver(&runner, AttemptId { task: "u", ..attempt }, Direction::ToRunner),
            receiver(&runner, AttemptId { number: 2, ..attempt }, Direction::ToRunner),
            receiver(&runner, attempt, Direction::ToSubmitter),
        ] {
            assert_eq!(wrong.open(4, frame.clone()), None);
        }
        assert!(submitter.channel(Address([0; 32]), attempt, Direction::ToRunner).is_none());
    }
}
