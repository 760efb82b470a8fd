//! The Nostr key that Pinfold keeps for each agent, to answer login challenges with.
//!
//! It is a stored secret of its own, and has nothing to do with the key that signs receipts. Having
//! one grants nothing: the credit authority must know its public key.

use pinfold_model::{Error, Result, code};

use super::nostr::{NostrKey, SigningKey, check_challenge};
use crate::{Caller, Engine, random};

const SECRET_NAME: &str = "nostr_key";

impl Engine {
    pub fn identity_pubkey(&self, caller: Caller) -> Result<NostrKey> {
        self.signing_key(caller).map(|key| key.public())
    }

    /// Signs nothing but the text of a challenge, so that the agent cannot use the key elsewhere.
    pub fn sign_challenge(&self, caller: Caller, challenge: &str) -> Result<[u8; 64]> {
        check_challenge(challenge)?;
        let key = self.signing_key(caller)?;
        if caller.settings.identity().pubkey.is_some_and(|expected| expected != key.public()) {
            let hint = format!(
                "sign with that key yourself; or the operator can set `auth.pubkey` to {}, or \
                 store the private key with `pinfold secret set {}`",
                key.public(),
                secret_name(caller)
            );
            let message = "Pinfold does not hold the key that the agent's `auth.pubkey` names";
            return Err(Error::new(code::AUTH_FAILED, message, hint));
        }
        Ok(key.sign(challenge))
    }

    /// It is made at its first use, unless the operator has stored one.
    fn signing_key(&self, caller: Caller) -> Result<SigningKey> {
        let name = secret_name(caller);
        let stored = self.secrets.find_or_create(&name, || hex::encode(random::<32>()))?;
        SigningKey::parse(stored.trim()).ok_or_else(|| {
            let message = format!("the secret {name} is not a Nostr private key");
            let hint = "store an nsec, or 64 hex digits; or remove it to have a new one made";
            Error::new(code::INVALID_SECRET, message, hint)
        })
    }
}

fn secret_name(caller: Caller) -> String {
    caller.name.map_or(SECRET_NAME.to_owned(), |agent| format!("{agent}.{SECRET_NAME}"))
}
