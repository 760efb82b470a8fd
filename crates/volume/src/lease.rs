//! Says who is using which part of a volume, so that writers stay apart and nothing in use is collected.
//!
//! A lease is a locked file on its own machine, which is free the moment that its process dies. Other
//! machines see a copy in the stores, and must believe it until it is withdrawn or expires. A lease is
//! written before the others are read, so of two that clash at least one gives way.
//!
//! On a full disk the file cannot be written, yet reading and freeing space must work. A reader then holds a
//! shared lock on the folder of leases, and anyone else keeps `lease.lock`, so that nobody can start beside it.

use std::fs::{self, File};
use std::io::{BufReader, ErrorKind, Write};
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed};

use pinfold_model::{Error, Result, code};
use pinfold_state::{FileLock, LockMode, now_unix, random};
use serde::{Deserialize, Serialize};

use crate::Volume;
use crate::error::log_ignored;
use crate::graft::show;
use crate::node::Name;

pub(crate) const LEASES: &str = "leases";
/// How long a lease is respected after it expires, for clocks that disagree and for a commit that began in
/// time.
const MARGIN_SECONDS: u64 = 120;
/// A lease whose upload is advancing is renewed for this long, once less than half of that is left.
const RENEWAL_SECONDS: u64 = 600;

/// A lease's random id. The id of every pack that is written under the lease starts with it.
pub(crate) type LeaseId = [u8; 12];

/// What a lease reserves. It is stored in the lease's file, in the stores and in a journal's header.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct LeaseClaim {
    pub(crate) id: LeaseId,
    pub(crate) holder: String,
    /// The subtree that it alone may write.
    pub(crate) writes: Option<Vec<Name>>,
    /// Whether the holder collects, repairs or restores, which only one may do at a time.
    pub(crate) maintains: bool,
    /// The number of the oldest commit that the holder may need.
    pub(crate) since: u64,
    pub(crate) expires_unix: u64,
}

pub(crate) struct LeaseRequest<'a> {
    pub(crate) holder: &'a str,
    pub(crate) writes: Option<&'a [Name]>,
    pub(crate) maintains: bool,
    /// It may need any commit, and not only the latest.
    pub(crate) reads_history: bool,
    pub(crate) on_full_disk: OnFullDisk,
    pub(crate) expires_unix: u64,
}

/// What to do if the state disk has no room for the lease's file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnFullDisk {
    /// Fail. A job would otherwise hold `lease.lock`, and keep everyone else waiting, for its whole life.
    Refuse,
    /// Go on without the file.
    Proceed,
    /// Go on without the file, and if need be without the copy in the stores. This is for work that only
    /// deletes.
    Free,
}

/// A held lease, which is withdrawn when it is dropped.
pub(crate) struct Lease {
    volume: Volume,
    pub(crate) claim: LeaseClaim,
    /// Other machines can see it.
    pub(crate) is_published: bool,
    pub(crate) expiry: Arc<LeaseExpiry>,
    pub(crate) pack_count: Arc<AtomicU32>,
    /// Whether `_lock` is `lease.lock` itself, because the disk had no room for the lease's own file.
    holds_leases_lock: bool,
    _lock: FileLock,
}

/// How long other machines must believe a claim.
pub(crate) struct LeaseExpiry {
    claim: LeaseClaim,
    expires_unix: AtomicU64,
}

pub(crate) fn overlap(a: &[Name], b: &[Name]) -> bool {
    // guard: nested-prefixes-overlap
    a.starts_with(b) || b.starts_with(a)
}

impl LeaseClaim {
    /// The suffix for this writer's files whose names conflict with another's.
    pub(crate) fn conflict_suffix(&self) -> String {
        format!(".conflict-{}", hex::encode(&self.id[..4]))
    }

