//! Works on stored trees: finds a subtree, replaces one, and lays one over another.

use std::collections::BTreeMap;

use pinfold_model::{Error, Result, code};

use crate::blobs::Blobs;
use crate::node::{MAX_NAME_BYTES, Name, Node};
use crate::packer::Packer;

/// Bounds the stack. Folders that meet deeper than this are kept side by side.
const MAX_OVERLAY_DEPTH: usize = 128;

pub(crate) fn show(path: &[Name]) -> String {
    String::from_utf8_lossy(&path.join(&b'/')).into_owned()
}

pub(crate) fn find(root: &Node, path: &[Name], blobs: &Blobs) -> Result<Option<Node>> {
    let mut node = root.clone();
    for (depth, name) in path.iter().enumerate() {
        if !node.is_folder() {
            return Err(not_a_folder(&path[..depth]));
        }
        match node.entries(blobs)?.into_iter().find(|(entry, _)| entry == name) {
            Some((_, child)) => node = child,
            None => return Ok(None),
        }
    }
    Ok(Some(node))
}

pub(crate) fn not_a_folder(path: &[Name]) -> Error {
    let message = format!("{} in the volume is not a folder", show(path));
    Error::new(code::FILE_CONFLICT, message, "choose another path, or remove that one")
}

/// `root` with `change` at `path`, or with nothing there. Missing folders are made.
pub(crate) fn graft(
    root: &Node,
    path: &[Name],
    change: Option<Node>,
    packer: &mut Packer,
) -> Result<Node> {
    let (mut spine, mut next) = (Vec::new(), Some(root.clone()));
    for name in path {
        let folder = next.take().filter(Node::is_folder).unwrap_or_else(Node::new_folder);
        let entries: BTreeMap<_, _> = folder.entries(&packer.blobs)?.into_iter().collect();
        next = entries.get(name).cloned();
        spine.push((folder, entries, name));
    }
    let mut node = change;
    for (mut folder, mut entries, name) in spine.into_iter().rev() {
        let (before, after) =
            (entries.remove(name).map(|old| old.id), node.as_ref().map(|new| new.id));
        if before != after {
            folder.touch();
        }
        entries.extend(node.map(|node| (name.clone(), node)));
        folder.set_entries(&entries.into_iter().collect(), packer)?;
        node = Some(folder);
    }
    Ok(node.unwrap_or_else(Node::new_folder))
}

/// The folder `below` with all of `above` added. A file replaces a file, but a folder neither replaces nor
/// is replaced: then the newcomer's name gets `suffix`.
pub(crate) fn overlay(
    below: &Node,
    above: &Node,
    suffix: &str,
    depth: usize,
    packer: &mut Packer,
) -> Result<Node> {
    let mut entries: BTreeMap<_, _> = below.entries(&packer.blobs)?.into_iter().collect();
    for (name, new) in above.entries(&packer.blobs)? {
        let (name, node) = match entries.get(&name).filter(|old| old.is_folder() || new.is_folder())
        {
            None => (name, new),
            Some(old) if old.is_folder() && new.is_folder() && depth < MAX_OVERLAY_DEPTH => {
                (name, overlay(old, &new, suffix, depth + 1, packer)?)
            }
            Some(_) => (
                [&name[..name.len().min(MAX_NAME_BYTES - suffix.len())], suffix.as_bytes()]
                    .concat()
                    .into(),
                new,
            ),
        };
        entries.insert(name, node);
    }
    let mut folder = Node { modified: above.modified, changed: above.changed, ..below.clone() };
    folder.set_entries(&entries.into_iter().collect(), packer)?;
    Ok(folder)
}
