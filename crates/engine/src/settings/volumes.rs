//! `[volumes]` in `config.toml`.

use pinfold_model::units;
use serde::Deserialize;

use super::bytes;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct VolumeSettings {
    /// For new volumes that name none.
    pub stores: Vec<String>,
    #[serde(deserialize_with = "bytes")]
    cache_size: Option<u64>,
}

impl VolumeSettings {
    /// For each attachment. A sync needs room for a few packs.
    pub fn cache_bytes(&self) -> u64 {
        self.cache_size.unwrap_or(units::GIB).max(16 * units::MIB)
    }
}