    fn check_conflict(&self, other: &Self, volume: &str) -> Result<()> {
        let overlap = |(a, b): &(&Vec<Name>, &Vec<Name>)| overlap(a, b);
        let (doing, hint) = match self.writes.as_ref().zip(other.writes.as_ref()).filter(overlap) {
            _ if self.id == other.id => return Ok(()),
            Some((_, path)) => (
                format!("writing /{} in", show(path)),
                "wait for it or stop it, write under another prefix, or only read; if its machine has died, run `pinfold volume unlock`",
            ),
            None if self.maintains && other.maintains => ("maintaining".to_owned(), "wait for it"),
            None => return Ok(()),
        };
        Err(Error::new(
            code::VOLUME_BUSY,
            format!("{} is {doing} the volume {volume}", other.holder),
            hint,
        ))
    }
}

impl Lease {
    #[tracing::instrument(name = "take_lease", level = "debug", skip_all, fields(holder = request.holder))]
    pub(crate) fn take(volume: &Volume, request: LeaseRequest) -> Result<Self> {
        let claim = LeaseClaim {
            id: random(),
            holder: volume.fence.as_ref().map_or(request.holder, |fence| &fence.holder).to_owned(),
            writes: request.writes.map(<[_]>::to_vec),
            maintains: request.maintains,
            since: if request.reads_history { 0 } else { volume.progress().confirmed },
            expires_unix: request.expires_unix,
        };
        let leases_lock = volume.lock_leases()?;
        for other in volume.local_claims() {
            claim.check_conflict(&other, &volume.info.name)?;
        }
        let path = volume.lease_path(&claim.id);
        let only_reads = request.writes.is_none() && !request.maintains;
        let write = || {
            let mut file = File::create_new(&path)?;
            file.write_all(serde_json::json!(claim).to_string().as_bytes()).map(|()| file)
        };
        let is_full = |error: &std::io::Error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        };
        // Others lock these two only for a moment, to test whether they are held.
        let waits_for = "a process that is checking the volume's leases";
        let timeout = FileLock::SHORT_TIMEOUT;
        let (lock, holds_leases_lock) = match write().inspect_err(|_| drop(fs::remove_file(&path)))
        {
            Ok(file) => {
                let lock =
                    FileLock::acquire_open(file, &path, LockMode::Exclusive, waits_for, timeout)?;
                drop(leases_lock);
                (lock, false)
            }
            Err(error) if is_full(&error) && only_reads => {
                let folder = volume.folder.join(LEASES);
                let lock = FileLock::acquire(&folder, LockMode::Shared, waits_for, timeout)?;
                drop(leases_lock);
                (lock, false)
            }
            Err(error) if is_full(&error) && request.on_full_disk != OnFullDisk::Refuse => {
                (leases_lock, true)
            }
            Err(error) => return Err(Error::io("write", &path, error)),
        };

        let published = volume.publish_claim(&claim);
        let lease = Self {
            volume: volume.clone(),
            expiry: LeaseExpiry::new(claim.clone()),
            claim,
            is_published: published.is_ok(),
            pack_count: Arc::default(),
            holds_leases_lock,
            _lock: lock,
        };
        // A reader can do with stores that it cannot write, at the risk of another machine's collection.
        if !only_reads {
            if request.on_full_disk != OnFullDisk::Free {
                published?;
            }
            volume.check_foreign_claims(&lease.claim)?;
        }
        Ok(lease)
    }

    /// The claims of everyone else, here and on other machines, and of journals that await recovery.
    pub(crate) fn others(&self) -> Result<Vec<LeaseClaim>> {
        let leases_lock = self.lock_out_others()?;
        let mut claims = self.others_here();
        drop(leases_lock);
        for claim in self.volume.journal_claims()? {
            if claims.iter().all(|other| other.id != claim.id) {
                claims.push(claim);
            }
        }
        claims.extend(self.volume.foreign_claims(&self.claim.id)?);
        Ok(claims)
    }

    /// Keeps others on this machine from taking a lease. Returns `None` if this lease has that lock already.
    pub(crate) fn lock_out_others(&self) -> Result<Option<FileLock>> {
        if self.holds_leases_lock { Ok(None) } else { self.volume.lock_leases().map(Some) }
    }

    /// The other claims on this machine. The caller must hold the lock from [`Self::lock_out_others`].
    pub(crate) fn others_here(&self) -> Vec<LeaseClaim> {
        self.volume.local_claims().into_iter().filter(|claim| claim.id != self.claim.id).collect()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.volume.withdraw(&self.claim.id);
        if self.claim.writes.is_some() || self.claim.maintains {
            self.volume.stores.take_ballast();
        }
    }
}

