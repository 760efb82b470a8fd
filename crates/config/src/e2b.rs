//! `[e2b]`: the sandboxes that E2B's SDKs create.

use pinfold_model::{Profile, ResourceClass};
use serde::Deserialize;

use super::millis;

#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct E2bSettings {
    /// `None` means `dev`. An agent whose policy forbids that gets `strict`.
    pub profile: Option<Profile>,
    pub class: Option<ResourceClass>,
    /// How far a client can extend a sandbox's timeout, counted from the sandbox's start.
    #[serde(rename = "lifetime", deserialize_with = "millis")]
    pub lifetime_ms: Option<u64>,
}
