//! Keeps a journal from bringing files into the volume whose data has been collected.
//!
//! A journal points to packs in the stores. Once its lease has expired or been lifted, another machine may
//! delete those. Committing such a file would replace a sound version with one that cannot be read, and
//! would make every later collection fail.

use std::collections::BTreeMap;

use pinfold_model::{Result, code};
use rustix::fs::FileType;

use crate::coding::Blob;
use crate::graft::{MAX_OVERLAY_DEPTH, companions, show};
use crate::node::{CHUNK_BYTES, Name, Node};
use crate::packer::{BlobClass, PACKS, Packer};
use crate::stores::Listing;

/// The packs that were in the stores when a recovery began.
pub(super) struct StoredPacks(Listing);

impl StoredPacks {
    pub(super) fn list(packer: &Packer) -> Result<Self> {
        let stores = &packer.blobs.volume.stores;
        stores.list(PACKS, stores.coding.data).map(Self)
    }

    /// Whether the blob's pack has been collected.
    pub(super) fn lacks(&self, blob: &Blob, packer: &Packer) -> bool {
        // guard: journal-brings-back-no-collected-data
        !packer.has_added(blob) && !self.0.objects.contains_key(&hex::encode(blob.pack))
    }

    /// The folder `ours`, with the entry from `theirs`, if any, in place of each whose data has gone.
    /// A new file, whose name ends in `suffix`, lists those.
    pub(super) fn salvage(
        &self,
        ours: Node,
        theirs: Option<&Node>,
        suffix: &str,
        packer: &mut Packer,
    ) -> Result<Node> {
        packer.flush()?;
        let mut lost = Vec::new();
        let mut folder = self.revert_lost(ours, theirs, &[], &mut lost, packer)?;
        if !lost.is_empty() {
            packer.flush()?;
            let mut entries = BTreeMap::from_iter(folder.entries(&packer.blobs)?);
            entries.insert(format!("LOST{suffix}").as_bytes().into(), report(&lost, packer)?);
            folder.set_entries(&entries.into_iter().collect(), packer)?;
        }
        Ok(folder)
    }

    /// Looks only at what differs from `theirs`, and adds the paths that it reverts to `lost`.
    fn revert_lost(
        &self,
        mut ours: Node,
        theirs: Option<&Node>,
        path: &[Name],
        lost: &mut Vec<String>,
        packer: &mut Packer,
    ) -> Result<Node> {
        // Damage in a pack that is still there is not this journal's doing, and may yet be repaired.
        let entries = |folder: &Node| match folder.entries(&packer.blobs) {
            Err(error) if error.code == code::VOLUME_DAMAGED => Ok(BTreeMap::new()),
            entries => entries.map(BTreeMap::from_iter),
        };
        let their_entries = theirs.filter(|node| node.is_folder()).map(entries).transpose()?;
        let mut our_entries = entries(&ours)?;
        let their_entries = their_entries.unwrap_or_default();
        let lost_before = lost.len();
        let mut reverted = Vec::new();
        for (name, node) in
            our_entries.iter_mut().filter(|(name, node)| their_entries.get(*name) != Some(node))
        {
            let path = [path, std::slice::from_ref(name)].concat();
            if self.lacks_data_of(node, packer)? {
                lost.push(show(&path));
                reverted.extend(companions(name).map(Name::from));
            } else if node.is_folder() && path.len() < MAX_OVERLAY_DEPTH {
                *node =
                    self.revert_lost(node.clone(), their_entries.get(name), &path, lost, packer)?;
            }
        }
        for name in reverted {
            match their_entries.get(&name) {
                Some(node) => our_entries.insert(name, node.clone()),
                None => our_entries.remove(&name),
            };
        }
        if lost.len() > lost_before {
            ours.set_entries(&our_entries.into_iter().collect(), packer)?;
        }
        Ok(ours)
    }

    /// Whether any of a node's data has been collected. For a folder, only its own list of entries counts.
    fn lacks_data_of(&self, node: &Node, packer: &Packer) -> Result<bool> {
        let lacks_page = node.pages().iter().any(|page| self.lacks(page, packer));
        if lacks_page || node.is_folder() {
            return Ok(lacks_page);
        }
        match node.chunks(&packer.blobs) {
            Err(error) if error.code == code::VOLUME_DAMAGED => Ok(false),
            chunks => Ok(chunks?.iter().any(|(_, chunk)| self.lacks(chunk, packer))),
        }
    }
}

/// A text file that names the `lost` paths, or as many as fit in a chunk.
fn report(lost: &[String], packer: &mut Packer) -> Result<Node> {
    let heading = "An interrupted job's versions of these were not recovered, since their data had been collected:";
    let mut text = format!("{heading}\n{}\n", lost.join("\n")).into_bytes();
    text.truncate(CHUNK_BYTES as usize);
    let size = text.len() as u64;
    let mut file = Node { size, bytes: size, ..Node::new(FileType::RegularFile, 0o644) };
    file.set_chunks(&[(0, packer.add(BlobClass::SmallFile, &text)?)], packer)?;
    Ok(file)
}
