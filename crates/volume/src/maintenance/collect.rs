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

use pinfold_model::{Collected, Error, Result, code};
use pinfold_state::now_unix;

use super::ReachableBlobs;
use crate::Volume;
use crate::blobs::Blobs;
use crate::coding::PackId;
use crate::error::log_ignored;
use crate::history::{COMMITS, Commit, CommitId};
use crate::lease::LeaseClaim;
use crate::packer::{PACKS, pack_name};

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
        let keep = self.limits.keep_history;
        let last = self.progress().collected_unix;
        let now = now_unix();
        let interval = (keep / COLLECTIONS_PER_HISTORY).as_secs();
        if self.fence.is_none()
            && now.abs_diff(last) >= interval
            && self.update_progress(|progress| progress.collected_unix = now).is_ok()
            // The first time only starts the clock.
            && (last > 0 || interval == 0)
        {
            log_ignored("collect old history", self.collect_until(keep, deadline));
        }
    }

    #[tracing::instrument(name = "collect_volume", level = "debug", skip_all, fields(volume = self.info.name))]
    fn collect_until(&self, keep: Duration, deadline: Option<Instant>) -> Result<Collected> {
        let lease = self.lease_to_free("a garbage collection", None)?;
        let all = self.stores.all.len();
        let check_time = || match deadline {
            Some(deadline) if Instant::now() > deadline => Err(interrupted("it ran out of time")),
            _ => Ok(()),
        };
        // A journal that stays is named as holding history back.
        log_ignored("commit the journals", self.recover_all(&lease));
        let packs = self.stores.list(PACKS, all)?;
        let latest = self.commit_ids(all)?.last().map_or(0, |id| id.number);
        let claims = lease.others()?;
        let in_use = claims.iter().map(|claim| claim.since).fold(latest, u64::min);
        let commits = self.list_commits(all)?;

        // The oldest commit to stay is the floor. A commit that the latest left out is yet to be grafted on,
        // and compared with all that it had not seen.
        let ids = CommitId::all_in(&commits);
        let blobs = Blobs::new(self);
        let newest = ids.last().map(|id| self.expect_commit(*id)).transpose()?;
        let left_out =
            ids.iter().filter(|id| newest.as_ref().is_some_and(|newest| !newest.includes(**id)));
        let left_out = left_out.map(|id| self.expect_commit(*id)).collect::<Result<Vec<_>>>()?;
        let oldest_time = now_unix().saturating_sub(keep.as_secs()) as i64;
        let mut needed = ReachableBlobs::default();
        let mut floor = None::<Commit>;
        let mut old = Vec::new();
        let mut kept = Vec::new();
        for id in ids.into_iter().rev() {
            check_time()?;
            if floor.as_ref().is_some_and(|floor| floor.includes(id)) {
                old.push(id);
            } else if let Some(commit) = self.read_commit(id)? {
                needed.add(commit.root.clone(), &blobs)?;
                kept.push((id, commit.time.0));
                // guard: collection-spares-commits-in-use
                let is_old_enough_for_readers = id.number <= in_use;
                let is_merged = left_out.iter().all(|other| other.includes(id));
                if floor.is_none()
                    && is_old_enough_for_readers
                    && is_merged
                    && commit.time.0 <= oldest_time
                {
                    floor = Some(commit);
                }
            }
        }
        // What an unreadable page points to is unknown, so nothing may be deleted.
        if let Some(damage) = needed.damage {
            return Err(damage);
        }

        // Commits go first, so that an interruption leaves none that has lost its packs.
        let held_back = explain(&kept, (keep, oldest_time), &claims, &left_out);
        let mut collected = Collected { held_back, ..Collected::default() };
        for id in old.into_iter().rev() {
            check_time()?;
            self.stores.delete(&id.name(), all)?;
            collected.commits += 1;
            collected.freed_bytes +=
                commits.objects.get(&id.file_name()).map_or(0, |object| object.bytes);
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
            // guard: collection-spares-running-uploads
            let owner = claims.iter().position(|claim| id.starts_with(&claim.id));
            if let Some(owner) = owner {
                uploads[owner] += 1;
            } else if keep.is_zero() || pack.modified_unix as i64 <= oldest_time {
                check_time()?;
                self.stores.delete(&pack_name(&id), all)?;
                collected.packs += 1;
                collected.freed_bytes += pack.bytes;
            }
        }
        for (claim, count) in claims.iter().zip(uploads).filter(|(_, count)| *count > 0) {
            collected.held_back.push(format!(
                "{} holds {} that it has written",
                claim.holder,
                count_of(count, "pack")
            ));
        }
        for (store, kind) in
            self.stores.folders().flat_map(|store| [(store, PACKS), (store, COMMITS)])
        {
            log_ignored("remove abandoned uploads", store.remove_abandoned_uploads(kind));
        }
        if !left_out.is_empty() {
            // This makes the next writer list every commit, and so find the unmerged ones.
            let reset = self.update_progress(|progress| {
                progress.floor = 0;
                progress.is_stamped = false;
            });
            log_ignored("reset the progress file", reset);
        }
        self.recount();
        Ok(collected)
    }
}

/// Says why commits other than the latest stay. `kept` has each with its time, newest first.
fn explain(
    kept: &[(CommitId, i64)],
    (keep, oldest_time): (Duration, i64),
    claims: &[LeaseClaim],
    left_out: &[Commit],
) -> Vec<String> {
    // A commit is recent if the one that replaced it is.
    let recent = kept.windows(2).take_while(|pair| pair[0].1 > oldest_time).count();
    let mut reasons = Vec::new();
    if recent > 0 {
        let commits = count_of(recent as u64, "commit");
        let verb = if recent == 1 { "was" } else { "were" };
        reasons.push(format!(
            "{commits} {verb} replaced within the {} of history that is kept",
            period(keep)
        ));
    }
    let expired = kept.get(recent..).unwrap_or_default();
    for claim in claims {
        let count = expired.windows(2).filter(|pair| pair[0].0.number > claim.since).count();
        if count > 0 {
            reasons.push(format!(
                "{} holds {}",
                claim.holder,
                count_of(count as u64, "older commit")
            ));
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

/// A number with its noun, such as "1 pack" or "2 packs".
fn count_of(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// A length of time in the largest unit that divides it, such as "7 days".
fn period(time: Duration) -> String {
    let seconds = time.as_secs();
    for (unit_seconds, unit) in [(86_400, "day"), (3600, "hour"), (60, "minute")] {
        if seconds > 0 && seconds.is_multiple_of(unit_seconds) {
            return count_of(seconds / unit_seconds, unit);
        }
    }
    count_of(seconds, "second")
}

fn interrupted(cause: &str) -> Error {
    Error::new(code::VOLUME_BUSY, format!("the collection stopped, since {cause}"), "run it again")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_period_is_given_in_its_largest_whole_unit() {
        let periods =
            [604_800, 86_400, 5400, 1].map(|seconds| period(Duration::from_secs(seconds)));
        assert_eq!(periods, ["7 days", "1 day", "90 minutes", "1 second"]);
    }
}
