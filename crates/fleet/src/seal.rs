//! What passes between a submitter and one runner: numbered frames that only those two can read or forge.
//!
//! Each side's X25519 key is in a transaction that it signed, and its secret only in its memory.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use x25519_dalek::{PublicKey, StaticSecret};

use crate::Address;

pub struct SealKey(StaticSecret);

/// One direction of one attempt. A number is never used for two different frames.
pub(crate) struct Channel(LessSafeKey);

#[derive(Clone, Copy)]
pub(crate) enum Direction {
    ToRunner,
    ToSubmitter,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum FrameKind {
    Stdout,
    Stderr,
    /// Output past the schema's limit was dropped.
    Gap,
    /// Of a parcel or an outcome.
    Part,
    LastPart,
}

impl SealKey {
    pub fn generate() -> Self {
        Self(pinfold_engine::random::<32>().into())
    }

    pub fn public(&self) -> Address {
        Address(PublicKey::from(&self.0).to_bytes())
    }

    /// `None` if their key is one with which anyone would know the secret. The submitter is part of
    /// it, or another could later name the same task and key, and replay the sealed job.
    pub(crate) fn channel(
        &self,
        theirs: Address,
        (submitter, task, attempt): (Address, &str, u64),
        direction: Direction,
    ) -> Option<Channel> {
        let shared =
            Some(self.0.diffie_hellman(&theirs.0.into())).filter(|own| own.was_contributory())?;
        let material = [
            shared.as_bytes(),
            &submitter.0[..],
            &attempt.to_be_bytes()[..],
            &[direction as u8],
            task.as_bytes(),
        ]
        .concat();
        let key = UnboundKey::new(
            &AES_256_GCM,
            &blake3::derive_key("pinfold fleet channel 1", &material),
        )
        .ok()?;
        Some(Channel(LessSafeKey::new(key)))
    }
}

impl Channel {
    pub(crate) fn seal(&self, number: u64, kind: FrameKind, bytes: &[u8]) -> Vec<u8> {
        let mut sealed = [&[kind as u8], bytes].concat();
        self.0
            .seal_in_place_append_tag(nonce(number), Aad::empty(), &mut sealed)
            .expect("a frame is small");
        sealed
    }

    /// Outside the run of frames: its number is random, and beyond any of theirs.
    pub(crate) fn seal_alone(&self, bytes: &[u8]) -> Vec<u8> {
        let number = u64::from_be_bytes(pinfold_engine::random()) | 1 << 63;
        [&number.to_be_bytes()[..], &self.seal(number, FrameKind::LastPart, bytes)].concat()
    }

    pub(crate) fn open_alone(&self, sealed: &[u8]) -> Option<Vec<u8>> {
        let (number, frame) = sealed.split_first_chunk()?;
        self.open(u64::from_be_bytes(*number), frame.to_vec()).map(|(_, bytes)| bytes)
    }

    /// `None` unless it is that very frame.
    pub(crate) fn open(&self, number: u64, mut frame: Vec<u8>) -> Option<(FrameKind, Vec<u8>)> {
        let (kind, bytes) =
            self.0.open_in_place(nonce(number), Aad::empty(), &mut frame).ok()?.split_first()?;
        let kinds = [
            FrameKind::Stdout,
            FrameKind::Stderr,
            FrameKind::Gap,
            FrameKind::Part,
            FrameKind::LastPart,
        ];
        Some((*kinds.get(usize::from(*kind))?, bytes.to_vec()))
    }
}

/// `whole` in pieces, of which the last says so.
pub(crate) fn parts(whole: &[u8]) -> impl Iterator<Item = (FrameKind, &[u8])> {
    let pieces = whole.chunks(crate::nats::CHUNK_BYTES);
    let count = pieces.len();
    pieces.enumerate().map(move |(index, piece)| {
        (if index + 1 < count { FrameKind::Part } else { FrameKind::LastPart }, piece)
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
    fn a_frame_opens_only_for_its_reader_in_its_place() {
        let [submitter, runner, other] = [(); 3].map(|()| SealKey::generate());
        let [ada, bob] = [1, 2].map(|byte| Address([byte; 32]));
        let channel = |own: &SealKey, place, direction| {
            own.channel(submitter.public(), place, direction).unwrap()
        };
        let sent = submitter
            .channel(runner.public(), (ada, "t", 1), Direction::ToRunner)
            .unwrap()
            .seal(4, FrameKind::Part, b"key");
        let right = channel(&runner, (ada, "t", 1), Direction::ToRunner);
        assert_eq!(right.open(4, sent.clone()), Some((FrameKind::Part, b"key".to_vec())));
        assert_eq!(right.open(5, sent.clone()), None);
        for wrong in [
            channel(&runner, (bob, "t", 1), Direction::ToRunner),
            channel(&other, (ada, "t", 1), Direction::ToRunner),
            channel(&runner, (ada, "u", 1), Direction::ToRunner),
            channel(&runner, (ada, "t", 2), Direction::ToRunner),
            channel(&runner, (ada, "t", 1), Direction::ToSubmitter),
        ] {
            assert_eq!(wrong.open(4, sent.clone()), None);
        }
        assert!(submitter.channel(Address([0; 32]), (ada, "t", 1), Direction::ToRunner).is_none());
    }
}
