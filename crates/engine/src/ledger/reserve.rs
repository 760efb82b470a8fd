//! Opens an entry, if its idempotency key is new and its caller's limits leave room for it.

use std::fmt;

use pinfold_config::Budget;
use pinfold_model::units::KIB;
use pinfold_model::{Bill, Digest, Error, Job, MAX_COST_USD, Result, code, dollars};
use rusqlite::{OptionalExtension, Transaction, named_params, params};
use serde::{Deserialize, Serialize};

use super::closed_keys::closed_digest;
use super::settle::{MAX_KEPT_OUTCOME_BYTES, kept_outcome_bytes};
use super::{Durability, EntryLock, Ledger, LedgerResult, agent_column};
use crate::JobIdentity;

/// How much of a job's command its entry keeps.
const SUMMARY_COMMAND_BYTES: usize = 120;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum EntryKind {
    Job,
    Session,
    Pull,
}

/// An entry to be opened, with the limits that it must stay within.
#[derive(Clone)]
pub(crate) struct NewEntry {
    pub(crate) id: String,
    pub(crate) agent: Option<String>,
    pub(crate) provider: String,
    pub(crate) kind: EntryKind,
    pub(crate) key: Option<IdempotencyKey>,
    pub(crate) bill: Bill,
    pub(crate) budget: Budget,
    pub(crate) max_concurrent: u32,
    /// Whether it also counts against the credits and the rate limit of the caller's login.
    pub(crate) uses_credits: bool,
}

#[derive(Clone)]
pub(crate) struct IdempotencyKey {
    pub(crate) key: String,
    /// Keys are scoped to the provider that the request named, not to the one that ran it, so that a
    /// key holds even if the router would now choose another.
    pub(crate) named_provider: String,
    /// The digest of everything that must be the same in a repeat.
    pub(crate) request_digest: Digest,
}

/// What an entry records about its job. It is worked out only for a job that gets an entry.
pub(crate) struct JobDetails {
    pub(super) identity: JobIdentity,
    /// One line that is enough to recognise the job.
    pub(super) summary: String,
    /// How much of the outcome's size the job's command and labels account for.
    pub(super) outcome_bytes: u64,
}

pub(crate) enum Reserved {
    New(EntryLock),
    /// The id of the first request with this key.
    Repeat(String),
}

impl JobDetails {
    pub(crate) fn of(job: &Job) -> Self {
        let command = job.command_line();
        let start = &command[..command.floor_char_boundary(SUMMARY_COMMAND_BYTES)];
        let ellipsis = if start.len() < command.len() { "…" } else { "" };
        let label_bytes: usize =
            job.labels.iter().map(|(key, value)| key.len() + value.len()).sum();
        Self {
            identity: job.into(),
            summary: format!("{} {start}{ellipsis}", job.image).trim_end().replace('\n', " "),
            outcome_bytes: (command.len() + label_bytes) as u64,
        }
    }
}

impl NewEntry {
    pub(crate) fn needs_approval(&self) -> bool {
        self.budget
            .approval_threshold_usd
            .is_some_and(|threshold| self.bill.reserved_usd > threshold)
    }

    /// Whether the ledger has anything to check or to remember about this request.
    pub(crate) fn must_be_recorded(&self) -> bool {
        self.key.is_some() || self.can_cost() || self.uses_credits || self.max_concurrent < u32::MAX
    }

    fn can_cost(&self) -> bool {
        self.bill.reserved_usd > 0 || !self.bill.prices.is_free()
    }

    /// How much disk to set aside, so that the entry's end can be recorded even if the disk fills.
    fn spare_bytes(&self, job: &JobDetails) -> u64 {
        match self.key {
            // An outcome has its command twice, and JSON's escapes make it longer.
            Some(_) => 64 * KIB + 4 * job.outcome_bytes,
            None if self.can_cost() => 4 * KIB,
            None => 0,
        }
    }

