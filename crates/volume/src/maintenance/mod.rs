//! Looks after a volume's stores: finds and repairs damage, and removes what nothing needs.

mod collect;
mod repair;

use std::collections::{BTreeMap, BTreeSet};

use pinfold_model::{Error, Result, code};

use crate::blobs::Blobs;
use crate::coding::{Blob, PackId};
use crate::node::{Body, Name, Node, read_page};

/// The blobs that some commits need.
#[derive(Default)]
struct ReachableBlobs {
    packs: BTreeMap<PackId, BTreeSet<Blob>>,
    /// Pages that have been read. An equal blob may be in `packs` as a file's chunk.
    pages: BTreeSet<(PackId, u32, bool)>,
    /// Why a page could not be read. What it points to is then unknown.
    damage: Option<Error>,
}

impl ReachableBlobs {
    fn add(&mut self, root: Node, blobs: &Blobs) -> Result<()> {
        let mut pending = vec![root];
        while let Some(node) = pending.pop() {
            if let Body::Chunk(chunk) = node.body {
                self.need(chunk);
            }
            for page in node.pages() {
                self.need(*page);
                if !self.pages.insert((page.pack, page.offset, node.is_folder())) {
                    continue;
                }
                let read = match node.is_folder() {
                    true => read_page(page, blobs).map(|entries: Vec<(Name, _)>| {
                        pending.extend(entries.into_iter().map(|(_, node)| node))
                    }),
                    false => read_page(page, blobs).map(|chunks: Vec<(u64, _)>| {
                        chunks.into_iter().for_each(|(_, chunk)| self.need(chunk))
                    }),
                };
                match read {
                    Err(error) if error.code == code::VOLUME_DAMAGED => self.damage = Some(error),
                    read => read?,
                }
            }
        }
        Ok(())
    }

    fn need(&mut self, blob: Blob) {
        self.packs.entry(blob.pack).or_default().insert(blob);
    }
}
