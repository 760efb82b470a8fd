//! Makes a step's layer from a tar stream, or from a sandbox's changes.

use std::fs;
use std::io::Write;
use std::os::fd::BorrowedFd;
use std::path::{Path, PathBuf};
use std::time::Instant;

use pinfold_model::{Digest, Error, Result, code};
use rustix::fs::Dir;

use super::StepCache;
use crate::attributes::Owners;
use crate::budget::PullBudget;
use crate::error::IoContext;
use crate::layer::{self, ROOT};
use crate::pack::{BaseImage, LayerPacker, PackSource};
use crate::rootfs::StepLayer;
use crate::secrets::SecretScanner;
use crate::store::{LAYERS, SUMMARY, document, lock};
use crate::{OverlayMarks, Rewriter, Rootfs, StepResult};

/// What a sandbox has written over a [`Rootfs`].
pub struct SandboxChanges<'a> {
    /// The overlay's upper folder.
    pub folder: BorrowedFd<'a>,
    pub marks: OverlayMarks,
    /// Whether the files belong to an ordinary user's subordinate ids.
    pub has_subordinate_ids: bool,
    /// The absolute paths of entries to leave out, with all that they contain.
    pub skip: &'a [PathBuf],
    pub rewrite: Option<Rewriter>,
}

impl StepCache<'_> {
    /// Unpacks the tar stream that `write` makes, as a layer for the top of `below`. `forbidden` has the id and
    /// value of each secret that must not be in it. After a failure, nothing of the layer is left.
    pub fn write_layer(
        &self,
        below: &Rootfs,
        forbidden: &[(&str, &[u8])],
        write: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
    ) -> Result<StepResult> {
        self.for_caller(|| self.unpack(below, forbidden, false, write))
    }

    /// As [`Self::write_layer`], for what a sandbox has changed in `below`.
    pub fn write_changes(
        &self,
        below: &Rootfs,
        changes: &SandboxChanges,
        forbidden: &[(&str, &[u8])],
    ) -> Result<StepResult> {
        if is_empty(changes.folder) {
            return Ok(new_result());
        }
        let ownership = self.store.sandbox_ownership(changes.has_subordinate_ids);
        let base = BaseImage::new(&below.layers, &below.layer_refs, self.store.settings.ownership);
        let pack = |tar: &mut dyn Write| {
            let source = PackSource::Changes { base: &base, marks: changes.marks };
            let mut packer = LayerPacker::new(tar, source, Owners { ownership, default: (0, 0) });
            packer.rewrite = changes.rewrite;
            packer.skip = changes.skip;
            packer.secrets = SecretScanner::new(forbidden);
            packer.add(changes.folder, Path::new(""))?;
            packer.finish()
        };
        self.for_caller(|| self.unpack(below, forbidden, changes.has_subordinate_ids, pack))
    }

    /// With `as_root`, `pack` can read the files of an ordinary user's subordinate ids.
    #[tracing::instrument(name = "write_step_layer", level = "debug", skip_all)]
    fn unpack(
        &self,
        below: &Rootfs,
        forbidden: &[(&str, &[u8])],
        as_root: bool,
        pack: impl FnOnce(&mut dyn Write) -> Result<()> + Send,
    ) -> Result<StepResult> {
        let store = self.store;
        let mut budget = PullBudget::new(&store.settings, &store.dir, Instant::now());
        budget.count_unpacked(0, below.layer_refs.iter().map(|layer| layer.bytes).sum())?;
        // guard: build-size-limit
        budget.count_towards_build(&self.new_bytes);
        // A small layer never reaches the budget's next look at the disk, and a build may have many.
        budget.require_free_space(0)?;

        self.begin_writing()?;
        // The layer has a workspace to itself, so that a failure removes its files at once.
        let workspace = store.workspace()?;
        let mut result = new_result();
        let dir = workspace.path.join(result.id.hex());
        // guard: layer-holds-no-build-secret
        let secrets = SecretScanner::new(forbidden);
        let unpack = || layer::unpack_generated(&below.layers, &dir, &budget, secrets, pack);
        let summary = if as_root { store.as_root(unpack)? } else { unpack()? };
        if summary.hides_lower {
            let message = "a step cannot put `.wh..wh..opq` in `/`: it would hide every other file";
            return Err(Error::new(code::UNSUPPORTED, message, "rename or remove that file"));
        }
        if summary.entries == 0 {
            return Ok(result);
        }

        // The lease begins before garbage collection can see the layer, so the rename needs no store lock.
        document::write(&dir.join(SUMMARY), &summary)?;
        let lease = lock::lease_record(&dir.join(SUMMARY))?
            .ok_or_else(|| store.unusable("loses what is written"))?;
        let path = store.path(LAYERS, result.id);
        fs::rename(&dir, &path).io_context("create", &path)?;
        let layer = StepLayer { root: path.join(ROOT), bytes: summary.bytes, _lease: lease };
        result.layer = Some(self.hold(result.id, layer)?);
        Ok(result)
    }
}

/// A result with no layer yet. Its id is random, so that no pulled image can name the layer.
fn new_result() -> StepResult {
    let id = Digest::of(pinfold_state::random::<32>());
    StepResult { id, created_unix: pinfold_state::now_unix(), layer: None }
}

/// Whether a folder is known to be empty. One that cannot be read here is left to the packer.
fn is_empty(folder: BorrowedFd) -> bool {
    Dir::read_from(folder).is_ok_and(|mut entries| {
        entries.all(|entry| entry.is_ok_and(|entry| [c".", c".."].contains(&entry.file_name())))
    })
}