    fn durability(&self) -> Durability {
        if self.key.is_some() || self.bill.reserved_usd > 0 {
            Durability::PowerCut
        } else {
            Durability::ProcessDeath
        }
    }
}

impl Ledger {
    pub(crate) fn reserve(&self, entry: &NewEntry, job: &JobDetails) -> Result<Reserved> {
        let agent = agent_column(entry.agent.as_deref());
        self.change(entry.durability(), |database| {
            let now = (self.clock)();
            self.forget_old_keys(database, now)?;
            if let Some(key) = &entry.key
                && let Some(first_id) = claim_key(database, agent, key, &entry.id)?
            {
                return Ok(Reserved::Repeat(first_id));
            }
            check_concurrency(database, agent, entry.max_concurrent)?;
            if entry.uses_credits {
                self.count_request(database, agent)?;
            }
            self.check_funds(database, entry, entry.bill.reserved_usd)?;
            // Nobody may approve a request until its input has been added to its description.
            // guard: request-is-described-before-it-can-be-approved
            let status = if entry.needs_approval() { "preparing" } else { "running" };
            let began = (!entry.needs_approval()).then_some(now);
            database.execute(
                "INSERT INTO entries (id, agent, provider, kind, summary, job_digest, name, labels,
                                      profile, bill, reserved, status, created, began)
                 VALUES (:id, :agent, :provider, :kind, :summary, :job_digest, :name, :labels,
                         :profile, :bill, :reserved, :status, :created, :began)",
                named_params! {
                    ":id": entry.id,
                    ":agent": agent,
                    ":provider": entry.provider,
                    ":kind": entry.kind.to_string(),
                    ":summary": job.summary,
                    ":job_digest": job.identity.digest.to_string(),
                    ":name": job.identity.name,
                    ":labels": serde_json::to_string(&job.identity.labels)?,
                    ":profile": job.identity.profile.map(|profile| profile.name()),
                    ":bill": serde_json::to_string(&entry.bill)?,
                    ":reserved": entry.bill.reserved_usd,
                    ":status": status,
                    ":created": now,
                    ":began": began,
                },
            )?;
            Ok(Reserved::New(EntryLock::create(self.lock_path(&entry.id), entry.spare_bytes(job))?))
        })
    }

    /// The id of an earlier, identical request with this key, if one is still remembered.
    pub(crate) fn find_repeat(
        &self,
        agent: Option<&str>,
        key: &IdempotencyKey,
    ) -> Result<Option<String>> {
        let query =
            "SELECT id FROM keys WHERE agent = ? AND provider = ? AND key = ? AND request = ?
                     AND (ended IS NULL OR ended >= ?)";
        let values = params![
            agent_column(agent),
            key.named_provider,
            key.key,
            key.request_digest.to_string(),
            self.key_horizon((self.clock)())
        ];
        self.read(|database| Ok(database.query_row(query, values, |row| row.get(0)).optional()?))
    }

    pub(super) fn forget_old_keys(&self, database: &Transaction, now: u64) -> LedgerResult<()> {
        database.execute("DELETE FROM keys WHERE ended < ?", [self.key_horizon(now)])?;
        Ok(())
    }

    /// The key of a request that ended before this time is free again.
    fn key_horizon(&self, now: u64) -> u64 {
        now.saturating_sub(self.settings.keep_keys.as_millis() as u64)
    }

    /// Replaces an open entry's bill, and reserves any increase.
    pub(crate) fn revise(&self, entry: &NewEntry, bill: &Bill) -> Result<()> {
        self.change(Durability::PowerCut, |database| {
            let query = "SELECT reserved FROM entries WHERE id = ? AND ended IS NULL";
            let before: u64 = database.query_row(query, [&entry.id], |row| row.get(0))?;
            self.check_funds(database, entry, bill.reserved_usd.saturating_sub(before))?;
            database.execute(
                "UPDATE entries SET reserved = ?, bill = ? WHERE id = ?",
                params![bill.reserved_usd, serde_json::to_string(bill)?, entry.id],
            )?;
            Ok(())
        })
    }

    /// Checks that the caller's credits and budget have room for `wanted` more micro-USD.
    fn check_funds(
        &self,
        database: &Transaction,
        entry: &NewEntry,
        wanted: u64,
    ) -> LedgerResult<()> {
        let agent = agent_column(entry.agent.as_deref());
        if entry.uses_credits {
            self.check_credits(database, agent, wanted)?;
        }
        if wanted > MAX_COST_USD {
            let message = format!("the request could cost {}, which is too much", dollars(wanted));
            return Err(Error::new(code::BUDGET_EXCEEDED, message, "set max_cost_usd").into());
        }
        let spending = self.spending_in(database, agent, entry.budget)?;
        for (name, period) in [("day", spending.day), ("tick", spending.tick)] {
            let Some(left) = period.remaining_usd.filter(|left| wanted > *left) else { continue };
            let limit = period.limit_usd.unwrap_or(0);
            let message = format!(
                "the request must reserve {}, and {} of the {name}'s {} is left (`per_{name}_usd`)",
                dollars(wanted),
                dollars(left),
                dollars(limit)
            );
            let wait = if wanted > limit {
                String::new()
            } else {
                format!(", or wait for other jobs or the next {name}")
            };
            let hint = format!(
                "lower max_cost_usd or the limits{wait}; or the operator can raise the budget"
            );
            return Err(Error::new(code::BUDGET_EXCEEDED, message, hint).into());
        }
        Ok(())
    }
}

