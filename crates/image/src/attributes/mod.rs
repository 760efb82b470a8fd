//! Works out the attributes that an image gives an entry, from those that it has on the host.
//!
//! Root's store shifts owners into a sandbox's range of ids. An ordinary user's cannot give files away, and keeps an
//! [`OwnerRecord`] of what differs.

mod capability;
mod record;
mod xattrs;

use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use pinfold_model::Result;
use rustix::fs::Timespec;

use crate::Ownership;
use crate::tarball::FileAttributes;
pub(crate) use capability::CAPABILITY;
pub use capability::FileCapabilities;
pub(crate) use record::{OwnerRecord, RECORD};
pub(crate) use xattrs::{FolderMark, OPAQUE, TRUSTED_OPAQUE, Xattrs, is_safe_xattr};
pub use xattrs::{OverlayMarks, read_image_xattrs};

/// The id that stands in for an owner outside the 16-bit range.
const NOBODY: u32 = 65_534;
pub(crate) const SET_ID_BITS: u32 = 0o6000;

/// The id that a sandbox shows for one in an image.
pub(crate) fn sandbox_id(id: u64) -> u32 {
    u16::try_from(id).map_or(NOBODY, u32::from)
}

/// Who owns the files below a folder.
#[derive(Clone, Copy)]
pub(crate) struct Owners {
    pub(crate) ownership: Ownership,
    /// Under [`Ownership::Caller`], the uid and gid of an entry about which nothing else is known.
    pub(crate) default: (u32, u32),
}

impl Owners {
    /// The attributes of an entry as a sandbox sees them.
    pub(crate) fn attributes(self, metadata: &Metadata, xattrs: Xattrs) -> FileAttributes {
        let (uid, gid) = match self.ownership {
            Ownership::Shifted { base } => {
                let inside = |id: u32| sandbox_id(id.wrapping_sub(base).into());
                (inside(metadata.uid()), inside(metadata.gid()))
            }
            Ownership::Caller => self.default,
        };
        FileAttributes {
            mode: metadata.mode() & 0o7777,
            uid: uid.into(),
            gid: gid.into(),
            mtime: Timespec { tv_sec: metadata.mtime(), tv_nsec: metadata.mtime_nsec() as _ },
            xattrs: xattrs.own,
            capabilities: xattrs.capabilities,
        }
    }

    /// The true attributes of the entry at `path`, in the cached layer whose files are in `root`.
    pub(crate) fn cached_attributes(
        self,
        (root, path): (&Path, &Path),
        metadata: &Metadata,
        xattrs: Xattrs,
    ) -> Result<FileAttributes> {
        let record = match self.ownership {
            Ownership::Shifted { .. } => None,
            Ownership::Caller if metadata.is_file() || metadata.is_dir() => xattrs.record,
            Ownership::Caller => OwnerRecord::read_beside(root, path)?,
        };
        let attributes = self.attributes(metadata, xattrs);
        Ok(match record {
            Some(record) => record.apply_to(attributes),
            None => attributes,
        })
    }
}
