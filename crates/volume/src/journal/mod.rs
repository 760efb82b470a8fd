//! Makes `fsync` durable on this machine, without waiting for the stores.
//!
//! A mount's first `fsync` writes a *checkpoint*: all that the stores lack. Each later one appends what
//! has changed since. Either ends in a [`JournalRecord::Synced`], and describes the whole mount at one instant, so
//! renames and removals need no ordering of their own. A commit that includes all of it ends the journal.
//! One that does not, or a journal that has grown long, leads to a new checkpoint, which replaces the old
//! file by a rename.
//!
//! A journal that outlives its lease's holder is replayed and committed by whoever next opens the volume.

mod file;
mod recovery;
mod replay;
mod salvage;
#[cfg(test)]
mod tests;

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};

use parking_lot::Mutex;
use pinfold_model::units::MIB;
use pinfold_model::{Error, code};
use serde::{Deserialize, Serialize};

use self::file::JournalWriter;
pub(crate) use self::replay::JournaledChunk;
use crate::Volume;
use crate::coding::Blob;
use crate::lease::{LeaseClaim, LeaseId};
use crate::node::{Name, Node};
use crate::tree::Tree;

const JOURNALS: &str = "journals";
/// By how much a journal may pass twice the size of its checkpoint.
const SLACK_BYTES: u64 = 16 * MIB;

/// Inodes are numbered as in the mount. The order of the variants is part of the format.
#[derive(Serialize, Deserialize)]
pub(crate) enum JournalRecord {
    /// The first record.
    Header(Box<JournalHeader>),
    /// Sets an inode's attributes.
    Inode { number: u64, node: Node, basis: Basis },
    /// Points a name in a folder at an inode, or removes the name.
    Name { folder: u64, name: Name, inode: Option<u64> },
    /// Makes a chunk a stored blob, or a hole.
    Chunk { file: u64, index: u64, blob: Option<Blob> },
    /// Cuts a chunk to `kept` bytes, and then pads it with zeros to `length`.
    Resize { file: u64, index: u64, kept: u64, length: u64 },
    /// Writes the bytes that follow the record into a chunk.
    Data { file: u64, index: u64, offset: u64 },
    /// The records up to here describe the tree when its clock read this.
    Synced { clock: u64 },
}

/// What an inode holds before the records that follow it are applied.
#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Basis {
    /// What its node points to in the stores.
    Stored,
    Empty,
    /// What the earlier records gave it.
    Journaled,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct JournalHeader {
    pub(crate) claim: LeaseClaim,
    /// The number of the mount's last commit, or else of the one that it started from.
    pub(crate) commit: u64,
    /// What that commit has at the claim's path.
    pub(crate) committed: Option<Node>,
    /// What a write-only mount is laid over.
    pub(crate) below: Option<Node>,
}

pub(crate) struct Journal {
    volume: Volume,
    header: JournalHeader,
    /// The open journal file. Without one, the next sync writes a checkpoint.
    appender: Option<JournalWriter>,
    /// The length at which a new checkpoint is due.
    checkpoint_at_bytes: u64,
    slack_bytes: u64,
    /// The length of the journal file, or 0 if there is none.
    bytes: u64,
    /// The tree's clock at the last state that is durable, in the journal or in a commit.
    durable: u64,
    is_closed: bool,
}

impl Journal {
    /// Nothing is written until the first sync. A small `quota` keeps the journal short.
    pub(crate) fn new(volume: &Volume, header: JournalHeader, quota: Option<u64>) -> Self {
        Self {
            volume: volume.clone(),
            header,
            appender: None,
            checkpoint_at_bytes: 0,
            slack_bytes: quota.map_or(SLACK_BYTES, |quota| SLACK_BYTES.min(quota / 4)),
            bytes: 0,
            durable: 0,
            is_closed: false,
        }
    }

