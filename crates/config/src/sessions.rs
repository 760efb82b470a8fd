//! `[sessions]`: sessions' idle timeout, and how much of their output is kept.

use std::time::Duration;

use pinfold_model::{Error, Profile, Result, code, units};
use serde::Deserialize;

use super::{bytes, millis};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct SessionSettings {
    /// The default idle timeout, which is also the longest that a session may ask for.
    #[serde(deserialize_with = "millis")]
    pub(super) idle_timeout: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    log_size: Option<u64>,
    #[serde(deserialize_with = "millis")]
    keep_ended: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    ended_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    kept_size: Option<u64>,
}

impl SessionSettings {
    /// How much of one command's output its log keeps.
    pub fn log_bytes(&self) -> u64 {
        self.log_size.unwrap_or(64 * units::MIB)
    }

    /// How long an ended session's record and logs stay.
    pub fn keep_ended(&self) -> Duration {
        self.keep_ended.map_or(Duration::from_secs(24 * 3600), Duration::from_millis)
    }

    /// How much disk each agent's kept sessions may take.
    pub fn kept_bytes(&self) -> u64 {
        self.kept_size.unwrap_or(10 * units::GIB)
    }

    /// How much disk each agent's ended sessions may take.
    pub fn ended_bytes(&self) -> u64 {
        self.ended_size.unwrap_or(units::GIB)
    }

    /// The idle timeout of a session that has `asked` for one, or has not.
    pub fn idle_timeout(
        &self,
        asked: Option<Duration>,
        profile: Profile,
    ) -> Result<Option<Duration>> {
        let default = self.idle_timeout.map(Duration::from_millis);
        let max = default.unwrap_or(Duration::from_millis(profile.longest_session_ms()));
        if asked.is_some_and(|asked| asked < Duration::from_secs(1) || asked > max) {
            let hint =
                format!("ask for between 1s and {}", units::format_millis(max.as_millis() as u64));
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                "the idle timeout is out of range",
                hint,
            ));
        }
        Ok(asked.or(default))
    }
}
