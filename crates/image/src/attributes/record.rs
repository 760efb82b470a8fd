//! The true owner, mode and capabilities of an entry in an ordinary user's store, where that user owns every file.
//!
//! A file or folder has its record in an extended attribute. Linux gives links and FIFOs none, so each of theirs is
//! the target of a link in a folder beside the layer's root, named by the hash of the entry's path. An entry of
//! root's with nothing unusual about it has no record.

use std::fs;
use std::io::ErrorKind;
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Result};
use rustix::fs::{Mode, XattrFlags, fsetxattr};
use serde::{Deserialize, Serialize};

use super::{FileCapabilities, SET_ID_BITS, sandbox_id};
use crate::error::IoContext;
use crate::tarball::FileAttributes;

/// The prefix is overlayfs's own, so it neither shows this attribute to a job nor copies it up.
pub(crate) const RECORD: &str = "user.overlay.pinfold";
const SIDE_FOLDER: &str = "owners";

/// The uid, gid, mode and capabilities. As a JSON array they fit in an ext4 inode.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(crate) struct OwnerRecord(u64, u64, u32, Option<FileCapabilities>);

impl OwnerRecord {
    /// Returns `None` if the entry needs no record. `added` has the bits that the store adds to its mode.
    pub(crate) fn of(attributes: &FileAttributes, added: Mode) -> Option<Self> {
        let FileAttributes { uid, gid, mode, capabilities, .. } = *attributes;
        // The kernel may drop a setgid bit without an error, so those bits are always recorded.
        let is_plain_mode = mode & added.bits() == added.bits() && mode & SET_ID_BITS == 0;
        let is_plain = (uid, gid) == (0, 0) && is_plain_mode && capabilities.is_none();
        (!is_plain).then_some(Self(uid, gid, mode & 0o7777, capabilities))
    }

    pub(crate) fn parse(text: &[u8]) -> Option<Self> {
        serde_json::from_slice(text).ok()
    }

    /// As a sandbox shows them.
    pub(crate) fn mode_and_owner(self) -> (u32, (u32, u32)) {
        let Self(uid, gid, mode, _) = self;
        (mode, (sandbox_id(uid), sandbox_id(gid)))
    }

    pub(super) fn apply_to(self, attributes: FileAttributes) -> FileAttributes {
        let Self(uid, gid, mode, capabilities) = self;
        FileAttributes { uid, gid, mode, capabilities, ..attributes }
    }

    /// Records a file or folder.
    pub(crate) fn store(self, file: BorrowedFd) -> rustix::io::Result<()> {
        fsetxattr(file, RECORD, self.text().as_bytes(), XattrFlags::empty())
    }

    /// Replaces the record of the link or FIFO at `path`, in the layer whose files are in `root`.
    pub(crate) fn store_beside(record: Option<Self>, root: &Path, path: &Path) -> Result<()> {
        let side_path = side_path(root, path);
        match fs::remove_file(&side_path) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            other => other.io_context("remove", &side_path)?,
        }
        let Some(record) = record else { return Ok(()) };
        fs::create_dir_all(root.with_file_name(SIDE_FOLDER))
            .and_then(|()| symlink(record.text(), &side_path))
            .io_context("create", &side_path)
    }

    pub(crate) fn read_beside(root: &Path, path: &Path) -> Result<Option<Self>> {
        let side_path = side_path(root, path);
        match fs::read_link(&side_path) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
            other => Ok(Self::parse(other.io_context("read", &side_path)?.as_os_str().as_bytes())),
        }
    }

    fn text(self) -> String {
        serde_json::to_string(&self).expect("numbers can be written as JSON")
    }
}

fn side_path(root: &Path, path: &Path) -> PathBuf {
    let path: PathBuf = path.components().collect();
    root.with_file_name(SIDE_FOLDER).join(Digest::of(path.as_os_str().as_bytes()).hex())
}
