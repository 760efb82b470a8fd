//! The skeleton: generated files and mount points, which become the top layer of a sandbox's root. With it, a read-only
//! image needs no mount points of its own, and its links cannot redirect them.

use std::collections::BTreeMap;
use std::fs::Metadata;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_image::{LayerStack, OwnerSwap};
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, NodeKind, SkeletonNode};

/// Paths are limited in depth because each folder on the way to a node is looked up in every layer.
pub(crate) const MAX_DEPTH: usize = 64;
/// The sandbox's own root user and group.
pub(crate) const ROOT_OWNER: (u32, u32) = (0, 0);

/// What a sandbox will find at a path.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum EntryKind {
    Missing,
    Folder,
    File,
    Link(PathBuf),
    /// A FIFO, since an image has no device or socket.
    Other,
}

pub(crate) struct Skeleton<'a> {
    image: &'a LayerStack,
    ids: Ids,
    swaps: Vec<OwnerSwap>,
    /// Paths sort by component, so parents come first.
    nodes: BTreeMap<PathBuf, SkeletonNode>,
}

impl<'a> Skeleton<'a> {
    pub(crate) fn new(image: &'a LayerStack, ids: Ids) -> Self {
        Self { image, ids, swaps: Vec::new(), nodes: BTreeMap::new() }
    }

    /// From now on, a node that stands in for an entry of these layers gets the owner that the entry appears to have.
    pub(crate) fn follow_swaps(&mut self, swaps: Vec<OwnerSwap>) {
        self.swaps.extend(swaps);
    }

    /// Where `path` leads, so that a node put there does not replace a link on the way.
    pub(crate) fn resolve(&self, path: &Path) -> Result<PathBuf> {
        let through_skeleton_link =
            path.ancestors().find_map(|link| match &self.nodes.get(link)?.kind {
                NodeKind::Link(target) => {
                    Some(link.with_file_name(target).join(path.strip_prefix(link).ok()?))
                }
                _ => None,
            });
        let found = self.image.resolve(through_skeleton_link.as_deref().unwrap_or(path))?.path;
        if found.iter().count() > MAX_DEPTH {
            return Err(misplaced_error(&found, &format!("is more than {MAX_DEPTH} folders down")));
        }
        Ok(found)
    }

    /// What this skeleton, or else the image, has at `path`. There must be no link above it.
    pub(crate) fn look_up(&self, path: &Path) -> Result<EntryKind> {
        if let Some(node) = self.nodes.get(path) {
            return Ok(match &node.kind {
                NodeKind::Folder => EntryKind::Folder,
                NodeKind::File(_) => EntryKind::File,
                NodeKind::Link(target) => EntryKind::Link(target.clone()),
            });
        }
        // An image with no layers still has a root.
        if path.parent().is_none() {
            return Ok(EntryKind::Folder);
        }
        let found = self.image.resolve_parent(path)?;
        Ok(match (found.link_target()?, found.metadata) {
            (Some(target), _) => EntryKind::Link(target),
            (None, None) => EntryKind::Missing,
            (None, Some(metadata)) if metadata.is_dir() => EntryKind::Folder,
            (None, Some(metadata)) if metadata.is_file() => EntryKind::File,
            (None, Some(_)) => EntryKind::Other,
        })
    }

    /// The folders that this skeleton has and the image lacks, parents first.
    pub(crate) fn added_folders(&self) -> Vec<PathBuf> {
        let folders = self.nodes.values().filter(|node| matches!(node.kind, NodeKind::Folder));
        let added = folders.filter(|node| self.image_folder(&node.path).is_none());
        added.map(|node| node.path.clone()).collect()
    }

    /// The mode and owner of the image's folder at exactly `path`.
    pub(crate) fn image_folder(&self, path: &Path) -> Option<(u32, (u32, u32))> {
        self.image_entry(path, Metadata::is_dir)
    }

