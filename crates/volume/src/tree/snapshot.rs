//! The changes in a tree at one instant, which can be stored while the tree goes on changing.

use std::collections::HashMap;
use std::sync::Arc;

use pinfold_model::Result;

use super::data::Chunk;
use super::{Contents, Inode, ROOT, Tree};
use crate::cache::DirtyChunk;
use crate::node::{Name, Node};
use crate::packer::{BlobClass, Packer};

pub(crate) struct Snapshot {
    pub(crate) clock: u64,
    new_name_bytes: u64,
    /// What has changed, or has a change below it. Each comes after its entries, so the root is last.
    items: Vec<FrozenInode>,
    /// The dirty chunks of files that are open but have no name. They are stored only to make room in the
    /// cache.
    orphans: Vec<Arc<DirtyChunk>>,
}

struct FrozenInode {
    number: u64,
    node: Node,
    contents: FrozenContents,
}

enum FrozenContents {
    Unchanged,
    File(Vec<(u64, Chunk)>),
    Folder(Vec<(Name, FrozenChild)>),
}

enum FrozenChild {
    Stored(Node),
    /// The position of the child in the snapshot's `items`.
    Changed(usize),
}

impl Tree {
    pub(crate) fn clock(&self) -> u64 {
        self.clock
    }

    /// Freezes all that has changed after `since`, which is the clock of a snapshot that has been
    /// [recorded](Tree::record).
    pub(crate) fn snapshot(&mut self, since: u64, with_orphans: bool) -> Snapshot {
        // The walk uses a queue and no recursion, since a job chooses how deep its folders go.
        let mut order = vec![ROOT];
        let mut next = 0;
        while let Some(inode) = order.get(next).map(|number| &self.inodes[number]) {
            if let Contents::Folder(folder) = &inode.contents {
                let may_have_changed = |child: &Inode| {
                    child.changed_at > since || matches!(child.contents, Contents::Folder(_))
                };
                for (child, _cookie) in folder.by_name.values() {
                    if may_have_changed(&self.inodes[child]) {
                        order.push(*child);
                    }
                }
            }
            next += 1;
        }
        let mut items = Vec::new();
        let mut positions = HashMap::new();
        for number in order.into_iter().rev() {
            if !positions.contains_key(&number)
                && let Some(item) = self.freeze(number, since, &positions)
            {
                positions.insert(number, items.len());
                items.push(item);
            }
        }
        let orphans = if with_orphans { self.freeze_orphans() } else { Vec::new() };
        Snapshot { clock: self.clock, new_name_bytes: self.new_name_bytes, items, orphans }
    }

    fn freeze_orphans(&mut self) -> Vec<Arc<DirtyChunk>> {
        let mut orphans = Vec::new();
        for inode in self.inodes.values_mut().filter(|inode| inode.links == 0) {
            for (_index, chunk) in freeze_chunks(inode).unwrap_or_default() {
                if let Chunk::Dirty(dirty) = chunk {
                    orphans.push(dirty);
                }
            }
        }
        orphans
    }

    /// Copies an inode, unless neither it nor anything below it has changed. `positions` has the inodes that
    /// are in the snapshot so far.
    fn freeze(
        &mut self,
        number: u64,
        since: u64,
        positions: &HashMap<u64, usize>,
    ) -> Option<FrozenInode> {
        let inode = &self.inodes[&number];
        let mut node = inode.node.clone();
        let contents = match &inode.contents {
            Contents::Folder(folder) => {
                if inode.changed_at <= since
                    && !folder.by_name.values().any(|(child, _)| positions.contains_key(child))
                {
                    return None;
                }
                let mut entries = Vec::with_capacity(folder.by_name.len());
                for (name, (child, _cookie)) in &folder.by_name {
                    let child = match positions.get(child) {
                        Some(&position) => FrozenChild::Changed(position),
                        None => FrozenChild::Stored(self.inodes[child].node.clone()),
                    };
                    entries.push((name.clone(), child));
                }
                FrozenContents::Folder(entries)
            }
            _ if inode.changed_at <= since => return None,
            _ if node.is_folder() => FrozenContents::Unchanged,
            _ => {
                node.links = inode.links;
                self.inodes
                    .get_mut(&number)
                    .and_then(freeze_chunks)
                    .map_or(FrozenContents::Unchanged, FrozenContents::File)
            }
        };
        Some(FrozenInode { number, node, contents })
    }

    /// Notes where a stored snapshot's contents are, so that the next can point to them.
    pub(crate) fn record(&mut self, snapshot: Snapshot) {
        self.recorded = snapshot.clock;
        self.new_name_bytes = self.new_name_bytes.saturating_sub(snapshot.new_name_bytes);
        for FrozenInode { number, node, .. } in snapshot.items {
            let Some(inode) = self.inodes.get_mut(&number) else { continue };
            let current = &mut inode.node;
            current.body = node.body;
            current.links = node.links;
            if current.is_folder() {
                current.bytes = node.bytes;
                current.names = node.names;
            } else if inode.changed_at <= snapshot.clock
                && inode.opens == 0
                && inode.links > 0
                && current.pages().is_empty()
            {
                // A small file's node lists its chunks itself, so the loaded copy only wastes memory.
                inode.contents = Contents::Unloaded;
            }
        }
    }
}

/// Freezes a file's dirty chunks, and returns all its chunks. Returns `None` unless it is a loaded file.
fn freeze_chunks(inode: &mut Inode) -> Option<Vec<(u64, Chunk)>> {
    let Contents::File(chunks) = &mut inode.contents else { return None };
    let freeze = |(index, chunk): (&u64, &mut Chunk)| {
        if let Chunk::Dirty(dirty) = chunk {
            dirty.freeze();
            if let Some(blob) = dirty.durable_blob() {
                *chunk = Chunk::Stored(blob);
            }
        }
        (*index, chunk.clone())
    };
    Some(chunks.iter_mut().map(freeze).collect())
}

impl Snapshot {
    /// Adds the snapshot's data to `packer`. Returns the new root, unless nothing that has a name has changed.
    pub(crate) fn store(&mut self, packer: &mut Packer) -> Result<Option<Node>> {
        let mut buffer = Vec::new();
        for dirty in self.orphans.drain(..) {
            packer.add_dirty_chunk(BlobClass::LargeFile, &dirty, &mut buffer)?;
        }
        for position in 0..self.items.len() {
            let (done, rest) = self.items.split_at_mut(position);
            let FrozenInode { node, contents, .. } = &mut rest[0];
            match std::mem::replace(contents, FrozenContents::Unchanged) {
                FrozenContents::Unchanged => {}
                FrozenContents::File(chunks) => {
                    let class =
                        if chunks.len() > 1 { BlobClass::LargeFile } else { BlobClass::SmallFile };
                    let store = |(index, chunk)| match chunk {
                        Chunk::Stored(blob) => Ok((index, blob)),
                        Chunk::Dirty(dirty) => {
                            Ok((index, packer.add_dirty_chunk(class, &dirty, &mut buffer)?))
                        }
                    };
                    node.set_chunks(
                        &chunks.into_iter().map(store).collect::<Result<Vec<_>>>()?,
                        packer,
                    )?;
                }
                FrozenContents::Folder(entries) => {
                    let resolve = |(name, child)| match child {
                        FrozenChild::Stored(node) => (name, node),
                        FrozenChild::Changed(position) => (name, done[position].node.clone()),
                    };
                    node.set_entries(&entries.into_iter().map(resolve).collect(), packer)?;
                }
            }
        }
        Ok(self.items.last().map(|root| root.node.clone()))
    }
}
