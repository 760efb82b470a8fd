//! Brings the layers of a version 1 store up to date, in place.
//!
//! Root now mounts overlays that read `trusted.overlay.opaque`, so that mark is added beside each
//! `user.overlay.opaque`. Nothing is removed, which leaves a running sandbox of the earlier release undisturbed, and
//! lets any number of processes do the work at once, or again after a crash.

use std::ffi::CStr;
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};

use pinfold_model::Result;
use rustix::fs::{self, Dir, FileType, Mode, OFlags};
use rustix::io::Errno;

use super::{ImageStore, LAYERS, LayerRef};
use crate::Ownership;
use crate::attributes::OPAQUE;
use crate::error::IoContext;
use crate::layer::{ROOT, add_trusted_mark};

/// An empty file in a layer's folder, which says that its marks have been added.
const MARKED: &str = "marked";

impl ImageStore {
    /// This is done when an image is leased, rather than once for the store, since a process of the earlier release
    /// may still be adding layers.
    pub(super) fn upgrade_marks(&self, layer: &LayerRef) -> Result<()> {
        if layer.is_whole || self.settings.ownership == Ownership::Caller {
            return Ok(());
        }
        let dir = self.path(LAYERS, layer.chain_id);
        if dir.join(MARKED).exists() {
            return Ok(());
        }
        let _span = tracing::debug_span!("upgrade_layer_marks").entered();
        let root = match File::open(dir.join(ROOT)) {
            // The image is damaged, and must still be found in order to be pulled again or removed.
            Err(error) if error.kind() == std::io::ErrorKind::NotFound => return Ok(()),
            other => other.io_context("open", &dir)?,
        };
        // guard: old-layers-get-trusted-marks
        add_marks(root.as_fd(), c".").io_context("upgrade", &dir)?;
        File::create(dir.join(MARKED)).map(drop).io_context("upgrade", &dir)
    }
}

/// Marks the folder `name` and all below it. A layer's depth is limited, which bounds the recursion.
fn add_marks(parent: BorrowedFd, name: &CStr) -> rustix::io::Result<()> {
    let flags = OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    let folder = match fs::openat(parent, name, flags, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => return Ok(()),
        other => other?,
    };
    match fs::fgetxattr(&folder, OPAQUE, &mut [0u8; 1]) {
        Ok(_) => add_trusted_mark(folder.as_fd()).and_then(|()| fs::fsync(&folder))?,
        Err(Errno::NODATA | Errno::NOTSUP) => {}
        Err(errno) => return Err(errno),
    }
    let mut entries = Dir::new(folder)?;
    while let Some(entry) = entries.read() {
        let entry = entry?;
        let may_be_folder = matches!(entry.file_type(), FileType::Directory | FileType::Unknown);
        if may_be_folder && ![c".", c".."].contains(&entry.file_name()) {
            add_marks(entries.fd()?, entry.file_name())?;
        }
    }
    Ok(())
}
