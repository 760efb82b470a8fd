//! Removes images and the steps of builds, and then collects the layers, names and marks that nothing refers to any more.

use std::collections::BTreeSet;
use std::mem;
use std::path::{Path, PathBuf};

use pinfold_model::units::MIB;
use pinfold_model::{Digest, Error, Result, code};

use super::catalog::{CachedImage, find};
use super::document::{self, ImageKind, LayerClaim, NameRecord};
use super::lock::{self, LockAttempt};
use super::repair::REPLACED_EXTENSION;
use super::steps::CachedStep;
use super::usage::CacheUsage;
use super::{
    CLAIM, CONFIGS, HOLDERS, IMAGES, ImageStore, LAYERS, NAMES, PINS, SUMMARY, TEMPORARY_EXTENSION,
    TMP, Workspace,
};
use crate::layer::LayerSummary;
use crate::{ImageInfo, PruneReport};

/// Every scan holds all images' records in memory, so their total size is limited too.
const MAX_RECORD_MEMORY_BYTES: u64 = 256 * MIB;
/// Every eviction reads the records of all steps, and a step may take no space, so their number is limited too.
const MAX_STEPS: usize = 4096;

/// What an eviction is to remove, besides garbage.
#[derive(Clone, Copy)]
enum Eviction {
    Nothing,
    /// The least recently used, until the rest fit in this many bytes.
    DownTo(u64),
    Everything,
}

impl Eviction {
    fn wants_an_image(self, usage: &CacheUsage) -> bool {
        match self {
            Self::Nothing => false,
            // An image need have no layer of its own, so the layers alone would not bound the number of images.
            Self::DownTo(bytes) => {
                usage.layer_bytes > bytes
                    || usage.record_bytes > bytes.clamp(MIB, MAX_RECORD_MEMORY_BYTES)
            }
            Self::Everything => true,
        }
    }

    fn wants_step(self, usage: &CacheUsage, step: &CachedStep) -> bool {
        match self {
            Self::Nothing => false,
            Self::DownTo(bytes) => {
                // guard: steps-count-towards-the-cache-size
                let needs_space = usage.layer_bytes > bytes;
                usage.steps > MAX_STEPS || (needs_space && !usage.is_free(step))
            }
            Self::Everything => true,
        }
    }
}

impl ImageStore {
    /// Removes what killed processes left behind, and temporary images that are no longer in use. Whatever
    /// cannot be removed now is tried again by the next sweep.
    pub fn sweep(&self) {
        let mut abandoned = Vec::new();
        let mut has_unused_temporary = false;
        for path in document::entries(&self.dir.join(TMP)).unwrap_or_default() {
            if let Some(digest) = marked_temporary(&path) {
                let in_use = lock::is_locked(&self.path(IMAGES, digest)).unwrap_or(false);
                has_unused_temporary |= !in_use && !self.path(PINS, digest).exists();
            } else if let Ok(Some(workspace)) = self.adopt_workspace(path) {
                abandoned.push(workspace);
            }
        }
        if abandoned.is_empty() && !has_unused_temporary {
            return;
        }
        // This process has locked the abandoned workspaces, which would make their claims count again.
        for workspace in &abandoned {
            if let Err(error) = document::remove(&workspace.path.join(CLAIM)) {
                tracing::debug!(%error, "cannot remove an abandoned claim");
            }
        }
        // guard: sweep-collects-unused-layers
        self.collect_garbage();
    }

    /// Removes an image with all its names. `name` is a reference, a digest or a unique prefix of a digest.
    pub fn remove(&self, name: &str) -> Result<ImageInfo> {
        self.remove_as(name, None)
    }

