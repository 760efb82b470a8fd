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
    items: Vec<Item>,
    /// The dirty chunks of files that are open but have no name. They are stored only to make room in the
    /// cache.
    orphans: Vec<Arc<DirtyChunk>>,
}

struct Item {
    number: u64,
    node: Node,
    contents: Frozen,
}

enum Frozen {
    Same,
    File(Vec<(u64, Chunk)>),
    Folder(Vec<(Name, Child)>),
}

enum Child {
    Stored(Node),
    Item(usize),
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
                let matters = |child: &Inode| {
                    child.changed_at > since || matches!(child.contents, Contents::Folder(_))
                };
                order.extend(
                    folder
                        .by_name
                        .values()
                        .map(|(child, _)| *child)
                        .filter(|child| matters(&self.inodes[child])),
                );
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
        let nameless = self.inodes.values_mut().filter(|inode| with_orphans && inode.links == 0);
        let chunks = nameless.flat_map(|inode| freeze_chunks(inode).into_iter().flatten());
        let orphans = chunks.filter_map(|(_, chunk)| {
            if let Chunk::DirtyChunk(draft) = chunk { Some(draft) } else { None }
        });
        Snapshot {
            clock: self.clock,
            new_name_bytes: self.new_name_bytes,
            items,
            orphans: orphans.collect(),
        }
    }

    fn freeze(&mut self, number: u64, since: u64, positions: &HashMap<u64, usize>) -> Option<Item> {
        let inode = &self.inodes[&number];
        let mut node = inode.node.clone();
        let contents = match &inode.contents {
            Contents::Folder(folder) => {
                if inode.changed_at <= since
                    && !folder.by_name.values().any(|(child, _)| positions.contains_key(child))
                {
                    return None;
                }
                let child = |child| {
                    positions.get(child).map_or_else(
                        || Child::Stored(self.inodes[child].node.clone()),
                        |position| Child::Item(*position),
                    )
                };
                Frozen::Folder(
                    folder
                        .by_name
                        .iter()
                        .map(|(name, (number, _))| (name.clone(), child(number)))
                        .collect(),
                )
            }
            _ if inode.changed_at <= since => return None,
            _ if node.is_folder() => Frozen::Same,
            _ => {
                node.links = inode.links;
                self.inodes
                    .get_mut(&number)
                    .and_then(freeze_chunks)
                    .map_or(Frozen::Same, Frozen::File)
            }
        };
        Some(Item { number, node, contents })
    }

    /// Notes where a stored snapshot's contents are, so that the next can point to them.
    pub(crate) fn record(&mut self, snapshot: Snapshot) {
        self.recorded = snapshot.clock;
        self.new_name_bytes = self.new_name_bytes.saturating_sub(snapshot.new_name_bytes);
        for Item { number, node, .. } in snapshot.items {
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
                // The node alone says all of a small file, in less memory.
                inode.contents = Contents::Unloaded;
            }
        }
    }
}

fn freeze_chunks(inode: &mut Inode) -> Option<Vec<(u64, Chunk)>> {
    let Contents::File(chunks) = &mut inode.contents else { return None };
    let freeze = |(index, chunk): (&u64, &mut Chunk)| {
        if let Chunk::DirtyChunk(draft) = chunk {
            draft.freeze();
            *chunk = draft.durable_blob().map_or(chunk.clone(), Chunk::Stored);
        }
        (*index, chunk.clone())
    };
    Some(chunks.iter_mut().map(freeze).collect())
}

impl Snapshot {
    /// Returns the new root, unless nothing that has a name has changed.
    pub(crate) fn store(&mut self, packer: &mut Packer) -> Result<Option<Node>> {
        let mut buffer = Vec::new();
        for draft in self.orphans.drain(..) {
            packer.add_draft(BlobClass::LargeFile, &draft, &mut buffer)?;
        }
        for position in 0..self.items.len() {
            let (done, rest) = self.items.split_at_mut(position);
            let Item { node, contents, .. } = &mut rest[0];
            match std::mem::replace(contents, Frozen::Same) {
                Frozen::Same => {}
                Frozen::File(chunks) => {
                    let class =
                        if chunks.len() > 1 { BlobClass::LargeFile } else { BlobClass::SmallFile };
                    let store = |(index, chunk)| match chunk {
                        Chunk::Stored(blob) => Ok((index, blob)),
                        Chunk::DirtyChunk(draft) => {
                            Ok((index, packer.add_draft(class, &draft, &mut buffer)?))
                        }
                    };
                    node.set_chunks(
                        &chunks.into_iter().map(store).collect::<Result<Vec<_>>>()?,
                        packer,
                    )?;
                }
                Frozen::Folder(entries) => {
                    let resolve = |(name, child)| match child {
                        Child::Stored(node) => (name, node),
                        Child::Item(position) => (name, done[position].node.clone()),
                    };
                    node.set_entries(&entries.into_iter().map(resolve).collect(), packer)?;
                }
            }
        }
        Ok(self.items.last().map(|root| root.node.clone()))
    }
}
