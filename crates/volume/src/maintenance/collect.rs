//! Garbage collection, beside any number of readers and writers.
//!
//! It is safe because of the order in which it looks:
//!
//! 1. The packs, and the latest commit. Anyone whose lease it misses starts from that commit or a later one.
//! 2. The leases. A listed pack was written under a lease, which is either still there or has ended.
//! 3. The commits again, which then include all that the ended leases made.
//!
//! A pack stays if a commit that stays needs it, or if its lease is still there.

use std::fs;
use std::time::Duration;

use pinfold_model::{Collected, Result};

use super::Needed;
use crate::blobs::Blobs;
use crate::coding::PackId;
use crate::history::{COMMITS, Commit, CommitId};
use crate::packer::{PACKS, pack_name};
use crate::stores::is_ours;
use crate::{Volume, unix_now};

/// Far longer than any write takes.
const ABANDONED: Duration = Duration::from_secs(3600);

impl Volume {
    /// Keeps every state that the volume has had within `keep`. Every store must answer.
    pub fn collect(&self, keep: Duration) -> Result<Collected> {
        let (lease, all) =
            (self.lease_for("a garbage collection", None, true)?, self.stores.all.len());
        let packs = self.stores.list(PACKS, all)?;
        let latest = self.commit_ids(all)?.last().map_or(0, |id| id.number);
        let mut claims = self.claims()?;
        claims.retain(|claim| claim.id != lease.claim.id);
        let in_use = claims.iter().map(|claim| claim.since).fold(latest, u64::min);
        let commits = self.list_commits(all)?;

        // The oldest commit to stay is the floor. A commit that the latest left out is yet to be grafted on,
        // and weighed against all that it had not seen.
        let (ids, blobs) = (CommitId::all_in(&commits), Blobs::new(self));
        let newest = ids.last().map(|id| self.expect_commit(*id)).transpose()?;
        let left_out =
            ids.iter().filter(|id| newest.as_ref().is_some_and(|newest| !newest.includes(**id)));
        let left_out = left_out.map(|id| self.expect_commit(*id)).collect::<Result<Vec<_>>>()?;
        let oldest_time = unix_now().saturating_sub(keep.as_secs()) as i64;
        let (mut needed, mut floor, mut old) = (Needed::default(), None::<Commit>, Vec::new());
        for id in ids.into_iter().rev() {
            if floor.as_ref().is_some_and(|floor| floor.includes(id)) {
                old.push(id);
            } else if let Some(commit) = self.read_commit(id)? {
                needed.add(commit.root.clone(), &blobs)?;
                let is_settled =
                    id.number <= in_use && left_out.iter().all(|other| other.includes(id));
                floor = floor.or((is_settled && commit.time.0 <= oldest_time).then_some(commit));
            }
        }
        needed.damage.map_or(Ok(()), Err)?;

        // Commits go first, so that an interruption leaves none that has lost its packs.
        let mut collected = Collected::default();
        for id in old.into_iter().rev() {
            self.stores.delete(&id.name(), all)?;
            collected.commits += 1;
            collected.freed_bytes +=
                commits.objects.get(&id.name()[COMMITS.len() + 1..]).map_or(0, |(_, bytes)| *bytes);
        }
        for (name, (_, bytes)) in &packs.objects {
            let mut id = PackId::default();
            if hex::decode_to_slice(name, &mut id).is_ok()
                && !needed.packs.contains_key(&id)
                && !claims.iter().any(|claim| id.starts_with(&claim.id))
            {
                self.stores.delete(&pack_name(&id), all)?;
                (collected.packs, collected.freed_bytes) =
                    (collected.packs + 1, collected.freed_bytes + bytes);
            }
        }
        self.remove_abandoned_uploads();
        Ok(collected)
    }

    /// A folder store writes `NAME#N` and then renames it. It neither lists nor removes what a killed writer left.
    fn remove_abandoned_uploads(&self) {
        let folders = self
            .stores
            .folders()
            .flat_map(|store| [PACKS, COMMITS].map(|folder| store.join(folder)));
        for entry in folders.flat_map(fs::read_dir).flatten().flatten() {
            let age = entry
                .metadata()
                .and_then(|about| about.modified())
                .ok()
                .and_then(|time| time.elapsed().ok());
            let name = entry.file_name();
            let draft = name.to_str().and_then(|name| name.split_once('#'));
            if draft.is_some_and(|(name, _)| is_ours(name)) && age > Some(ABANDONED) {
                let _ = fs::remove_file(entry.path());
            }
        }
    }
}