    /// As [`Self::remove`]. An agent gives up only its own hold and names: the image stays if it is pinned or
    /// has another holder.
    pub fn remove_as(&self, name: &str, agent: Option<&str>) -> Result<ImageInfo> {
        let remove = |images: &mut Vec<CachedImage>, _: &mut Vec<CachedStep>| {
            let image = find(name, agent, images)?;
            let info = image.seen_by(agent);
            // guard: image-stays-for-other-holders
            let has_other_holders = image.holders.len() > 1;
            if agent.is_some() && (info.pinned || has_other_holders) {
                document::remove(&self.holder_path(info.digest, agent))?;
                return Ok(info);
            }
            check_removable(image, agent)?;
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
        let (info, _freed_bytes) = self.on_behalf_of(agent, || self.remove_and_collect(remove))?;
        Ok(info)
    }

    /// Removes the image if it was committed without `keep` and is not in use. Any other image stays.
    pub fn remove_if_temporary(&self, digest: Digest) {
        if self.temporary_mark_path(digest).exists() {
            self.collect_garbage();
        }
    }

    /// Removes every step, and every image that can be fetched again, unless it is pinned, retained or in use.
    pub fn prune(&self) -> Result<PruneReport> {
        self.evict(Eviction::Everything)
    }

    /// Evicts the least recently used images and steps until the rest fit in the cache's size.
    pub(super) fn trim_to_cache_size(&self) -> Result<PruneReport> {
        self.evict(Eviction::DownTo(self.settings.cache_bytes))
    }

    /// Removes unused temporary images and layers, and evicts nothing else. A failure only delays that.
    pub(super) fn collect_garbage(&self) {
        if let Err(error) = self.evict(Eviction::Nothing) {
            tracing::debug!(%error, "cannot collect the image cache's garbage");
        }
    }

    /// Goes through images and steps together, least recently used first, and removes those that are unwanted.
    fn evict(&self, eviction: Eviction) -> Result<PruneReport> {
        let (report, freed_bytes) = self.remove_and_collect(|images, steps| {
            let mut report = PruneReport::default();
            let mut usage = CacheUsage::of(images, steps);
            let mut next_steps = mem::take(steps).into_iter().peekable();
            // The final `None` takes the steps that were used after every image.
            for image in mem::take(images).into_iter().map(Some).chain([None]) {
                let is_older = |step: &CachedStep| {
                    image.as_ref().is_none_or(|image| step.last_used <= image.last_used)
                };
                while let Some(step) = next_steps.next_if(is_older) {
                    if eviction.wants_step(&usage, &step) && self.forget_step(&step)? {
                        usage.remove_step(&step);
                        report.steps += 1;
                    } else {
                        steps.push(step);
                    }
                }
                let Some(image) = image else { break };
                if self.evict_image(&image, eviction.wants_an_image(&usage))? {
                    tracing::debug!(image = %image.info.digest, "evicted");
                    usage.remove_image(&image);
                    report.images.push(image.info);
                } else {
                    images.push(image);
                }
            }
            Ok(report)
        })?;
        Ok(PruneReport { freed_bytes, ..report })
    }

    /// Unregisters an image if it is unwanted and nothing protects it, and returns whether it did.
    fn evict_image(&self, image: &CachedImage, needs_space: bool) -> Result<bool> {
        let is_unwanted = match image.record.kind {
            ImageKind::Regular => needs_space && image.is_evictable(),
            // guard: snapshot-is-not-evicted
            ImageKind::Snapshot => false,
            ImageKind::Temporary => true,
        };
        // guard: pinned-image-is-not-evicted
        let is_pinned = image.info.pinned;
        // guard: retained-image-is-not-evicted
        let is_retained = !image.retained_by.is_empty();
        Ok(is_unwanted && !is_pinned && !is_retained && self.unregister(image.info.digest)?)
    }

    /// Lets `remove` take images and steps out of the store and the lists, then deletes whatever only they used.
    /// Returns the result of `remove`, and the number of bytes freed.
    #[tracing::instrument(name = "evict_images", level = "debug", skip_all)]
    fn remove_and_collect<T>(
        &self,
        remove: impl FnOnce(&mut Vec<CachedImage>, &mut Vec<CachedStep>) -> Result<T>,
    ) -> Result<(T, u64)> {
        // If this process is killed, its abandoned workspace makes the next sweep finish the job. A full disk
        // may refuse the workspace, and that is just when eviction must work, so it is optional.
        let workspace = self.workspace().ok();
        let store_lock = self.lock()?;
        let mut images = self.scan(&store_lock)?;
        let mut steps = self.scan_steps(&store_lock)?;
        let result = remove(&mut images, &mut steps)?;

        let remaining: BTreeSet<Digest> = images.iter().map(|image| image.info.digest).collect();
        self.remove_stale_marks(&remaining)?;
        self.remove_stale_names(&remaining)?;
        if let Some(workspace) = &workspace {
            self.restore_aliases(&images, workspace);
        }
        let unused = self.unused_layers(&images, &steps)?;
        if unused.is_empty() {
            return Ok((result, 0));
        }
        // The images' removal must be durable before their layers go.
        document::sync(&self.dir.join(IMAGES))?;
        let mut trash = Vec::new();
        let mut freed_bytes = 0;
        for layer in unused {
            // The lock is held during the removal, so that no build's lease can begin meanwhile.
            let attempt = lock::try_exclusive(&layer.join(SUMMARY))?;
            // guard: leased-layer-is-not-collected
            if matches!(attempt, LockAttempt::Busy) {
                continue;
            }
            freed_bytes += self.companion_bytes(&layer)?;
            freed_bytes +=
                document::read::<LayerSummary>(&layer.join(SUMMARY))?.unwrap_or_default().bytes;
            trash.push(self.discard(&layer)?);
        }
        document::sync(&self.dir.join(LAYERS))?;

        // Deleting the files is slow, and other processes need not wait for it.
        drop(store_lock);
        for path in trash {
            drop(self.adopt_workspace(path)?);
        }
        Ok((result, freed_bytes))
    }

    /// Removes an image's record. Returns `false`, and removes nothing, if the image is leased.
    fn unregister(&self, digest: Digest) -> Result<bool> {
        let path = self.path(IMAGES, digest);
        // The lock is held during the removal, so that no lease can begin meanwhile.
        let attempt = lock::try_exclusive(&path)?;
        // guard: leased-image-is-not-removed
        if matches!(attempt, LockAttempt::Busy) {
            return Ok(false);
        }
        document::remove(&path)?;
        Ok(true)
    }

    /// Removes the configurations, holders' files and temporary marks of images that are gone.
    fn remove_stale_marks(&self, remaining: &BTreeSet<Digest>) -> Result<()> {
        let mut marks = document::entries(&self.dir.join(TMP))?;
        marks.retain(|path| marked_temporary(path).is_some());
        marks.extend(document::entries(&self.dir.join(HOLDERS))?);
        marks.extend(document::entries(&self.dir.join(CONFIGS))?);
        for path in marks {
            if !document::digest_in(&path).is_some_and(|image| remaining.contains(&image)) {
                document::remove(&path)?;
            }
        }
        Ok(())
    }

    /// Removes the names of images that are gone, and an agent's names for images that it no longer holds.
    fn remove_stale_names(&self, remaining: &BTreeSet<Digest>) -> Result<()> {
        let is_live = |NameRecord { image, agent, .. }| {
            remaining.contains(&image)
                && agent.is_none_or(|agent| self.holder_path(image, Some(&agent)).exists())
        };
        for path in document::entries(&self.dir.join(NAMES))? {
            if !document::read::<NameRecord>(&path)?.is_some_and(is_live) {
                document::remove(&path)?;
            }
        }
        Ok(())
    }

    /// Two indexes may share a manifest. When one is removed, this points the manifest's digest at the other.
    fn restore_aliases(&self, images: &[CachedImage], workspace: &Workspace) {
        for CachedImage { record, .. } in images {
            for name in record.aliases.iter().map(Digest::to_string) {
                let path = self.name_path(&name, None);
                if path.exists() {
                    continue;
                }
                let alias = NameRecord {
                    name,
                    image: record.digest,
                    fingerprint: None,
                    agent: None,
                    is_local: false,
                };
                if let Err(error) = document::publish(workspace, &path, &alias) {
                    tracing::debug!(%error, "cannot restore an inner manifest's digest");
                }
            }
        }
    }

    /// The folders of the layers that no image or step has, and no running pull or commit needs.
    fn unused_layers(&self, images: &[CachedImage], steps: &[CachedStep]) -> Result<Vec<PathBuf>> {
        let mut needed: Vec<Digest> = chain_ids(images.iter()).collect();
        needed.extend(steps.iter().flat_map(|step| &step.layers).map(|layer| layer.chain_id));
        for workspace in document::entries(&self.dir.join(TMP))? {
            let claim_path = workspace.join(CLAIM);
            // guard: claimed-layers-are-not-collected
            let is_claim_live = claim_path.exists() && lock::is_locked(&workspace)?;
            if is_claim_live && let Some(claim) = document::read::<LayerClaim>(&claim_path)? {
                needed.extend(claim.layers);
            }
        }
        let mut needed: BTreeSet<_> = needed.into_iter().map(|id| self.path(LAYERS, id)).collect();
        let in_use = chain_ids(images.iter().filter(|image| image.info.in_use));
        // guard: replaced-layer-stays-while-in-use
        needed.extend(in_use.map(|id| self.path(LAYERS, id).with_extension(REPLACED_EXTENSION)));
        let mut layers = document::entries(&self.dir.join(LAYERS))?;
        layers.retain(|layer| !needed.contains(layer));
        Ok(layers)
    }
}

/// Refuses to remove an image that is pinned or retained.
fn check_removable(image: &CachedImage, agent: Option<&str>) -> Result<()> {
    let digest = image.info.digest;
    if image.info.pinned {
        return Err(Error::new(
            code::IMAGE_PINNED,
            format!("the image {digest} is pinned"),
            "unpin it first with `pinfold image pin --remove`",
        ));
    }
    // guard: retained-image-is-not-removed
    let retaining_owner = image.retained_by.first();
    let Some(owner) = retaining_owner else { return Ok(()) };
    // An agent is not told the id of a session that may be someone else's.
    let message = match agent {
        Some(_) => format!("the image {digest} is in use by a kept session"),
        None => format!("the image {digest} is in use by the kept session {owner}"),
    };
    Err(Error::new(code::IMAGE_IN_USE, message, "remove that session first"))
}

/// The image that this entry of `tmp` marks as temporary, if the entry is such a mark.
fn marked_temporary(path: &Path) -> Option<Digest> {
    if path.extension()? == TEMPORARY_EXTENSION { document::digest_in(path) } else { None }
}

fn chain_ids<'a>(images: impl Iterator<Item = &'a CachedImage>) -> impl Iterator<Item = Digest> {
    images.flat_map(|image| &image.record.layers).map(|layer| layer.chain_id)
}
