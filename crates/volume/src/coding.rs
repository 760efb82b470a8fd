//! Turns a blob into one piece for each store, and enough pieces back into the blob.
//!
//! The blob is encrypted, cut into `data` equal pieces and given `parity` more by Reed-Solomon. Each piece
//! ends in a tag. With one store there is nothing to choose between, so the ciphertext stands alone.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

use crate::keys::{Hash, Keys, TAG_BYTES};

pub(crate) const MAX_STORES: usize = 18;
/// Pieces of such a size are coded alike by every version of the library.
const ALIGNMENT: usize = 64;

/// The id of the lease under which the pack was written, followed by a counter.
pub(crate) type PackId = [u8; 16];

/// Where a blob is, and what it must be.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Blob {
    pub(crate) pack: PackId,
    /// The offset of the blob's piece, which is the same in every store's file of the pack.
    pub(crate) offset: u32,
    /// The length of the plain text, which is also what `hash` covers.
    pub(crate) length: u32,
    pub(crate) hash: Hash,
}

/// The numbers of data and parity pieces in the erasure code.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Coding {
    pub(crate) data: usize,
    pub(crate) parity: usize,
}

impl Blob {
    /// Unique under the pack's cipher, since a pack only grows.
    fn nonce(&self) -> [u8; 12] {
        std::array::from_fn(|index| self.offset.to_le_bytes().get(index).copied().unwrap_or(0))
    }

    fn tag(&self, keys: &Keys, store: usize, piece: &[u8]) -> [u8; TAG_BYTES] {
        keys.piece_tag(
            &[&self.pack[..], &self.offset.to_le_bytes(), &[store as u8]].concat(),
            piece,
        )
    }
}

impl Coding {
    pub(crate) fn for_stores(count: usize) -> Self {
        let parity = (count / 2).min(2);
        Self { data: count - parity, parity }
    }

    /// How many stores must take a write. Any two such sets overlap, and each is enough to read from.
    pub(crate) fn write_quorum(self) -> usize {
        self.data.max((self.data + self.parity) / 2 + 1)
    }

    pub(crate) fn piece_bytes(self, blob: &Blob) -> usize {
        match self.parity {
            0 => blob.length as usize + TAG_BYTES,
            _ => self.shard_bytes(blob) + TAG_BYTES,
        }
    }

    fn shard_bytes(self, blob: &Blob) -> usize {
        (blob.length as usize + TAG_BYTES).div_ceil(self.data).next_multiple_of(ALIGNMENT)
    }

    /// Appends a piece to each store's file.
    pub(crate) fn split(self, keys: &Keys, blob: &Blob, plain: &[u8], files: &mut [Vec<u8>]) {
        let seal_onto = |to: &mut Vec<u8>| {
            let start = to.len();
            to.extend_from_slice(plain);
            // guard: blobs-are-encrypted
            let tag = keys.cipher(&blob.pack).seal(blob.nonce(), &mut to[start..]);
            to.extend(tag);
        };
        if let [only] = files {
            return seal_onto(only);
        }
        let size = self.shard_bytes(blob);
        let mut sealed = Vec::with_capacity(size * self.data);
        seal_onto(&mut sealed);
        sealed.resize(size * self.data, 0);
        let parity = reed_solomon_simd::encode(self.data, self.parity, sealed.chunks(size));
        let parity = parity.expect("the counts and the size are ones that the code supports");
        let pieces = sealed.chunks(size).chain(parity.iter().map(Vec::as_slice));
        for (store, (piece, file)) in pieces.zip(files).enumerate() {
            file.extend_from_slice(piece);
            file.extend(blob.tag(keys, store, piece));
        }
    }

