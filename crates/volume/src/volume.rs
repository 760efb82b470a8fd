//! One volume, and what can be done to it as a whole.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{CommitInfo, Error, Result, VolumeInfo, code};
use pinfold_state::{FileLock, LockMode, now_unix};

use crate::blobs::Blobs;
use crate::catalog::{RECORD, VolumeRecord, not_found};
use crate::history::{COMMITS, Commit};
use crate::keys::Keys;
use crate::lease::{LEASES, Lease, LeaseRequest, OnFullDisk};
use crate::node::Name;
use crate::packer::{PACKS, Packer};
use crate::stores::{FolderStore, MARKS, StoreLocation, Stores};

/// How long work from outside a job may hold a volume.
const DAY_SECONDS: u64 = 24 * 3600;
/// The holder of a volume's lock may be waiting for slow stores.
const LOCK_TIMEOUT: Duration = Duration::from_secs(600);

/// A handle on an open volume, which is cheap to clone. Every method blocks.
#[derive(Clone)]
pub struct Volume(Arc<VolumeState>);

pub struct VolumeState {
    pub(crate) info: VolumeInfo,
    pub(crate) record: VolumeRecord,
    pub(crate) keys: Arc<Keys>,
    pub(crate) stores: Stores,
    /// The volume's folder in the catalog.
    pub(crate) folder: PathBuf,
    pub(crate) machine: u64,
    pub(crate) fence: Option<CommitFence>,
    pub(crate) limits: VolumeLimits,
}

/// The operator's bounds on what volumes keep.
#[derive(Clone, Copy)]
pub struct VolumeLimits {
    /// How long a commit stays once it has been replaced.
    pub keep_history: Duration,
    /// What one agent's volumes may take of this machine's disks. Without it, that follows the free space.
    pub agent_bytes: Option<u64>,
}

/// Guards the commits to a borrowed volume, whose writer a fleet's dispatcher may replace at any time.
pub struct CommitFence {
    /// The task. A lease that another machine has under this name is an earlier runner's.
    pub holder: String,
    pub admit: Box<AdmitCommit>,
}

/// A commit goes to the stores only if this agrees.
type AdmitCommit = dyn Fn(&CommitInfo) -> Result<()> + Send + Sync;

impl Deref for Volume {
    type Target = VolumeState;

    fn deref(&self) -> &VolumeState {
        &self.0
    }
}

impl Volume {
    pub(crate) fn new(opened: VolumeState) -> Self {
        Self(Arc::new(opened))
    }

    pub fn info(&self) -> &VolumeInfo {
        &self.info
    }

    /// The URLs of the volume's stores, in order.
    pub fn store_urls(&self) -> &[String] {
        &self.record.stores
    }

    /// JSON with which anyone who can reach the stores can read and write the volume.
    pub fn export(&self) -> String {
        let mut key = self.record.clone();
        key.machine = None;
        format!("{:#}", serde_json::json!(key))
    }

    /// The names of the secrets that log in to its stores.
    pub fn login_names(&self) -> Vec<String> {
        let name = |url: &String| match StoreLocation::parse(url) {
            Ok(StoreLocation::S3 { secret, .. }) => secret,
            _ => None,
        };
        self.record.stores.iter().filter_map(name).collect()
    }

    /// Lists up to `limit` commits, newest first.
    pub fn log(&self, limit: usize) -> Result<Vec<CommitInfo>> {
        // A journal that cannot be stored is no commit yet.
        crate::error::log_ignored("commit the journals", self.recover());
        let ids = self.commit_ids(self.stores.coding.data)?.into_iter().rev().take(limit);
        let commits = ids.filter_map(|id| self.read_commit(id).transpose());
        commits.map(|commit| Ok(commit?.info(self))).collect()
    }

    /// Adds a commit with the files of an earlier one.
    pub fn restore(&self, commit: &str) -> Result<CommitInfo> {
        let lease = self.lease_for("a restore", Some(&[]), true)?;
        self.recover_all(&lease)?;
        self.check_quota()?;
        let root = self.find_commit(commit)?.root;
        let mut packer = self.packer(&lease);
        let commit = self.commit("restore", &[], Some(root), None, &mut packer)?.info(self);
        Ok(CommitInfo { degraded: packer.degraded, ..commit })
    }

