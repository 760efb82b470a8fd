//! What the store hands out.

use std::collections::BTreeMap;
use std::path::PathBuf;

use pinfold_model::{Digest, ImageInfo};
use serde::{Deserialize, Serialize};

use crate::store::{LayerUse, Lock};

/// An unpacked image. It is never evicted while this value lives.
#[derive(Debug)]
pub struct Image {
    /// `registry/repository`, or the local reference.
    pub name: String,
    /// The digest that was asked for, or that the tag resolved to. It may be an index's.
    pub digest: Digest,
    pub config: ImageConfig,
    /// Lowest first, with no duplicates. An image may have none.
    pub layers: Vec<PathBuf>,
    /// It holds only the files of a session that ran on `host`, and is to be laid over that view.
    /// Nothing pulled or loaded has this.
    pub over_host: bool,
    /// The digest that the store files it under.
    pub(crate) id: Digest,
    /// One for each of `layers`.
    pub(crate) uses: Vec<LayerUse>,
    /// It was pulled or loaded, and not made here.
    pub(crate) fetched: bool,
    pub(crate) _lease: Lock,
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
    /// About how much memory its image's record takes.
    pub(crate) fn weight(&self) -> u64 {
        let lists = self.env.iter().chain(&self.entrypoint).chain(&self.cmd);
        let labels = self.labels.iter().flat_map(|(name, value)| [name, value]);
        let texts = lists.chain(labels).chain(&self.user).chain(&self.working_dir);
        texts.map(|text| (size_of::<String>() + text.len()) as u64).sum::<u64>() + 4096
    }
}

#[derive(Debug, Default, Serialize)]
pub struct Pruned {
    pub images: Vec<ImageInfo>,
    pub freed_bytes: u64,
}
