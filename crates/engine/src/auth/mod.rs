//! Logs an agent in with its credit authority, by a token or by a signed Nostr challenge.

mod authority;
mod client;
mod identity;
mod nostr;

use std::env;

use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

pub(crate) use self::authority::CallCounts;
pub use self::nostr::{Challenge, NostrKey, SignedChallenge};
use crate::secrets::check_can_be_hidden;
use crate::{Caller, Engine, MAX_SECRET_BYTES, now_ms, random};

const CHALLENGE_PREFIX: &str = "pinfold-";
const MINUTE_MS: u64 = 60_000;

/// Times are Unix milliseconds.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct AuthState {
    pub authenticated: bool,
    #[serde(default)]
    pub method: Option<AuthMethod>,
    #[serde(default)]
    pub agent_pubkey: Option<String>,
    #[serde(default)]
    pub token_set: bool,
    #[serde(default)]
    pub expires_at: Option<u64>,
    /// In micro-USD.
    pub credits_usd: u64,
    pub rate_limit: RateLimit,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "snake_case")]
pub enum AuthMethod {
    Nostr,
    ApiKey,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct RateLimit {
    pub remaining: u32,
    pub resets_at: u64,
    pub user_limit_per_minute: u32,
    pub ip_limit_per_minute: u32,
}

/// The body of an authentication call. Not `Debug`, so that it cannot be logged.
#[derive(Serialize)]
#[serde(untagged)]
pub enum Proof {
    Token { token: String },
    Nostr(SignedChallenge),
}

impl RateLimit {
    pub(crate) fn renew(&mut self, now: u64) {
        if now >= self.resets_at {
            (self.remaining, self.resets_at) =
                (self.user_limit_per_minute, now - now % MINUTE_MS + MINUTE_MS);
        }
    }
}

impl Engine {
    /// If the login has lapsed and a token is stored, this logs in with it again.
    pub fn auth_state(&self, caller: Caller) -> Result<AuthState> {
        self.recover()?;
        let current = self.current_login(caller).or_else(|error| match error.code.as_str() {
            code::IO | code::STATE_UNREADABLE => Err(error),
            _ => Ok(AuthState::default()),
        })?;
        Ok(AuthState { token_set: self.stored_token(caller)?.is_some(), ..current })
    }

    /// A token is stored only once the authority has accepted it.
    pub fn log_in(&self, caller: Caller, proof: &Proof) -> Result<AuthState> {
        match proof {
            Proof::Token { token } => {
                if token.is_empty() || token.len() as u64 > MAX_SECRET_BYTES {
                    return Err(auth_failed("the token is empty, or too long"));
                }
                check_can_be_hidden(token, "the token")
                    .map_err(|short| auth_failed(&short.message))?;
                self.present(caller, proof)?;
                self.secrets.set(&token_name(caller), token)?;
            }
            Proof::Nostr(signed) => {
                if !self.ledger.take_challenge(caller.name, &signed.challenge)? {
                    return Err(auth_failed(
                        "the challenge is not this agent's, has expired, or has been used",
                    ));
                }
                let signer = signed.verify()?;
                if caller.settings.identity().pubkey.is_some_and(|expected| expected != signer) {
                    return Err(auth_failed("the challenge is for another public key"));
                }
                self.present(caller, proof)?;
            }
        }
        self.auth_state(caller)
    }

    pub fn challenge(&self, caller: Caller) -> Result<Challenge> {
        let expires = now_ms() + self.settings.auth.challenge_lifetime.as_millis() as u64;
        let fresh = format!("{CHALLENGE_PREFIX}{expires}-{}", hex::encode(random::<16>()));
        let (challenge, expires_at) = self.ledger.challenge(caller.name, (fresh, expires))?;
        let pubkey =
            caller.settings.identity().pubkey.map(|key| key.to_string()).unwrap_or_default();
        Ok(Challenge { challenge, expires_at, pubkey })
    }

    pub(crate) fn current_login(&self, caller: Caller) -> Result<AuthState> {
        let is_good = |state: &AuthState| state.expires_at.is_none_or(|time| time > now_ms());
        if let Some(state) = self.ledger.login(caller.name)?.filter(is_good) {
            return Ok(state);
        }
        let token = self.stored_token(caller)?.ok_or_else(auth_required)?;
        self.present(caller, &Proof::Token { token })?;
        self.ledger.login(caller.name)?.filter(is_good).ok_or_else(auth_required)
    }

    fn present(&self, caller: Caller, proof: &Proof) -> Result<()> {
        let from_outside = || env::var("OPENAGENTS_API_URL").ok().filter(|url| !url.is_empty());
        let Some(url) = self.settings.auth.url.clone().or_else(from_outside) else {
            let (agent, state) = self.recognise(proof)?;
            if agent.as_deref() != caller.name {
                return Err(auth_failed("that is another agent's login"));
            }
            return self.ledger.save_login(caller.name, state, true);
        };
        let (method, agent_pubkey) = match proof {
            Proof::Token { .. } => (AuthMethod::ApiKey, None),
            Proof::Nostr(signed) => (AuthMethod::Nostr, Some(signed.verify()?.to_string())),
        };
        let state = AuthState { method: Some(method), agent_pubkey, ..client::ask(&url, proof)? };
        self.ledger.save_login(caller.name, state, false)
    }

    fn stored_token(&self, caller: Caller) -> Result<Option<String>> {
        self.secrets.find(&token_name(caller))
    }
}

/// An agent's has the agent's name before it, so that it can replace no one else's secret.
fn token_name(caller: Caller) -> String {
    let owner = caller.name.map(|agent| format!("{agent}.")).unwrap_or_default();
    owner + caller.settings.identity().token_name()
}

pub(crate) fn auth_required() -> Error {
    let hint = "write a token to auth/token, or answer auth/challenge; over HTTP, see /v1/auth";
    Error::new(code::AUTH_REQUIRED, "the caller has not logged in (`require_api_auth`)", hint)
}

pub(crate) fn rate_limited(resets_at: u64) -> Error {
    let hint = format!("try again in {} s", resets_at.saturating_sub(now_ms()).div_ceil(1000));
    Error::new(code::RATE_LIMITED, "this minute's requests are used up", hint)
}

fn auth_failed(message: &str) -> Error {
    Error::new(code::AUTH_FAILED, message, "use a current token, or sign a new challenge")
}
