//! `[ledger]`: budget periods, approvals and idempotency keys.

use std::time::Duration;

use serde::Deserialize;

use super::time;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct LedgerSettings {
    /// The length of the short budget period. Ticks are counted from the Unix epoch.
    #[serde(deserialize_with = "time")]
    pub tick: Duration,
    /// How long a request waits for the operator's decision.
    #[serde(deserialize_with = "time")]
    pub approval_timeout: Duration,
    /// How long an idempotency key is remembered after its job has ended.
    #[serde(deserialize_with = "time")]
    pub keep_keys: Duration,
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
