//! Bounds what one agent's volumes take of this machine's disks.
//!
//! Each volume has a file `usage`, so that no write has to list the stores. It holds the bytes in folder
//! stores, history included, and what each writer has reserved for data that it has yet to store. A write is
//! admitted only within a reservation, and those are made under one lock for all of the agent's volumes.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use crate::error::log_ignored;
use crate::history::COMMITS;
use crate::lease::{LEASES, LeaseId};
use crate::packer::PACKS;
use crate::stores::BALLAST_BYTES;
use crate::{Volume, small_file};

const USAGE: &str = "usage";
const VERSION: u32 = 1;
const BLOCK_BYTES: u64 = 4096;
/// A writer reserves this much more than it needs, so that few writes take the lock.
const STEP_BYTES: u64 = 4 * MIB;

#[derive(Default, Serialize, Deserialize)]
struct Usage {
    version: u32,
    stored: u64,
    /// By the writer's lease, in hex.
    reserved: BTreeMap<String, u64>,
}

/// One writer's share of its agent's space.
pub(crate) struct Quota {
    volume: Volume,
    lease: String,
    pub(crate) limit: u64,
    reserved: AtomicU64,
    /// The first refusal, which a job sees only as `ENOSPC`.
    pub(crate) refusal: Mutex<Option<Error>>,
}

impl Usage {
    /// A reservation lasts for as long as its lease or its journal.
    fn read(folder: &Path) -> Option<Self> {
        let mut usage: Self = small_file::read(&folder.join(USAGE))?;
        let lasts = |id: &String| {
            [LEASES, "journals"].iter().any(|kind| folder.join(kind).join(id).exists())
        };
        usage.reserved.retain(|id, _| lasts(id));
        (usage.version == VERSION).then_some(usage)
    }

    fn total(&self) -> u64 {
        self.reserved.values().fold(self.stored, |sum, bytes| sum.saturating_add(*bytes))
    }
}

impl Quota {
    /// Returns `None` for the operator's own volumes, which have no limit.
    pub(crate) fn new(volume: &Volume, lease: &LeaseId) -> Option<Self> {
        if !volume.has_quota() {
            return None;
        }
        // The count may be missing, since an earlier release kept none, or too high, if another machine has
        // collected history.
        let is_counted = Usage::read(&volume.folder).is_some();
        if !is_counted || volume.owners_bytes().saturating_add(STEP_BYTES) > volume.limit() {
            volume.recount();
        }
        let (reserved, refusal) = Default::default();
        Some(Self {
            volume: volume.clone(),
            lease: hex::encode(lease),
            limit: volume.limit(),
            reserved,
            refusal,
        })
    }

    /// Refuses unless there is room for `pending` bytes, which are not in the stores yet.
    pub(crate) fn admit(&self, pending: u64) -> Result<()> {
        let pending = pending + BLOCK_BYTES;
        if pending <= self.reserved.load(Relaxed) {
            return Ok(());
        }
        let admitted = self.volume.update_usage(|usage| {
            let reserved_already = usage.reserved.get(&self.lease).copied().unwrap_or(0);
            let room = self
                .limit
                .saturating_sub(self.volume.owners_bytes().saturating_sub(reserved_already));
            // guard: agent-volume-quota
            if pending > room {
                return Err(self.volume.over_quota(self.limit));
            }
            let reserved = pending + STEP_BYTES.min((room - pending) / 4);
            usage.reserved.insert(self.lease.clone(), reserved);
            self.reserved.store(reserved, Relaxed);
            Ok(())
        });
        admitted.inspect_err(|error| _ = self.refusal.lock().get_or_insert(error.clone()))
    }

    /// Part of the reservation has become stored bytes, so the next write must ask again.
    pub(crate) fn expire(&self) {
        self.reserved.store(0, Relaxed);
    }

    /// Gives back what is reserved beyond `pending`.
    pub(crate) fn shrink(&self, pending: u64) {
        let updated = self.volume.update_usage(|usage| {
            self.expire();
            usage
                .reserved
                .entry(self.lease.clone())
                .and_modify(|reserved| *reserved = pending.min(*reserved));
            Ok(())
        });
        log_ignored("shrink a reservation", updated);
    }
}

impl Volume {
    fn has_quota(&self) -> bool {
        self.info.agent.is_some() || self.fence.is_some()
    }

    /// Refuses unless the owner has room for an object or two more.
    pub(crate) fn check_quota(&self) -> Result<()> {
        let limit = self.limit();
        if self.has_quota() && self.owners_bytes() + self.disk_bytes(BLOCK_BYTES) > limit {
            return Err(self.over_quota(limit));
        }
        Ok(())
    }

