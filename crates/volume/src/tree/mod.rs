//! A mount's files and folders in memory. Folders are loaded as they are looked into.
//!
//! It keeps POSIX's rules about names, times and sizes. Permissions are the kernel's to check.

mod changes;
mod data;
mod folder;
mod names;
mod snapshot;
#[cfg(test)]
pub(crate) mod tests;

use std::collections::hash_map::Entry;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::sync::Arc;

use pinfold_model::Error;
use rustix::io::Errno;

use self::changes::Changes;
use self::data::Chunk;
use self::folder::Folder;
pub(crate) use self::names::Rename;
use crate::blobs::Blobs;
use crate::cache::Cache;
use crate::node::{Node, Time, new_id};

pub(crate) const ROOT: u64 = 1;
pub(crate) const MAX_NAMES: u64 = 1_000_000;

pub(crate) type Result<T> = std::result::Result<T, TreeError>;

/// A POSIX error, or a failure to read from the stores.
pub(crate) enum TreeError {
    Os(Errno),
    Stores(Error),
}

pub(crate) struct Tree {
    blobs: Arc<Blobs>,
    cache: Arc<Cache>,
    inodes: HashMap<u64, Inode>,
    /// A logical clock, which ticks at every change.
    clock: u64,
    /// The clock of the last snapshot that was stored.
    recorded: u64,
    /// What has changed since the last `fsync`. It is tracked only while there is a journal to append to.
    changes: Option<Changes>,
    /// An estimate of the stored size of the names that were created since the last stored snapshot.
    pub(crate) new_name_bytes: u64,
    pub(crate) bytes: u64,
    pub(crate) max_bytes: u64,
    pub(crate) names: u64,
    /// How many chunks are loaded, apart from each file's first.
    later_chunks: usize,
    /// The inode for each stored id and time of change, of files that have several names.
    linked: HashMap<(u64, Time), u64>,
    hard_links: HardLinks,
    /// Files with no name and no handle, which the kernel has yet to forget.
    unlinked: HashSet<u64>,
}

/// A file's names must all be known before it is counted or changed.
#[derive(PartialEq, Eq)]
enum HardLinks {
    NoneMet,
    Wanted,
    Loaded,
}

pub(crate) struct Inode {
    /// The stored form. Its body, and a folder's totals, are as of the last sync.
    pub(crate) node: Node,
    /// How many names it has now.
    pub(crate) links: u32,
    /// The kernel may have some of it in its page cache.
    pub(crate) is_paged: bool,
    /// A program has called `fsync` on it.
    pub(crate) is_synced: bool,
    /// How many references the kernel holds.
    lookups: u64,
    opens: u32,
    changed_at: u64,
    /// The folder that holds it, which may be wrong if it `was_linked`.
    parent: u64,
    /// It has had more than one name.
    was_linked: bool,
    contents: Contents,
}

enum Contents {
    Unloaded,
    File(BTreeMap<u64, Chunk>),
    Folder(Box<Folder>),
}

impl From<Errno> for TreeError {
    fn from(errno: Errno) -> Self {
        Self::Os(errno)
    }
}

impl From<std::io::Error> for TreeError {
    fn from(error: std::io::Error) -> Self {
        Self::Os(Errno::from_io_error(&error).unwrap_or(Errno::IO))
    }
}

impl From<Error> for TreeError {
    fn from(error: Error) -> Self {
        Self::Stores(error)
    }
}

impl Inode {
    fn new(node: Node) -> Self {
        Self {
            node,
            links: 1,
            is_paged: false,
            is_synced: false,
            lookups: 0,
            opens: 0,
            changed_at: 0,
            parent: 0,
            was_linked: false,
            contents: Contents::Unloaded,
        }
    }
}