/// Records that `id` has the key, or gives the id of the identical request that has it already.
pub(super) fn claim_key(
    database: &Transaction,
    agent: &str,
    key: &IdempotencyKey,
    id: &str,
) -> LedgerResult<Option<String>> {
    let request = key.request_digest.to_string();
    let query = "SELECT id, request FROM keys WHERE agent = ? AND provider = ? AND key = ?";
    let first: Option<(String, String)> = database
        .query_row(query, [agent, &key.named_provider, &key.key], |row| row.try_into())
        .optional()?;
    if let Some((first_id, first_request)) = first {
        // guard: repeat-must-be-the-same-request
        if first_request == request {
            return Ok(Some(first_id));
        }
        let message = if first_request == closed_digest().to_string() {
            "the idempotency key has been closed".to_owned()
        } else {
            format!("the idempotency key belongs to {first_id}, which was a different request")
        };
        let hint = "use a new key for a new request";
        return Err(Error::new(code::IDEMPOTENCY_CONFLICT, message, hint).into());
    }
    // Dropping their output does not bound the kept outcomes, since each still has its command.
    if kept_outcome_bytes(database, agent)? > 2 * MAX_KEPT_OUTCOME_BYTES {
        let message =
            "the outcomes that are kept for this caller's idempotency keys take too much room";
        let hint = "wait for earlier keys to expire, and pass long text on standard input";
        return Err(Error::new(code::TOO_MANY_REQUESTS, message, hint).into());
    }
    database.execute(
        "INSERT INTO keys (agent, provider, key, id, request) VALUES (?, ?, ?, ?, ?)",
        [agent, &key.named_provider, &key.key, id, &request],
    )?;
    Ok(None)
}

fn check_concurrency(database: &Transaction, agent: &str, max: u32) -> LedgerResult<()> {
    let query = "SELECT count(*) FROM entries WHERE agent = ? AND ended IS NULL AND kind != 'pull'";
    let open: u32 = database.query_row(query, [agent], |row| row.get(0))?;
    // guard: max-concurrent-is-exact
    if open < max {
        return Ok(());
    }
    let message = format!(
        "{open} jobs and sessions are running or waiting, and {max} may be (`max_concurrent`)"
    );
    let hint = "wait for one, or stop one; or the operator can raise the rule in the policy";
    Err(Error::new(code::CONCURRENCY_EXCEEDED, message, hint).into())
}

impl fmt::Display for EntryKind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
