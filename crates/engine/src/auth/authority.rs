//! This machine as a credit authority: its keys are the tokens, and its settings hold the credits.

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Mutex;

use pinfold_model::Result;

use super::{AuthMethod, AuthState, CHALLENGE_PREFIX, Proof, RateLimit, auth_failed, rate_limited};
use crate::{Caller, Engine, NostrKey, SignedChallenge, lock, now_ms};

/// The calls that each agent and address has made in the present minute.
#[derive(Default)]
pub(crate) struct CallCounts(Mutex<(u64, HashMap<String, u32>)>);

impl CallCounts {
    /// Gives how many more it may make.
    fn count(&self, who: String, limit: u32, resets_at: u64) -> Result<u32> {
        let (minute, counts) = &mut *lock(&self.0);
        if std::mem::replace(minute, resets_at) != resets_at {
            counts.clear();
        }
        let count = counts.entry(who).or_default();
        *count = count.saturating_add(1);
        limit.checked_sub(*count).ok_or_else(|| rate_limited(resets_at))
    }
}

impl Engine {
    /// Answers another machine's authentication call.
    pub fn vouch(&self, proof: &Proof, from: IpAddr) -> Result<AuthState> {
        let limit = self.full_rate_limit();
        // Counted first, so that guessing is limited too.
        self.calls.count(format!("@{from}"), limit.ip_limit_per_minute, limit.resets_at)?;
        let (agent, mut state) = self.recognise(proof)?;
        state.credits_usd = state.credits_usd.saturating_sub(self.ledger.drawn(agent.as_deref())?);
        state.rate_limit.remaining = self.calls.count(
            agent.unwrap_or_default(),
            limit.user_limit_per_minute,
            limit.resets_at,
        )?;
        Ok(state)
    }

    /// Whose proof it is, and all the credit that it has been granted.
    pub(super) fn recognise(&self, proof: &Proof) -> Result<(Option<String>, AuthState)> {
        let (agent, method, key) = match proof {
            Proof::Token { token } => {
                let found = self.keys.find(token.as_bytes())?;
                let key = found.ok_or_else(|| auth_failed("the token is unknown or revoked"))?;
                (Some(key.agent), AuthMethod::ApiKey, None)
            }
            Proof::Nostr(signed) => {
                let key = signed.verify()?;
                (self.accept(signed, key)?.name.map(str::to_owned), AuthMethod::Nostr, Some(key))
            }
        };
        let state = AuthState {
            authenticated: true,
            method: Some(method),
            agent_pubkey: key.map(|key| key.to_string()),
            token_set: method == AuthMethod::ApiKey,
            expires_at: Some(now_ms() + self.settings.auth.login_lifetime.as_millis() as u64),
            credits_usd: self.caller(agent.as_deref())?.settings.identity().credits_usd,
            rate_limit: self.full_rate_limit(),
        };
        Ok((agent, state))
    }

    /// The client made the challenge. Pinfold's own say when they expire, and any other is remembered.
    fn accept(&self, signed: &SignedChallenge, key: NostrKey) -> Result<Caller<'_>> {
        let names = self.settings.agents.keys().map(|name| Some(name.as_str())).chain([None]);
        let mut callers = names.filter_map(|name| self.caller(name).ok());
        let caller = callers.find(|caller| caller.settings.identity().pubkey == Some(key));
        let caller = caller.ok_or_else(|| auth_failed("no agent has that public key"))?;
        let stated =
            signed.challenge.strip_prefix(CHALLENGE_PREFIX).and_then(|rest| rest.split_once('-'));
        let expires = stated.and_then(|(time, _)| u64::try_from(time.parse::<i64>().ok()?).ok());
        if expires.is_some_and(|time| time <= now_ms())
            || !self.ledger.note_proof(&signed.challenge, expires)?
        {
            return Err(auth_failed("the challenge has expired, or has been used"));
        }
        Ok(caller)
    }

    fn full_rate_limit(&self) -> RateLimit {
        let mut limit = RateLimit {
            user_limit_per_minute: self.settings.auth.user_limit_per_minute,
            ip_limit_per_minute: self.settings.auth.ip_limit_per_minute,
            ..RateLimit::default()
        };
        limit.renew(now_ms());
        limit
    }
}
