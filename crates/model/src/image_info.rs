//! A cached image, as listings show it.

use serde::Serialize;
use utoipa::ToSchema;

use crate::Digest;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct ImageInfo {
    pub digest: Digest,
    pub names: Vec<String>,
    /// Its unpacked layers, including those it shares with other images.
    pub size_bytes: u64,
    pub pinned: bool,
    pub in_use: bool,
    pub last_used_unix: u64,
}