    /// Deletes the volume. With `forget`, only this machine's key is deleted, and the data stays in the
    /// stores.
    pub fn remove(&self, forget: bool) -> Result<()> {
        if forget {
            // The stores are to keep all the data.
            self.recover()?;
        }
        let lease = (!forget).then(|| self.lease_to_free("a removal", Some(&[]))).transpose()?;
        let (_leases_lock, others) = match &lease {
            Some(lease) => (lease.lock_out_others()?, lease.others_here()),
            None => (Some(self.lock_leases()?), self.local_claims()),
        };
        if !others.is_empty() {
            let message = format!("the volume {} is in use", self.info.name);
            return Err(Error::new(code::VOLUME_BUSY, message, "wait for its jobs, or stop them"));
        }
        if !forget {
            let all = self.stores.all.len();
            // Every store is asked before anything goes.
            let listings = [COMMITS, PACKS]
                .map(|folder| self.stores.list(folder, all).map(|listing| (folder, listing)));
            for (folder, listing) in listings.into_iter().collect::<Result<Vec<_>>>()? {
                listing
                    .objects
                    .keys()
                    .try_for_each(|file| self.stores.delete(&format!("{folder}/{file}"), all))?;
            }
            let leases = self.stores.list(LEASES, all)?;
            leases
                .objects
                .keys()
                .try_for_each(|file| self.stores.delete(&format!("{LEASES}/{file}"), all))?;
            (0..all).try_for_each(|index| self.stores.delete(&format!("{MARKS}/{index}"), all))?;
            self.stores.folders().for_each(FolderStore::remove);
        }
        let gone = self.folder.with_file_name(format!(".{}", self.info.id));
        fs::rename(&self.folder, &gone)
            .and_then(|()| fs::remove_dir_all(&gone))
            .map_err(|error| Error::io("remove", &self.folder, error))
    }

    /// Withdraws other machines' leases, for when those machines are known to have died.
    pub fn unlock(&self) -> Result<()> {
        let all = self.stores.all.len();
        let own_prefix = self.own_lease_prefix();
        let listing = self.stores.list(LEASES, all)?;
        let mut foreign = listing.objects.keys().filter(|file| !file.starts_with(&own_prefix));
        foreign.try_for_each(|file| self.stores.delete(&format!("{LEASES}/{file}"), all))
    }

    /// Finds a commit by its number, or by the start of its root.
    pub(crate) fn find_commit(&self, text: &str) -> Result<Commit> {
        let number = text.parse().ok();
        let is_root = text.len() >= 8 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
        for id in self.commit_ids(self.stores.coding.data)?.into_iter().rev() {
            if number == Some(id.number) {
                return self.expect_commit(id);
            }
            if is_root
                && let Some(commit) =
                    self.read_commit(id)?.filter(|commit| commit.info(self).root.starts_with(text))
            {
                return Ok(commit);
            }
        }
        let hint = "give a number from the volume's log, or at least 8 digits of a root";
        Err(Error::new(
            code::COMMIT_NOT_FOUND,
            format!("the volume {} has no such commit", self.info.name),
            hint,
        ))
    }

    /// Shows that the key and the order of the stores are right.
    pub(crate) fn check_readable(&self) -> Result<()> {
        let ids = self.commit_ids(self.stores.coding.data)?;
        self.expect_commit(ids[ids.len() - 1])?.root.entries(&Blobs::new(self)).map(drop)
    }

    /// Takes a lease for work from outside a job.
    pub(crate) fn lease_for(
        &self,
        holder: &str,
        writes: Option<&[Name]>,
        maintains: bool,
    ) -> Result<Lease> {
        Lease::take(self, lease_request(holder, writes, maintains))
    }

    /// For maintenance that only deletes, and so works when the stores are full.
    pub(crate) fn lease_to_free(&self, holder: &str, writes: Option<&[Name]>) -> Result<Lease> {
        Lease::take(
            self,
            LeaseRequest { on_full_disk: OnFullDisk::Free, ..lease_request(holder, writes, true) },
        )
    }

    pub(crate) fn packer(&self, lease: &Lease) -> Packer {
        Packer::new(Arc::new(Blobs::new(self)), lease)
    }

    /// Keeps other processes on this machine from taking a lease.
    pub(crate) fn lock_leases(&self) -> Result<FileLock> {
        self.lock("lease.lock", "another process that is opening, changing or removing the volume")
    }

    /// Keeps other processes on this machine from committing.
    pub(crate) fn lock_commits(&self) -> Result<FileLock> {
        self.lock("commit.lock", "another process that is committing to the volume")
    }

    fn lock(&self, name: &str, waits_for: &str) -> Result<FileLock> {
        let path = self.folder.join(name);
        let failed = |error: std::io::Error| match error.kind() {
            ErrorKind::NotFound => not_found(&self.info.name),
            _ => Error::io("lock", &path, error),
        };
        let file = File::create(&path).map_err(failed)?;
        let lock =
            FileLock::acquire_open(file, &path, LockMode::Exclusive, waits_for, LOCK_TIMEOUT)?;
        // The previous holder may have removed the volume.
        fs::metadata(self.folder.join(if self.fence.is_some() { LEASES } else { RECORD }))
            .map_err(failed)?;
        Ok(lock)
    }
}

fn lease_request<'a>(
    holder: &'a str,
    writes: Option<&'a [Name]>,
    maintains: bool,
) -> LeaseRequest<'a> {
    LeaseRequest {
        holder,
        writes,
        maintains,
        reads_history: writes.is_none(),
        on_full_disk: OnFullDisk::Proceed,
        expires_unix: now_unix() + DAY_SECONDS,
    }
}
