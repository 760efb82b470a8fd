//! `[repos]`: the sandboxes in which Git clones repositories and makes patches.

use std::time::Duration;

use ipnet::IpNet;
use pinfold_model::ImageRef;
use serde::Deserialize;

use super::time;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct RepoSettings {
    /// The image that provides `git` and `ssh`.
    pub image: ImageRef,
    /// The time limit of one clone, or of making one patch.
    #[serde(deserialize_with = "time")]
    pub timeout: Duration,
    /// Private address ranges in which any agent's repository may be.
    pub allow_private: Vec<IpNet>,
}

impl Default for RepoSettings {
    fn default() -> Self {
        Self { image: ImageRef::Host, timeout: Duration::from_secs(300), allow_private: Vec::new() }
    }
}
