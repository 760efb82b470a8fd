//! Fetches OCI images and keeps their layers unpacked, ready to be stacked with overlayfs.
//!
//! Start at [`ImageStore::acquire`]. On a cache miss, `registry` or `local` supplies the bytes, `plan`
//! verifies the manifests, `layer` unpacks the layers and `store` publishes the result.
//! [`ImageStore::commit`] and [`ImageStore::save`] go the other way: `pack` turns folders into layers.

#![forbid(unsafe_code)]

mod acquire;
mod budget;
mod compression;
mod error;
mod image;
mod layer;
mod local;
mod manifest;
mod pack;
mod plan;
mod push;
mod registry;
mod save;
mod settings;
mod stack;
mod store;
mod tarball;

pub use image::{Image, ImageConfig, PruneReport};
pub use pinfold_model::ImageInfo;
pub use settings::{FetchOptions, HostFilter, ImageFilter, Ownership, PullProgress, StoreSettings};
pub use stack::{LayerStack, ResolvedPath};
pub use store::{ChangedFolder, CommitRequest, ImageStore, UsableImage};

// TRANSITION: the names that other crates still use.
pub use {
    ChangedFolder as Change, CommitRequest as Commit, FetchOptions as Fetch, ImageStore as Store,
    PullProgress as Progress, StoreSettings as Settings,
};

// TRANSITION: the methods' old names.
impl ImageStore {
    pub fn is_home_made(&self, name: &pinfold_model::RegistryRef, agent: Option<&str>) -> bool {
        self.has_local_name(name, agent)
    }

    pub fn is_operators(&self, digest: pinfold_model::Digest) -> bool {
        self.is_held_by_operator(digest)
    }

    pub fn discard_unkept(&self, digest: pinfold_model::Digest) {
        self.remove_if_temporary(digest)
    }
}
