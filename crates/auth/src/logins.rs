//! Logs an agent in with its credit authority, and renews a login that has expired.

use std::env;
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_config::Settings;
use pinfold_model::{Error, Result, code};
use pinfold_state::{MAX_SECRET_BYTES, Secrets, State, check_secret_length, now_ms};
use serde::Serialize;

use crate::authority::CallCounts;
use crate::{
    ApiKeys, AuthError, AuthMethod, AuthState, Challenge, SignedChallenge, challenge, client,
};

/// The body of an authentication call. It is not `Debug`, so that it cannot be logged.
#[derive(Serialize)]
#[serde(untagged)]
pub enum LoginProof {
    Token { token: String },
    Nostr(SignedChallenge),
}

/// Which of an agent's spending on this machine is taken off the credits that its authority reports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum CreditBasis {
    AllSpending,
    SinceFirstLogin,
}

/// Where logins and challenges are kept. The engine's ledger keeps them, so that it can check a
/// login's credits in the transaction that reserves a job's cost.
pub trait LoginStore: Send + Sync {
    /// The agent's login, with what it has reserved and spent here taken off its credits.
    fn login(&self, agent: Option<&str>) -> Result<Option<AuthState>>;

    /// Replacing a login forgets neither what was spent nor how many requests were made this minute.
    fn save_login(&self, agent: Option<&str>, state: AuthState, basis: CreditBasis) -> Result<()>;

    /// All that the agent has reserved and spent here, in micro-USD.
    fn credits_used(&self, agent: Option<&str>) -> Result<u64>;

    /// Gives the agent's last challenge while half of its life is left, and otherwise stores and gives `new`.
    fn issue_challenge(&self, agent: Option<&str>, new: Challenge) -> Result<Challenge>;

    /// Removes the agent's challenge if it is `text` and has not expired, and says whether it did.
    fn take_challenge(&self, agent: Option<&str>, text: &str) -> Result<bool>;

    /// Remembers a challenge that was answered to this machine as an authority. Gives `false` for a replay.
    fn record_answered_challenge(&self, text: &str, expires_at: Option<u64>) -> Result<bool>;
}

/// The logins of this machine's agents. In every method, an `agent` of `None` is the operator.
pub struct Logins {
    pub(crate) settings: Arc<Settings>,
    pub(crate) secrets: Secrets,
    pub(crate) api_keys: ApiKeys,
    pub(crate) store: Arc<dyn LoginStore>,
    pub(crate) call_counts: Mutex<CallCounts>,
}

impl Logins {
    pub fn new(state: &State, settings: Arc<Settings>, store: Arc<dyn LoginStore>) -> Self {
        Self {
            settings,
            secrets: Secrets::new(state),
            api_keys: ApiKeys::new(state),
            store,
            call_counts: Mutex::default(),
        }
    }

    /// The agent's login, or the state of one that is not logged in. An expired login is renewed
    /// first if a token is stored.
    pub fn status(&self, agent: Option<&str>) -> Result<AuthState> {
        let state = match self.require_login(agent) {
            Ok(state) => state,
            Err(error) if error.code == code::IO || error.code == code::STATE_UNREADABLE => {
                return Err(error);
            }
            Err(error) => {
                tracing::debug!(code = error.code, "the agent is not logged in");
                AuthState::default()
            }
        };
        Ok(AuthState { token_set: self.stored_token(agent)?.is_some(), ..state })
    }

    /// The agent's login, which is renewed with its stored token if it has expired.
    pub fn require_login(&self, agent: Option<&str>) -> Result<AuthState> {
        if let Some(state) = self.unexpired_login(agent)? {
            return Ok(state);
        }
        let token = self.stored_token(agent)?.ok_or(AuthError::NotLoggedIn)?;
        self.present(agent, &LoginProof::Token { token })?;
        Ok(self.unexpired_login(agent)?.ok_or(AuthError::NotLoggedIn)?)
    }

