//! Garbage collection, beside any number of readers and writers.
//!
//! It is safe because of the order in which it looks:
//!
//! 1. The packs, and the latest commit. Anyone whose lease it misses starts from that commit or a later one.
//! 2. The leases. A listed pack was written under a lease, which is either still there or has ended.
//! 3. The commits again, which then include all that the ended leases made.
//!
//! A pack stays if a commit that stays needs it, or if its lease is still there. It also stays while it
//! is younger than the history that is kept, since a journal on a machine that is down may point to it.

use std::time::{Duration, Instant};

use pinfold_model::units::format_millis;
use pinfold_model::{Collected, Error, Result, code};

use super::Needed;
use crate::blobs::Blobs;
use crate::coding::PackId;
use crate::history::{COMMITS, Commit, CommitId};
use crate::lease::Claim;
use crate::packer::{PACKS, pack_name};
use crate::{Volume, unix_now};

/// A collection reads all the history that stays, so one is due only this many times within its length.
const COLLECTIONS_PER_HISTORY: u32 = 7;

impl Volume {
    /// Keeps every state that the volume has had within `keep`, or else within the time in the settings.
    /// Every store must answer.
    pub fn collect(&self, keep: Option<Duration>) -> Result<Collected> {
        self.collect_until(keep.unwrap_or(self.limits.keep_history), None)
    }

    /// Collects if that has not been done for a while. A failure only puts it off until the next time.
    /// A borrowed volume's history is its owner's to decide on.
    pub fn collect_if_due(&self, deadline: Option<Instant>) {
        let (keep, last, now) =
            (self.limits.keep_history, self.progress().collected_unix, unix_now());
        let interval = (keep / COLLECTIONS_PER_HISTORY).as_secs();
        if self.fence.is_none()
            && now.abs_diff(last) >= interval
            && self.update_progress(|progress| progress.collected_unix = now).is_ok()
            // The first time only starts the clock.
            && (last > 0 || interval == 0)
        {
            let _ = self.collect_until(keep, deadline);
        }
    }

    fn collect_until(&self, keep: Duration, deadline: Option<Instant>) -> Result<Collected> {
        let (lease, all) =
            (self.lease_to_free("a garbage collection", None)?, self.stores.all.len());
        let check_time = || match deadline.is_some_and(|deadline| Instant::now() > deadline) {
            true => Err(interrupted("it ran out of time")),
            false => Ok(()),
        };
        // A journal that stays is named as holding history back.
        let _ = self.recover_all(&lease);
        let packs = self.stores.list(PACKS, all)?;
        let latest = self.commit_ids(all)?.last().map_or(0, |id| id.number);
        let claims = lease.others()?;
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
        let mut kept = Vec::new();
        for id in ids.into_iter().rev() {
            check_time()?;
            if floor.as_ref().is_some_and(|floor| floor.includes(id)) {
                old.push(id);
            } else if let Some(commit) = self.read_commit(id)? {
                needed.add(commit.root.clone(), &blobs)?;
                kept.push((id, commit.time.0));
                let is_settled =
                    id.number <= in_use && left_out.iter().all(|other| other.includes(id));
                floor = floor.or((is_settled && commit.time.0 <= oldest_time).then_some(commit));
            }
        }
        needed.damage.map_or(Ok(()), Err)?;

        // Commits go first, so that an interruption leaves none that has lost its packs.
        let held_back = explain(&kept, (keep, oldest_time), &claims, &left_out);
        let mut collected = Collected { held_back, ..Collected::default() };
        for id in old.into_iter().rev() {
            check_time()?;
            self.stores.delete(&id.name(), all)?;
            collected.commits += 1;
            collected.freed_bytes +=
                commits.objects.get(&id.file_name()).map_or(0, |own| own.bytes);
        }
        // Another machine could not see this collection, so it may have begun to restore one of those commits.
        if !lease.is_published {
            self.check_foreign_claims(&lease.claim)?;
            if self
                .list_commits(all)?
                .objects
                .keys()
                .any(|name| !commits.objects.contains_key(name))
            {
                return Err(interrupted("the volume changed meanwhile"));
            }
        }
        let mut uploads = vec![0; claims.len()];
        for (name, pack) in &packs.objects {
            let mut id = PackId::default();
            if hex::decode_to_slice(name, &mut id).is_err() || needed.packs.contains_key(&id) {
                continue;
            }
            if let Some(owner) = claims.iter().position(|claim| id.starts_with(&claim.id)) {
                uploads[owner] += 1;
            } else if keep.is_zero() || pack.modified_unix as i64 <= oldest_time {
                check_time()?;
                self.stores.delete(&pack_name(&id), all)?;
                collected.packs += 1;
                collected.freed_bytes += pack.bytes;
            }
        }
        for (claim, count) in claims.iter().zip(uploads).filter(|(_, count)| *count > 0) {
            collected
                .held_back
                .push(format!("{} holds {count} packs that it has written", claim.holder));
        }
        for (store, kind) in
            self.stores.folders().flat_map(|store| [(store, PACKS), (store, COMMITS)])
        {
            let _ = store.remove_abandoned_uploads(kind);
        }
        if !left_out.is_empty() {
            // So that the next writer lists every commit, and finds those.
            let _ =
                self.update_progress(|progress| (progress.floor, progress.is_stamped) = (0, false));
        }
        self.recount();
        Ok(collected)
    }
}

/// Says why commits other than the latest stay. `kept` has each with its time, newest first.
fn explain(
    kept: &[(CommitId, i64)],
    (keep, oldest_time): (Duration, i64),
    claims: &[Claim],
    left_out: &[Commit],
) -> Vec<String> {
    // A commit is recent if the one that replaced it is.
    let recent = kept.windows(2).take_while(|pair| pair[0].1 > oldest_time).count();
    let mut reasons = Vec::new();
    if recent > 0 {
        let keep = format_millis(keep.as_millis() as u64);
        reasons.push(format!(
            "{recent} commits were replaced within the {keep} of history that is kept"
        ));
    }
    let expired = kept.get(recent..).unwrap_or_default();
    for claim in claims {
        let count = expired.windows(2).filter(|pair| pair[0].0.number > claim.since).count();
        if count > 0 {
            reasons.push(format!("{} holds {count} older commits", claim.holder));
        }
    }
    let unmerged = |commit: &Commit| {
        format!(
            "commit {}, which was made beside the latest, stays until the next write merges it",
            commit.id.number
        )
    };
    reasons.extend(left_out.iter().map(unmerged));
    reasons
}

fn interrupted(cause: &str) -> Error {
    Error::new(code::VOLUME_BUSY, format!("the collection stopped, since {cause}"), "run it again")
}
