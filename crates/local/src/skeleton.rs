//! The files and mount points that are laid over an image.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use pinfold_image::LayerStack;
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Ids, Node, NodeKind};

/// Each folder on the way to a node is looked up in every layer.
const MAX_DEPTH: usize = 64;

pub(crate) struct Skeleton<'a> {
    image: &'a LayerStack,
    ids: Ids,
    /// Paths sort by component, so parents come first.
    nodes: BTreeMap<PathBuf, Node>,
}

impl<'a> Skeleton<'a> {
    pub(crate) fn new(image: &'a LayerStack, ids: Ids) -> Self {
        Self { image, ids, nodes: BTreeMap::new() }
    }

    /// Where `path` leads, so that a node put there does not replace a link on the way.
    pub(crate) fn resolve(&self, path: &Path) -> Result<PathBuf> {
        let own_link = path.ancestors().find_map(|link| match &self.nodes.get(link)?.kind {
            NodeKind::Link(target) => {
                Some(link.with_file_name(target).join(path.strip_prefix(link).ok()?))
            }
            _ => None,
        });
        let found = self.image.resolve(own_link.as_deref().unwrap_or(path))?.path;
        if found.iter().count() > MAX_DEPTH {
            return Err(misplaced(&found, &format!("is more than {MAX_DEPTH} folders down")));
        }
        Ok(found)
    }

    /// The mode and owner of the image's folder at exactly `path`.
    pub(crate) fn image_folder(&self, path: &Path) -> Option<(u32, (u32, u32))> {
        let found = self.image.resolve(path).ok().filter(|found| found.path == path)?;
        let about = found.metadata.filter(|about| about.is_dir())?;
        Some((about.mode() & 0o7777, self.ids.inside((about.uid(), about.gid()))))
    }

    /// Whether a folder at `path` would hide nothing but folders, of the image's or of this skeleton's.
    pub(crate) fn has_room_for_folder(&self, path: &Path) -> bool {
        let is_own_folder = |node: &Node| matches!(node.kind, NodeKind::Folder);
        path.ancestors().filter_map(|path| self.nodes.get(path)).all(is_own_folder)
            && self.image.resolve(path).is_ok_and(|found| {
                found.path == path && found.metadata.is_none_or(|about| about.is_dir())
            })
    }

    pub(crate) fn image_has_file(&self, path: &Path) -> bool {
        self.image
            .resolve(path)
            .is_ok_and(|found| found.metadata.is_some_and(|about| about.is_file()))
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
                let (mode, owner) = self.image_folder(parent).unwrap_or((0o755, (0, 0)));
                self.nodes.insert(
                    parent.into(),
                    Node { path: parent.into(), kind: NodeKind::Folder, mode, owner },
                );
            }
        }
        let mode = if matches!(kind, NodeKind::File(_)) { 0o644 } else { 0o755 };
        self.nodes.insert(path.clone(), Node { path, kind, mode, owner });
    }

    pub(crate) fn file(&mut self, path: impl Into<PathBuf>, contents: impl Into<Vec<u8>>) {
        self.put(path, NodeKind::File(contents.into()), (0, 0));
    }

    pub(crate) fn mount_point(&mut self, path: &Path, is_folder: bool) {
        if !self.nodes.contains_key(path) {
            self.put(
                path,
                if is_folder { NodeKind::Folder } else { NodeKind::File(Vec::new()) },
                (0, 0),
            );
        }
    }

    /// The nodes are made before the root is switched, where a link would lead to the host's files.
    pub(crate) fn into_nodes(self) -> Result<Vec<Node>> {
        let parent = |path: &&PathBuf| self.nodes.get(path.parent()?);
        let is_astray =
            |path: &&PathBuf| parent(path).is_some_and(|own| !matches!(own.kind, NodeKind::Folder));
        match self.nodes.keys().find(is_astray) {
            Some(path) => Err(misplaced(path, "is below something that is not a folder")),
            None => Ok(self.nodes.into_values().collect()),
        }
    }
}

fn misplaced(path: &Path, fault: &str) -> Error {
    let message = format!("{:.200} {fault}", path.display());
    Error::new(code::INVALID_JOB, message, "give HOME, or the bind, a plain path")
}
