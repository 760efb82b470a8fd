//! Opens an entry, if its key is new and its caller has room for it.

use std::fmt;

use pinfold_model::units::KIB;
use pinfold_model::{Bill, Digest, Error, MAX_COST_USD, Result, code, dollars};
use rusqlite::{OptionalExtension, Transaction, params};
use serde::{Deserialize, Serialize};

use super::settle::{KEPT_BYTES, kept_bytes};
use super::{Durable, Hold, Ledger, Step, column};
use crate::Budget;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Job,
    Session,
    Pull,
}

#[derive(Clone)]
pub(crate) struct Claim {
    pub(crate) id: String,
    pub(crate) agent: Option<String>,
    pub(crate) provider: String,
    /// The provider that was asked for. A key must hold even if the router would now choose another.
    pub(crate) key_scope: String,
    pub(crate) kind: Kind,
    pub(crate) summary: String,
    /// The part of its outcome's size that the request decides.
    pub(crate) outcome_bytes: u64,
    pub(crate) job_digest: Option<Digest>,
    /// An idempotency key, and the digest of all that must be the same in a repeat.
    pub(crate) key: Option<(String, Digest)>,
    pub(crate) bill: Bill,
    pub(crate) budget: Budget,
    pub(crate) max_concurrent: u32,
    /// It counts against the caller's credits and rate limit too.
    pub(crate) on_credit: bool,
}

pub(crate) enum Reserved {
    Fresh(Hold),
    /// The id of the first request with this key.
    Repeat(String),
}

impl Claim {
    pub(crate) fn needs_approval(&self) -> bool {
        self.budget.approval_threshold_usd.is_some_and(|most| self.bill.reserved_usd > most)
    }

    /// Whether the ledger has anything to check or to remember.
    pub(crate) fn matters(&self) -> bool {
        self.durable() == Durable::Yes
            || !self.bill.prices.is_free()
            || self.on_credit
            || self.max_concurrent < u32::MAX
    }

    /// How much disk to set aside, so that its end can be noted even if the disk fills meanwhile.
    fn room(&self) -> u64 {
        match self.key {
            // An outcome has its command twice, and JSON's escapes make it longer.
            Some(_) => 64 * KIB + 4 * self.outcome_bytes,
            None if self.bill.reserved_usd > 0 || !self.bill.prices.is_free() => 4 * KIB,
            None => 0,
        }
    }

    fn durable(&self) -> Durable {
        if self.key.is_some() || self.bill.reserved_usd > 0 { Durable::Yes } else { Durable::No }
    }
}

