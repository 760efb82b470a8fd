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
use serde::{Deserialize, Serialize};

use crate::graft::show;
use crate::node::Name;
use crate::{Volume, random, unix_now};

pub(crate) const LEASES: &str = "leases";
/// For machines whose clocks disagree, and for a commit that was begun in time.
const MARGIN_SECONDS: u64 = 120;
/// A lease whose upload is advancing is renewed for this long, once less than half of that is left.
const RENEWAL_SECONDS: u64 = 600;

/// Each of its holder's packs starts with it.
pub(crate) type LeaseId = [u8; 12];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) id: LeaseId,
    pub(crate) holder: String,
    /// The subtree that it alone may write.
    pub(crate) writes: Option<Vec<Name>>,
    /// It collects, repairs or goes back in history, which one at a time may do.
    pub(crate) maintains: bool,
    /// It needs no commit older than this.
    pub(crate) since: u64,
    pub(crate) expires_unix: u64,
}

pub(crate) struct Wish<'a> {
    pub(crate) holder: &'a str,
    pub(crate) writes: Option<&'a [Name]>,
    pub(crate) maintains: bool,
    /// It may need any commit, and not only the latest.
    pub(crate) reads_history: bool,
    pub(crate) on_full_disk: OnFullDisk,
    pub(crate) expires_unix: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum OnFullDisk {
    /// It is a job's, which would keep everyone else waiting for too long.
    Refuse,
    /// It does without its file.
    Proceed,
    /// It only deletes objects, so it also does without its copy in the stores.
    Free,
}

/// Dropping it withdraws it.
pub(crate) struct Lease {
    volume: Volume,
    pub(crate) claim: Claim,
    /// Other machines can see it.
    pub(crate) is_published: bool,
    pub(crate) term: Arc<Term>,
    pub(crate) pack_count: Arc<AtomicU32>,
    /// The lock is `lease.lock` itself.
    holds_turn: bool,
    _lock: File,
}

/// How long other machines must believe a claim.
pub(crate) struct Term {
    claim: Claim,
    expires_unix: AtomicU64,
}

pub(crate) fn overlap(a: &[Name], b: &[Name]) -> bool {
    a.starts_with(b) || b.starts_with(a)
}

impl Claim {
    /// For the names of its files that cannot have the names that they were written with.
    pub(crate) fn conflict_suffix(&self) -> String {
        format!(".conflict-{}", hex::encode(&self.id[..4]))
    }

