//! Tracks what has changed in a tree since the last `fsync`, and describes it for the journal.
//!
//! The first time that an inode changes, it is *described* in full, and so is each folder above it. After
//! that, only the names and pages that change are. Nothing is tracked while there is no journal.

use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet};
use std::io;
use std::ops::Range;

use super::data::Chunk;
use super::{Contents, Inode, ROOT, Tree};
use crate::journal::{Basis, JournalRecord};
use crate::node::{Body, CHUNK_BYTES, Name, Node};

/// Writes are tracked in pages, so sized that one `u128` has a bit for each page of a chunk.
const PAGE_BYTES: u64 = CHUNK_BYTES / u128::BITS as u64;
/// Past this many changed names, a folder is described afresh.
const MAX_CHANGED_NAMES: usize = 100_000;

/// Takes a record, and the bytes that follow it.
type Emit<'a> = dyn FnMut(JournalRecord, &[u8]) -> io::Result<()> + 'a;

#[derive(Default)]
pub(super) struct Changes {
    /// The inodes that have changed. For one that has been described, the value says what changed.
    changed: HashMap<u64, InodeDelta>,
    /// The inodes that the journal describes in full.
    described: HashSet<u64>,
    /// Files whose every name is in a folder that has been described, or has changed.
    reachable: HashSet<u64>,
}

#[derive(Default)]
struct InodeDelta {
    names: BTreeSet<Name>,
    chunks: BTreeMap<u64, ChunkDelta>,
}

#[derive(Clone, Copy)]
struct ChunkDelta {
    /// The shortest length that the chunk has been truncated to.
    kept: u64,
    /// A bit for each page that has been written.
    pages: u128,
}

impl Changes {
    pub(super) fn note(&mut self, number: u64) {
        self.changed.entry(number).or_default();
    }

    /// Notes a new inode, whose only name is in a folder that is changing too.
    pub(super) fn note_made(&mut self, number: u64) {
        self.reachable.insert(number);
    }

    pub(super) fn note_name(&mut self, folder: u64, name: &[u8]) {
        let names = &mut self.changed.entry(folder).or_default().names;
        if names.len() >= MAX_CHANGED_NAMES {
            self.described.remove(&folder);
        } else if self.described.contains(&folder) {
            names.insert(name.into());
        }
    }

    pub(super) fn note_edit(
        &mut self,
        file: u64,
        index: u64,
        truncate_to: Option<u64>,
        written: Range<u64>,
    ) {
        let chunks = &mut self.changed.entry(file).or_default().chunks;
        if self.described.contains(&file) {
            let patch = chunks.entry(index).or_insert(ChunkDelta { kept: CHUNK_BYTES, pages: 0 });
            patch.kept = patch.kept.min(truncate_to.unwrap_or(CHUNK_BYTES));
            for page in written.start / PAGE_BYTES..written.end.div_ceil(PAGE_BYTES) {
                patch.pages |= 1 << page;
            }
        }
    }

    /// Drops all that is known of a freed inode, since its number may be reused.
    pub(super) fn forget(&mut self, number: u64) {
        self.changed.remove(&number);
        self.described.remove(&number);
        self.reachable.remove(&number);
    }
}

impl Tree {
    /// Starts tracking for a new checkpoint. Everything that the stores lack counts as changed.
    pub(crate) fn start_tracking(&mut self) {
        let unstored = self.inodes.iter().filter(|(_, inode)| inode.changed_at > self.recorded);
        let changed = unstored.map(|(number, _)| *number).chain([ROOT]);
        let changed = changed.map(|number| (number, InodeDelta::default())).collect();
        self.changes = Some(Changes { changed, ..Changes::default() });
    }

    pub(crate) fn stop_tracking(&mut self) {
        self.changes = None;
    }

    pub(super) fn track(&mut self, note: impl FnOnce(&mut Changes)) {
        if let Some(changes) = &mut self.changes {
            note(changes);
        }
    }

    /// Emits the records for all changes since the last call, and returns the tree's clock. After a failure,
    /// tracking has stopped.
    pub(crate) fn describe_changes(&mut self, emit: &mut Emit) -> io::Result<u64> {
        let mut changes =
            self.changes.take().ok_or_else(|| io::Error::other("no changes are tracked"))?;
        let mut changed = std::mem::take(&mut changes.changed);
        // A file without a name cannot be given one again.
        changed.retain(|number, _| self.inodes.get(number).is_some_and(|inode| inode.links > 0));
        self.add_folders_above(&mut changed, &mut changes);
        for (&number, delta) in &changed {
            let inode = &self.inodes[&number];
            let is_loaded = !matches!(inode.contents, Contents::Unloaded);
            if !is_loaded {
                changes.described.remove(&number);
                emit(inode.record(number, Basis::Stored), &[])?;
            } else if changes.described.insert(number) {
                emit(inode.record(number, Basis::Empty), &[])?;
                let is_known =
                    |child| changed.contains_key(&child) || changes.described.contains(&child);
                self.describe_contents(number, is_known, emit)?;
            } else {
                emit(inode.record(number, Basis::Journaled), &[])?;
                inode.describe_delta(number, delta, emit)?;
            }
        }
        self.changes = Some(changes);
        Ok(self.clock)
    }