    #[tracing::instrument(level = "debug", skip_all)]
    pub fn log_in(&self, agent: Option<&str>, proof: &LoginProof) -> Result<AuthState> {
        match proof {
            LoginProof::Token { token } => {
                check_token(token)?;
                // The token is stored only once the authority has accepted it.
                self.present(agent, proof)?;
                self.secrets.set(&self.token_secret_name(agent), token)?;
            }
            LoginProof::Nostr(signed) => {
                self.check_answer(agent, signed)?;
                self.present(agent, proof)?;
            }
        }
        self.status(agent)
    }

    /// The challenge that the agent must sign to log in with its Nostr key.
    pub fn challenge(&self, agent: Option<&str>) -> Result<Challenge> {
        let expires_at = now_ms() + self.settings.auth.challenge_lifetime.as_millis() as u64;
        let pubkey = self.settings.agent(agent).auth.pubkey;
        let new = Challenge {
            challenge: challenge::generate_text(expires_at),
            expires_at,
            pubkey: pubkey.map(|key| key.to_string()).unwrap_or_default(),
        };
        self.store.issue_challenge(agent, new)
    }

    /// The challenge is used up even if its answer is wrong.
    fn check_answer(&self, agent: Option<&str>, signed: &SignedChallenge) -> Result<()> {
        if !self.store.take_challenge(agent, &signed.challenge)? {
            let reason = "the challenge is not this agent's, has expired, or has been used";
            return Err(AuthError::Rejected(reason).into());
        }
        let signer = signed.verify()?;
        if self.settings.agent(agent).auth.pubkey.is_some_and(|expected| expected != signer) {
            return Err(AuthError::Rejected("the challenge is for another public key").into());
        }
        Ok(())
    }

    /// Shows the proof to the credit authority, and saves the login that it grants.
    fn present(&self, agent: Option<&str>, proof: &LoginProof) -> Result<()> {
        let Some(url) = self.authority_url() else {
            let (owner, state) = self.identify(proof)?;
            // guard: login-belongs-to-its-agent
            if owner.as_deref() != agent {
                return Err(AuthError::Rejected("that is another agent's login").into());
            }
            return self.store.save_login(agent, state, CreditBasis::AllSpending);
        };
        let (method, agent_pubkey) = match proof {
            LoginProof::Token { .. } => (AuthMethod::ApiKey, None),
            LoginProof::Nostr(signed) => (AuthMethod::Nostr, Some(signed.verify()?.to_string())),
        };
        let granted = client::authenticate(&url, proof)?;
        let state = AuthState { method: Some(method), agent_pubkey, ..granted };
        self.store.save_login(agent, state, CreditBasis::SinceFirstLogin)
    }

    /// `None` if this machine is its own authority.
    fn authority_url(&self) -> Option<String> {
        let from_environment = || env::var("OPENAGENTS_API_URL").ok().filter(|url| !url.is_empty());
        self.settings.auth.url.clone().or_else(from_environment)
    }

    fn unexpired_login(&self, agent: Option<&str>) -> Result<Option<AuthState>> {
        let login = self.store.login(agent)?;
        Ok(login.filter(|state| state.expires_at.is_none_or(|time| time > now_ms())))
    }

    fn stored_token(&self, agent: Option<&str>) -> Result<Option<String>> {
        self.secrets.find(&self.token_secret_name(agent))
    }

    fn token_secret_name(&self, agent: Option<&str>) -> String {
        agent_secret_name(agent, self.settings.agent(agent).auth.token_secret_name())
    }
}

/// An agent's secret is prefixed with the agent's name, so that it cannot replace anyone else's.
pub(crate) fn agent_secret_name(agent: Option<&str>, name: &str) -> String {
    match agent {
        Some(agent) => format!("{agent}.{name}"),
        None => name.to_owned(),
    }
}

/// Refuses a token that the secret store would not take.
fn check_token(token: &str) -> Result<()> {
    if token.is_empty() || token.len() as u64 > MAX_SECRET_BYTES {
        return Err(AuthError::Rejected("the token is empty, or too long").into());
    }
    check_secret_length(token, "the token").map_err(|error: Error| {
        error.with_code(code::AUTH_FAILED).with_hint("use a current token, or sign a new challenge")
    })
}
