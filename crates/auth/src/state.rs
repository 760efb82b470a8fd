//! The state of one agent's login, as a credit authority reports it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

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

impl RateLimit {
    /// Starts a new minute if the current one has ended.
    pub fn renew(&mut self, now_ms: u64) {
        if now_ms >= self.resets_at {
            self.remaining = self.user_limit_per_minute;
            self.resets_at = now_ms - now_ms % MINUTE_MS + MINUTE_MS;
        }
    }
}
