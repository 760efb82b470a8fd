//! This machine as a credit authority. Its API keys are the tokens, and `config.toml` holds the credits.

use std::collections::HashMap;
use std::net::IpAddr;

use pinfold_config::NostrKey;
use pinfold_model::Result;
use pinfold_state::now_ms;

use crate::{AuthError, AuthMethod, AuthState, LoginProof, Logins, RateLimit, SignedChallenge};

/// How many authentication calls each client has made in the current minute.
#[derive(Default)]
pub(crate) struct CallCounts {
    resets_at: u64,
    counts: HashMap<CallSource, u32>,
}

#[derive(PartialEq, Eq, Hash)]
enum CallSource {
    Address(IpAddr),
    Agent(Option<String>),
}

impl CallCounts {
    /// Counts one call, and gives how many more its source may make before `resets_at`.
    fn count(&mut self, source: CallSource, limit: u32, resets_at: u64) -> Result<u32, AuthError> {
        if self.resets_at != resets_at {
            self.resets_at = resets_at;
            self.counts.clear();
        }
        let count = self.counts.entry(source).or_default();
        *count = count.saturating_add(1);
        limit.checked_sub(*count).ok_or(AuthError::RateLimited { resets_at })
    }
}

impl Logins {
    /// Answers another machine's authentication call.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn authenticate_remote(&self, proof: &LoginProof, from: IpAddr) -> Result<AuthState> {
        let limit = self.unused_rate_limit();
        let count = |source, max| self.call_counts.lock().count(source, max, limit.resets_at);
        // The address is counted before the proof is checked, so that guessing is limited too.
        count(CallSource::Address(from), limit.ip_limit_per_minute)?;
        let (agent, mut state) = self.identify(proof)?;
        let used_usd = self.store.credits_used(agent.as_deref())?;
        state.credits_usd = state.credits_usd.saturating_sub(used_usd);
        state.rate_limit.remaining = count(CallSource::Agent(agent), limit.user_limit_per_minute)?;
        Ok(state)
    }

    /// Gives the agent whose proof this is, and a login with all the credit that it was ever granted.
    pub(crate) fn identify(&self, proof: &LoginProof) -> Result<(Option<String>, AuthState)> {
        let (agent, method, public_key) = match proof {
            LoginProof::Token { token } => {
                let key = self.api_keys.find(token.as_bytes())?;
                let key = key.ok_or(AuthError::Rejected("the token is unknown or revoked"))?;
                (Some(key.agent), AuthMethod::ApiKey, None)
            }
            LoginProof::Nostr(signed) => {
                let public_key = signed.verify()?;
                let agent = self.owner_of(public_key)?;
                self.spend_challenge(signed)?;
                (agent.map(String::from), AuthMethod::Nostr, Some(public_key))
            }
        };
        let state = AuthState {
            authenticated: true,
            method: Some(method),
            agent_pubkey: public_key.map(|key| key.to_string()),
            token_set: method == AuthMethod::ApiKey,
            expires_at: Some(now_ms() + self.settings.auth.login_lifetime.as_millis() as u64),
            credits_usd: self.settings.agent(agent.as_deref()).auth.credits_usd,
            rate_limit: self.unused_rate_limit(),
        };
        Ok((agent, state))
    }

    /// The agent whose `auth.pubkey` is this key. `None` is the operator.
    fn owner_of(&self, key: NostrKey) -> Result<Option<&str>, AuthError> {
        let mut everyone = self.settings.agent_names().map(Some).chain([None]);
        everyone
            .find(|agent| self.settings.agent(*agent).auth.pubkey == Some(key))
            .ok_or(AuthError::Rejected("no agent has that public key"))
    }

    /// The client chose the challenge, so it is remembered to prevent a replay: until it expires if
    /// it says when that is, and otherwise for good.
    fn spend_challenge(&self, signed: &SignedChallenge) -> Result<()> {
        let expires_at = signed.stated_expiry();
        let has_expired = expires_at.is_some_and(|time| time <= now_ms());
        if has_expired || !self.store.record_answered_challenge(&signed.challenge, expires_at)? {
            return Err(AuthError::Rejected("the challenge has expired, or has been used").into());
        }
        Ok(())
    }

    fn unused_rate_limit(&self) -> RateLimit {
        let mut limit = RateLimit {
            user_limit_per_minute: self.settings.auth.user_limit_per_minute,
            ip_limit_per_minute: self.settings.auth.ip_limit_per_minute,
            ..RateLimit::default()
        };
        limit.renew(now_ms());
        limit
    }
}
