//! Reads a journal back into the tree that it describes.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use pinfold_model::Result;

use super::file::{JournalFrame, JournalReader};
use super::salvage::StoredPacks;
use super::{Basis, JournalHeader, JournalRecord, unreadable};
use crate::blobs::Blobs;
use crate::coding::Blob;
use crate::node::{CHUNK_BYTES, Name, Node};
use crate::packer::{BlobClass, Packer};
use crate::tree::ROOT;

/// The last state that a journal holds whole. Files' bytes stay on disk until they are needed.
pub(super) struct JournalReplay {
    pub(super) header: JournalHeader,
    pub(super) clock: u64,
    pub(super) reader: Arc<JournalReader>,
    inodes: HashMap<u64, Inode>,
}

struct Inode {
    node: Node,
    /// Whether the node alone describes the inode, in which case the fields below are empty.
    is_stored: bool,
    names: BTreeMap<Name, u64>,
    chunks: BTreeMap<u64, JournaledChunk>,
}

/// A chunk that exists as a stored blob plus the journal's edits to it.
#[derive(Clone)]
pub(crate) struct JournaledChunk {
    reader: Arc<JournalReader>,
    base: Option<Blob>,
    /// The positions of the records to apply.
    edits: Vec<u64>,
    pub(crate) length: u64,
}

pub(super) fn read_header(reader: &JournalReader) -> Result<(JournalHeader, u64)> {
    match reader.read(JournalReader::FIRST)? {
        Some(JournalFrame { record: JournalRecord::Header(header), next, .. }) => {
            Ok((*header, next))
        }
        _ => Err(unreadable(&reader.path)),
    }
}

impl JournalReplay {
    pub(super) fn read(reader: JournalReader) -> Result<Self> {
        let (header, mut position) = read_header(&reader)?;
        let mut replay = Self { header, clock: 0, reader: reader.into(), inodes: HashMap::new() };
        let mut unsynced = Vec::new();
        while let Some(JournalFrame { record, next, .. }) = replay.reader.read(position)? {
            if let JournalRecord::Synced { clock } = record {
                let applied =
                    unsynced.drain(..).try_for_each(|(at, record)| replay.apply(at, record));
                applied.ok_or_else(|| unreadable(&replay.reader.path))?;
                replay.clock = clock;
            } else {
                unsynced.push((position, record));
            }
            position = next;
        }
        // A checkpoint is synced before the file gets its name, so a journal without a whole state is damaged.
        if replay.clock == 0 { Err(unreadable(&replay.reader.path)) } else { Ok(replay) }
    }

    /// Applies one record. Returns `None` if it does not fit the state so far, which means that the journal
    /// is damaged.
    fn apply(&mut self, position: u64, record: JournalRecord) -> Option<()> {
        let empty = || JournaledChunk {
            reader: self.reader.clone(),
            base: None,
            edits: Vec::new(),
            length: 0,
        };
        match record {
            JournalRecord::Inode { number, node, basis: Basis::Journaled } => {
                self.inodes.get_mut(&number)?.node = node;
            }
            JournalRecord::Inode { number, node, basis } => {
                let (names, chunks) = Default::default();
                self.inodes.insert(
                    number,
                    Inode { node, is_stored: basis == Basis::Stored, names, chunks },
                );
            }
            JournalRecord::Name { folder, name, inode } => {
                let names = &mut self.inodes.get_mut(&folder)?.names;
                match inode {
                    Some(inode) => names.insert(name, inode),
                    None => names.remove(&name),
                };
            }
            JournalRecord::Chunk { file, index, blob } => {
                let chunks = &mut self.inodes.get_mut(&file)?.chunks;
                match blob {
                    Some(blob) => chunks.insert(
                        index,
                        JournaledChunk { base: Some(blob), length: blob.length.into(), ..empty() },
                    ),
                    None => chunks.remove(&index),
                };
            }
            JournalRecord::Resize { file, index, kept, length } if length <= CHUNK_BYTES => {
                let chunk = self.inodes.get_mut(&file)?.chunks.entry(index).or_insert_with(empty);
                if kept == 0 {
                    *chunk = empty();
                }
                chunk.edits.push(position);
                chunk.length = length;
            }
            JournalRecord::Data { file, index, .. } => {
                self.inodes.get_mut(&file)?.chunks.get_mut(&index)?.edits.push(position);
            }
            _ => return None,
        }
        Some(())
    }

    /// Stores what the journal alone holds, and gives the root. `None` if nothing with a name had changed.
    pub(super) fn store(&self, packs: &StoredPacks, packer: &mut Packer) -> Result<Option<Node>> {
        // The walk uses a stack and no recursion, since a job chooses how deep its folders go. Each inode is
        // visited twice: to queue its children, and to store it once they are done.
        let mut pending = Vec::from_iter(self.inodes.contains_key(&ROOT).then_some(ROOT));
        let (mut done, mut entered) = (HashMap::<u64, Node>::new(), HashSet::new());
        let malformed = || unreadable(&self.reader.path);
        while let Some(number) = pending.pop() {
            let inode = self.inodes.get(&number).ok_or_else(malformed)?;
            if entered.insert(number) {
                pending.push(number);
                pending.extend(inode.names.values());
                continue;
            }
            if done.contains_key(&number) {
                continue;
            }
            let mut node = inode.node.clone();
            if !inode.is_stored && node.is_folder() {
                let entry =
                    |(name, child): (&Name, _)| Some((name.clone(), done.get(child)?.clone()));
                let entries = inode.names.iter().map(entry).collect::<Option<_>>();
                node.set_entries(&entries.ok_or_else(malformed)?, packer)?;
            } else if !inode.is_stored {
                let class = if inode.chunks.len() > 1 {
                    BlobClass::LargeFile
                } else {
                    BlobClass::SmallFile
                };
                let store = |(index, chunk): (&u64, &JournaledChunk)| match chunk.base {
                    // A chunk that has been collected cannot be edited. Salvage then finds its file.
                    Some(blob) if chunk.edits.is_empty() || packs.lacks(&blob, packer) => {
                        Ok((*index, blob))
                    }
                    _ => Ok((*index, packer.add_journaled(class, chunk)?)),
                };
                let chunks = inode.chunks.iter().map(store).collect::<Result<Vec<_>>>()?;
                node.set_chunks(&chunks, packer)?;
            }
            done.insert(number, node);
        }
        packer.flush()?;
        Ok(done.remove(&ROOT))
    }
}

impl JournaledChunk {
    pub(crate) fn read(&self, blobs: &Blobs) -> Result<Vec<u8>> {
        let mut bytes = self.base.map(|blob| blobs.read(&blob)).transpose()?.unwrap_or_default();
        for position in &self.edits {
            match self.reader.read(*position)? {
                Some(JournalFrame {
                    record: JournalRecord::Resize { kept, length, .. }, ..
                }) => {
                    bytes.truncate(kept as usize);
                    bytes.resize(length as usize, 0);
                }
                Some(JournalFrame { record: JournalRecord::Data { offset, .. }, data, .. })
                    if offset.saturating_add(data.len() as u64) <= bytes.len() as u64 =>
                {
                    bytes[offset as usize..][..data.len()].copy_from_slice(&data);
                }
                _ => return Err(unreadable(&self.reader.path)),
            }
        }
        Ok(bytes)
    }
}
