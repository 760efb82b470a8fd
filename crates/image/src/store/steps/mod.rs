//! The cache of the steps of builds.

use std::io::Write;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Error, RegistryRef, Result, code};
use serde_json::{Map, Value};

use super::{ImageStore, Workspace};
use crate::{Image, OverlayMarks, Rewriter, Rootfs, StepResult};

/// What a sandbox has written over a [`Rootfs`].
pub struct SandboxChanges<'a> {
    /// The overlay's upper folder.
    pub folder: BorrowedFd<'a>,
    pub marks: OverlayMarks,
    /// Whether the files belong to an ordinary user's subordinate ids.
    pub has_subordinate_ids: bool,
    /// Absolute paths to leave out, with all that is below them.
    pub skip: &'a [PathBuf],
    pub rewrite: Option<Rewriter>,
}

pub struct BuiltImage<'a> {
    pub files: &'a Rootfs,
    pub config: Map<String, Value>,
    pub history: &'a [HistoryEntry],
    pub names: &'a [RegistryRef],
    pub inputs: &'a [&'a Image],
    pub is_private: bool,
}

pub struct HistoryEntry {
    pub created_by: String,
    pub created_unix: Option<u64>,
    pub has_layer: bool,
}

pub struct StepCache<'a> {
    store: &'a ImageStore,
}

pub struct StepClaim {
    _lock: Workspace,
}

pub struct BuildWorkspace(Workspace);

impl BuildWorkspace {
    pub fn path(&self) -> &Path {
        &self.0.path
    }
}

fn pending<T>() -> Result<T> {
    Err(Error::new(code::UNSUPPORTED, "there is no step cache", "try a later version"))
}

impl ImageStore {
    pub fn step_cache(&self, _agent: Option<&str>) -> Result<StepCache<'_>> {
        Ok(StepCache { store: self })
    }

    pub fn whole_config(&self, _image: &Image) -> Result<Map<String, Value>> {
        pending()
    }

    pub fn rootfs_layers_with_companions(&self, _: &Rootfs, _: &str) -> Result<Vec<PathBuf>> {
        pending()
    }
}

impl StepCache<'_> {
    pub fn find(&self, _key: Digest) -> Result<Option<StepResult>> {
        pending()
    }

    pub fn try_claim(&self, _key: Digest) -> Result<Option<StepClaim>> {
        pending()
    }

    pub fn write_layer(
        &self,
        _below: &Rootfs,
        _write: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
    ) -> Result<StepResult> {
        pending()
    }

    pub fn write_changes(
        &self,
        _below: &Rootfs,
        _changes: &SandboxChanges,
        _forbidden: &[(&str, &[u8])],
    ) -> Result<StepResult> {
        pending()
    }

    pub fn remember(&self, _key: Digest, _step: &StepResult) -> Result<()> {
        pending()
    }

    pub fn find_mount(&self, _key: Digest) -> Result<Option<Rootfs>> {
        pending()
    }

    pub fn remember_mount(&self, _key: Digest, _files: &Rootfs) -> Result<()> {
        pending()
    }

    pub fn workspace(&self) -> Result<BuildWorkspace> {
        self.store.workspace().map(BuildWorkspace)
    }

    pub fn publish(&self, _built: BuiltImage) -> Result<Image> {
        pending()
    }

    pub fn finish(self) {}
}
