//! Removes images, and then whatever nothing refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;

use pinfold_model::{Digest, Error, Result, code};

use super::catalog::Listed;
use super::document::{self, Claim, Name};
use super::lock::{Attempt, Lock};
use super::{CLAIM, IMAGES, LAYERS, NAMES, SUMMARY, Store, TMP, Workspace};
use crate::layer::Summary;
use crate::{ImageInfo, Pruned};

impl Store {
    /// Removes what killed processes left. Whatever cannot be removed now is tried again later.
    pub fn sweep(&self) {
        let entries = document::entries(&self.dir.join(TMP)).unwrap_or_default();
        let abandoned: Vec<_> =
            entries.into_iter().filter_map(|path| Workspace::adopt(path).ok()?).collect();
        if !abandoned.is_empty() {
            for workspace in &abandoned {
                document::remove(&workspace.path.join(CLAIM)).ok();
            }
            self.trim(u64::MAX).ok();
        }
    }

    /// Removes an image with all its names. `name` is a reference, a digest or a unique prefix.
    pub fn remove(&self, name: &str) -> Result<ImageInfo> {
        let removed = self.evict(|images| {
            let info = self.find(name, images)?.clone();
            if info.pinned {
                return Err(Error::new(
                    code::IMAGE_PINNED,
                    format!("the image {} is pinned", info.digest),
                    "unpin it first with `pinfold image pin --remove`",
                ));
            }
            if !self.unregister(info.digest)? {
                return Err(Error::new(
                    code::IMAGE_IN_USE,
                    format!("the image {} is in use", info.digest),
                    "wait for its jobs to end, or stop them",
                ));
            }
            images.retain(|image| image.info.digest != info.digest);
            Ok(info)
        });
        removed.map(|(info, _)| info)
    }

    /// Removes every image that is neither pinned nor in use.
    pub fn prune(&self) -> Result<Pruned> {
        self.evict_while(|_| true)
    }

    /// Evicts the least recently used images until the layers of the rest fit in `bytes`.
    pub(super) fn trim(&self, bytes: u64) -> Result<Pruned> {
        self.evict_while(|images| layers_of(images).values().sum::<u64>() > bytes)
    }

    fn evict_while(&self, too_many: impl Fn(&[Listed]) -> bool) -> Result<Pruned> {
        let (images, freed_bytes) = self.evict(|images| {
            let (mut removed, mut next) = (Vec::new(), 0);
            while next < images.len() && too_many(images) {
                let info = &images[next].info;
                if !info.pinned && self.unregister(info.digest)? {
                    removed.push(images.remove(next).info);
                } else {
                    next += 1;
                }
            }
            Ok(removed)
        })?;
        Ok(Pruned { images, freed_bytes })
    }

    /// Lets `choose` unregister images and drop them from the list, then collects the garbage.
    fn evict<T>(&self, choose: impl FnOnce(&mut Vec<Listed>) -> Result<T>) -> Result<(T, u64)> {
        // If we are killed, this makes the next sweep finish the job. A full disk may refuse it,
        // which is just when eviction must work.
        let workspace = self.workspace().ok();
        let lock = self.lock()?;
        let mut images = self.survey(&lock)?;
        let chosen = choose(&mut images)?;
        self.repair_names(&images, workspace.as_ref())?;
        let unused = self.unused_layers(&images)?;
        if unused.is_empty() {
            return Ok((chosen, 0));
        }
        document::sync_dir(&self.dir.join(IMAGES))?;
        let (mut trash, mut freed) = (Vec::new(), 0);
        for layer in unused {
            freed += document::read::<Summary>(&layer.join(SUMMARY))?.unwrap_or_default().bytes;
            trash.push(self.discard(&layer)?);
        }
        document::sync_dir(&self.dir.join(LAYERS))?;
        // Deleting is slow, and others need not wait for it.
        drop(lock);
        for path in trash {
            Workspace::adopt(path)?;
        }
        Ok((chosen, freed))
    }

    /// `false` if the image is in use.
    fn unregister(&self, digest: Digest) -> Result<bool> {
        let path = self.path(IMAGES, digest);
        match Lock::try_exclusive(&path)? {
            Attempt::Busy => Ok(false),
            _held => document::remove(&path).map(|()| true),
        }
    }

    /// Drops the names of images that are gone. A manifest that two indexes share stays
    /// reachable through the one that is left.
    fn repair_names(&self, images: &[Listed], workspace: Option<&Workspace>) -> Result<()> {
        let kept: BTreeSet<_> = images.iter().map(|image| image.info.digest).collect();
        for path in document::entries(&self.dir.join(NAMES))? {
            if !document::read::<Name>(&path)?.is_some_and(|name| kept.contains(&name.image)) {
                document::remove(&path)?;
            }
        }
        let Some(workspace) = workspace else { return Ok(()) };
        for Listed { record, .. } in images {
            for name in record.aliases.iter().map(Digest::to_string) {
                let path = self.name_path(&name);
                if !path.exists() {
                    let alias = Name { name, image: record.digest, stamp: None };
                    document::publish(workspace, &path, &alias).ok();
                }
            }
        }
        Ok(())
    }

    fn unused_layers(&self, images: &[Listed]) -> Result<Vec<PathBuf>> {
        let mut needed: Vec<Digest> = layers_of(images).into_keys().collect();
        for workspace in document::entries(&self.dir.join(TMP))? {
            let claim = workspace.join(CLAIM);
            if claim.exists() && matches!(Lock::try_exclusive(&workspace)?, Attempt::Busy) {
                needed.extend(document::read::<Claim>(&claim)?.into_iter().flat_map(|c| c.layers));
            }
        }
        let needed: BTreeSet<_> = needed.into_iter().map(|id| self.path(LAYERS, id)).collect();
        let mut layers = document::entries(&self.dir.join(LAYERS))?;
        layers.retain(|layer| !needed.contains(layer));
        Ok(layers)
    }
}

/// Each layer once, with its size.
fn layers_of(images: &[Listed]) -> BTreeMap<Digest, u64> {
    let layers = images.iter().flat_map(|image| &image.record.layers);
    layers.map(|layer| (layer.chain_id, layer.bytes)).collect()
}