impl Ledger {
    pub(crate) fn reserve(&self, claim: &Claim) -> Result<Reserved> {
        let (agent, reserved) = (column(claim.agent.as_deref()), claim.bill.reserved_usd);
        self.change(claim.durable(), |database| {
            let now = (self.clock)();
            if let Some(first) = self.claim_key(database, claim, now)? {
                return Ok(Reserved::Repeat(first));
            }
            check_concurrency(database, claim)?;
            if claim.on_credit {
                self.count_request(database, agent)?;
            }
            self.check_funds(database, claim, reserved)?;
            let (status, began) =
                if claim.needs_approval() { ("preparing", None) } else { ("running", Some(now)) };
            database.execute(
                "INSERT INTO entries
                     (id, agent, provider, kind, summary, job_digest, bill, reserved, status, created, began)
                 VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, ?)",
                params![
                    claim.id,
                    agent,
                    claim.provider,
                    claim.kind.to_string(),
                    claim.summary,
                    claim.job_digest.map(|digest| digest.to_string()),
                    serde_json::to_string(&claim.bill)?,
                    reserved,
                    status,
                    now,
                    began
                ],
            )?;
            Ok(Reserved::Fresh(Hold::take(self.path("holds").join(&claim.id), claim.room())?))
        })
    }

    /// The id of the same request with this key, if one is remembered.
    pub(crate) fn repeated(
        &self,
        agent: Option<&str>,
        provider: &str,
        (key, request): &(String, Digest),
    ) -> Result<Option<String>> {
        let query =
            "SELECT id FROM keys WHERE agent = ? AND provider = ? AND key = ? AND request = ?
                     AND (ended IS NULL OR ended >= ?)";
        let values = params![
            column(agent),
            provider,
            key,
            request.to_string(),
            self.key_horizon((self.clock)())
        ];
        self.read(|database| Ok(database.query_row(query, values, |row| row.get(0)).optional()?))
    }

    /// The key of a request that ended before this is free again.
    fn key_horizon(&self, now: u64) -> u64 {
        now.saturating_sub(self.settings.keep_keys.as_millis() as u64)
    }

    /// Replaces an open entry's bill, and reserves what more that needs.
    pub(crate) fn revise(&self, claim: &Claim, bill: &Bill) -> Result<()> {
        self.change(Durable::Yes, |database| {
            let query = "SELECT reserved FROM entries WHERE id = ? AND ended IS NULL";
            let before: u64 = database.query_row(query, [&claim.id], |row| row.get(0))?;
            self.check_funds(database, claim, bill.reserved_usd.saturating_sub(before))?;
            database.execute(
                "UPDATE entries SET reserved = ?, bill = ? WHERE id = ?",
                params![bill.reserved_usd, serde_json::to_string(bill)?, claim.id],
            )?;
            Ok(())
        })
    }

    /// Gives the id that has the key already, if one has.
    fn claim_key(&self, database: &Transaction, claim: &Claim, now: u64) -> Step<Option<String>> {
        database.execute("DELETE FROM keys WHERE ended < ?", [self.key_horizon(now)])?;
        let Some((key, request)) = &claim.key else { return Ok(None) };
        let (agent, request) = (column(claim.agent.as_deref()), request.to_string());
        let query = "SELECT id, request FROM keys WHERE agent = ? AND provider = ? AND key = ?";
        let first = database.query_row(query, [agent, &claim.key_scope, key], |row| row.try_into());
        match first.optional()? as Option<(String, String)> {
            Some((id, same)) if same == request => Ok(Some(id)),
            Some((id, _)) => Err(Error::new(
                code::IDEMPOTENCY_CONFLICT,
                format!("the idempotency key belongs to {id}, which was a different request"),
                "use a new key for a new request",
            )
            .into()),
            // Even without its output, an outcome has its command.
            None if kept_bytes(database, agent)? > 2 * KEPT_BYTES => Err(Error::new(
                code::TOO_MANY_REQUESTS,
                "the outcomes that are kept for this caller's idempotency keys take too much room",
                "wait for earlier keys to expire, and pass long text on standard input",
            )
            .into()),
            None => {
                database.execute(
                    "INSERT INTO keys (agent, provider, key, id, request) VALUES (?, ?, ?, ?, ?)",
                    [agent, &claim.key_scope, key, &claim.id, &request],
                )?;
                Ok(None)
            }
        }
    }

    fn check_funds(&self, database: &Transaction, claim: &Claim, wanted: u64) -> Step<()> {
        let agent = column(claim.agent.as_deref());
        if claim.on_credit {
            self.check_credits(database, agent, wanted)?;
        }
        if wanted > MAX_COST_USD {
            let message = format!("the request could cost {}, which is too much", dollars(wanted));
            return Err(Error::new(code::BUDGET_EXCEEDED, message, "set max_cost_usd").into());
        }
        let spending = self.spending_in(database, agent, claim.budget)?;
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

fn check_concurrency(database: &Transaction, claim: &Claim) -> Step<()> {
    let query = "SELECT count(*) FROM entries WHERE agent = ? AND ended IS NULL AND kind != 'pull'";
    let open: u32 =
        database.query_row(query, [column(claim.agent.as_deref())], |row| row.get(0))?;
    if open < claim.max_concurrent {
        return Ok(());
    }
    let message = format!(
        "{open} jobs and sessions are running or waiting, and {} may be (`max_concurrent`)",
        claim.max_concurrent
    );
    let hint = "wait for one, or stop one; or the operator can raise the rule in the policy";
    Err(Error::new(code::CONCURRENCY_EXCEEDED, message, hint).into())
}

impl fmt::Display for Kind {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(f)
    }
}
