//! Fetches OCI images and keeps their layers unpacked, ready to be stacked with overlayfs.
//!
//! [`Store::acquire`] is the way in. On a cache miss, `registry` or `local` supplies the bytes,
//! `plan` verifies the manifests, `layer` unpacks and `store` publishes the result.
//! [`Store::commit`] and [`Store::save`] go the other way: `pack` turns folders into layers.

#![forbid(unsafe_code)]

mod acquire;
mod budget;
mod compression;
mod fault;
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

pub use image::{Image, ImageConfig, Pruned};
pub use pinfold_model::ImageInfo;
pub use settings::{Fetch, HostFilter, ImageFilter, Ownership, Progress, Settings};
pub use stack::{LayerStack, Resolved};
pub use store::{Change, Commit, Store, UsableImage};
