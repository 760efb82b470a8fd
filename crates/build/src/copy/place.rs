//! Decides where each file of a source goes, and with which owner and mode.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use pinfold_image::tarball::{self, FileAttributes};
use pinfold_model::Result;

use super::contents::ContentReader;
use super::error::CopyError;
use super::layer::{LayerWriter, Location, NodeId, attributes_of, new_folder};
use super::mode::ModeChange;
use super::source::{Item, Role, Source};
use crate::tree::{Entry, EntryKind};

pub(super) struct Placer<'a> {
    pub(super) layer: LayerWriter<'a>,
    pub(super) reader: ContentReader<'a>,
    pub(super) destination: &'a str,
    /// `--chown`
    pub(super) owner: Option<(u32, u32)>,
    /// `--chmod`
    pub(super) mode: Option<&'a ModeChange>,
}

impl Placer<'_> {
    pub(super) fn place(&mut self, source: &Source) -> Result<()> {
        let top = &source.items[0];
        if top.entry.is_folder() {
            self.place_folder(source)?;
        } else if !(source.unpacks && self.try_unpack(source)?) {
            self.place_file(source)?;
        }
        // A folder that is copied exactly may be for a mount, rather than for an image.
        let is_exact = top.entry.is_folder() && matches!(top.role, Role::Plain);
        if !is_exact {
            self.layer.check_mount_points()?;
        }
        Ok(())
    }

    pub(super) fn locate_destination(&mut self) -> Result<Location> {
        self.layer.locate_destination(self.destination.as_ref())
    }

    fn make_folders(&mut self, location: Location) -> Result<NodeId> {
        let plain = new_folder(self.owner);
        let mode = self.mode.and_then(ModeChange::of_new_folders).unwrap_or(plain.mode);
        self.layer.make_folders(location, &FileAttributes { mode, ..plain })
    }

    /// Places a source that is not a folder.
    fn place_file(&mut self, source: &Source) -> Result<()> {
        let destination = source.own_path.unwrap_or(self.destination);
        let mut location = self.layer.locate_destination(destination.as_ref())?;
        let is_into_folder = source.own_path.is_none()
            && (destination.ends_with('/') || self.layer.folder_at(&location).is_some());
        let name = if is_into_folder {
            source.name.clone()
        } else if let Some(name) = location.missing.pop() {
            name
        } else {
            let replaced = self.layer.node(location.existing);
            if !replaced.is_inherited {
                return Err(CopyError::SeveralSources(replaced.path.clone()).into());
            }
            location.existing = replaced.parent;
            replaced.path.file_name().unwrap_or_default().to_owned()
        };
        let folder = self.make_folders(location)?;
        self.place_item(source, &source.items[0], (folder, &name), &[]).map(drop)
    }

    fn place_folder(&mut self, source: &Source) -> Result<()> {
        let top = &source.items[0];
        let location = self.locate_destination()?;
        let is_new = !location.missing.is_empty();
        let destination = self.make_folders(location)?;
        let attributes = match self.layer.folder(destination) {
            Some(folder) if !is_new || matches!(top.role, Role::Container) => {
                FileAttributes { mtime: top.entry.mtime, ..folder.attributes.clone() }
            }
            _ => self.attributes(&top.entry),
        };
        self.layer.update_folder(destination, attributes)?;

        let mut placed = vec![destination];
        // The latest item at each depth, so that the last is the next item's folder.
        let mut ancestors = vec![destination];
        for item in &source.items[1..] {
            self.reader.control.check_uncancelled()?;
            ancestors.truncate(item.depth);
            let node =
                self.place_item(source, item, (ancestors[item.depth - 1], item.name()), &placed)?;
            ancestors.push(node);
            placed.push(node);
        }
        Ok(())
    }

    /// `placed` has the node of each earlier item. A link that has this one's name is never followed.
    fn place_item(
        &mut self,
        source: &Source,
        Item { entry, role, .. }: &Item,
        (parent, name): (NodeId, &OsStr),
        placed: &[NodeId],
    ) -> Result<NodeId> {
        let attributes = self.attributes(entry);
        if let Some(existing) = self.layer.child(parent, name)? {
            let path = || self.layer.node(existing).path.clone();
            match (self.layer.folder(existing), entry.is_folder()) {
                (Some(folder), true) => {
                    let attributes = match role {
                        Role::Parent => FileAttributes {
                            mode: entry.mode,
                            mtime: entry.mtime,
                            ..folder.attributes.clone()
                        },
                        _ => attributes,
                    };
                    return self.layer.update_folder(existing, attributes).map(|()| existing);
                }
                (Some(_), false) => return Err(CopyError::FileOverFolder(path()).into()),
                (None, true) => return Err(CopyError::NotAFolder(path()).into()),
                (None, false) => {}
            }
        }
        let kind = match (&entry.kind, role) {
            (_, Role::HardLink(first)) => {
                return self.layer.add_hard_link(parent, name, placed[*first], attributes);
            }
            (EntryKind::File { size }, Role::File(contents)) => {
                let mut file = source.storage.open(entry)?;
                let kind =
                    tarball::EntryKind::File { size: *size, extents: contents.extents.clone() };
                let node = self.layer.add(parent, name, kind, attributes)?;
                let write = |piece: &[u8]| self.layer.data(piece);
                self.reader.read_again(&mut *file, &entry.path, contents, write)?;
                return Ok(node);
            }
            (EntryKind::File { .. }, _) => unreachable!("a file has contents, or is a hard link"),
            (EntryKind::Folder, _) => tarball::EntryKind::Dir,
            (EntryKind::Link(target), _) => {
                tarball::EntryKind::Symlink(target.as_os_str().as_bytes().to_vec())
            }
            (EntryKind::Fifo, _) => tarball::EntryKind::Fifo,
        };
        self.layer.add(parent, name, kind, attributes)
    }

    fn attributes(&self, entry: &Entry) -> FileAttributes {
        let (uid, gid) = self.owner.unwrap_or(entry.owner);
        let change = self.mode.filter(|_| !matches!(entry.kind, EntryKind::Link(_)));
        let mode = change.map_or(entry.mode, |change| change.apply(entry.mode, entry.is_folder()));
        FileAttributes { mode, uid: uid.into(), gid: gid.into(), ..attributes_of(entry) }
    }
}