    fn image_entry(
        &self,
        path: &Path,
        is_wanted: fn(&Metadata) -> bool,
    ) -> Option<(u32, (u32, u32))> {
        let found = self.image.resolve(path).ok().filter(|found| found.path == path)?;
        let metadata = found.metadata.as_ref().filter(|metadata| is_wanted(metadata))?;
        // Without root the cache belongs to the caller, and only a sandbox with subordinate ids has other owners.
        if matches!(self.ids, Ids::Subordinate(_))
            && let Some(recorded) = found.recorded_mode_and_owner()
        {
            return Some(recorded);
        }
        let stored = self.ids.inside((metadata.uid(), metadata.gid()));
        Some((metadata.mode() & 0o7777, found.shown_owner(&self.swaps, stored)))
    }

    /// Whether a folder at `path` would hide nothing but folders, of the image's or of this skeleton's.
    pub(crate) fn has_room_for_folder(&self, path: &Path) -> bool {
        let is_folder = |node: &SkeletonNode| matches!(node.kind, NodeKind::Folder);
        path.ancestors().filter_map(|path| self.nodes.get(path)).all(is_folder)
            && self.image.resolve(path).is_ok_and(|found| {
                found.path == path && found.metadata.is_none_or(|metadata| metadata.is_dir())
            })
    }

    pub(crate) fn image_has_file(&self, path: &Path) -> bool {
        self.image
            .resolve(path)
            .is_ok_and(|found| found.metadata.is_some_and(|metadata| metadata.is_file()))
    }

    pub(crate) fn read_image_file(&self, path: &Path, max_bytes: u64) -> Result<Vec<u8>> {
        self.image.read(path, max_bytes).map(Option::unwrap_or_default)
    }

    /// Puts a node at `path`, whatever the image has there.
    pub(crate) fn put(&mut self, path: impl Into<PathBuf>, kind: NodeKind, owner: (u32, u32)) {
        let path = path.into();
        // The topmost copy of a folder gives it its mode and owner, so parents repeat the image's.
        for parent in path.ancestors().skip(1).filter(|parent| parent.parent().is_some()) {
            if !self.nodes.contains_key(parent) {
                let (mode, owner) = self.image_folder(parent).unwrap_or((0o755, ROOT_OWNER));
                self.nodes.insert(
                    parent.into(),
                    SkeletonNode { path: parent.into(), kind: NodeKind::Folder, mode, owner },
                );
            }
        }
        let mode = if matches!(kind, NodeKind::File(_)) { 0o644 } else { 0o755 };
        self.nodes.insert(path.clone(), SkeletonNode { path, kind, mode, owner });
    }

    pub(crate) fn folder(&mut self, path: &Path, mode: u32, owner: (u32, u32)) {
        self.put(path, NodeKind::Folder, owner);
        self.nodes.entry(path.into()).and_modify(|node| node.mode = mode);
    }

    pub(crate) fn file(&mut self, path: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) {
        self.put(path, NodeKind::File(contents.into()), ROOT_OWNER);
    }

    /// Puts a file at `path`. If the image has one there, this takes its owner and permissions.
    pub(crate) fn replace_file(&mut self, path: &Path, contents: Vec<u8>) {
        let (mode, owner) =
            self.image_entry(path, Metadata::is_file).unwrap_or((0o644, ROOT_OWNER));
        self.put(path, NodeKind::File(contents), owner);
        self.nodes.entry(path.into()).and_modify(|node| node.mode = mode & 0o777);
    }

    pub(crate) fn mount_point(&mut self, path: &Path, is_folder: bool) {
        if !self.nodes.contains_key(path) {
            self.put(
                path,
                if is_folder { NodeKind::Folder } else { NodeKind::File(Vec::new()) },
                ROOT_OWNER,
            );
        }
    }

    /// Refuses a node below a link or a file. The nodes are made before the root is switched, where a link would lead
    /// to the host's files.
    pub(crate) fn into_nodes(self) -> Result<Vec<SkeletonNode>> {
        for path in self.nodes.keys() {
            let parent = path.parent().and_then(|parent| self.nodes.get(parent));
            // guard: skeleton-follows-no-link
            if parent.is_some_and(|parent| !matches!(parent.kind, NodeKind::Folder)) {
                return Err(misplaced_error(path, "is below something that is not a folder"));
            }
        }
        Ok(self.nodes.into_values().collect())
    }
}

fn misplaced_error(path: &Path, problem: &str) -> Error {
    let message = format!("{:.200} {problem}", path.display());
    Error::new(code::INVALID_JOB, message, "give HOME, or the bind, a plain path")
}
