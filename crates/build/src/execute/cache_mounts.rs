//! `RUN --mount=type=cache`: a folder whose files last from one step, or one build, to the next.
//!
//! A cache is a stack of layers, and a step's changes to it go on that step's disk and then become one more layer. So
//! the disk limit holds for it, and no step sees another's unfinished writes. Of steps that change it at once, the last
//! to end decides what it holds.

use std::collections::{BTreeSet, HashMap};
use std::path::Path;

use parking_lot::Mutex;
use pinfold_image::{Rootfs, SandboxChanges, StepClaim};
use pinfold_model::{Digest, Result};

use super::CacheUse;
use super::stages::Executor;
use super::step::key;
use crate::plan::{CacheSharing, Mount, MountKind};

/// Where a cache's files are in its layers. A layer says nothing about its root, whose owner a step could not change.
pub(super) const CACHE_FOLDER: &str = "/cache";
/// A cache with more layers is flattened into one.
const MAX_LAYERS: usize = 24;

/// What this build's own steps have left in each cache. Under `--no-cache`, that is all that its steps see.
#[derive(Default)]
pub(super) struct CacheMounts(Mutex<HashMap<Digest, Rootfs>>);

impl Executor<'_> {
    /// Gives `None` for another kind of mount. As in Docker, a cache that starts from other files is another cache.
    pub(super) fn cache_key(
        &self,
        mount: &Mount,
        seed: Option<(&Rootfs, &Path)>,
    ) -> Option<Digest> {
        let MountKind::Cache { id, permissions, .. } = &mount.kind else { return None };
        // guard: cache-mount-is-keyed-by-its-seed
        let seed = seed.map(|(files, folder)| (files.id, folder));
        // What a secret has unlocked must not pass through a cache into an image that every agent may use.
        // guard: private-build-has-its-own-caches
        let is_private = self.build.has_secrets();
        Some(key("cache mount", (id, permissions, seed, is_private)))
    }

    /// Waits for each cache that has `sharing=locked`. They are taken in one order, so no two steps wait for each other.
    pub(super) fn lock_caches(&self, mounts: &[Mount]) -> Result<Vec<StepClaim>> {
        let is_locked = |mount: &&Mount| {
            matches!(mount.kind, MountKind::Cache { sharing: CacheSharing::Locked, .. })
        };
        // guard: locked-cache-has-one-user
        let keys: BTreeSet<_> = mounts
            .iter()
            .filter(is_locked)
            .filter_map(|mount| self.cache_key(mount, None))
            .collect();
        let lock = |key| self.cancellation.poll(|| self.build.cache.try_claim(key));
        keys.into_iter().map(lock).collect()
    }

    /// `seed` is the folder whose files a new cache starts with.
    pub(super) fn open_cache(&self, key: Digest, seed: Option<(&Rootfs, &Path)>) -> Result<Rootfs> {
        let stored = match self.build.cache_use {
            CacheUse::ReadAndWrite => self.build.cache.find_mount(key)?,
            CacheUse::WriteOnly | CacheUse::None => None,
        };
        match (stored.or_else(|| self.cache_mounts.0.lock().get(&key).cloned()), seed) {
            (Some(files), _) => Ok(files),
            (None, Some((from, folder))) => self.extract(Some(from), folder, CACHE_FOLDER),
            (None, None) => Ok(Rootfs::empty()),
        }
    }

    pub(super) fn save_cache(
        &self,
        key: Digest,
        before: &Rootfs,
        changes: &SandboxChanges,
        secrets: &[(&str, &[u8])],
    ) -> Result<()> {
        let changed = self.build.cache.write_changes(before, changes, secrets)?;
        if !changed.has_layer() {
            return Ok(());
        }
        let mut files = before.with(&changed)?;
        if files.layers.len() > MAX_LAYERS {
            files = self.extract(Some(&files), "/".as_ref(), "/")?;
        }
        if self.build.cache_use != CacheUse::None {
            self.build.cache.remember_mount(key, &files)?;
        }
        self.cache_mounts.0.lock().insert(key, files);
        Ok(())
    }
}
