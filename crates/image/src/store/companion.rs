//! Gives an ordinary user's `dev` sandbox the image's true owners.
//!
//! That user's layers belong to the user, who is root in such a sandbox, so most entries are right as they are. The
//! rest are copied into a *companion*: a layer that belongs to the user's subordinate ids, and is stacked directly
//! above the one that it corrects. It is made on first use, inside that layer's folder, and so is removed with it.
//!
//! A build does not wait for the disk. The companion of a step's layer has the boot's id in its name, so that it is
//! never used after a power cut. Once the build has synced it, a link gives it the plain name too.

use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::fd::AsFd;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pinfold_model::{Digest, Result};
use pinfold_state::new_id;
use rustix::fs::{CWD, renameat};

use super::install::write_durably;
use super::steps::boot_id;
use super::{ImageStore, LAYERS, LayerRef, SUMMARY, TMP, document};
use crate::attributes::Owners;
use crate::budget::PullBudget;
use crate::error::{IoContext, too_large};
use crate::layer::{self, LayerSummary, ROOT};
use crate::pack::{LayerPacker, PackSource};
use crate::plan::MAX_LAYERS;
use crate::{Image, Ownership, Rootfs};

const PREFIX: &str = "companion-";
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(10);

/// A companion that this boot made, and that is not known to be on the disk.
pub(super) struct UnsyncedCompanion {
    name: String,
    plain_path: PathBuf,
}

impl UnsyncedCompanion {
    pub(super) fn mark_synced(&self) -> Result<()> {
        match symlink(&self.name, &self.plain_path) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            other => other.io_context("create", &self.plain_path),
        }
    }
}

impl ImageStore {
    /// The layers to stack, lowest first, for a sandbox that has the subordinate ids of
    /// [`StoreSettings::as_root`](crate::StoreSettings::as_root). `id_range` is a name for those ids.
    pub fn layers_with_companions(&self, image: &Image, id_range: &str) -> Result<Vec<PathBuf>> {
        self.add_companions(&image.layer_refs, id_range, &|_| true)
    }

    /// As [`Self::layers_with_companions`], for a step of a build.
    pub fn rootfs_layers_with_companions(
        &self,
        rootfs: &Rootfs,
        id_range: &str,
    ) -> Result<Vec<PathBuf>> {
        let is_images =
            |layer: &LayerRef| rootfs.steps.iter().all(|step| step.id != layer.chain_id);
        self.add_companions(&rootfs.layer_refs, id_range, &is_images)
    }

    #[tracing::instrument(level = "debug", skip_all)]
    fn add_companions(
        &self,
        layers: &[LayerRef],
        id_range: &str,
        must_sync: &dyn Fn(&LayerRef) -> bool,
    ) -> Result<Vec<PathBuf>> {
        let name = format!("{PREFIX}{id_range}");
        let mut roots = Vec::new();
        for layer in layers {
            let layer_dir = self.path(LAYERS, layer.chain_id);
            let companion = match find_companion(&layer_dir, &name) {
                Some(companion) => companion,
                None => self.make_companion(layer, &name, must_sync(layer))?,
            };
            roots.push(layer_dir.join(ROOT));
            roots.extend(Some(companion.join(ROOT)).filter(|root| root.exists()));
        }
        if roots.len() > MAX_LAYERS {
            let count = roots.len();
            return Err(too_large(
                format!(
                    "with its true owners the image has {count} layers, and the most is {MAX_LAYERS}"
                ),
                "rebuild it with fewer layers, or run Pinfold as root",
            ));
        }
        Ok(roots)
    }

