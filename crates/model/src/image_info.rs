//! A cached image, as listings show it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::Digest;

pub const AGENT_LABEL: &str = "io.cynodeai.sandbox.agent-compatible";
pub const PURPOSE_LABEL: &str = "io.cynodeai.sandbox.purpose";

#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct ImageInfo {
    pub digest: Digest,
    pub names: Vec<String>,
    /// Its unpacked layers, including those it shares with other images.
    pub size_bytes: u64,
    pub pinned: bool,
    pub in_use: bool,
    pub last_used_unix: u64,
    /// These two are what its labels claim.
    pub agent_compatible: bool,
    pub purpose: Vec<String>,
}
