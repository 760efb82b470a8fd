//! `[images]` in `config.toml`.

use std::collections::BTreeMap;

use serde::Deserialize;

use super::{bytes, millis};

/// `None` leaves the default.
#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ImageSettings {
    #[serde(deserialize_with = "bytes")]
    pub cache_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    pub agent_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    pub max_size: Option<u64>,
    #[serde(deserialize_with = "bytes")]
    pub max_unpacked_size: Option<u64>,
    #[serde(rename = "pull_timeout", deserialize_with = "millis")]
    pub pull_timeout_ms: Option<u64>,
    pub mirrors: BTreeMap<String, Vec<String>>,
}