    /// Adds the folders that lead from the root to what has changed, unless they have been described.
    fn add_folders_above(&self, changed: &mut HashMap<u64, InodeDelta>, changes: &mut Changes) {
        let mut pending: Vec<_> = changed.keys().map(|number| self.inodes[number].parent).collect();
        // An inode knows only one of its folders, so those of a hard link must be searched for.
        let linked = changed.keys().copied().filter(|number| self.inodes[number].was_linked);
        let unreached: HashSet<_> =
            linked.filter(|number| changes.reachable.insert(*number)).collect();
        if !unreached.is_empty() {
            for (number, inode) in &self.inodes {
                if let Contents::Folder(folder) = &inode.contents
                    && folder.by_name.values().any(|(child, _)| unreached.contains(child))
                {
                    pending.push(*number);
                }
            }
        }
        while let Some(number) = pending.pop() {
            if let Some(folder) = self.inodes.get(&number).filter(|folder| folder.links > 0)
                && !changes.described.contains(&number)
                && !changed.contains_key(&number)
            {
                changed.insert(number, InodeDelta::default());
                pending.push(folder.parent);
            }
        }
    }

    /// Emits all of a file's chunks or a folder's names. `is_known` says which children have records already.
    fn describe_contents(
        &self,
        number: u64,
        is_known: impl Fn(u64) -> bool,
        emit: &mut Emit,
    ) -> io::Result<()> {
        match &self.inodes[&number].contents {
            Contents::Unloaded => {}
            Contents::File(chunks) => {
                let whole = ChunkDelta { kept: 0, pages: u128::MAX };
                for (&index, chunk) in chunks {
                    describe_chunk(number, index, Some(chunk), whole, emit)?;
                }
            }
            Contents::Folder(folder) => {
                for (name, &(child, _cookie)) in &folder.by_name {
                    if !is_known(child) {
                        emit(self.inodes[&child].record(child, Basis::Stored), &[])?;
                    }
                    let name = name.clone();
                    emit(JournalRecord::Name { folder: number, name, inode: Some(child) }, &[])?;
                }
            }
        }
        Ok(())
    }
}

impl Inode {
    fn record(&self, number: u64, basis: Basis) -> JournalRecord {
        // As in a snapshot, only a file that has changed takes the count of the names that this mount sees.
        let is_changed_file = self.changed_at > 0 && !self.node.is_folder();
        let links = if is_changed_file { self.links } else { self.node.links };
        let body = if basis == Basis::Stored { self.node.body.clone() } else { Body::Empty };
        JournalRecord::Inode { number, node: Node { links, body, ..self.node }, basis }
    }

    fn describe_delta(&self, number: u64, delta: &InodeDelta, emit: &mut Emit) -> io::Result<()> {
        match &self.contents {
            Contents::Unloaded => {}
            Contents::File(chunks) => {
                for (&index, &patch) in &delta.chunks {
                    describe_chunk(number, index, chunks.get(&index), patch, emit)?;
                }
            }
            // An inode that gains a name has changed, so it gets its record elsewhere.
            Contents::Folder(folder) => {
                for name in &delta.names {
                    let inode = folder.get(name);
                    emit(JournalRecord::Name { folder: number, name: name.clone(), inode }, &[])?;
                }
            }
        }
        Ok(())
    }
}

/// Emits one chunk: as a hole, as a stored blob, or as the pages that `patch` says were written.
fn describe_chunk(
    file: u64,
    index: u64,
    chunk: Option<&Chunk>,
    patch: ChunkDelta,
    emit: &mut Emit,
) -> io::Result<()> {
    let dirty = match chunk {
        Some(Chunk::Dirty(dirty)) => dirty,
        Some(Chunk::Stored(blob)) => {
            return emit(JournalRecord::Chunk { file, index, blob: Some(*blob) }, &[]);
        }
        None => return emit(JournalRecord::Chunk { file, index, blob: None }, &[]),
    };
    let length = dirty.length();
    emit(JournalRecord::Resize { file, index, kept: patch.kept, length }, &[])?;
    for run in runs(patch.pages).filter(|run| run.start < length) {
        let mut bytes = vec![0; (run.end.min(length) - run.start) as usize];
        // The sync thread may have stored the chunk, and freed its slot in the cache.
        if let blob @ Some(_) = dirty.read(run.start, &mut bytes)? {
            return emit(JournalRecord::Chunk { file, index, blob }, &[]);
        }
        emit(JournalRecord::Data { file, index, offset: run.start }, &bytes)?;
    }
    Ok(())
}

/// The byte ranges of the consecutive pages whose bits are set.
fn runs(mut pages: u128) -> impl Iterator<Item = Range<u64>> {
    std::iter::from_fn(move || {
        if pages == 0 {
            return None;
        }
        let first = pages.trailing_zeros();
        let end = first + (pages >> first).trailing_ones();
        pages &= u128::MAX.checked_shl(end).unwrap_or(0);
        Some(u64::from(first) * PAGE_BYTES..u64::from(end) * PAGE_BYTES)
    })
}