impl LeaseExpiry {
    fn new(claim: LeaseClaim) -> Arc<Self> {
        Arc::new(Self { expires_unix: claim.expires_unix.into(), claim })
    }

    /// Fails once the lease has expired, since other machines may then have written there or collected its
    /// packs.
    pub(crate) fn check_in_force(&self) -> Result<()> {
        if now_unix() <= self.expires_unix.load(Relaxed) {
            return Ok(());
        }
        Err(Error::new(
            code::CAPABILITY_INVALID,
            "the right to write the volume has expired",
            "run it again",
        ))
    }

    /// Call this as an upload advances. It gives time to store what was written, and not to write more.
    pub(crate) fn renew(&self, volume: &Volume) {
        let now = now_unix();
        let end = self.expires_unix.load(Relaxed);
        let expires_unix = now + RENEWAL_SECONDS;
        if (now..now + RENEWAL_SECONDS / 2).contains(&end)
            && volume.publish_claim(&LeaseClaim { expires_unix, ..self.claim.clone() }).is_ok()
            && self.check_in_force().is_ok()
        {
            self.expires_unix.store(expires_unix, Relaxed);
        }
    }
}

impl Volume {
    /// What the names of this machine's leases start with in the stores.
    pub(crate) fn own_lease_prefix(&self) -> String {
        format!("{:016x}-", self.machine)
    }

    fn lease_name(&self, id: &LeaseId) -> String {
        format!("{LEASES}/{}{}", self.own_lease_prefix(), hex::encode(id))
    }

    fn lease_path(&self, id: &LeaseId) -> PathBuf {
        self.folder.join(LEASES).join(hex::encode(id))
    }

    fn publish_claim(&self, claim: &LeaseClaim) -> Result<()> {
        let name = self.lease_name(&claim.id);
        let json = serde_json::json!(claim).to_string();
        self.stores.put_everywhere(&name, self.keys.seal(&name, json.as_bytes())).map(drop)
    }

    pub(crate) fn check_foreign_claims(&self, claim: &LeaseClaim) -> Result<()> {
        self.foreign_claims(&claim.id)?
            .iter()
            .try_for_each(|other| claim.check_conflict(other, &self.info.name))
    }

    /// Makes other machines believe a dead writer's claim again, unless one of them has moved in.
    pub(crate) fn reinstate(&self, claim: &LeaseClaim) -> Result<Arc<LeaseExpiry>> {
        let expires_unix = claim.expires_unix.max(now_unix() + RENEWAL_SECONDS);
        let claim = LeaseClaim { expires_unix, ..claim.clone() };
        self.publish_claim(&claim)?;
        self.check_foreign_claims(&claim).inspect_err(|error| {
            if error.code == code::VOLUME_BUSY {
                log_ignored("withdraw a lease", self.stores.delete(&self.lease_name(&claim.id), 0));
            }
        })?;
        Ok(LeaseExpiry::new(claim))
    }

    /// Removes a lease. Its copy in the stores stays while it has a journal, to keep other machines off.
    pub(crate) fn withdraw(&self, id: &LeaseId) {
        // guard: journal-keeps-its-lease
        if !self.journal_path(id).exists() {
            log_ignored("withdraw a lease", self.stores.delete(&self.lease_name(id), 0));
        }
        let _ = fs::remove_file(self.lease_path(id));
    }

    /// Whether a living process on this machine holds the lease.
    pub(crate) fn is_held(&self, id: &LeaseId) -> bool {
        FileLock::is_held(&self.lease_path(id))
    }