    /// What `bytes` of new data take here: in the cache at first, and then in the folder stores.
    pub(crate) fn footprint(&self, bytes: u64) -> u64 {
        bytes.max(bytes * self.stores.folders().count() as u64 / self.stores.coding.data as u64)
    }

    /// Counts an object that has `bytes` in each store, against the lease's reservation if it has one.
    pub(crate) fn charge(&self, lease: Option<&LeaseId>, bytes: u64) {
        let bytes = self.disk_bytes(bytes);
        self.adjust(|usage| {
            usage.stored += bytes;
            if let Some(reserved) =
                lease.and_then(|lease| usage.reserved.get_mut(&hex::encode(lease)))
            {
                *reserved = reserved.saturating_sub(bytes);
            }
        });
    }

    /// Undoes a charge.
    pub(crate) fn refund(&self, bytes: u64) {
        self.adjust(|usage| usage.stored = usage.stored.saturating_sub(self.disk_bytes(bytes)));
    }

    /// Takes the count from the stores themselves.
    pub(crate) fn recount(&self) {
        self.adjust(|usage| usage.stored = self.count_stored());
    }

    /// If the count cannot be written the disk is full, and no write is admitted either.
    fn adjust(&self, change: impl FnOnce(&mut Usage)) {
        if self.has_quota() {
            let updated = self.update_usage(|usage| {
                change(usage);
                Ok(())
            });
            log_ignored("update the usage", updated);
        }
    }

    fn update_usage(&self, change: impl FnOnce(&mut Usage) -> Result<()>) -> Result<()> {
        let owner = self.folder.parent().unwrap_or(&self.folder);
        let waits_for = "a process that is counting the space of this owner's volumes";
        let _lock =
            FileLock::acquire(owner, LockMode::Exclusive, waits_for, FileLock::SHORT_TIMEOUT)?;
        let fresh = || Usage { version: VERSION, stored: self.count_stored(), ..Usage::default() };
        let mut usage = Usage::read(&self.folder).unwrap_or_else(fresh);
        change(&mut usage)?;
        small_file::write(&self.folder.join(USAGE), &usage)
    }

    fn count_stored(&self) -> u64 {
        let in_store = |folder: &crate::stores::FolderStore| {
            let objects =
                [PACKS, COMMITS].into_iter().flat_map(|kind| folder.list(kind, true)).flatten();
            BALLAST_BYTES
                + objects.map(|object| object.bytes.next_multiple_of(BLOCK_BYTES)).sum::<u64>()
        };
        self.stores.folders().map(in_store).sum()
    }

    fn disk_bytes(&self, bytes_in_each_store: u64) -> u64 {
        bytes_in_each_store.next_multiple_of(BLOCK_BYTES) * self.stores.folders().count() as u64
    }

    /// What all of the owner's volumes take. A borrowed volume counts alone, since the folders beside it are
    /// other submitters'.
    fn owners_bytes(&self) -> u64 {
        let folders = match self.folder.parent().filter(|_| self.fence.is_none()) {
            Some(owner) => fs::read_dir(owner)
                .into_iter()
                .flatten()
                .flatten()
                .map(|entry| entry.path())
                .collect(),
            None => vec![self.folder.clone()],
        };
        folders.iter().filter_map(|folder| Usage::read(folder)).map(|usage| usage.total()).sum()
    }

    /// By default, a quarter of what would be free on the fullest disk without the owner's volumes.
    fn limit(&self) -> u64 {
        self.limits.agent_bytes.unwrap_or_else(|| {
            let state = self.folder.ancestors().find_map(|folder| rustix::fs::statvfs(folder).ok());
            let state =
                state.filter(|disk| disk.f_blocks > 0).map(|disk| disk.f_bavail * disk.f_frsize);
            let free =
                self.stores.folders().filter_map(|folder| folder.free_bytes()).chain(state).min();
            free.map_or(u64::MAX, |free| free.saturating_add(self.owners_bytes()) / 4)
        })
    }

    fn over_quota(&self, limit: u64) -> Error {
        let message = format!(
            "the volume {} cannot grow: an agent's volumes may take {} of this machine's disk, history included",
            self.info.name,
            format_size(limit)
        );
        let hint = "remove files and then collect the history with a `keep` of 0, or have the operator raise `agent_size` under [volumes] in config.toml";
        Error::new(code::DISK_FULL, message, hint)
    }
}
