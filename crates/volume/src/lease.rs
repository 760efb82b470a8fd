//! Says who is using which part of a volume, so that writers stay apart and nothing in use is collected.
//!
//! A lease is a locked file on its own machine, which is free the moment that its process dies. Other
//! machines see a copy in the stores, and must believe it until it is withdrawn or expires. A lease is
//! written before the others are read, so of two that clash at least one gives way.

use std::fs::{self, File};
use std::io::{BufReader, Write};
use std::path::PathBuf;

use pinfold_model::{Error, Result, code};
use serde::{Deserialize, Serialize};

use crate::graft::show;
use crate::node::Name;
use crate::{Volume, random, unix_now};

pub(crate) const LEASES: &str = "leases";
/// For machines whose clocks disagree, and for a commit that was begun in time.
const MARGIN_SECONDS: u64 = 120;

/// Each of its holder's packs starts with it.
pub(crate) type LeaseId = [u8; 12];

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Claim {
    pub(crate) id: LeaseId,
    holder: String,
    /// The subtree that it alone may write.
    writes: Option<Vec<Name>>,
    /// It collects, repairs or goes back in history, which one at a time may do.
    maintains: bool,
    /// It needs no commit older than this.
    pub(crate) since: u64,
    expires_unix: u64,
}

pub(crate) struct Wish<'a> {
    pub(crate) holder: &'a str,
    pub(crate) writes: Option<&'a [Name]>,
    pub(crate) maintains: bool,
    /// It may need any commit, and not only the latest.
    pub(crate) reads_history: bool,
    pub(crate) expires_unix: u64,
}

/// Dropping it withdraws it.
pub(crate) struct Lease {
    volume: Volume,
    pub(crate) claim: Claim,
    path: PathBuf,
    _lock: File,
}

impl Claim {
    fn clash(&self, other: &Self, volume: &str) -> Result<()> {
        let overlap = |(a, b): &(&Vec<Name>, &Vec<Name>)| a.starts_with(b) || b.starts_with(a);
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
        let (json, name) = (serde_json::json!(claim).to_string(), &volume.info.name);
        let path = volume.folder.join(LEASES).join(hex::encode(claim.id));
        let turn = volume.lock("lease.lock")?;
        volume.local_claims().iter().try_for_each(|other| claim.clash(other, name))?;
        let write = || {
            let mut file = File::create_new(&path)?;
            file.lock().and_then(|()| file.write_all(json.as_bytes())).map(|()| file)
        };
        let lock = write().map_err(|error| Error::io("write", &path, error))?;
        drop(turn);

        let lease = Self { volume: volume.clone(), claim, path, _lock: lock };
        let published = volume
            .stores
            .put_everywhere(&lease.name(), volume.keys.seal(&lease.name(), json.as_bytes()));
        // A reader can do with stores that it cannot write, at the risk of another machine's collection.
        if wish.writes.is_some() || wish.maintains {
            published?;
            volume.foreign_claims()?.iter().try_for_each(|other| lease.claim.clash(other, name))?;
        }
        Ok(lease)
    }

    /// Other machines may have moved in, or collected what it wrote.
    pub(crate) fn check_in_force(&self) -> Result<()> {
        if unix_now() <= self.claim.expires_unix {
            return Ok(());
        }
        Err(Error::new(
            code::CAPABILITY_INVALID,
            "the right to write the volume has expired",
            "run it again",
        ))
    }

    fn name(&self) -> String {
        self.volume.lease_name(&hex::encode(self.claim.id))
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let _ = self.volume.stores.delete(&self.name(), 0);
        let _ = fs::remove_file(&self.path);
    }
}

impl Volume {
    fn lease_name(&self, id: &str) -> String {
        format!("{LEASES}/{:016x}-{id}", self.machine)
    }

    /// Everyone's.
    pub(crate) fn claims(&self) -> Result<Vec<Claim>> {
        let local = self.lock("lease.lock").map(|_turn| self.local_claims())?;
        Ok([local, self.foreign_claims()?].concat())
    }

    /// Call this with `lease.lock` held. It withdraws dead processes' leases.
    pub(crate) fn local_claims(&self) -> Vec<Claim> {
        let paths = fs::read_dir(self.folder.join(LEASES))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        let live = |path: PathBuf| {
            let file = File::open(&path).ok()?;
            if file.try_lock().is_ok() {
                let _ = self.stores.delete(&self.lease_name(path.file_name()?.to_str()?), 0);
                let _ = fs::remove_file(&path);
                return None;
            }
            serde_json::from_reader(BufReader::new(file)).ok()
        };
        paths.filter_map(live).collect()
    }

    /// Also removes copies that have expired, or that this machine's dead processes left.
    fn foreign_claims(&self) -> Result<Vec<Claim>> {
        let (stores, own, mut claims) =
            (&self.stores, format!("{:016x}-", self.machine), Vec::new());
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
                Some(id) => !self.folder.join(LEASES).join(id).exists(),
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
