//! Durable references to images, for owners that outlive their processes, such as kept sessions.
//!
//! A lease ends with its process. A retention is a file, so it also survives a reboot. It protects the
//! image from eviction, pruning and removal until its owner releases it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::DirBuilder;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;

use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};

use super::{ImageStore, RETAINED, document};
use crate::Image;
use crate::error::IoContext;

/// The content of `retained/HASH`, where `HASH` is that of the owner's id.
#[derive(Serialize, Deserialize)]
struct Retention {
    owner: String,
    /// The digest that the store files the image under.
    image: Digest,
    /// [`Image::name`] and [`Image::digest`] as the owner first saw them.
    name: String,
    digest: Digest,
}

impl ImageStore {
    /// Keeps `image` in the store until [`Self::release`] is called with the same `owner`, such as a
    /// session's id. An owner retains one image: a second call replaces the first.
    #[tracing::instrument(level = "debug", skip_all, fields(image = %image.id, owner = owner))]
    pub fn retain(&self, image: &Image, owner: &str) -> Result<()> {
        // A temporary image's layer is never synced, so a power cut could leave it incomplete.
        if self.temporary_mark_path(image.id).exists() {
            let message = format!("the image {} is temporary, so it cannot be retained", image.id);
            return Err(Error::new(code::UNSUPPORTED, message, "start from a snapshot instead"));
        }
        // The folder is made on first use, so that opening a store need not check for it.
        let dir = self.dir.join(RETAINED);
        DirBuilder::new().recursive(true).mode(0o700).create(&dir).io_context("create", &dir)?;
        document::sync(&self.dir)?;

        let retention = Retention {
            owner: owner.to_owned(),
            image: image.id,
            name: image.name.clone(),
            digest: image.digest,
        };
        let workspace = self.workspace()?;
        // An eviction that has listed the retentions must end before the caller can drop its lease.
        let _lock = self.lock()?;
        document::publish(&workspace, &self.retention_path(owner), &retention)?;
        document::sync(&dir)
    }

    /// Leases the image that `owner` retains, whatever has happened to its names and holders since.
    pub fn retained(&self, owner: &str) -> Result<Option<Image>> {
        let Some(retention) = document::read::<Retention>(&self.retention_path(owner))? else {
            return Ok(None);
        };
        let Retention { image, name, digest, .. } = retention;
        Ok(self.lease(image)?.map(|image| Image { name, digest, ..image }))
    }

    /// Ends the retention of `owner`, if it has one.
    pub fn release(&self, owner: &str) -> Result<()> {
        document::remove(&self.retention_path(owner))
    }

    /// Every owner that retains an image, so that a caller can release those that no longer exist.
    pub fn retaining_owners(&self) -> Result<Vec<String>> {
        Ok(self.retentions()?.into_values().flatten().collect())
    }

    /// The owners of each retained image.
    pub(super) fn retentions(&self) -> Result<BTreeMap<Digest, BTreeSet<String>>> {
        let mut owners: BTreeMap<Digest, BTreeSet<String>> = BTreeMap::new();
        let dir = self.dir.join(RETAINED);
        if !dir.try_exists().io_context("inspect", &dir)? {
            return Ok(owners);
        }
        for path in document::entries(&dir)? {
            if let Some(retention) = document::read::<Retention>(&path)? {
                owners.entry(retention.image).or_default().insert(retention.owner);
            }
        }
        Ok(owners)
    }

    fn retention_path(&self, owner: &str) -> PathBuf {
        self.path(RETAINED, Digest::of(owner))
    }
}
