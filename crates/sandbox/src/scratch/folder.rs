//! Scratch as a plain folder of the host's: where one can be, and how it is removed.

use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use rustix::fs::{CWD, RenameFlags, XattrFlags, getxattr, renameat_with, setxattr, statfs};
use rustix::io::Errno;

use super::tree::{self, Unlock};
use super::{kept_scratch_obstacle, with_power_over};
use crate::launch::as_root_of_own_files;
use crate::{Ids, Obstacle, SubordinateIds};

const TRIAL_ATTRIBUTE: &str = "user.pinfold";

/// Why scratch cannot be a plain folder below `parent`, which need not exist yet. Such a folder is the upper layer of
/// overlays, which not every filesystem can be.
pub fn folder_scratch_obstacle(parent: &Path) -> Option<Obstacle> {
    let existing = parent.ancestors().find(|folder| folder.exists())?;
    let is_known_to_work = matches!(
        statfs(existing).ok()?.f_type,
        libc::EXT4_SUPER_MAGIC
            | libc::XFS_SUPER_MAGIC
            | libc::BTRFS_SUPER_MAGIC
            | libc::F2FS_SUPER_MAGIC
    );
    if is_known_to_work && getxattr(existing, TRIAL_ATTRIBUTE, &mut [0]) != Err(Errno::NOTSUP) {
        return None;
    }
    kept_scratch_obstacle(existing).or_else(|| {
        let error = try_overlay_operations(existing).err()?;
        Some(Obstacle::new(
            format!("the state folder's filesystem cannot hold an overlay's changes ({error})"),
            "set PINFOLD_HOME to a folder on a local ext4, XFS or Btrfs disk",
        ))
    })
}

/// Sets an attribute and makes a whiteout, as overlayfs must. NFS, eCryptfs and overlayfs itself refuse the second.
fn try_overlay_operations(parent: &Path) -> io::Result<()> {
    let folder = parent.join(format!("trial-{}", pinfold_state::new_id()));
    fs::create_dir(&folder)?;
    let file = folder.join("file");
    let result = File::create(&file).and_then(|_| {
        setxattr(&folder, TRIAL_ATTRIBUTE, b"y", XattrFlags::empty())?;
        Ok(renameat_with(CWD, &file, CWD, folder.join("moved"), RenameFlags::WHITEOUT)?)
    });
    fs::remove_dir_all(&folder).and(result)
}

/// Only its owner can enter the folder, which puts any setuid file of the job's out of other users' reach.
pub(super) fn create(path: &Path) -> io::Result<()> {
    // guard: scratch-folder-is-private
    let mode = 0o700;
    DirBuilder::new().recursive(true).mode(mode).create(path)
}

/// Deletes a folder that a sandbox has written, if it exists. Its files may belong to the caller's subordinate ids.
#[tracing::instrument(level = "debug", skip_all)]
pub fn remove_scratch_folder(path: &Path) -> io::Result<()> {
    match tree::remove(path) {
        Err(error) if error.kind() == ErrorKind::NotFound && !path.exists() => Ok(()),
        Err(error) if error.kind() == ErrorKind::PermissionDenied => {
            again_with_subordinate_ids(error, || tree::remove(path))
        }
        result => result,
    }
}

/// The space that such a folder takes. Its sandbox may be running, so changing a mode to get in is the last resort.
pub(super) fn disk_usage(path: &Path) -> io::Result<u64> {
    let measure = || tree::disk_usage(path, Unlock::WorkFolders);
    match measure() {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => as_root_of_own_files(measure)
            .unwrap_or(Err(error))
            .or_else(|error| again_with_subordinate_ids(error, measure))
            // There may be no process to spare for a namespace, and a locked folder must count even then.
            .or_else(|_| tree::disk_usage(path, Unlock::AnyFolder)),
        result => result,
    }
}

/// Finding and mapping the ids takes milliseconds, so it waits until the caller's own rights have met a `refusal`.
fn again_with_subordinate_ids<T>(
    refusal: io::Error,
    work: impl FnOnce() -> io::Result<T>,
) -> io::Result<T> {
    let ids = SubordinateIds::find().map_err(|_| refusal)?;
    with_power_over(Ids::Subordinate(ids), work)
}
