//! `[builds]`: the limits on a Dockerfile build's context.

use pinfold_model::units::GIB;
use serde::{Deserialize, Deserializer, de};

use super::bytes;

#[derive(Debug, Clone, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct BuildSettings {
    /// In bytes, for all of a context's files together.
    #[serde(deserialize_with = "size")]
    pub max_context_size: u64,
    /// Folders and links count as files.
    pub max_context_files: u64,
}

impl Default for BuildSettings {
    fn default() -> Self {
        Self { max_context_size: 4 * GIB, max_context_files: 1_000_000 }
    }
}

fn size<'de, D: Deserializer<'de>>(deserializer: D) -> Result<u64, D::Error> {
    bytes(deserializer)?.ok_or_else(|| de::Error::custom("expected a size, such as \"4GiB\""))
}
