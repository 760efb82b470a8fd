//! The names in a context and what each one is, held in memory.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::mem;
use std::path::{Path, PathBuf};

use pinfold_model::Result;
use rustix::fs::Timespec;
use rustix::io::Errno;

use super::error::ContextError;
use super::links::{self, Named};
use crate::ignore::{IgnoreRules, Verdict};
use crate::tree::{Entry, EntryKind};

/// The most names in a path, as in an image's layer. It also bounds the recursion of every walk.
pub(super) const MAX_DEPTH: usize = 256;
pub(super) const TOP: NodeId = 0;

/// An index into [`Index::nodes`]. It is an [`Entry`]'s location too.
pub(super) type NodeId = usize;
pub(super) type Children = BTreeMap<OsString, NodeId>;
/// A device and an inode on the host. In an archive, the start of a file's contents in the spool and its node's id.
pub(super) type Identity = (u64, u64);

pub(super) struct Index {
    nodes: Vec<Node>,
}

pub(super) struct Node {
    pub(super) kind: NodeKind,
    pub(super) mode: u32,
    pub(super) mtime: Timespec,
    /// Only an archive's are indexed. A folder's are read when a step asks for the entry.
    pub(super) xattrs: Vec<(Vec<u8>, Vec<u8>)>,
    pub(super) identity: Identity,
}

pub(super) enum NodeKind {
    File {
        size: u64,
        is_hard_link: bool,
    },
    Folder(Children),
    Link(PathBuf),
    Fifo,
    /// It could not be inspected or listed. It appears as a folder, and looking inside gives this error.
    Unreadable(Errno),
}

impl Node {
    /// A folder's default mode, and no other attributes.
    pub(super) fn plain(kind: NodeKind) -> Self {
        Self { kind, mode: 0o755, mtime: Timespec::default(), xattrs: Vec::new(), identity: (0, 0) }
    }
}

impl Index {
    /// Has only the top folder.
    pub(super) fn new() -> Self {
        Self { nodes: vec![Node::plain(NodeKind::Folder(Children::new()))] }
    }

    pub(super) fn node(&self, id: NodeId) -> &Node {
        &self.nodes[id]
    }

    pub(super) fn node_mut(&mut self, id: NodeId) -> &mut Node {
        &mut self.nodes[id]
    }

    /// Adds a node that has no name yet.
    pub(super) fn add(&mut self, node: Node) -> NodeId {
        self.nodes.push(node);
        self.nodes.len() - 1
    }

    pub(super) fn child(&self, folder: NodeId, name: &OsStr) -> Option<NodeId> {
        let NodeKind::Folder(children) = &self.nodes[folder].kind else { return None };
        children.get(name).copied()
    }

    /// `None` for anything but a folder.
    pub(super) fn children_mut(&mut self, folder: NodeId) -> Option<&mut Children> {
        let NodeKind::Folder(children) = &mut self.nodes[folder].kind else { return None };
        Some(children)
    }

    /// Looks up a relative path that has no `..`, and follows no link.
    pub(super) fn exactly(&self, path: &Path) -> Option<NodeId> {
        path.iter().try_fold(TOP, |folder, name| self.child(folder, name))
    }

    pub(super) fn resolve(&self, path: &Path, follows_last: bool) -> Result<Option<Entry>> {
        let found = links::resolve(TOP, path, follows_last, |&folder, path| {
            self.check_readable(folder, path.parent().unwrap_or(path))?;
            let Some(id) = path.file_name().and_then(|name| self.child(folder, name)) else {
                return Ok(Named::Nothing);
            };
            Ok(match &self.nodes[id].kind {
                NodeKind::Link(target) => Named::Link(id, target.clone()),
                _ => Named::Other(id),
            })
        })?;
        Ok(found.map(|(path, id)| self.entry(id, path)))
    }

    pub(super) fn children(&self, folder: &Entry) -> Result<Vec<Entry>> {
        self.check_readable(folder.location, &folder.path)?;
        let NodeKind::Folder(children) = &self.nodes[folder.location].kind else {
            return Ok(Vec::new());
        };
        Ok(children.iter().map(|(name, id)| self.entry(*id, folder.path.join(name))).collect())
    }

    pub(super) fn remove_excluded(&mut self, rules: &IgnoreRules) -> Result<()> {
        self.remove_excluded_below(TOP, Verdict::default(), rules).map(drop)
    }

    /// Returns whether anything is left below `folder`.
    fn remove_excluded_below(
        &mut self,
        folder: NodeId,
        verdict: Verdict,
        rules: &IgnoreRules,
    ) -> Result<bool> {
        let Some(children) = self.children_mut(folder).map(mem::take) else { return Ok(false) };
        let mut kept = Children::new();
        for (name, id) in children {
            let verdict = rules.judge_child(verdict, &name)?;
            let has_children =
                !verdict.is_wholly_excluded() && self.remove_excluded_below(id, verdict, rules)?;
            // guard: archive-context-leaves-out-ignored-files
            if has_children || !verdict.is_excluded() {
                kept.insert(name, id);
            }
        }
        let has_children = !kept.is_empty();
        self.nodes[folder].kind = NodeKind::Folder(kept);
        Ok(has_children)
    }

    fn check_readable(&self, id: NodeId, path: &Path) -> Result<()> {
        let NodeKind::Unreadable(errno) = self.nodes[id].kind else { return Ok(()) };
        Err(ContextError::Unreadable { path: path.into(), source: errno.into() }.into())
    }

    fn entry(&self, id: NodeId, path: PathBuf) -> Entry {
        let node = &self.nodes[id];
        let kind = match &node.kind {
            NodeKind::File { size, .. } => EntryKind::File { size: *size },
            NodeKind::Folder(_) | NodeKind::Unreadable(_) => EntryKind::Folder,
            NodeKind::Link(target) => EntryKind::Link(target.clone()),
            NodeKind::Fifo => EntryKind::Fifo,
        };
        let is_hard_link = matches!(node.kind, NodeKind::File { is_hard_link: true, .. });
        Entry {
            path,
            kind,
            mode: node.mode,
            owner: (0, 0),
            mtime: node.mtime,
            xattrs: node.xattrs.clone(),
            hard_link: is_hard_link.then_some(node.identity),
            location: id,
        }
    }
}