    /// Returns `piece` if its length and tag show that it is what the store was given.
    pub(crate) fn check(
        self,
        keys: &Keys,
        blob: &Blob,
        store: usize,
        piece: Bytes,
    ) -> Option<Bytes> {
        let (shard, tag) =
            piece.split_last_chunk().filter(|_| piece.len() == self.piece_bytes(blob))?;
        // guard: piece-tag-is-verified
        let is_intact = self.parity == 0 || blob.tag(keys, store, shard) == *tag;
        is_intact.then_some(piece)
    }

    /// Rebuilds and decrypts a blob from checked pieces. It returns the right bytes or `None`, never wrong
    /// bytes.
    pub(crate) fn join(
        self,
        keys: &Keys,
        blob: &Blob,
        pieces: &[Option<Bytes>],
    ) -> Option<Vec<u8>> {
        let sealed = match pieces {
            [only] => only.as_ref()?.to_vec(),
            _ => self.reassemble(blob, pieces)?,
        };
        keys.cipher(&blob.pack)
            .open(blob.nonce(), sealed)
            .filter(|plain| keys.hash(plain) == blob.hash)
    }

    fn reassemble(self, blob: &Blob, pieces: &[Option<Bytes>]) -> Option<Vec<u8>> {
        let (size, (data, parity)) = (self.shard_bytes(blob), pieces.split_at(self.data));
        let present = |pieces: &[Option<Bytes>]| -> Vec<_> {
            let pieces = pieces.iter().enumerate();
            pieces
                .filter_map(|(index, piece)| Some((index, piece.as_ref()?.slice(..size))))
                .collect()
        };
        let rebuilt = match data.iter().all(Option::is_some) {
            true => Default::default(),
            false => {
                reed_solomon_simd::decode(self.data, self.parity, present(data), present(parity))
                    .ok()?
            }
        };
        let mut sealed = Vec::with_capacity(size * self.data);
        for (index, piece) in data.iter().enumerate() {
            sealed.extend_from_slice(
                &piece.as_deref().or(rebuilt.get(&index).map(Vec::as_slice))?[..size],
            );
        }
        sealed.truncate(blob.length as usize + TAG_BYTES);
        Some(sealed)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(pinfold_testing::seeded(200))]

        #[test]
        fn a_blob_survives_as_many_faults_as_it_has_parity_and_is_never_wrong(
            plain in prop::collection::vec(any::<u8>(), 0..700),
            count in 1usize..9,
            faults in prop::collection::btree_map(0usize..8, (0u8..3, any::<prop::sample::Index>()), 0..4),
        ) {
            let keys = Keys::new(&[3; 32]);
            let coding = Coding::for_stores(count);
            let blob = Blob { pack: [1; 16], offset: 7, length: plain.len() as u32, hash: keys.hash(&plain) };
            let split = |blob: &Blob| {
                let mut files = vec![Vec::new(); count];
                coding.split(&keys, blob, &plain, &mut files);
                files
            };
            let mut files = split(&blob);
            let elsewhere = split(&Blob { offset: 8, ..blob });
            for (store, (kind, at)) in faults.range(..count) {
                let file = &mut files[*store];
                let at = at.index(coding.piece_bytes(&blob));
                match kind {
                    0 => file[at] ^= 1,
                    1 => file.truncate(at),
                    _ => file.clone_from(&elsewhere[*store]),
                }
            }
            let pieces: Vec<_> = files.into_iter().enumerate().map(|(store, file)| coding.check(&keys, &blob, store, file.into())).collect();
            let survives = faults.range(..count).count() <= coding.parity;
            prop_assert_eq!(coding.join(&keys, &blob, &pieces), survives.then_some(plain));
        }
    }

    #[test]
    fn six_stores_are_four_and_two() {
        let shapes = (1..=7).map(Coding::for_stores).map(|c| (c.data, c.parity, c.write_quorum()));
        assert!(shapes.eq([
            (1, 0, 1),
            (1, 1, 2),
            (2, 1, 2),
            (2, 2, 3),
            (3, 2, 3),
            (4, 2, 4),
            (5, 2, 5)
        ]));
    }
}
