//! Works on stored trees: finds a subtree, replaces one, lays one over another, and merges two.

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Error, Result, code};

use crate::blobs::Blobs;
use crate::node::{MAX_NAME_BYTES, Name, Node};
use crate::packer::Packer;

/// Bounds the stack. Folders that meet deeper than this are kept side by side.
pub(crate) const MAX_OVERLAY_DEPTH: usize = 128;
/// A database and its journals, by SQLite's names. One writer's journal would corrupt another's database.
const COMPANION_ENDINGS: [&[u8]; 4] = [b"-journal", b"-wal", b"-shm", b""];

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

/// Returns `root` with `change` at `path`, or with nothing there. Missing folders are created.
pub(crate) fn graft(
    root: &Node,
    path: &[Name],
    change: Option<Node>,
    packer: &mut Packer,
) -> Result<Node> {
    let mut spine = Vec::new();
    let mut next = Some(root.clone());
    for name in path {
        let folder = next.take().filter(Node::is_folder).unwrap_or_else(Node::new_folder);
        let entries: BTreeMap<_, _> = folder.entries(&packer.blobs)?.into_iter().collect();
        next = entries.get(name).cloned();
        spine.push((folder, entries, name));
    }
    let mut node = change;
    for (mut folder, mut entries, name) in spine.into_iter().rev() {
        let before = entries.remove(name).map(|old| old.id);
        let after = node.as_ref().map(|new| new.id);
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
            Some(_) => (conflict_name(&name, suffix), new),
        };
        entries.insert(name, node);
    }
    let mut folder = Node { modified: above.modified, changed: above.changed, ..below.clone() };
    folder.set_entries(&entries.into_iter().collect(), packer)?;
    Ok(folder)
}

/// The folder `theirs` with the changes that lead from `base` to `ours`. Where both have changed a file,
/// theirs keeps its name and ours gets `suffix`. A change to a file outweighs its removal.
pub(crate) fn merge(
    base: Option<&Node>,
    ours: &Node,
    theirs: &Node,
    suffix: &str,
    depth: usize,
    packer: &mut Packer,
) -> Result<Node> {
    // guard: recovery-merges-other-writes
    if base == Some(theirs) {
        return Ok(ours.clone());
    }
    let entries = |node: &Node| node.entries(&packer.blobs).map(BTreeMap::from_iter);
    let old = match base.filter(|base| base.is_folder()).map(entries).transpose() {
        // Another machine has collected the base, so whatever differs is kept from both sides.
        Err(error) if error.code == code::VOLUME_DAMAGED => BTreeMap::new(),
        old => old?.unwrap_or_default(),
    };
    let our_entries = entries(ours)?;
    let their_entries = entries(theirs)?;
    let mut merged = their_entries.clone();
    for name in old.keys().chain(our_entries.keys()).collect::<BTreeSet<_>>() {
        let before = old.get(name);
        let mine = our_entries.get(name);
        let yours = their_entries.get(name);
        if mine == before || mine == yours {
            continue;
        }
        let is_contested =
            companions(name).any(|name| their_entries.get(&name[..]) != old.get(&name[..]));
        match (mine, yours) {
            (None, _) if is_contested => None,
            (None, _) => merged.remove(name),
            (Some(mine), _) if !is_contested => merged.insert(name.clone(), mine.clone()),
            (Some(mine), Some(yours))
                if mine.is_folder()
                    && yours.is_folder()
                    && depth < MAX_OVERLAY_DEPTH
                    && !is_damaged(mine, &packer.blobs) =>
            {
                merged.insert(name.clone(), merge(before, mine, yours, suffix, depth + 1, packer)?)
            }
            (Some(mine), _)
                if companions(name).any(|name| their_entries.contains_key(&name[..])) =>
            {
                merged.insert(conflict_name(name, suffix), mine.clone())
            }
            (Some(mine), _) => merged.insert(name.clone(), mine.clone()),
        };
    }
    let mut folder = ours.clone();
    folder.set_entries(&merged.into_iter().collect(), packer)?;
    Ok(folder)
}

fn is_damaged(folder: &Node, blobs: &Blobs) -> bool {
    folder.entries(blobs).is_err_and(|error| error.code == code::VOLUME_DAMAGED)
}

/// The name itself, and the names of the SQLite files that are only of use together with it.
pub(crate) fn companions(name: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let stem =
        COMPANION_ENDINGS.iter().find_map(|ending| name.strip_suffix(*ending)).unwrap_or(name);
    COMPANION_ENDINGS.into_iter().map(move |ending| [stem, ending].concat())
}

pub(crate) fn conflict_name(name: &[u8], suffix: &str) -> Name {
    [&name[..name.len().min(MAX_NAME_BYTES - suffix.len())], suffix.as_bytes()].concat().into()
}
