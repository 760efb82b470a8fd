//! Finds a step's changes on its scratch, and tells them from what Pinfold put in its sandbox.

use std::ffi::OsStr;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_image::{OverlayMarks, Rewriter, SandboxChanges};
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, Plan, PrivateMount, PrivateMountKind};
use rustix::fs::{Dir, Mode, OFlags, ResolveFlags, openat, openat2};
use rustix::io::Errno;

use super::StepChanges;
use super::mounts::PlannedMount;
use crate::driver::LeftScratch;
use crate::trust::without_authorities;

const OPEN_FOLDER: OFlags = OFlags::DIRECTORY.union(OFlags::CLOEXEC);

/// What an overlay's skeleton adds to its image. It is on scratch only if the step has touched it.
pub(super) struct Generated {
    /// These are never saved.
    pub(super) files: Vec<PathBuf>,
    /// Parents first. As in Docker, each is saved only if the step has left something in it.
    pub(super) folders: Vec<PathBuf>,
}

pub(super) struct ChangeReader {
    ids: Ids,
    root: Generated,
    /// In the step's order. Each that has changes has the name of their folder on scratch.
    mounts: Vec<Option<(String, Generated)>>,
}

/// An overlay's upper folder, and the paths to leave out of it.
struct Upper {
    folder: OwnedFd,
    skip: Vec<PathBuf>,
}

impl ChangeReader {
    /// `mounts` are in the plan's order.
    pub(super) fn new(ids: Ids, root: Generated, mounts: &[PlannedMount]) -> Self {
        let mut changed = Vec::from_iter(mounts.iter().map(|_| None));
        for (position, PlannedMount { index, mount, added_folders }) in mounts.iter().enumerate() {
            let is_overlay = matches!(mount.kind, PrivateMountKind::Overlay(_));
            if is_overlay && mount.is_folder() && mount.is_writable() {
                let generated = Generated { files: Vec::new(), folders: added_folders.clone() };
                changed[*index] = Some((PrivateMount::scratch_name(position), generated));
            }
        }
        Self { ids, root, mounts: changed }
    }

    #[tracing::instrument(name = "save_step", level = "debug", skip_all)]
    pub(super) fn save(
        &self,
        scratch: Option<&LeftScratch>,
        succeeded: bool,
        save: &mut dyn FnMut(StepChanges) -> Result<()>,
    ) -> Result<()> {
        let scratch = scratch.ok_or_else(|| {
            Error::new(code::SANDBOX_FAILED, "the step's files have been lost", "build again")
        })?;
        let top = scratch.top()?;
        let root = self.open(top, Plan::ROOT_SCRATCH_NAME, &self.root)?;
        let mut mounts = Vec::new();
        for mount in &self.mounts {
            let upper = mount.as_ref().map(|(name, generated)| self.open(top, name, generated));
            mounts.push(upper.transpose()?);
        }
        // guard: step-leaves-the-gates-authority-out
        let rewrite: Option<Rewriter> = Some(without_authorities);
        save(StepChanges {
            succeeded,
            root: self.changes(&root, rewrite),
            mounts: mounts.iter().map(|upper| Some(self.changes(upper.as_ref()?, None))).collect(),
        })?;
        // The host may have lost some of the files while they were being read.
        scratch.top().map(drop)
    }

    fn changes<'a>(&self, upper: &'a Upper, rewrite: Option<Rewriter>) -> SandboxChanges<'a> {
        let is_trusted = self.ids.has_trusted_xattrs();
        SandboxChanges {
            folder: upper.folder.as_fd(),
            marks: if is_trusted { OverlayMarks::Trusted } else { OverlayMarks::User },
            has_subordinate_ids: matches!(self.ids, Ids::Subordinate(_)),
            skip: &upper.skip,
            rewrite,
        }
    }

    fn open(&self, top: BorrowedFd, name: &str, generated: &Generated) -> Result<Upper> {
        let read_error = |errno| Error::io("read", "the step's changes", errno);
        // A folder that belongs to a subordinate id may be closed to this process, so it is not opened for reading.
        let folder =
            openat(top, name, OPEN_FOLDER | OFlags::PATH, Mode::empty()).map_err(read_error)?;
        let find = || generated.paths_to_skip(folder.as_fd());
        let skip = match (find(), self.ids) {
            (Err(Errno::ACCESS), Ids::Subordinate(ids)) => ids.as_root(find)?,
            (found, _) => found,
        };
        Ok(Upper { skip: skip.map_err(read_error)?, folder })
    }
}

impl Generated {
    fn paths_to_skip(&self, upper: BorrowedFd) -> Result<Vec<PathBuf>, Errno> {
        let mut skip = self.files.clone();
        for folder in self.folders.iter().rev() {
            // guard: step-leaves-empty-mount-parents-out
            if holds_only(upper, folder, &skip)? {
                skip.push(folder.clone());
            }
        }
        Ok(skip)
    }
}

/// Whether `upper` has a folder at `path`, with nothing in it but some of `entries`.
fn holds_only(upper: BorrowedFd, path: &Path, entries: &[PathBuf]) -> Result<bool, Errno> {
    let resolve = ResolveFlags::IN_ROOT | ResolveFlags::NO_SYMLINKS;
    let folder = match openat2(upper, path, OPEN_FOLDER, Mode::empty(), resolve) {
        Err(Errno::NOENT | Errno::NOTDIR | Errno::LOOP) => return Ok(false),
        other => other?,
    };
    for entry in Dir::new(folder)? {
        let entry = entry?;
        let name = OsStr::from_bytes(entry.file_name().to_bytes());
        if name != "." && name != ".." && !entries.contains(&path.join(name)) {
            return Ok(false);
        }
    }
    Ok(true)
}