    /// Returns the layer's companion `name`, whichever process made it. One with no entries has no root.
    fn make_companion(&self, layer: &LayerRef, name: &str, must_sync: bool) -> Result<PathBuf> {
        let layer_dir = self.path(LAYERS, layer.chain_id);
        if self.whole_summary(layer.chain_id)?.is_some_and(|summary| summary.is_plain) {
            let companion = layer_dir.join(name);
            return fs::create_dir_all(&companion)
                .io_context("create", &companion)
                .map(|()| companion);
        }
        let settings = self.settings.in_user_namespace();
        let budget = PullBudget::new(&settings, &self.dir, Instant::now());
        let lock_path = self.path(TMP, Digest::of(format!("{} {name}", layer.chain_id)));
        let workspace = loop {
            match self.try_workspace(lock_path.clone())? {
                Some(workspace) => break workspace,
                None => budget.sleep(LOCK_POLL_INTERVAL)?,
            }
        };
        // If a pull replaces the layer meanwhile, the companion must go with the folder that it was made from.
        let folder = File::open(&layer_dir).io_context("open", &layer_dir)?;
        if let Some(companion) = find_companion(&layer_dir, name) {
            return Ok(companion);
        }
        let dir = workspace.path.join(new_id());
        let derive = || self.as_root(|| derive(&layer_dir.join(ROOT), layer.owner, &dir, &budget));
        let new_name = if must_sync {
            write_durably(&workspace.path, derive)?;
            name.to_owned()
        } else {
            derive()?;
            // guard: unsynced-companion-ends-with-its-boot
            format!("{name}.{}", boot_id())
        };
        renameat(CWD, &dir, &folder, &new_name).io_context("create", layer_dir.join(&new_name))?;
        drop(workspace);
        // If the layer was replaced, the new one has no companion yet.
        find_companion(&layer_dir, name)
            .map_or_else(|| self.make_companion(layer, name, must_sync), Ok)
    }

    pub(super) fn unsynced_companions(&self, layer_dir: &Path) -> Vec<UnsyncedCompanion> {
        let unsynced = |name: String| {
            let plain_path = layer_dir.join(name.strip_suffix(boot_id())?.strip_suffix('.')?);
            (!plain_path.exists()).then_some(UnsyncedCompanion { name, plain_path })
        };
        self.companion_names(layer_dir).into_iter().filter_map(unsynced).collect()
    }

    /// The names of a layer's companions, without the links to them.
    fn companion_names(&self, layer_dir: &Path) -> Vec<String> {
        if self.settings.ownership != Ownership::Caller {
            return Vec::new();
        }
        let entries = fs::read_dir(layer_dir).into_iter().flatten().flatten();
        entries
            .filter(|entry| entry.file_type().is_ok_and(|kind| kind.is_dir()))
            .filter_map(|entry| entry.file_name().into_string().ok())
            .filter(|name| name.starts_with(PREFIX))
            .collect()
    }

    /// The space that a layer's companions take.
    pub(super) fn companion_bytes(&self, layer_dir: &Path) -> Result<u64> {
        let mut bytes = 0;
        for name in self.companion_names(layer_dir) {
            let summary = document::read::<LayerSummary>(&layer_dir.join(name).join(SUMMARY))?;
            bytes += summary.unwrap_or_default().bytes;
        }
        Ok(bytes)
    }
}

fn find_companion(layer_dir: &Path, name: &str) -> Option<PathBuf> {
    let existing = |name: &str| Some(layer_dir.join(name)).filter(|path| path.exists());
    existing(name).or_else(|| existing(&format!("{name}.{}", boot_id())))
}

/// Makes in `dir` the companion of the layer whose files are in `root`.
fn derive(root: &Path, owner: (u32, u32), dir: &Path, budget: &PullBudget) -> Result<()> {
    let folder = File::open(root).io_context("open", root)?;
    let pack = |tar: &mut dyn Write| {
        let owners = Owners { ownership: Ownership::Caller, default: owner };
        let mut packer = LayerPacker::new(tar, PackSource::Companion(root), owners);
        packer.add(folder.as_fd(), Path::new(""))?;
        packer.finish()
    };
    let summary =
        layer::unpack_generated(&[root.to_owned()], dir, budget, Default::default(), pack)?;
    if summary.entries == 0 {
        fs::remove_dir(dir.join(ROOT)).io_context("remove", dir.join(ROOT))?;
    }
    document::write(&dir.join(SUMMARY), &summary)
}
