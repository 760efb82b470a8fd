//! Writes a layer's tar stream, while keeping track of how the image looks with what has been written so far.
//!
//! Every entry's path is free of links, and each of its folders has an earlier entry. So the stream means the same to
//! every unpacker.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use pinfold_image::tarball::{self, FileAttributes, TarEntry, TarWriter};
use pinfold_model::Result;
use rustix::fs::Timespec;

use super::clean;
use super::error::CopyError;
use crate::tree::{Entry, EntryKind, FileTree};

/// As in Linux.
const MAX_LINKS: usize = 40;
/// Enough for over a million ordinary entries. A small archive could otherwise fill the host's memory with long ones.
const MAX_MEMORY_BYTES: usize = 512 << 20;
/// An estimate of what a node takes, besides its texts.
const NODE_BYTES: usize = 200;
const MOUNT_POINTS: [&str; 3] = ["dev", "proc", "sys"];

/// An index into [`LayerWriter::nodes`].
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct NodeId(usize);

const ROOT: NodeId = NodeId(0);

/// An entry of the image that has been written or looked up.
pub(super) struct Node {
    /// Relative to the image's root.
    pub(super) path: PathBuf,
    /// The root is its own parent.
    pub(super) parent: NodeId,
    pub(super) kind: NodeKind,
    /// Whether it was in the layers below.
    pub(super) is_inherited: bool,
}

pub(super) enum NodeKind {
    Folder(Box<Folder>),
    Link(PathBuf),
    Device,
    /// A regular file or a FIFO.
    File,
}

#[derive(Default)]
pub(super) struct Folder {
    pub(super) attributes: FileAttributes,
    children: HashMap<OsString, NodeId>,
    is_written: bool,
    /// Whether this layer has set its time.
    is_dated: bool,
}

/// Where a path leads.
pub(super) struct Location {
    /// The last part of it that exists.
    pub(super) existing: NodeId,
    /// The names that follow, none of which exists.
    pub(super) missing: Vec<OsString>,
}

pub(super) struct LayerWriter<'a> {
    below: &'a dyn FileTree,
    tar: TarWriter<'a>,
    nodes: Vec<Node>,
    memory_bytes: usize,
}

