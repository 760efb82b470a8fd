//! The owners that a sandbox sees in a part of a layer that is shown through an id-mapped mount.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

/// Exchanges two users, and two groups, in one layer's copy of a folder.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct OwnerSwap {
    /// Where that copy is on the host.
    pub source: PathBuf,
    pub one: (u32, u32),
    pub other: (u32, u32),
}

impl OwnerSwap {
    /// The owner that the cached entry at `host_path` appears to have, given its stored one.
    pub fn shown_owner(swaps: &[Self], host_path: &Path, (uid, gid): (u32, u32)) -> (u32, u32) {
        let swap = |id, one, other| match id {
            _ if id == one => other,
            _ if id == other => one,
            _ => id,
        };
        match swaps.iter().find(|swap| host_path.starts_with(&swap.source)) {
            Some(Self { one, other, .. }) => (swap(uid, one.0, other.0), swap(gid, one.1, other.1)),
            None => (uid, gid),
        }
    }
}
