//! Removes images, and then whatever nothing refers to.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use pinfold_model::units::MIB;
use pinfold_model::{Digest, Error, Result, code};

use super::catalog::{Listed, find};
use super::document::{self, Claim, Kind, Name};
use super::lock::{Attempt, Lock};
use super::{CLAIM, FORK, HOLDERS, IMAGES, LAYERS, NAMES, PINS, SUMMARY, Store, TMP, Workspace};
use crate::layer::Summary;
use crate::{ImageInfo, Pruned};

impl Store {
    /// Removes what killed processes left, and the starting points of forks that have ended.
    /// Whatever cannot be removed now is tried again later.
    pub fn sweep(&self) {
        let entries = document::entries(&self.dir.join(TMP)).unwrap_or_default();
        let (forks, entries): (Vec<_>, Vec<_>) =
            entries.into_iter().partition(|path| fork_of(path).is_some());
        let ended = |digest| {
            !matches!(Lock::try_exclusive(&self.path(IMAGES, digest)), Ok(Attempt::Busy))
                && !self.path(PINS, digest).exists()
        };
        let abandoned: Vec<_> =
            entries.into_iter().filter_map(|path| Workspace::adopt(path).ok()?).collect();
        if !abandoned.is_empty() || forks.iter().filter_map(|path| fork_of(path)).any(ended) {
            for workspace in &abandoned {
                document::remove(&workspace.path.join(CLAIM)).ok();
            }
            self.trim(u64::MAX).ok();
        }
    }

    /// Removes an image with all its names. `name` is a reference, a digest or a unique prefix.
    pub fn remove(&self, name: &str) -> Result<ImageInfo> {
        self.remove_as(name, None)
    }

    /// An agent gives up its hold and its names. The image goes unless it is pinned, or another
    /// holds it.
    pub fn remove_as(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo> {
        let choose = |images: &mut Vec<Listed>| {
            let image = find(name, agent, images)?;
            let info = image.seen_by(agent);
            if agent.is_some() && (info.pinned || image.holders.len() > 1) {
                document::remove(&self.holder_path(info.digest, agent))?;
                return Ok(info);
            }
            if info.pinned {
                return Err(Error::new(
                    code::IMAGE_PINNED,
                    format!("the image {} is pinned", info.digest),
                    "unpin it first with `pinfold image pin --remove`",
                ));
            }
            if let Some(owner) = image.retained_by.first() {
                // An agent is not told the id of a session that may be another's.
                let session = if agent.is_some() {
                    "a kept session".to_owned()
                } else {
                    format!("the kept session {owner}")
                };
                return Err(Error::new(
                    code::IMAGE_IN_USE,
                    format!("the image {} is in use by {session}", info.digest),
                    "remove that session first",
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
        };
        self.on_behalf_of(agent, || self.evict(choose)).map(|(info, _)| info)
    }

    /// Removes a fork's starting point, unless it is in use. Any other image stays.
    pub fn discard_unkept(&self, digest: Digest) {
        if self.fork_path(digest).exists() {
            self.evict_while(|_| false).ok();
        }
    }

    /// Removes every image that can be fetched again, unless it is pinned or in use.
    pub fn prune(&self) -> Result<Pruned> {
        self.evict_while(|_| true)
    }

    /// Evicts the least recently used images until the layers of the rest fit in `bytes`. What
    /// cannot be fetched again does not count, or one large snapshot would empty the cache for good.
    pub(super) fn trim(&self, bytes: u64) -> Result<Pruned> {
        self.evict_while(|images| {
            let fetched = images.iter().filter(|image| image.is_evictable());
            // Every listing holds them all in memory, and an image need have no layer of its own.
            let records: u64 = fetched.clone().map(|image| image.record.config.weight()).sum();
            layers_of(fetched).values().sum::<u64>() > bytes
                || records > bytes.clamp(MIB, 256 * MIB)
        })
    }

    fn evict_while(&self, too_many: impl Fn(&[Listed]) -> bool) -> Result<Pruned> {
        let (images, freed_bytes) = self.evict(|images| {
            let (mut removed, mut next, mut crowded) = (Vec::new(), 0, too_many(images));
            while let Some(image @ Listed { info, record, .. }) = images.get(next) {
                let unwanted = match record.kind {
                    Kind::Fetched => crowded && image.is_evictable(),
                    Kind::Snapshot => false,
                    Kind::Fork => true,
                };
                if unwanted
                    && !info.pinned
                    && image.retained_by.is_empty()
                    && self.unregister(info.digest)?
                {
                    removed.push(images.remove(next).info);
                    crowded = too_many(images);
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
        self.drop_marks(&images)?;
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

    /// Drops the holders and fork marks of images that are gone.
    fn drop_marks(&self, images: &[Listed]) -> Result<()> {
        let kept: BTreeSet<_> = images.iter().map(|image| image.info.digest).collect();
        let mut marks = document::entries(&self.dir.join(TMP))?;
        marks.retain(|path| fork_of(path).is_some());
        marks.extend(document::entries(&self.dir.join(HOLDERS))?);
        marks.retain(|path| !document::digest_in(path).is_some_and(|image| kept.contains(&image)));
        marks.iter().try_for_each(|path| document::remove(path))
    }

    /// Drops the names of images that are gone or given up. A manifest that two indexes share stays
    /// reachable through the one that is left.
    fn repair_names(&self, images: &[Listed], workspace: Option<&Workspace>) -> Result<()> {
        let kept: BTreeSet<_> = images.iter().map(|image| image.info.digest).collect();
        let is_live = |Name { image, agent, .. }| {
            kept.contains(&image)
                && agent.is_none_or(|agent| self.holder_path(image, Some(&agent)).exists())
        };
        for path in document::entries(&self.dir.join(NAMES))? {
            if !document::read::<Name>(&path)?.is_some_and(is_live) {
                document::remove(&path)?;
            }
        }
        let Some(workspace) = workspace else { return Ok(()) };
        for Listed { record, .. } in images {
            for name in record.aliases.iter().map(Digest::to_string) {
                let path = self.name_path(&name, None);
                if !path.exists() {
                    let alias = Name {
                        home_made: false,
                        name,
                        image: record.digest,
                        stamp: None,
                        agent: None,
                    };
                    document::publish(workspace, &path, &alias).ok();
                }
            }
        }
        Ok(())
    }

    fn unused_layers(&self, images: &[Listed]) -> Result<Vec<PathBuf>> {
        let mut needed: Vec<Digest> = layers_of(images.iter()).into_keys().collect();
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

/// The image that an entry of `tmp` marks as a fork's starting point.
fn fork_of(path: &Path) -> Option<Digest> {
    document::digest_in(path).filter(|_| path.extension().is_some_and(|kind| kind == FORK))
}

/// Each layer once, with its size.
fn layers_of<'a>(images: impl Iterator<Item = &'a Listed>) -> BTreeMap<Digest, u64> {
    let layers = images.flat_map(|image| &image.record.layers);
    layers.map(|layer| (layer.chain_id, layer.bytes)).collect()
}
