//! `[auth]`: the credit authority that agents log in with, and the Nostr keys that identify them.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use nostr::secp256k1::XOnlyPublicKey;
use nostr::{PublicKey, ToBech32};
use pinfold_model::{Error, Result, code};
use serde::Deserialize;

use super::time;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSettings {
    /// The credit authority's address. Without one, this machine is the authority.
    pub url: Option<String>,
    #[serde(deserialize_with = "time")]
    pub challenge_lifetime: Duration,
    /// This field and the two limits apply only when this machine is the authority.
    #[serde(deserialize_with = "time")]
    pub login_lifetime: Duration,
    pub user_limit_per_minute: u32,
    pub ip_limit_per_minute: u32,
}

impl Default for AuthSettings {
    fn default() -> Self {
        Self {
            url: None,
            challenge_lifetime: Duration::from_secs(300),
            login_lifetime: Duration::from_secs(3600),
            user_limit_per_minute: 600,
            ip_limit_per_minute: 600,
        }
    }
}

/// A Nostr public key. It is read as an npub or as 64 hex digits, and written as an npub.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize)]
#[serde(try_from = "String")]
pub struct NostrKey(pub XOnlyPublicKey);

/// The message does not quote the text, which may be a private key that was given by mistake.
#[derive(Debug, thiserror::Error)]
#[error("that is not a Nostr public key")]
struct InvalidNostrKey(#[source] nostr::key::Error);

impl FromStr for NostrKey {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        PublicKey::parse(text).and_then(|key| key.xonly()).map(Self).map_err(|cause| {
            let hint = "write an npub, or 64 hex digits";
            Error::from_source(code::AUTH_FAILED, InvalidNostrKey(cause), hint)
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
        let Ok(npub) = PublicKey::from(self.0).to_bech32();
        f.write_str(&npub)
    }
}
