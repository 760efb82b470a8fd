//! Login challenges. An answer is a BIP-340 signature, by a Nostr key, of the challenge's SHA-256.

use nostr::secp256k1::Message;
use nostr::secp256k1::schnorr::Signature;
use nostr::{Keys, SECP256K1};
use pinfold_config::NostrKey;
use pinfold_model::Result;
use pinfold_state::random;
use serde::{Deserialize, Serialize};
use sha2::{Digest, Sha256};
use utoipa::ToSchema;

use crate::AuthError;

/// The challenges that Pinfold makes are `pinfold-EXPIRY-RANDOM`.
const PREFIX: &str = "pinfold-";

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
    /// Checks the signature, and gives the key that made it.
    pub(crate) fn verify(&self) -> Result<NostrKey> {
        check_text(&self.challenge)?;
        let key: NostrKey = self.pubkey.parse()?;
        // guard: challenge-signature-is-verified
        if !is_signed(key, message(&self.challenge), &self.signature) {
            let reason = "the signature is not that key's, of that challenge";
            return Err(AuthError::Rejected(reason).into());
        }
        Ok(key)
    }

    /// When the challenge expires, if it has Pinfold's own form, which states that.
    pub(crate) fn stated_expiry(&self) -> Option<u64> {
        let (expiry, _) = self.challenge.strip_prefix(PREFIX)?.split_once('-')?;
        // The ledger stores it as a signed integer.
        expiry.parse::<i64>().ok()?.try_into().ok()
    }
}

pub(crate) fn generate_text(expires_at: u64) -> String {
    format!("{PREFIX}{expires_at}-{}", hex::encode(random::<16>()))
}

/// Keeps the text of a Nostr event, which is signed in the same way, from passing for a challenge.
/// Otherwise any published event would be a login, and an agent could have events signed here.
pub(crate) fn check_text(text: &str) -> Result<(), AuthError> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "-_:.".contains(c);
    if (16..=200).contains(&text.len()) && text.chars().all(is_allowed) {
        return Ok(());
    }
    Err(AuthError::Rejected("a challenge is 16 to 200 letters, digits and - _ : ."))
}

pub(crate) fn sign(keys: &Keys, challenge: &str) -> [u8; 64] {
    keys.sign_schnorr(&message(challenge)).serialize()
}

pub(crate) fn public_key(keys: &Keys) -> NostrKey {
    NostrKey(keys.secret_key().x_only_public_key(SECP256K1).0)
}

fn message(challenge: &str) -> Message {
    Message::from_digest(Sha256::digest(challenge).into())
}

fn is_signed(key: NostrKey, message: Message, signature_hex: &str) -> bool {
    signature_hex
        .parse::<Signature>()
        .is_ok_and(|signature| SECP256K1.verify_schnorr(&signature, &message, &key.0).is_ok())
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
        assert_eq!(public_key(&Keys::parse(nsec).unwrap()).to_string(), npub);
    }

    /// BIP-340's first test vector.
    #[test]
    fn a_published_signature_holds_only_for_its_own_message() {
        let key: NostrKey =
            "F9308A019258C31049344F85F89D5229B531C845836F99B08601F113BCE036F9".parse().unwrap();
        let signature = "E907831F80848D1069A5371B402410364BDF1C5F8307B0084C55F1CE2DCA8215\
                         25F66A4A85EA8B71E482A74F382D2CE5EBEEE8FDB2172F477DF4900D310536C0";
        assert!(is_signed(key, Message::from_digest([0; 32]), signature));
        assert!(!is_signed(key, Message::from_digest([1; 32]), signature));
    }
}
