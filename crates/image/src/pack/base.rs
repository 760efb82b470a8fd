//! What packing a sandbox's changes needs from the image that it ran on.
//!
//! overlayfs renames a lower folder by noting its old path, and copies nothing. A layer cannot say that, so the new
//! layer gets the folder's whole contents. And an ordinary user's strict sandbox has one owner for everything, so the
//! true owners of the entries that it changed must come from the image.

use std::ffi::OsStr;
use std::fs::{self, Metadata};
use std::os::fd::BorrowedFd;
use std::os::unix::ffi::OsStringExt;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::{AtFlags, statat};
use rustix::io::Errno;

use super::{LayerPacker, PackSource, ReadContext, check_name};
use crate::attributes::{FolderMark, Owners, SET_ID_BITS};
use crate::error::IoContext;
use crate::stack::{MergedEntry, TopmostEntry};
use crate::store::LayerRef;
use crate::tarball::{EntryKind, FileAttributes};
use crate::{LayerStack, OwnerSwap, Ownership};

pub(crate) struct BaseImage {
    stack: LayerStack,
    /// For each layer.
    owners: Vec<Owners>,
}

/// The base's part in one folder of the changes.
#[derive(Default)]
pub(super) struct Below {
    /// The base's folder whose entries the sandbox saw there.
    folder: MergedEntry,
    /// Whether the new layer must hide what the base has at the folder's own path.
    pub(super) is_hidden: bool,
    /// Whether `folder` is at another path in the base, so that the new layer must hold its entries.
    is_renamed: bool,
}

impl BaseImage {
    /// `layers` has the store's record of each of `roots`.
    pub(crate) fn new(roots: &[PathBuf], layers: &[LayerRef], ownership: Ownership) -> Self {
        Self {
            stack: LayerStack::new(roots),
            owners: layers.iter().map(|layer| Owners { ownership, default: layer.owner }).collect(),
        }
    }

    /// Gives an entry the owner of the base's entry that it stands in for. It gets that entry's true mode and its
    /// capabilities too, unless the sandbox has changed the mode or the contents.
    pub(super) fn inherit(
        &self,
        parent: &Below,
        name: &OsStr,
        metadata: &Metadata,
        attributes: &mut FileAttributes,
    ) -> Result<()> {
        let original = self.stack.child(&parent.folder, name)?.top;
        let Some(original) =
            original.filter(|top| top.metadata.file_type() == metadata.file_type())
        else {
            return Ok(());
        };
        let has_same_mode = metadata.mode() == original.metadata.mode();
        // A program that the job made setuid must run as the job's user, and not as the original's owner.
        // guard: snapshot-gives-no-setuid-file-away
        let is_new_set_id =
            metadata.is_file() && metadata.mode() & SET_ID_BITS != 0 && !has_same_mode;
        if is_new_set_id {
            return Ok(());
        }
        let inherited = self.attributes(&original)?;
        (attributes.uid, attributes.gid) = (inherited.uid, inherited.gid);
        if has_same_mode {
            attributes.mode = inherited.mode;
        }
        if (metadata.len(), attributes.mtime) == (original.metadata.len(), inherited.mtime) {
            attributes.capabilities = inherited.capabilities;
        }
        Ok(())
    }

    fn attributes(&self, entry: &TopmostEntry) -> Result<FileAttributes> {
        self.stack.attributes(entry, self.owners[entry.layer])
    }
}

