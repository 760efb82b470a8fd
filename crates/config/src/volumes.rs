//! `[volumes]`: where volumes are stored, and how much space they take.

use std::time::Duration;

use pinfold_model::units;
use serde::Deserialize;

use super::{bytes, millis};

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VolumeSettings {
    /// The stores of a new volume that names none.
    pub stores: Vec<String>,
    #[serde(deserialize_with = "bytes")]
    cache_size: Option<u64>,
    /// How much one agent's volumes may take of this machine's disks, history included.
    #[serde(rename = "agent_size", deserialize_with = "bytes")]
    pub agent_bytes: Option<u64>,
    #[serde(deserialize_with = "millis")]
    keep_history: Option<u64>,
}

impl VolumeSettings {
    /// How long a commit is kept after a newer one has replaced it.
    pub fn keep_history(&self) -> Duration {
        self.keep_history.map_or(Duration::from_secs(7 * 24 * 3600), Duration::from_millis)
    }

    /// The size of each attached volume's cache. It has a minimum, since a sync needs room for a few packs.
    pub fn cache_bytes(&self) -> u64 {
        self.cache_size.unwrap_or(units::GIB).max(16 * units::MIB)
    }
}
