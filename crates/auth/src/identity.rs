//! The Nostr key that Pinfold keeps for each agent, with which it answers login challenges.
//!
//! The key is a stored secret, and is unrelated to the key that signs receipts. Having one grants
//! nothing until the credit authority knows its public key.

use nostr::Keys;
use pinfold_config::NostrKey;
use pinfold_model::{Error, Result, code};
use pinfold_state::random;

use crate::logins::agent_secret_name;
use crate::{AuthError, Logins, challenge};

const SECRET_NAME: &str = "nostr_key";

impl Logins {
    /// The public half of the key that Pinfold keeps for the agent.
    pub fn public_key(&self, agent: Option<&str>) -> Result<NostrKey> {
        Ok(challenge::public_key(&self.signing_keys(agent)?))
    }

    /// Signs a challenge and no other text, so that the agent cannot use the key for anything else.
    pub fn sign_challenge(&self, agent: Option<&str>, text: &str) -> Result<[u8; 64]> {
        // guard: only-challenges-are-signed
        challenge::check_text(text)?;
        let keys = self.signing_keys(agent)?;
        let public_key = challenge::public_key(&keys);
        if self.settings.agent(agent).auth.pubkey.is_some_and(|expected| expected != public_key) {
            let hint = format!(
                "sign with that key yourself; or the operator can set `auth.pubkey` to {public_key}, or \
                 store the private key with `pinfold secret set {}`",
                agent_secret_name(agent, SECRET_NAME)
            );
            let message = "Pinfold does not hold the key that the agent's `auth.pubkey` names";
            return Err(Error::new(code::AUTH_FAILED, message, hint));
        }
        Ok(challenge::sign(&keys, text))
    }

    /// The key is generated on first use, unless the operator has stored one.
    fn signing_keys(&self, agent: Option<&str>) -> Result<Keys> {
        let name = agent_secret_name(agent, SECRET_NAME);
        let stored = self.secrets.find_or_create(&name, || hex::encode(random::<32>()))?;
        Keys::parse(stored.trim())
            .map_err(|source| AuthError::InvalidPrivateKey { name, source }.into())
    }
}
