//! One volume, and what can be done to it as a whole.

use std::fs::{self, File};
use std::io::ErrorKind;
use std::ops::Deref;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{CommitInfo, Error, Result, VolumeInfo, code};

use crate::blobs::Blobs;
use crate::catalog::{RECORD, Record, not_found};
use crate::history::{COMMITS, Commit};
use crate::keys::Keys;
use crate::lease::{LEASES, Lease, OnFullDisk, Wish};
use crate::node::Name;
use crate::packer::{PACKS, Packer};
use crate::stores::{Folder, MARKS, Place, Stores};
use crate::unix_now;

/// How long work from outside a job may hold a volume.
const DAY_SECONDS: u64 = 24 * 3600;

/// A copy is another handle on the same volume. Every call blocks.
#[derive(Clone)]
pub struct Volume(Arc<Opened>);

pub struct Opened {
    pub(crate) info: VolumeInfo,
    pub(crate) record: Record,
    pub(crate) keys: Arc<Keys>,
    pub(crate) stores: Stores,
    /// In the catalog.
    pub(crate) folder: PathBuf,
    pub(crate) machine: u64,
    pub(crate) fence: Option<Fence>,
    pub(crate) limits: Limits,
}

/// The operator's bounds on what volumes keep.
#[derive(Clone, Copy)]
pub struct Limits {
    /// How long a commit stays once it has been replaced.
    pub keep_history: Duration,
    /// What one agent's volumes may take of this machine's disks. Without it, that follows the free space.
    pub agent_bytes: Option<u64>,
}

/// For a borrowed volume, whose writer a fleet's dispatcher may replace at any time.
pub struct Fence {
    /// The task. A lease that another machine has under this name is an earlier runner's.
    pub holder: String,
    pub admit: Box<AdmitCommit>,
}

/// A commit goes to the stores only if this agrees.
type AdmitCommit = dyn Fn(&CommitInfo) -> Result<()> + Send + Sync;

impl Deref for Volume {
    type Target = Opened;

    fn deref(&self) -> &Opened {
        &self.0
    }
}

impl Volume {
    pub(crate) fn new(opened: Opened) -> Self {
        Self(Arc::new(opened))
    }

    pub fn info(&self) -> &VolumeInfo {
        &self.info
    }

    /// In order.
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
        let name = |url: &String| match Place::parse(url) {
            Ok(Place::S3 { secret, .. }) => secret,
            _ => None,
        };
        self.record.stores.iter().filter_map(name).collect()
    }

    /// Newest first.
    pub fn log(&self, limit: usize) -> Result<Vec<CommitInfo>> {
        // A journal that cannot be stored is no commit yet.
        let _ = self.recover();
        let ids = self.commit_ids(self.stores.coding.data)?.into_iter().rev().take(limit);
        let commits = ids.filter_map(|id| self.read_commit(id).transpose());
        commits.map(|commit| Ok(commit?.info(self))).collect()
    }

    /// Adds a commit with the files of an earlier one.
    pub fn restore(&self, commit: &str) -> Result<CommitInfo> {
        let lease = self.lease_for("a restore", Some(&[]), true)?;
        self.recover_all(&lease)?;
        self.check_quota()?;
        let (root, mut packer) = (self.find_commit(commit)?.root, self.packer(&lease));
        let commit = self.commit("restore", &[], Some(root), None, &mut packer)?.info(self);
        Ok(CommitInfo { degraded: packer.degraded, ..commit })
    }

    /// With `forget`, only this machine's key goes, and the data stays in the stores.
    pub fn remove(&self, forget: bool) -> Result<()> {
        if forget {
            // The stores are to keep all the data.
            self.recover()?;
        }
        let lease = (!forget).then(|| self.lease_to_free("a removal", Some(&[]))).transpose()?;
        let (_turn, others) = match &lease {
            Some(lease) => (lease.turn()?, lease.others_here()),
            None => (Some(self.lock("lease.lock")?), self.local_claims()),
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
            self.stores.folders().for_each(Folder::remove);
        }
        let gone = self.folder.with_file_name(format!(".{}", self.info.id));
        fs::rename(&self.folder, &gone)
            .and_then(|()| fs::remove_dir_all(&gone))
            .map_err(|error| Error::io("remove", &self.folder, error))
    }

    /// Withdraws other machines' leases, for when those machines are known to have died.
    pub fn unlock(&self) -> Result<()> {
        let (all, own) = (self.stores.all.len(), self.own_lease_prefix());
        let listing = self.stores.list(LEASES, all)?;
        let mut foreign = listing.objects.keys().filter(|file| !file.starts_with(&own));
        foreign.try_for_each(|file| self.stores.delete(&format!("{LEASES}/{file}"), all))
    }

    /// By its number, or by the start of its root.
    pub(crate) fn find_commit(&self, text: &str) -> Result<Commit> {
        let (number, is_root) = (
            text.parse().ok(),
            text.len() >= 8 && text.bytes().all(|byte| byte.is_ascii_hexdigit()),
        );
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

    /// For work from outside a job.
    pub(crate) fn lease_for(
        &self,
        holder: &str,
        writes: Option<&[Name]>,
        maintains: bool,
    ) -> Result<Lease> {
        Lease::take(self, wish(holder, writes, maintains))
    }

    /// For maintenance that only deletes, and so works when the stores are full.
    pub(crate) fn lease_to_free(&self, holder: &str, writes: Option<&[Name]>) -> Result<Lease> {
        Lease::take(self, Wish { on_full_disk: OnFullDisk::Free, ..wish(holder, writes, true) })
    }

    pub(crate) fn packer(&self, lease: &Lease) -> Packer {
        Packer::new(Arc::new(Blobs::new(self)), lease)
    }

    /// Waits for one of the volume's locks on this machine.
    pub(crate) fn lock(&self, name: &str) -> Result<File> {
        let path = self.folder.join(name);
        let lock = File::create(&path).and_then(|file| file.lock().map(|()| file));
        let proof = self.folder.join(if self.fence.is_some() { LEASES } else { RECORD });
        match lock.and_then(|lock| fs::metadata(proof).map(|_| lock)) {
            Err(error) if error.kind() == ErrorKind::NotFound => Err(not_found(&self.info.name)),
            lock => lock.map_err(|error| Error::io("lock", &path, error)),
        }
    }
}

fn wish<'a>(holder: &'a str, writes: Option<&'a [Name]>, maintains: bool) -> Wish<'a> {
    Wish {
        holder,
        writes,
        maintains,
        reads_history: writes.is_none(),
        on_full_disk: OnFullDisk::Proceed,
        expires_unix: unix_now() + DAY_SECONDS,
    }
}