impl LayerPacker<'_> {
    /// Finds the base's part in the folder at `path`. `parent` is `None` for the top folder.
    pub(super) fn below(
        &self,
        path: &Path,
        parent: Option<&Below>,
        mark: Option<FolderMark>,
    ) -> Result<Below> {
        let PackSource::Changes { base: BaseImage { stack, .. }, .. } = self.source else {
            return Ok(Below { is_hidden: mark.is_some(), ..Below::default() });
        };
        let find = |name: Option<&OsStr>| match parent.zip(name) {
            Some((parent, name)) => stack.child(&parent.folder, name),
            None => stack.exactly(path),
        };
        let folder = match mark {
            None => {
                let is_renamed = parent.is_some_and(|parent| parent.is_renamed);
                return Ok(Below { folder: find(path.file_name())?, is_hidden: false, is_renamed });
            }
            Some(FolderMark::Opaque) => MergedEntry::default(),
            Some(FolderMark::Redirect(from)) => match from.strip_prefix("/") {
                Ok(from) => stack.exactly(&self.top.join(from))?,
                Err(_) => find(from.file_name())?,
            },
        };
        Ok(Below { folder, is_hidden: true, is_renamed: true })
    }

    /// Gives the top folder the base's owner and mode, unless the sandbox has changed those that it started with.
    pub(super) fn restore_top_folder(
        &self,
        below: &Below,
        attributes: &mut FileAttributes,
    ) -> Result<()> {
        let PackSource::Changes { base, .. } = self.source else { return Ok(()) };
        let original = below.folder.top.as_ref().filter(|top| top.metadata.is_dir());
        let Some((original, (mode, (uid, gid)))) = original.zip(self.view.initial) else {
            return Ok(());
        };
        // A sandbox with only one owner cannot have changed it.
        let has_same_owner = self.owners.ownership == Ownership::Caller
            || (attributes.uid, attributes.gid) == (uid.into(), gid.into());
        if has_same_owner && attributes.mode == mode {
            let FileAttributes { uid, gid, mode, .. } = base.attributes(original)?;
            (attributes.uid, attributes.gid, attributes.mode) = (uid, gid, mode);
        }
        Ok(())
    }

    /// If the folder `upper`, at `path`, was renamed, adds the base's entries that still show in it.
    pub(super) fn add_renamed_contents(
        &mut self,
        upper: BorrowedFd,
        path: &Path,
        below: &Below,
    ) -> Result<()> {
        let PackSource::Changes { base, .. } = self.source else { return Ok(()) };
        // guard: renamed-folder-keeps-its-contents
        if !below.is_renamed {
            return Ok(());
        }
        for (name, entry) in base.stack.children(&below.folder)? {
            let path = path.join(&name);
            match statat(upper, &name, AtFlags::SYMLINK_NOFOLLOW) {
                Err(Errno::NOENT) => self.add_from_base(base, &entry, &name, &path)?,
                other => other.map(drop).read_context(&path)?,
            }
        }
        Ok(())
    }

    /// Adds the base's entry, whose name is `name`, with all that it contains, at `path`.
    fn add_from_base(
        &mut self,
        base: &BaseImage,
        entry: &MergedEntry,
        name: &OsStr,
        path: &Path,
    ) -> Result<()> {
        let Some(top) = &entry.top else { return Ok(()) };
        check_name(path, name)?;
        self.add_one_from_base(base, top, path)?;
        for (name, entry) in base.stack.children(entry)? {
            self.add_from_base(base, &entry, &name, &path.join(&name))?;
        }
        Ok(())
    }

    fn add_one_from_base(
        &mut self,
        base: &BaseImage,
        top: &TopmostEntry,
        path: &Path,
    ) -> Result<()> {
        let mut attributes = base.attributes(top)?;
        // The new layer is not mapped as the old one was, so it must hold the owners that the sandbox saw.
        if let (Ok(uid), Ok(gid)) = (attributes.uid.try_into(), attributes.gid.try_into()) {
            let (uid, gid) = OwnerSwap::shown_owner(&self.view.swaps, &top.host_path, (uid, gid));
            (attributes.uid, attributes.gid) = (uid.into(), gid.into());
        }
        if top.metadata.is_file() {
            return self.file(&top.open()?, path, &top.metadata, attributes);
        }
        if top.metadata.is_dir() {
            return self.begin(path, EntryKind::Dir, attributes);
        }
        let kind = if top.metadata.is_symlink() {
            let target = fs::read_link(&top.host_path).io_context("read", &top.host_path)?;
            EntryKind::Symlink(target.into_os_string().into_vec())
        } else {
            EntryKind::Fifo
        };
        self.link_or_fifo(kind, path, &top.metadata, attributes)
    }
}
