//! Nostr keys, and BIP-340 signatures over the SHA-256 of a challenge.

use std::fmt;
use std::str::FromStr;

use bech32::{Bech32, Hrp};
use pinfold_model::{Error, Result, code};
use secp256k1::schnorr::Signature;
use secp256k1::{Keypair, Message, Secp256k1, XOnlyPublicKey};
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use super::auth_failed;
use crate::random;

const NPUB: Hrp = Hrp::parse_unchecked("npub");
const NSEC: Hrp = Hrp::parse_unchecked("nsec");

/// Read as an npub or as 64 hex digits, and written as an npub.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct NostrKey(XOnlyPublicKey);

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Challenge {
    pub challenge: String,
    /// In Unix milliseconds.
    pub expires_at: u64,
    /// The key that must sign it, or nothing if the settings name none.
    pub pubkey: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct SignedChallenge {
    pub challenge: String,
    /// In hex.
    pub signature: String,
    pub pubkey: String,
}

impl SignedChallenge {
    /// Gives the signer.
    pub(super) fn verify(&self) -> Result<NostrKey> {
        check_challenge(&self.challenge)?;
        let key: NostrKey = self.pubkey.parse()?;
        let signed = key.has_signed(Sha256::digest(&self.challenge).into(), &self.signature);
        signed
            .then_some(key)
            .ok_or_else(|| auth_failed("the signature is not that key's, of that challenge"))
    }
}

/// A Nostr event is signed the same way, so its text must not pass for a challenge: anyone can find a
/// signed event, and nobody may have one signed here.
pub(super) fn check_challenge(text: &str) -> Result<()> {
    let plain = |c: char| c.is_ascii_alphanumeric() || "-_:.".contains(c);
    match (16..=200).contains(&text.len()) && text.chars().all(plain) {
        true => Ok(()),
        false => Err(auth_failed("a challenge is 16 to 200 letters, digits and - _ : .")),
    }
}

/// Not `Debug`, so that it cannot be logged.
pub(super) struct SigningKey(Keypair);

impl SigningKey {
    /// Takes an nsec, or 64 hex digits.
    pub(super) fn parse(text: &str) -> Option<Self> {
        let bytes = key_bytes(text, NSEC)?;
        Keypair::from_seckey_slice(&Secp256k1::signing_only(), &bytes).ok().map(Self)
    }

    pub(super) fn public(&self) -> NostrKey {
        NostrKey(self.0.x_only_public_key().0)
    }

    pub(super) fn sign(&self, challenge: &str) -> [u8; 64] {
        let message = Message::from_digest(Sha256::digest(challenge).into());
        let curve = Secp256k1::signing_only();
        curve.sign_schnorr_with_aux_rand(&message, &self.0, &random::<32>()).serialize()
    }
}

/// From hex, or from NIP-19's form with this prefix.
fn key_bytes(text: &str, prefix: Hrp) -> Option<Vec<u8>> {
    let decoded = || bech32::decode(text).ok().filter(|(kind, _)| *kind == prefix);
    hex::decode(text).ok().or_else(|| decoded().map(|(_, bytes)| bytes))
}

impl NostrKey {
    fn has_signed(&self, digest: [u8; 32], signature: &str) -> bool {
        let (curve, message) = (Secp256k1::verification_only(), Message::from_digest(digest));
        Signature::from_str(signature)
            .is_ok_and(|signature| curve.verify_schnorr(&signature, &message, &self.0).is_ok())
    }
}

impl FromStr for NostrKey {
    type Err = Error;

    /// Quotes nothing, in case it was given a private key.
    fn from_str(text: &str) -> Result<Self> {
        let key = key_bytes(text, NPUB).and_then(|bytes| XOnlyPublicKey::from_slice(&bytes).ok());
        key.map(Self).ok_or_else(|| {
            Error::new(
                code::AUTH_FAILED,
                "that is not a Nostr public key",
                "write an npub, or 64 hex digits",
            )
        })
    }
}

impl TryFrom<String> for NostrKey {
    type Error = Error;

    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl fmt::Display for NostrKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        bech32::encode_to_fmt::<Bech32, _>(f, NPUB, &self.0.serialize()).map_err(|_| fmt::Error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// From NIP-19.
    #[test]
    fn an_npub_and_its_hex_are_one_key() {
        let npub = "npub10elfcs4fr0l0r8af98jlmgdh9c8tcxjvz9qkw038js35mp4dma8qzvjptg";
        let hex = "7e7e9c42a91bfef19fa929e5fda1b72e0ebc1a4c1141673e2794234d86addf4e";
        assert_eq!(hex.parse::<NostrKey>().unwrap().to_string(), npub);
        assert_eq!(npub.parse::<NostrKey>(), hex.parse());
        let nsec = "nsec1vl029mgpspedva04g90vltkh6fvh240zqtv9k0t9af8935ke9laqsnlfe5";
        assert!(!nsec.parse::<NostrKey>().unwrap_err().message.contains("nsec1"));
        assert_eq!(SigningKey::parse(nsec).unwrap().public().to_string(), npub);
    }

    /// BIP-340's first test vector.
    #[test]
    fn a_published_signature_holds_only_for_its_own_message() {
        let key: NostrKey =
            "F9308A019258C31049344F85F89D5229B531C845836F99B08601F113BCE036F9".parse().unwrap();
        let signature = "E907831F80848D1069A5371B402410364BDF1C5F8307B0084C55F1CE2DCA8215\
                         25F66A4A85EA8B71E482A74F382D2CE5EBEEE8FDB2172F477DF4900D310536C0";
        assert!(key.has_signed([0; 32], signature));
        assert!(!key.has_signed([1; 32], signature));
    }
}