impl Tree {
    pub(crate) fn new(root: Node, blobs: Arc<Blobs>, cache: Arc<Cache>, max_bytes: u64) -> Self {
        let bytes = root.bytes;
        let names = root.names;
        // The stored total counts a file once for each name, which matters only near the limit.
        let hard_links = if root.links > 1 && bytes > max_bytes / 2 {
            HardLinks::Wanted
        } else {
            HardLinks::NoneMet
        };
        let inodes = HashMap::from([(ROOT, Inode::new(root))]);
        Self {
            blobs,
            cache,
            inodes,
            clock: 0,
            recorded: 0,
            changes: None,
            new_name_bytes: 0,
            bytes,
            max_bytes,
            names,
            later_chunks: 0,
            linked: HashMap::new(),
            hard_links,
            unlinked: HashSet::new(),
        }
    }

    pub(crate) fn inode(&self, number: u64) -> Result<&Inode> {
        Ok(self.inodes.get(&number).ok_or(Errno::NOENT)?)
    }

    pub(crate) fn inode_mut(&mut self, number: u64) -> Result<&mut Inode> {
        Ok(self.inodes.get_mut(&number).ok_or(Errno::NOENT)?)
    }

    /// Every change goes through this, which marks the inode for the next sync.
    pub(crate) fn change(&mut self, number: u64) -> Result<&mut Inode> {
        self.clock += 1;
        self.track(|changes| changes.note(number));
        let clock = self.clock;
        let inode = self.inode_mut(number)?;
        inode.changed_at = clock;
        inode.node.changed = Time::now();
        Ok(inode)
    }

    /// Counts one more kernel reference to the inode, which [`Self::forget`] later drops.
    pub(crate) fn refer(&mut self, number: u64) -> Result<&Inode> {
        let inode = self.inode_mut(number)?;
        inode.lookups += 1;
        Ok(inode)
    }

    pub(crate) fn forget(&mut self, number: u64, lookups: u64) {
        if let Ok(inode) = self.inode_mut(number) {
            inode.lookups = inode.lookups.saturating_sub(lookups);
            self.reap(number);
        }
    }

    pub(crate) fn open(&mut self, number: u64) -> Result<&mut Inode> {
        // So that a file that is about to be written afresh can share chunks with its old self.
        let _ = self.remember_chunks(number);
        self.inode_mut(number)?.opens += 1;
        self.unlinked.remove(&number);
        self.inode_mut(number)
    }

    pub(crate) fn close(&mut self, number: u64) {
        if let Ok(inode) = self.inode_mut(number) {
            inode.opens = inode.opens.saturating_sub(1);
            self.reap(number);
        }
    }

    /// Frees an inode that nothing refers to. Until the kernel forgets one, an open of it may be on its way.
    fn reap(&mut self, number: u64) {
        if let Entry::Occupied(entry) = self.inodes.entry(number)
            && (entry.get().links, entry.get().opens) == (0, 0)
        {
            // guard: inode-lives-until-forgotten
            if entry.get().lookups > 0 {
                self.unlinked.extend((!entry.get().node.is_folder()).then_some(number));
                return;
            }
            self.unlinked.remove(&number);
            let Inode { node, contents, .. } = entry.remove();
            self.track(|changes| changes.forget(number));
            self.bytes = self.bytes.saturating_sub(if node.is_folder() { 0 } else { node.bytes });
            self.names = self.names.saturating_sub(1);
            if let Contents::File(chunks) = contents {
                self.later_chunks -= chunks.range(1..).count();
            }
        }
    }

    /// Adds a node to the tree, and returns its inode number. That is the node's id, unless the id is taken.
    fn adopt(&mut self, mut node: Node) -> u64 {
        while self.inodes.contains_key(&node.id) {
            node.id = new_id();
        }
        let number = node.id;
        self.inodes.insert(number, Inode::new(node));
        number
    }

    /// How many more bytes fit. A removed file's bytes count as free at once, since the kernel forgets it
    /// late.
    pub(crate) fn room(&self) -> u64 {
        let unlinked: u64 = self.unlinked.iter().map(|number| self.inodes[number].node.bytes).sum();
        self.max_bytes.saturating_sub(self.bytes.saturating_sub(unlinked))
    }

    fn check_room(&self, more: u64) -> Result<()> {
        if more > self.room() { Err(Errno::NOSPC.into()) } else { Ok(()) }
    }
}