    fn clash(&self, other: &Self, volume: &str) -> Result<()> {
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
    pub(crate) fn take(volume: &Volume, wish: Wish) -> Result<Self> {
        let claim = Claim {
            id: random(),
            holder: volume.fence.as_ref().map_or(wish.holder, |fence| &fence.holder).to_owned(),
            writes: wish.writes.map(<[_]>::to_vec),
            maintains: wish.maintains,
            since: if wish.reads_history { 0 } else { volume.progress().confirmed },
            expires_unix: wish.expires_unix,
        };
        let (turn, name) = (volume.lock("lease.lock")?, &volume.info.name);
        volume.local_claims().iter().try_for_each(|other| claim.clash(other, name))?;
        let (path, only_reads) =
            (volume.lease_path(&claim.id), wish.writes.is_none() && !wish.maintains);
        let write = || {
            let mut file = File::create_new(&path)?;
            let json = serde_json::json!(claim).to_string();
            file.lock().and_then(|()| file.write_all(json.as_bytes())).map(|()| file)
        };
        let is_full = |error: &std::io::Error| {
            matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
        };
        let held = match write().inspect_err(|_| drop(fs::remove_file(&path))) {
            Err(error) if is_full(&error) && only_reads => File::open(volume.folder.join(LEASES))
                .and_then(|all| all.lock_shared().map(|()| (all, false))),
            Err(error) if is_full(&error) && wish.on_full_disk != OnFullDisk::Refuse => {
                turn.try_clone().map(|turn| (turn, true))
            }
            written => written.map(|file| (file, false)),
        };
        let (lock, holds_turn) = held.map_err(|error| Error::io("write", &path, error))?;
        drop(turn);

        let published = volume.publish_claim(&claim);
        let lease = Self {
            volume: volume.clone(),
            term: Term::new(claim.clone()),
            claim,
            is_published: published.is_ok(),
            pack_count: Arc::default(),
            holds_turn,
            _lock: lock,
        };
        // A reader can do with stores that it cannot write, at the risk of another machine's collection.
        if !only_reads {
            published.or_else(|error| {
                if wish.on_full_disk == OnFullDisk::Free { Ok(()) } else { Err(error) }
            })?;
            volume.check_foreign_claims(&lease.claim)?;
        }
        Ok(lease)
    }

    /// The claims of everyone else, here and on other machines, and of journals that await recovery.
    pub(crate) fn others(&self) -> Result<Vec<Claim>> {
        let mut claims = self.turn().map(|_turn| self.others_here())?;
        for claim in self.volume.journal_claims()? {
            if claims.iter().all(|other| other.id != claim.id) {
                claims.push(claim);
            }
        }
        claims.extend(self.volume.foreign_claims(&self.claim.id)?);
        Ok(claims)
    }

    /// Keeps others on this machine from taking a lease.
    pub(crate) fn turn(&self) -> Result<Option<File>> {
        (!self.holds_turn).then(|| self.volume.lock("lease.lock")).transpose()
    }

    /// Call this with the [turn](Self::turn).
    pub(crate) fn others_here(&self) -> Vec<Claim> {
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

impl Term {
    fn new(claim: Claim) -> Arc<Self> {
        Arc::new(Self { expires_unix: claim.expires_unix.into(), claim })
    }

    /// Once it has expired, other machines may have moved in, or collected what was written under it.
    pub(crate) fn check_in_force(&self) -> Result<()> {
        if unix_now() <= self.expires_unix.load(Relaxed) {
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
        let (now, end) = (unix_now(), self.expires_unix.load(Relaxed));
        let expires_unix = now + RENEWAL_SECONDS;
        if (now..now + RENEWAL_SECONDS / 2).contains(&end)
            && volume.publish_claim(&Claim { expires_unix, ..self.claim.clone() }).is_ok()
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

    fn publish_claim(&self, claim: &Claim) -> Result<()> {
        let (name, json) = (self.lease_name(&claim.id), serde_json::json!(claim).to_string());
        self.stores.put_everywhere(&name, self.keys.seal(&name, json.as_bytes())).map(drop)
    }

    pub(crate) fn check_foreign_claims(&self, own: &Claim) -> Result<()> {
        self.foreign_claims(&own.id)?.iter().try_for_each(|other| own.clash(other, &self.info.name))
    }

    /// Makes other machines believe a dead writer's claim again, unless one of them has moved in.
    pub(crate) fn reinstate(&self, claim: &Claim) -> Result<Arc<Term>> {
        let expires_unix = claim.expires_unix.max(unix_now() + RENEWAL_SECONDS);
        let claim = Claim { expires_unix, ..claim.clone() };
        self.publish_claim(&claim)?;
        self.check_foreign_claims(&claim).inspect_err(|error| {
            if error.code == code::VOLUME_BUSY {
                let _ = self.stores.delete(&self.lease_name(&claim.id), 0);
            }
        })?;
        Ok(Term::new(claim))
    }

    /// The copy in the stores stays for as long as the lease has a journal.
    pub(crate) fn withdraw(&self, id: &LeaseId) {
        if !self.journal_path(id).exists() {
            let _ = self.stores.delete(&self.lease_name(id), 0);
        }
        let _ = fs::remove_file(self.lease_path(id));
    }

    /// Whether a process on this machine holds the lease. The test takes a shared lock, so that two who ask at
    /// once do not take each other for the holder.
    pub(crate) fn is_held(&self, id: &LeaseId) -> bool {
        File::open(self.lease_path(id)).is_ok_and(|file| file.try_lock_shared().is_err())
    }

    /// Call this with `lease.lock` held. It withdraws dead processes' leases.
    pub(crate) fn local_claims(&self) -> Vec<Claim> {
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
        if File::open(&folder).is_ok_and(|all| all.try_lock().is_err()) {
            claims.push(Claim {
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

    /// Also removes copies that have expired, or that this machine's dead processes left.
    fn foreign_claims(&self, asker: &LeaseId) -> Result<Vec<Claim>> {
        let (stores, own, mut claims) = (&self.stores, self.own_lease_prefix(), Vec::new());
        let read = |name: &str| {
            stores.get_any(name, |copy| {
                serde_json::from_slice::<Claim>(&self.keys.open(name, copy)?).ok()
            })
        };
        let mut listing = stores.list(LEASES, stores.coding.data)?;
        stores.sift(&mut listing, |file| Ok(read(&format!("{LEASES}/{file}"))?.is_some()))?;
        for file in listing.objects.keys() {
            let name = format!("{LEASES}/{file}");
            let stale = match file.strip_prefix(&own) {
                Some(id) => hex::FromHex::from_hex(id).is_ok_and(|id: LeaseId| {
                    id != *asker
                        && !self.lease_path(&id).exists()
                        && !self.journal_path(&id).exists()
                }),
                None => {
                    let Some(claim) = read(&name)? else { continue };
                    let expired = claim.expires_unix + MARGIN_SECONDS < unix_now()
                        || self.fence.as_ref().is_some_and(|fence| fence.holder == claim.holder);
                    let holder = format!(
                        "{} on another machine, for up to {} min more,",
                        claim.holder,
                        (claim.expires_unix + MARGIN_SECONDS)
                            .saturating_sub(unix_now())
                            .div_ceil(60)
                    );
                    claims.extend((!expired).then_some(Claim { holder, ..claim }));
                    expired
                }
            };
            if stale {
                let _ = stores.delete(&name, 0);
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
            let term = Term::new(Claim { expires_unix, ..lease.claim.clone() });
            term.renew(&volume);
            let name = volume.lease_name(&lease.claim.id);
            let read =
                |copy: &[u8]| serde_json::from_slice::<Claim>(&volume.keys.open(&name, copy)?).ok();
            (term, volume.stores.get_any(&name, read).unwrap().unwrap().expires_unix)
        };
        let (ending, published) = renewed(unix_now() + 60);
        assert!(published > unix_now() + 500 && ending.expires_unix.load(Relaxed) == published);
        let (ended, _) = renewed(unix_now() - 1);
        assert_eq!(ended.check_in_force().unwrap_err().code, code::CAPABILITY_INVALID);
    }
}