    /// Lists this machine's claims, and withdraws those of dead processes. The caller must hold `lease.lock`.
    pub(crate) fn local_claims(&self) -> Vec<LeaseClaim> {
        let folder = self.folder.join(LEASES);
        let live = |entry: fs::DirEntry| {
            let id = hex::FromHex::from_hex(entry.file_name().to_str()?).ok()?;
            if !self.is_held(&id) {
                self.withdraw(&id);
                return None;
            }
            serde_json::from_reader(BufReader::new(File::open(entry.path()).ok()?)).ok()
        };
        let mut claims: Vec<_> =
            fs::read_dir(&folder).into_iter().flatten().flatten().filter_map(live).collect();
        // A reader that found the disk full has only a shared lock on the folder.
        if matches!(FileLock::try_acquire(&folder, LockMode::Exclusive), Ok(None)) {
            claims.push(LeaseClaim {
                id: LeaseId::default(),
                holder: "a reader".into(),
                writes: None,
                maintains: false,
                since: 0,
                expires_unix: u64::MAX,
            });
        }
        claims
    }

    /// Lists other machines' claims. It also removes those that have expired, and copies that this machine's
    /// dead processes left.
    fn foreign_claims(&self, asker: &LeaseId) -> Result<Vec<LeaseClaim>> {
        let stores = &self.stores;
        let own_prefix = self.own_lease_prefix();
        let mut claims = Vec::new();
        let read = |name: &str| {
            stores.get_any(name, |copy| {
                serde_json::from_slice::<LeaseClaim>(&self.keys.open(name, copy)?).ok()
            })
        };
        let mut listing = stores.list(LEASES, stores.coding.data)?;
        stores.drop_unverified(&mut listing, |file| {
            Ok(read(&format!("{LEASES}/{file}"))?.is_some())
        })?;
        for file in listing.objects.keys() {
            let name = format!("{LEASES}/{file}");
            let stale = match file.strip_prefix(&own_prefix) {
                Some(id) => hex::FromHex::from_hex(id).is_ok_and(|id: LeaseId| {
                    id != *asker
                        && !self.lease_path(&id).exists()
                        && !self.journal_path(&id).exists()
                }),
                None => {
                    let Some(claim) = read(&name)? else { continue };
                    let respected_until = claim.expires_unix + MARGIN_SECONDS;
                    // guard: rerun-task-replaces-its-lease
                    let is_earlier_attempt =
                        self.fence.as_ref().is_some_and(|fence| fence.holder == claim.holder);
                    let has_ended = respected_until < now_unix() || is_earlier_attempt;
                    // guard: foreign-leases-are-respected
                    if !has_ended {
                        let minutes = respected_until.saturating_sub(now_unix()).div_ceil(60);
                        let holder = format!(
                            "{} on another machine, for up to {minutes} min more,",
                            claim.holder
                        );
                        claims.push(LeaseClaim { holder, ..claim });
                    }
                    has_ended
                }
            };
            if stale {
                log_ignored("remove a stale lease", stores.delete(&name, 0));
            }
        }
        Ok(claims)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tree::tests::catalog;

    #[test]
    fn an_upload_renews_a_lease_that_is_ending_but_not_one_that_has_ended() {
        let home = tempfile::tempdir_in("/dev/shm").unwrap();
        let volume = catalog(home.path()).create(None, "v", &[]).unwrap();
        let lease = volume.lease_for("test", Some(&[]), false).unwrap();
        let renewed = |expires_unix| {
            let expiry = LeaseExpiry::new(LeaseClaim { expires_unix, ..lease.claim.clone() });
            expiry.renew(&volume);
            let name = volume.lease_name(&lease.claim.id);
            let read = |copy: &[u8]| {
                serde_json::from_slice::<LeaseClaim>(&volume.keys.open(&name, copy)?).ok()
            };
            (expiry, volume.stores.get_any(&name, read).unwrap().unwrap().expires_unix)
        };
        let (ending, published) = renewed(now_unix() + 60);
        assert!(published > now_unix() + 500 && ending.expires_unix.load(Relaxed) == published);
        let (ended, _) = renewed(now_unix() - 1);
        assert_eq!(ended.check_in_force().unwrap_err().code, code::CAPABILITY_INVALID);
    }
}