impl<'a> LayerWriter<'a> {
    pub(super) fn new(below: &'a dyn FileTree, output: &'a mut dyn Write) -> Self {
        // A layer says nothing about the root itself, so that counts as written.
        let folder = Folder { is_written: true, is_dated: true, ..Folder::default() };
        let kind = NodeKind::Folder(Box::new(folder));
        let root = Node { path: PathBuf::new(), parent: ROOT, kind, is_inherited: true };
        Self { below, tar: TarWriter::new(output), nodes: vec![root], memory_bytes: 0 }
    }

    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id.0]
    }

    pub(super) fn folder(&self, id: NodeId) -> Option<&Folder> {
        if let NodeKind::Folder(folder) = &self.node(id).kind { Some(folder) } else { None }
    }

    pub(super) fn folder_at(&self, location: &Location) -> Option<NodeId> {
        let is_folder = location.missing.is_empty() && self.folder(location.existing).is_some();
        is_folder.then_some(location.existing)
    }

    fn folder_mut(&mut self, id: NodeId) -> Result<&mut Folder, CopyError> {
        match &mut self.nodes[id.0] {
            Node { kind: NodeKind::Folder(folder), .. } => Ok(folder),
            Node { path, .. } => Err(CopyError::NotAFolder(path.clone())),
        }
    }

    pub(super) fn child(&mut self, parent: NodeId, name: &OsStr) -> Result<Option<NodeId>> {
        let known = self.folder_mut(parent)?.children.get(name).copied();
        if known.is_some() || !self.node(parent).is_inherited {
            return Ok(known);
        }
        let path = self.node(parent).path.join(name);
        let Some(entry) = self.below.resolve(&path, false)? else { return Ok(None) };
        let kind = match &entry.kind {
            EntryKind::Folder => {
                let folder = Folder { attributes: attributes_of(&entry), ..Folder::default() };
                NodeKind::Folder(Box::new(folder))
            }
            EntryKind::Link(target) => NodeKind::Link(target.clone()),
            EntryKind::File { .. } | EntryKind::Fifo => NodeKind::File,
        };
        self.insert(name, Node { path, parent, kind, is_inherited: true }).map(Some)
    }

    fn insert(&mut self, name: &OsStr, node: Node) -> Result<NodeId> {
        let held_bytes = match &node.kind {
            NodeKind::Folder(folder) => size_of::<Folder>() + xattr_bytes(&folder.attributes),
            NodeKind::Link(target) => target.as_os_str().len(),
            NodeKind::Device | NodeKind::File => 0,
        };
        self.count_memory(NODE_BYTES + name.len() + node.path.as_os_str().len() + held_bytes)?;
        let id = NodeId(self.nodes.len());
        self.folder_mut(node.parent)?.children.insert(name.to_owned(), id);
        self.nodes.push(node);
        Ok(id)
    }

    fn count_memory(&mut self, bytes: usize) -> Result<(), CopyError> {
        self.memory_bytes += bytes;
        // guard: copy-has-bounded-memory
        if self.memory_bytes > MAX_MEMORY_BYTES {
            return Err(CopyError::TooManyEntries);
        }
        Ok(())
    }

    /// Follows every link in a destination, inside the image.
    pub(super) fn locate_destination(&mut self, path: &Path) -> Result<Location> {
        self.locate(ROOT, &clean(path))
    }

    /// Follows `path` from `top`, which acts as the root for it and for the links that this layer has made. So an
    /// archive cannot lead itself out of its destination. The image's own links lead where they do in a sandbox.
    pub(super) fn locate(&mut self, top: NodeId, path: &Path) -> Result<Location> {
        let parts = |path: &Path, root: NodeId| -> Vec<_> {
            path.iter().rev().map(|part| (part.to_owned(), root)).collect()
        };
        let mut pending = parts(path, top);
        let mut at = Location { existing: top, missing: Vec::new() };
        let mut links = 0;
        while let Some((part, root)) = pending.pop() {
            match part.as_bytes() {
                b"." => {}
                b"/" => at.existing = root,
                b".." if at.missing.pop().is_some() || at.existing == root => {}
                b".." => at.existing = self.node(at.existing).parent,
                _ if !at.missing.is_empty() => at.missing.push(part),
                _ => match self.child(at.existing, &part)?.map(|id| (id, self.node(id))) {
                    None => at.missing.push(part),
                    Some((_, Node { kind: NodeKind::Link(target), is_inherited, path, .. })) => {
                        links += 1;
                        if links > MAX_LINKS {
                            return Err(CopyError::LinkLoop(path.clone()).into());
                        }
                        // guard: archive-links-stay-in-its-destination
                        let root = if *is_inherited { ROOT } else { top };
                        pending.extend(parts(target, root));
                    }
                    Some((id, _)) => at.existing = id,
                },
            }
        }
        Ok(at)
    }

    /// Returns the folder at `location`. It makes those that are missing, with these attributes.
    pub(super) fn make_folders(
        &mut self,
        location: Location,
        attributes: &FileAttributes,
    ) -> Result<NodeId> {
        self.folder_mut(location.existing)?;
        location.missing.iter().try_fold(location.existing, |parent, name| {
            self.add(parent, name, tarball::EntryKind::Dir, attributes.clone())
        })
    }

    /// Gives new attributes to a folder, which keeps its contents.
    pub(super) fn update_folder(&mut self, id: NodeId, attributes: FileAttributes) -> Result<()> {
        if id == ROOT {
            return Ok(());
        }
        self.count_memory(xattr_bytes(&attributes))?;
        let mut unwritten = vec![id];
        let mut above = self.node(id).parent;
        while !self.folder_mut(above)?.is_written {
            unwritten.push(above);
            above = self.node(above).parent;
        }
        let folder = self.folder_mut(id)?;
        (folder.attributes, folder.is_dated) = (attributes, true);
        for id in unwritten.into_iter().rev() {
            let folder = self.folder_mut(id)?;
            folder.is_written = true;
            let attributes = folder.attributes.clone();
            let path = self.node(id).path.as_os_str().as_bytes().to_vec();
            self.tar.begin(&TarEntry { path, kind: tarball::EntryKind::Dir, attributes })?;
        }
        Ok(())
    }

    /// Writes an entry in place of whatever has its name, though a folder must not replace a folder. A file's bytes
    /// must follow, through [`Self::data`].
    pub(super) fn add(
        &mut self,
        parent: NodeId,
        name: &OsStr,
        kind: tarball::EntryKind,
        attributes: FileAttributes,
    ) -> Result<NodeId> {
        let node_kind = match &kind {
            tarball::EntryKind::Dir => NodeKind::Folder(Box::new(Folder {
                attributes: attributes.clone(),
                children: HashMap::new(),
                is_written: true,
                is_dated: true,
            })),
            tarball::EntryKind::Symlink(target) => NodeKind::Link(OsStr::from_bytes(target).into()),
            tarball::EntryKind::Device => NodeKind::Device,
            _ => NodeKind::File,
        };
        self.write(parent, name, node_kind, kind, attributes)
    }

    /// Gives `target` another name.
    pub(super) fn add_hard_link(
        &mut self,
        parent: NodeId,
        name: &OsStr,
        target: NodeId,
        attributes: FileAttributes,
    ) -> Result<NodeId> {
        let Node { path, kind, .. } = self.node(target);
        let node_kind = match kind {
            NodeKind::File => NodeKind::File,
            NodeKind::Link(target) => NodeKind::Link(target.clone()),
            NodeKind::Device => {
                return self.add(parent, name, tarball::EntryKind::Device, attributes);
            }
            NodeKind::Folder(_) => return Err(CopyError::BrokenHardLink(path.clone()).into()),
        };
        let kind = tarball::EntryKind::Hardlink(path.as_os_str().as_bytes().to_vec());
        self.write(parent, name, node_kind, kind, attributes)
    }

    fn write(
        &mut self,
        parent: NodeId,
        name: &OsStr,
        node_kind: NodeKind,
        kind: tarball::EntryKind,
        attributes: FileAttributes,
    ) -> Result<NodeId> {
        let path = self.node(parent).path.join(name);
        // guard: copied-name-is-no-whiteout
        tarball::check_name(&path, name)?;
        if self.below.is_covered_by_host(&path) {
            return Err(CopyError::CoveredByHost(path).into());
        }
        let FileAttributes { uid, gid, .. } = attributes;
        // The unpacker would give the entry to `nobody`.
        // guard: copied-owner-is-in-range
        if uid.max(gid) > u16::MAX.into() {
            return Err(CopyError::OwnerTooLarge { path, uid, gid }.into());
        }
        // Programs that cache a folder's listing, such as fontconfig, go by its time.
        let folder = self.folder_mut(parent)?;
        if !folder.is_dated {
            let dated = FileAttributes { mtime: now(), ..folder.attributes.clone() };
            self.update_folder(parent, dated)?;
        }
        self.tar.begin(&TarEntry {
            path: path.as_os_str().as_bytes().to_vec(),
            kind,
            attributes,
        })?;
        self.insert(name, Node { path, parent, kind: node_kind, is_inherited: false })
    }

    /// Refuses a file or a link where a sandbox needs a folder to mount on. Entries below those folders are stored,
    /// and hidden in a sandbox, as in Docker.
    pub(super) fn check_mount_points(&self) -> Result<(), CopyError> {
        let root = self.folder(ROOT).expect("the root is a folder");
        let found = MOUNT_POINTS.iter().filter_map(|name| root.children.get(OsStr::new(name)));
        match found.copied().find(|id| !self.node(*id).is_inherited && self.folder(*id).is_none()) {
            Some(id) => Err(CopyError::MountPoint(self.node(id).path.clone())),
            None => Ok(()),
        }
    }

    pub(super) fn data(&mut self, bytes: &[u8]) -> Result<()> {
        self.tar.data(bytes)
    }

    pub(super) fn finish(self) -> Result<()> {
        self.tar.finish()
    }
}

fn xattr_bytes(attributes: &FileAttributes) -> usize {
    let bytes = |xattr: &(Vec<u8>, Vec<u8>)| size_of_val(xattr) + xattr.0.len() + xattr.1.len();
    attributes.xattrs.iter().map(bytes).sum()
}

pub(super) fn attributes_of(entry: &Entry) -> FileAttributes {
    FileAttributes {
        mode: entry.mode,
        uid: entry.owner.0.into(),
        gid: entry.owner.1.into(),
        mtime: entry.mtime,
        xattrs: entry.xattrs.clone(),
        // They are among the entry's extended attributes.
        capabilities: None,
    }
}

/// The attributes of a folder that is made because a path needs it. It belongs to root unless `owner` is given.
pub(super) fn new_folder(owner: Option<(u32, u32)>) -> FileAttributes {
    let (uid, gid) = owner.unwrap_or_default();
    FileAttributes {
        mode: 0o755,
        uid: uid.into(),
        gid: gid.into(),
        mtime: now(),
        ..Default::default()
    }
}

pub(super) fn now() -> Timespec {
    let elapsed = std::time::UNIX_EPOCH.elapsed().unwrap_or_default();
    elapsed.try_into().unwrap_or_default()
}
