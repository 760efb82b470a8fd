//! Descriptions of volumes and their commits, as listings and outcomes show them.

use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{AccessMode, Error, Prefix};

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VolumeInfo {
    pub name: String,
    /// This id is the same on every machine that has the volume's key.
    pub id: String,
    /// The agent that owns the volume. The operator's volumes have none.
    pub agent: Option<String>,
    pub created_unix: u64,
    /// How many of the volume's stores are needed to read it.
    pub data_shards: usize,
    pub parity_shards: usize,
}

/// One state of a volume.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct CommitInfo {
    /// Commits are numbered from 0.
    pub number: u64,
    /// The Merkle root of the whole volume: BLAKE3, in hex.
    pub root: String,
    pub time_unix: u64,
    /// A job's or session's id, or `create`, `edit` or `restore`.
    pub author: String,
    /// The path that was written. It is empty for the whole volume.
    pub path: String,
    pub size_bytes: u64,
    /// The number of files, folders and links.
    pub names: u64,
    /// Some store missed a write, and needs `repair`. This is set only on a commit that has just been made.
    #[serde(default)]
    pub degraded: bool,
}

/// The state in which a job left one of its volumes.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VolumeReport {
    pub volume_name: String,
    pub access_mode: AccessMode,
    pub path_prefix: Prefix,
    /// The job's last commit, or else the one that it started from.
    pub commit: u64,
    /// That commit's Merkle root.
    pub root: String,
    /// Some store missed a write, so the volume needs `repair`.
    pub degraded: bool,
    /// Why not all that the job wrote is in that commit.
    pub error: Option<Error>,
}

/// What `verify` found, or what `repair` left.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct VolumeHealth {
    pub commits: u64,
    /// Chunks of files and pages of the manifest, in all commits.
    pub blobs: u64,
    /// For each store in order, how many of its pieces are missing or corrupt.
    pub bad_pieces: Vec<u64>,
    pub repaired_pieces: u64,
    /// How many blobs and commits have too few pieces left to be rebuilt.
    pub lost: u64,
    /// The first paths in the latest commit that need a lost blob.
    pub lost_paths: Vec<String>,
}

/// What garbage collection removed.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Collected {
    pub commits: u64,
    pub packs: u64,
    /// The space that was freed, in all stores together.
    pub freed_bytes: u64,
    /// Why older commits or unneeded packs stay, with a sentence for each job, machine or rule that holds some.
    #[serde(default)]
    pub held_back: Vec<String>,
}

impl VolumeHealth {
    pub fn is_sound(&self) -> bool {
        self.lost == 0 && self.bad_pieces.iter().all(|count| *count == 0)
    }
}
