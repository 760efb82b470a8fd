//! Gives an ordinary user's `dev` sandbox the image's true owners.
//!
//! That user's layers belong to the user, who is root in such a sandbox, so most entries are right as they are. The
//! rest are copied into a *companion*: a layer that belongs to the user's subordinate ids, and is stacked directly
//! above the one that it corrects. It is made on first use, inside that layer's folder, and so is removed with it.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use pinfold_model::{Digest, Result};
use pinfold_state::new_id;
use rustix::fs::{CWD, renameat};

use super::install::write_durably;
use super::{ImageStore, LAYERS, LayerRef, SUMMARY, TMP, document};
use crate::attributes::Owners;
use crate::budget::PullBudget;
use crate::error::{IoContext, too_large};
use crate::layer::{self, LayerSummary, ROOT};
use crate::pack::{LayerPacker, PackSource};
use crate::plan::MAX_LAYERS;
use crate::{Image, Ownership};

const PREFIX: &str = "companion-";
const LOCK_POLL_INTERVAL: Duration = Duration::from_millis(10);

impl ImageStore {
    /// The layers to stack, lowest first, for a sandbox that has the subordinate ids of
    /// [`StoreSettings::as_root`](crate::StoreSettings::as_root). `id_range` is a name for those ids.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn layers_with_companions(&self, image: &Image, id_range: &str) -> Result<Vec<PathBuf>> {
        let name = format!("{PREFIX}{id_range}");
        let mut layers = Vec::new();
        for (layer, root) in image.layer_refs.iter().zip(&image.layers) {
            let companion = root.with_file_name(&name);
            if !companion.exists() {
                self.make_companion(layer, &name)?;
            }
            layers.push(root.clone());
            layers.extend(Some(companion.join(ROOT)).filter(|root| root.exists()));
        }
        if layers.len() > MAX_LAYERS {
            let count = layers.len();
            return Err(too_large(
                format!(
                    "with its true owners the image has {count} layers, and the most is {MAX_LAYERS}"
                ),
                "rebuild it with fewer layers, or run Pinfold as root",
            ));
        }
        Ok(layers)
    }

    /// Returns once the layer has the companion `name`, whichever process made it. One with no entries has no root.
    fn make_companion(&self, layer: &LayerRef, name: &str) -> Result<()> {
        let layer_dir = self.path(LAYERS, layer.chain_id);
        let settings = self.settings.in_user_namespace();
        let budget = PullBudget::new(&settings, &self.dir, Instant::now());
        let lock_path = self.path(TMP, Digest::of(format!("{} {name}", layer.chain_id)));
        while !layer_dir.join(name).exists() {
            let Some(workspace) = self.try_workspace(lock_path.clone())? else {
                budget.sleep(LOCK_POLL_INTERVAL)?;
                continue;
            };
            // If a pull replaces the layer meanwhile, the companion must go with the folder that it was made from.
            let folder = File::open(&layer_dir).io_context("open", &layer_dir)?;
            if layer_dir.join(name).exists() {
                break;
            }
            let dir = workspace.path.join(new_id());
            let derive = || derive(&layer_dir.join(ROOT), layer.owner, &dir, &budget);
            write_durably(&workspace.path, || self.as_root(derive))?;
            renameat(CWD, &dir, &folder, name).io_context("create", layer_dir.join(name))?;
        }
        Ok(())
    }

    /// The space that a layer's companions take.
    pub(super) fn companion_bytes(&self, layer_dir: &Path) -> Result<u64> {
        if self.settings.ownership != Ownership::Caller {
            return Ok(0);
        }
        let mut bytes = 0;
        for entry in fs::read_dir(layer_dir).into_iter().flatten().flatten() {
            if entry.file_name().as_bytes().starts_with(PREFIX.as_bytes()) {
                let summary = document::read::<LayerSummary>(&entry.path().join(SUMMARY))?;
                bytes += summary.unwrap_or_default().bytes;
            }
        }
        Ok(bytes)
    }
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
    let (summary, _) = layer::unpack_generated(&[root.to_owned()], dir, budget, pack)?;
    if summary.entries == 0 {
        fs::remove_dir(dir.join(ROOT)).io_context("remove", dir.join(ROOT))?;
    }
    document::write(&dir.join(SUMMARY), &summary).map(drop)
}
