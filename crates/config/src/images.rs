//! `[images]`: the size of the image cache, and where pulls may go.

use std::collections::BTreeMap;

use serde::{Deserialize, Deserializer, de};

use super::{bytes, millis};
use crate::ImagePattern;

/// A field that is `None` keeps the image store's default.
#[derive(Debug, Clone, Default, Deserialize)]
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
    /// The servers that any agent's pull may reach at a private address.
    #[serde(deserialize_with = "registries")]
    pub private_registries: Vec<ImagePattern>,
}

fn registries<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<ImagePattern>, D::Error> {
    let texts = Vec::<String>::deserialize(deserializer)?;
    let patterns: Result<_, _> =
        texts.iter().map(|text| ImagePattern::for_registry(text)).collect();
    patterns.map_err(|error| de::Error::custom(format_args!("{error}; {}", error.hint)))
}
