//! Sorts a file's extended attributes into its own, and those by which overlayfs and the store describe it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs;
use rustix::io::Errno;

use super::capability::TRUE_CAPABILITY;
use super::{CAPABILITY, FileCapabilities, OwnerRecord, RECORD};
use crate::error::too_large;
use crate::pack::{ReadContext, quoted_image_path};
use crate::tarball::FileAttributes;

/// Set to `y` on a folder that hides the folders of the same name below it. Every store has this mark.
pub(crate) const OPAQUE: &str = "user.overlay.opaque";
/// The same mark as an overlay that root mounts reads it. Root's store has both.
pub(crate) const TRUSTED_OPAQUE: &str = "trusted.overlay.opaque";
const TRUSTED_REDIRECT: &str = "trusted.overlay.redirect";
/// The most that Linux allows for a list of attribute names, and for one value.
const MAX_XATTR_BYTES: usize = 64 << 10;
/// The limit for all of one file's attributes together, which must fit in a PAX header.
const MAX_XATTRS_BYTES: usize = 512 << 10;

/// The extended attributes in which an overlay keeps its marks. It lets no job write those.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum OverlayMarks {
    /// `user.overlay.*`, under the mount option `userxattr`.
    User,
    /// `trusted.overlay.*`, which only the host's root can use, and with which a lower folder can be renamed.
    Trusted,
}

/// What an overlay has noted about the lower layers' part in a folder.
pub(crate) enum FolderMark {
    /// They have none.
    Opaque,
    /// The folder was renamed, and their part is still at this path. That is either a name in the same parent, or a
    /// path from the overlay's root.
    Redirect(PathBuf),
}

#[derive(Default)]
pub(crate) struct Xattrs {
    /// Those that an image may hold, other than the capabilities.
    pub(super) own: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) capabilities: Option<FileCapabilities>,
    pub(super) record: Option<OwnerRecord>,
    pub(crate) mark: Option<FolderMark>,
}

impl Xattrs {
    /// `path` is the file's in the image, for errors.
    pub(crate) fn read(file: &File, path: &Path, marks: OverlayMarks) -> Result<Self> {
        let mut found = Self::default();
        // Most files have none, and need no buffers.
        if matches!(fs::flistxattr(file, &mut [0u8; 1]), Ok(0) | Err(Errno::NOTSUP)) {
            return Ok(found);
        }
        let mut names = vec![0; MAX_XATTR_BYTES];
        let mut value = vec![0; MAX_XATTR_BYTES];
        let length = fs::flistxattr(file, &mut names[..]).read_context(path)?;
        let is_trusted = marks == OverlayMarks::Trusted;
        // guard: only-the-overlays-own-marks-count
        let opaque = if is_trusted { TRUSTED_OPAQUE } else { OPAQUE };
        let mut noted_capabilities = None;
        let mut total = 0;
        for name in names[..length].split(|&byte| byte == 0).filter(|name| is_of_interest(name)) {
            let value = match fs::fgetxattr(file, name, &mut value[..]) {
                Err(Errno::NODATA) => continue,
                other => &value[..other.read_context(path)?],
            };
            match str::from_utf8(name) {
                Ok(name) if name == opaque && value == b"y" => {
                    found.mark = Some(FolderMark::Opaque)
                }
                Ok(TRUSTED_REDIRECT) if is_trusted => {
                    found.mark.get_or_insert(FolderMark::Redirect(OsStr::from_bytes(value).into()));
                }
                Ok(CAPABILITY) => found.capabilities = FileCapabilities::parse(value),
                Ok(TRUE_CAPABILITY) => noted_capabilities = FileCapabilities::parse(value),
                Ok(RECORD) => found.record = OwnerRecord::parse(value),
                // A PAX key ends at the first `=`.
                _ if is_safe_xattr(name) && !name.contains(&b'=') => {
                    found.own.push((name.to_vec(), value.to_vec()));
                    total += name.len() + value.len();
                }
                _ => {}
            }
            if total > MAX_XATTRS_BYTES {
                let name = quoted_image_path(path);
                let message = format!("{name} has more than 512 KiB of extended attributes");
                return Err(too_large(message, "remove some with `setfattr --remove`"));
            }
        }
        found.capabilities = found.capabilities.map(|stored| stored.restore(noted_capabilities));
        Ok(found)
    }
}

impl FileAttributes {
    /// The extended attributes that an image may hold, sorted by name. The capabilities are among them.
    pub fn image_xattrs(&self) -> Vec<(Vec<u8>, Vec<u8>)> {
        let own = self.xattrs.iter().filter(|(name, _)| is_safe_xattr(name)).cloned();
        let capabilities = self.capabilities.map(|set| (CAPABILITY.into(), set.to_bytes()));
        BTreeMap::from_iter(own.chain(capabilities)).into_iter().collect()
    }
}

/// As [`FileAttributes::image_xattrs`], for a file or folder outside the store. `path` is for errors.
pub fn read_image_xattrs(file: &File, path: &Path) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
    let Xattrs { own, capabilities, .. } = Xattrs::read(file, path, OverlayMarks::User)?;
    Ok(FileAttributes { xattrs: own, capabilities, ..FileAttributes::default() }.image_xattrs())
}

fn is_of_interest(name: &[u8]) -> bool {
    name.starts_with(b"user.")
        || [CAPABILITY, TRUSTED_OPAQUE, TRUSTED_REDIRECT]
            .iter()
            .any(|known| known.as_bytes() == name)
}

/// Whether an extended attribute may be kept as it is. Others can grant privileges, or control overlayfs or the store.
pub(crate) fn is_safe_xattr(xattr: &[u8]) -> bool {
    // guard: layer-keeps-only-user-xattrs
    let is_unprivileged = xattr.starts_with(b"user.");
    // guard: layer-drops-overlay-xattrs
    let controls_overlay = xattr.starts_with(b"user.overlay.");
    is_unprivileged && !controls_overlay && xattr != TRUE_CAPABILITY.as_bytes()
}