    pub(crate) fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Returns once the tree as it is now would survive a power cut. After a failure, the journal still
    /// holds all that was acknowledged before, and this can be called again.
    #[tracing::instrument(name = "sync_journal", level = "debug", skip_all)]
    pub(crate) fn sync(&mut self, tree: &Mutex<Tree>) -> io::Result<()> {
        if tree.lock().clock() <= self.durable {
            return Ok(());
        }
        if self.is_closed {
            return Err(io::Error::other("the volume is no longer attached"));
        }
        let synced = match self
            .appender
            .take()
            .filter(|writer| writer.length() < self.checkpoint_at_bytes)
        {
            Some(mut appender) => append(&mut appender, tree).map(|clock| (appender, clock)),
            None => self.checkpoint(tree),
        };
        let (appender, clock) = synced.inspect_err(|_| tree.lock().stop_tracking())?;
        self.bytes = appender.length();
        self.durable = clock;
        self.appender = Some(appender);
        Ok(())
    }

    fn checkpoint(&mut self, tree: &Mutex<Tree>) -> io::Result<(JournalWriter, u64)> {
        let path = self.volume.journal_path(&self.header.claim.id);
        let folder = self.volume.folder.join(JOURNALS);
        let temporary = path.with_extension("new");
        if !folder.exists() {
            fs::create_dir_all(&folder)?;
            // A borrowed volume's own folder is not durable yet either.
            folder.ancestors().skip(1).take(4).try_for_each(sync_folder)?;
        }
        let mut write = || {
            let mut appender =
                JournalWriter::create(&temporary, &self.volume.keys, &self.header.claim.id)?;
            appender.push(&JournalRecord::Header(Box::new(self.header.clone())), &[])?;
            tree.lock().start_tracking();
            let clock = append(&mut appender, tree)?;
            fs::rename(&temporary, &path)?;
            self.bytes = appender.length();
            self.checkpoint_at_bytes = 2 * self.bytes + self.slack_bytes;
            sync_folder(&folder).map(|()| (appender, clock))
        };
        write().inspect_err(|_| drop(fs::remove_file(&temporary)))
    }

    /// Notes that the tree, as it was at `clock`, is part of the volume.
    pub(crate) fn committed(&mut self, clock: u64, tree: &Mutex<Tree>) {
        if clock >= self.durable && self.bytes > 0 {
            // If the file stays, recovery finds the commit and drops the journal then.
            crate::error::log_ignored(
                "remove the journal",
                self.volume.remove_journal(&self.header.claim.id),
            );
            self.bytes = 0;
        }
        self.durable = self.durable.max(clock);
        self.appender = None;
        tree.lock().stop_tracking();
    }

    /// Later checkpoints follow this commit, which has `change` at the mount's path.
    pub(crate) fn rebase(&mut self, commit: u64, change: Option<Node>) {
        self.header.commit = commit;
        self.header.committed = change;
    }

    /// Call this before the lease ends, when the file becomes another process's to replay.
    pub(crate) fn close(&mut self) {
        self.is_closed = true;
        self.appender = None;
    }
}

/// Returns the clock of the state that is now durable. The tree is not held while the disk is waited for.
fn append(appender: &mut JournalWriter, tree: &Mutex<Tree>) -> io::Result<u64> {
    let clock = tree.lock().describe_changes(&mut |record, data| appender.push(&record, data))?;
    appender.push(&JournalRecord::Synced { clock }, &[])?;
    appender.sync().map(|()| clock)
}

impl Volume {
    pub(crate) fn journal_path(&self, lease: &LeaseId) -> PathBuf {
        self.folder.join(JOURNALS).join(hex::encode(lease))
    }

    fn remove_journal(&self, lease: &LeaseId) -> io::Result<()> {
        fs::remove_file(self.journal_path(lease))?;
        sync_folder(&self.folder.join(JOURNALS))
    }
}

fn sync_folder(folder: &Path) -> io::Result<()> {
    File::open(folder)?.sync_all()
}

fn unreadable(path: &Path) -> Error {
    let message = "the journal of an interrupted job's writes to the volume is damaged";
    Error::new(code::VOLUME_DAMAGED, message, give_up_hint(path))
}

fn give_up_hint(path: &Path) -> String {
    format!(
        "bring back any stores that are missing; to give up the writes that were not committed, delete {}",
        path.display()
    )
}
