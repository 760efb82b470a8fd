//! What is derived from a volume's one key, and how things are encrypted with it.
//!
//! Each pack, commit and lease has an AES-256-GCM key of its own, derived from its name. So
//! ciphertext that is moved to another offset, object or volume does not decrypt.

use pinfold_state::random;
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};

pub(crate) const TAG_BYTES: usize = 16;
/// The first byte of a commit or lease. It covers the packs and pages that a commit points to.
pub(crate) const FORMAT: u8 = 1;

pub(crate) type Hash = [u8; 32];

pub(crate) struct Keys {
    objects: [u8; 32],
    contents: [u8; 32],
    pieces: [u8; 32],
}

pub(crate) struct Cipher(LessSafeKey);

impl Keys {
    pub(crate) fn new(key: &[u8; 32]) -> Self {
        Self {
            objects: blake3::derive_key("pinfold volume v1 places", key),
            contents: blake3::derive_key("pinfold volume v1 contents", key),
            pieces: blake3::derive_key("pinfold volume v1 pieces", key),
        }
    }

    /// Keyed, so that a root in a receipt confirms no guess at the contents.
    pub(crate) fn hash(&self, bytes: &[u8]) -> Hash {
        blake3::keyed_hash(&self.contents, bytes).into()
    }

    /// Tells a good piece from a bad one, which the erasure code cannot.
    pub(crate) fn piece_tag(&self, position: &[u8], piece: &[u8]) -> [u8; TAG_BYTES] {
        let hash = blake3::keyed_hash(blake3::keyed_hash(&self.pieces, position).as_bytes(), piece);
        std::array::from_fn(|index| hash.as_bytes()[index])
    }

    pub(crate) fn cipher(&self, position: &[u8]) -> Cipher {
        // guard: cipher-depends-on-object-name
        let derived = blake3::keyed_hash(&self.objects, position);
        let key = UnboundKey::new(&AES_256_GCM, derived.as_bytes());
        Cipher(LessSafeKey::new(key.expect("the hash is as long as a key")))
    }

    /// Encrypts an object that is whole in every store: a commit or a lease.
    pub(crate) fn seal(&self, name: &str, plain: &[u8]) -> Vec<u8> {
        let nonce = random::<12>();
        let mut object = [&[FORMAT][..], &nonce, plain].concat();
        let tag = self.cipher(name.as_bytes()).seal(nonce, &mut object[1 + nonce.len()..]);
        object.extend(tag);
        object
    }

    pub(crate) fn open(&self, name: &str, object: &[u8]) -> Option<Vec<u8>> {
        let (nonce, sealed) = object.strip_prefix(&[FORMAT])?.split_first_chunk()?;
        self.cipher(name.as_bytes()).open(*nonce, sealed.to_vec())
    }
}

impl Cipher {
    /// A nonce must never be used twice with one cipher.
    pub(crate) fn seal(&self, nonce: [u8; 12], bytes: &mut [u8]) -> [u8; TAG_BYTES] {
        let tag = self.0.seal_in_place_separate_tag(
            Nonce::assume_unique_for_key(nonce),
            Aad::empty(),
            bytes,
        );
        let tag = tag.expect("nothing here is near the cipher's limit of 64 GiB");
        std::array::from_fn(|index| tag.as_ref()[index])
    }

    pub(crate) fn open(&self, nonce: [u8; 12], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let nonce = Nonce::assume_unique_for_key(nonce);
        let length = self.0.open_in_place(nonce, Aad::empty(), &mut sealed).ok()?.len();
        sealed.truncate(length);
        Some(sealed)
    }
}
