//! The image that the store gives to its callers, and its configuration.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pinfold_model::{Digest, ImageInfo};
use pinfold_state::FileLock;
use serde::{Deserialize, Serialize};

use crate::store::LayerRef;

/// An unpacked image. It is never evicted while this value lives.
#[derive(Debug)]
pub struct Image {
    /// `registry/repository`, or the local reference.
    pub name: String,
    /// The digest that was asked for, or that the tag resolved to. It may be an index's.
    pub digest: Digest,
    pub config: ImageConfig,
    /// The root folder of each layer, lowest first, with no duplicates. An image may have none.
    pub layers: Vec<PathBuf>,
    /// Whether the image is a snapshot of a session on `host`. Such an image holds only that session's files,
    /// and must be stacked on the host's programs.
    pub over_host: bool,
    /// The digest under which the store files the image. It differs from `digest` if the caller named a
    /// manifest inside an index.
    pub(crate) id: Digest,
    /// The store's record of each of `layers`.
    pub(crate) layer_refs: Vec<LayerRef>,
    /// Whether the image was pulled, loaded or built, as opposed to a snapshot or a temporary image.
    pub(crate) is_regular: bool,
    /// A shared lock on the image's record, which keeps other processes from removing the image.
    pub(crate) _lease: FileLock,
}

/// The parts of an image's configuration that a job uses.
#[derive(Debug, Default, Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct ImageConfig {
    pub user: Option<String>,
    pub env: Vec<String>,
    pub entrypoint: Vec<String>,
    pub cmd: Vec<String>,
    pub working_dir: Option<String>,
    pub labels: BTreeMap<String, String>,
}

impl ImageConfig {
    /// Estimates the memory that the image's record takes in a listing.
    pub(crate) fn memory_bytes(&self) -> u64 {
        let lists = self.env.iter().chain(&self.entrypoint).chain(&self.cmd);
        let labels = self.labels.iter().flat_map(|(name, value)| [name, value]);
        let texts = lists.chain(labels).chain(&self.user).chain(&self.working_dir);
        texts.map(|text| (size_of::<String>() + text.len()) as u64).sum::<u64>() + 4096
    }
}

/// What a prune or an eviction removed.
#[derive(Debug, Default, Serialize)]
pub struct PruneReport {
    pub images: Vec<ImageInfo>,
    /// The number of cached build steps and cache mounts.
    pub steps: usize,
    pub freed_bytes: u64,
}
