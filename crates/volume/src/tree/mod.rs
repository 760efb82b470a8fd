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
/// The most names in one tree, each of which takes memory.
pub(crate) const MAX_NAMES: u64 = 1_000_000;

pub(crate) type Result<T> = std::result::Result<T, TreeError>;

/// A POSIX error, or a failure to read from the stores.
pub(crate) enum TreeError {
    Os(Errno),
    Stores(Error),
}

/// The inodes that have been loaded or created, and the totals that the volume's limits apply to.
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
    /// The bytes of data in all files, loaded or not.
    pub(crate) bytes: u64,
    pub(crate) max_bytes: u64,
    /// How many names there are, loaded or not.
    pub(crate) names: u64,
    /// How many chunks are loaded, apart from each file's first.
    later_chunks: usize,
    /// The inode numbers of the hard-linked files that have been loaded, by stored id and change time. This is
    /// how a file's second name finds the inode of its first.
    linked: HashMap<(u64, Time), u64>,
    hard_links: HardLinks,
    /// Files with no name and no handle, which the kernel has yet to forget.
    unlinked: HashSet<u64>,
}

/// Whether the hard links are loaded. All of a file's names must be known before it is counted or changed.
#[derive(PartialEq, Eq)]
enum HardLinks {
    NoneSeen,
    /// The next use of any folder loads all the folders that lead to a hard link.
    Wanted,
    Loaded,
}

pub(crate) struct Inode {
    /// The stored form. Its body, and a folder's totals, are as of the last sync.
    pub(crate) node: Node,
    /// How many names the inode has now.
    pub(crate) links: u32,
    /// Whether the kernel may have some of the file in its page cache.
    pub(crate) is_paged: bool,
    /// Whether a program has called `fsync` on the file.
    pub(crate) is_synced: bool,
    /// How many references the kernel holds.
    lookups: u64,
    /// How many handles are open.
    opens: u32,
    /// The tree's clock at the last change, or 0 if there has been none.
    changed_at: u64,
    /// The folder that holds the inode. If `was_linked` is set, it is only one of them, or a former one.
    parent: u64,
    /// Whether the inode has ever had more than one name.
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
            HardLinks::NoneSeen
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

    /// Marks the inode for the next sync, and returns it to be changed. Every change must go through this.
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
    pub(crate) fn add_lookup(&mut self, number: u64) -> Result<&Inode> {
        let inode = self.inode_mut(number)?;
        inode.lookups += 1;
        Ok(inode)
    }

    pub(crate) fn forget(&mut self, number: u64, lookups: u64) {
        if let Ok(inode) = self.inode_mut(number) {
            inode.lookups = inode.lookups.saturating_sub(lookups);
            self.free_if_unused(number);
        }
    }

    pub(crate) fn open(&mut self, number: u64) -> Result<&mut Inode> {
        // A file that is about to be rewritten can then share chunks with its old contents. A failure costs
        // only an upload.
        let _ = self.remember_chunks(number);
        self.inode_mut(number)?.opens += 1;
        self.unlinked.remove(&number);
        self.inode_mut(number)
    }

    pub(crate) fn close(&mut self, number: u64) {
        if let Ok(inode) = self.inode_mut(number) {
            inode.opens = inode.opens.saturating_sub(1);
            self.free_if_unused(number);
        }
    }

    /// Frees an inode that nothing refers to. One that the kernel still knows is kept, since a request to
    /// open it may be on its way.
    fn free_if_unused(&mut self, number: u64) {
        if let Entry::Occupied(entry) = self.inodes.entry(number)
            && entry.get().links == 0
            && entry.get().opens == 0
        {
            // guard: inode-lives-until-forgotten
            if entry.get().lookups > 0 {
                if !entry.get().node.is_folder() {
                    self.unlinked.insert(number);
                }
                return;
            }
            self.unlinked.remove(&number);
            let Inode { node, contents, .. } = entry.remove();
            self.track(|changes| changes.forget(number));
            if !node.is_folder() {
                self.bytes = self.bytes.saturating_sub(node.bytes);
            }
            self.names = self.names.saturating_sub(1);
            if let Contents::File(chunks) = contents {
                self.later_chunks -= chunks.range(1..).count();
            }
        }
    }

    /// Adds a node to the tree, and returns its inode number. That is the node's id, unless the id is taken.
    fn add_inode(&mut self, mut node: Node) -> u64 {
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
