//! A cached image, as listings show it.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::Digest;

pub const AGENT_LABEL: &str = "io.cynodeai.sandbox.agent-compatible";
pub const PURPOSE_LABEL: &str = "io.cynodeai.sandbox.purpose";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct ImageInfo {
    pub digest: Digest,
    pub names: Vec<String>,
    /// The size of the unpacked layers, including those that other images share.
    pub size_bytes: u64,
    pub pinned: bool,
    pub in_use: bool,
    pub last_used_unix: u64,
    /// Whether the image's labels claim that it is compatible with agents.
    pub agent_compatible: bool,
    /// What the image's labels say that it is for.
    pub purpose: Vec<String>,
}
