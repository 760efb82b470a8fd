//! Fetches OCI images and keeps their layers unpacked, ready to be stacked with overlayfs.
//!
//! Start at [`ImageStore::acquire`]. On a cache miss, `registry` or `local` supplies the bytes, `plan`
//! verifies the manifests, `layer` unpacks the layers and `store` publishes the result.
//! [`ImageStore::commit`] and [`ImageStore::save`] go the other way: `pack` turns folders into layers.
//! A build keeps its steps in a [`StepCache`], which also publishes its image.

#![forbid(unsafe_code)]

mod acquire;
mod attributes;
mod budget;
mod compression;
mod config_document;
mod error;
mod image;
mod layer;
mod local;
mod manifest;
mod merged;
mod owner_swap;
mod pack;
mod plan;
mod push;
mod registry;
mod rootfs;
mod save;
mod secrets;
mod settings;
mod stack;
mod store;
pub mod tarball;

pub use attributes::{OverlayMarks, read_image_xattrs};
pub use config_document::change_config;
pub use image::{Image, ImageConfig, PruneReport};
pub use manifest::ARCHITECTURE;
pub use merged::{MergedFile, MergedView};
pub use owner_swap::OwnerSwap;
pub use pinfold_model::ImageInfo;
pub use rootfs::{Rootfs, StepResult};
pub use settings::{
    AsRoot, FetchOptions, HostFilter, ImageFilter, Ownership, PullProgress, StoreSettings,
};
pub use stack::{LayerStack, ResolvedPath};
pub use store::{
    BuildWorkspace, BuiltImage, ChangedFolder, CommitRequest, FolderView, HistoryEntry, ImageStore,
    Rewrite, Rewriter, SandboxChanges, StepCache, StepClaim, UsableImage,
};
