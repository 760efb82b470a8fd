//! `[ledger]` and `[auth]`

use std::time::Duration;

use serde::Deserialize;

use super::time;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LedgerSettings {
    /// Ticks follow one another from the Unix epoch.
    #[serde(deserialize_with = "time")]
    pub tick: Duration,
    #[serde(deserialize_with = "time")]
    pub approval_timeout: Duration,
    /// How long after a job's end its idempotency key holds.
    #[serde(deserialize_with = "time")]
    pub keep_keys: Duration,
}

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AuthSettings {
    /// The credit authority. Without one, it is this machine.
    pub url: Option<String>,
    #[serde(deserialize_with = "time")]
    pub challenge_lifetime: Duration,
    /// This and the limits are for when this machine is the authority.
    #[serde(deserialize_with = "time")]
    pub login_lifetime: Duration,
    pub user_limit_per_minute: u32,
    pub ip_limit_per_minute: u32,
}

impl Default for LedgerSettings {
    fn default() -> Self {
        Self {
            tick: Duration::from_secs(60),
            approval_timeout: Duration::from_secs(3600),
            keep_keys: Duration::from_secs(24 * 3600),
        }
    }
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
