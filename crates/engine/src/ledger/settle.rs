//! Closes an entry: books its cost, releases the rest of its reservation, and keeps its outcome for a repeat.

use pinfold_model::units::{GIB, KIB};
use pinfold_model::{Outcome, Result, Status};
use rusqlite::{OptionalExtension, Transaction, params};

use super::approvals::FORGET_DETAILS;
use super::report::last_settled;
use super::{Booking, Durability, Ledger, LedgerResult};
use crate::Signer;

/// How much one agent's large outcomes may take. Past it, they are kept without their output.
pub(super) const MAX_KEPT_OUTCOME_BYTES: u64 = GIB;
/// Only outcomes above this size count towards that limit.
const LARGE_OUTCOME_BYTES: u64 = 16 * KIB;

/// What has become of the first request with a key.
pub enum FirstRequest {
    Open,
    Ended(Box<Outcome>),
    /// It had no key, or it was refused, which frees its key.
    Forgotten,
}

impl Ledger {
    /// Closes the outcome's entry at the outcome's cost. Only the first call for an id has any effect.
    pub fn settle(&self, outcome: &Outcome, signer: &Signer) -> Result<()> {
        self.book(Booking::of(outcome), outcome, signer)
    }

    /// Closes the outcome's entry with `booking`, and keeps the outcome if the entry has a key.
    pub(crate) fn book(&self, booking: Booking, outcome: &Outcome, signer: &Signer) -> Result<()> {
        let has_key = self.read(|database| {
            Ok(database.prepare_cached("SELECT 1 FROM keys WHERE id = ?")?.exists([&outcome.id])?)
        })?;
        let durability = if has_key || outcome.cost.is_some() {
            Durability::PowerCut
        } else {
            Durability::ProcessDeath
        };
        self.change_to_close(&outcome.id, durability, |database| {
            match self.close_in(database, &outcome.id, booking.status, booking.cost_usd)? {
                Some(agent) if has_key => self.keep_outcome(database, &agent, outcome, signer),
                _ => Ok(()),
            }
        })
    }

    /// Closes an entry that has no outcome.
    pub(crate) fn close(&self, id: &str, status: Status, cost_usd: u64) -> Result<()> {
        self.change_to_close(id, Durability::PowerCut, |database| {
            self.close_in(database, id, status, cost_usd).map(drop)
        })
    }

    pub fn first(&self, id: &str) -> Result<FirstRequest> {
        self.read(|database| {
            let query = "SELECT outcome FROM keys WHERE id = ?";
            let kept: Option<Option<String>> =
                database.query_row(query, [id], |row| row.get(0)).optional()?;
            Ok(match kept {
                Some(Some(outcome)) => FirstRequest::Ended(serde_json::from_str(&outcome)?),
                Some(None) => FirstRequest::Open,
                None => FirstRequest::Forgotten,
            })
        })
    }

    /// Gives the entry's agent, or `None` if the entry was closed already.
    fn close_in(
        &self,
        database: &Transaction,
        id: &str,
        status: Status,
        cost_usd: u64,
    ) -> LedgerResult<Option<String>> {
        let query = "SELECT agent, reserved FROM entries WHERE id = ? AND ended IS NULL";
        let open = database.query_row(query, [id], |row| <(String, u64)>::try_from(row));
        let Some((agent, reserved)) = open.optional()? else { return Ok(None) };
        let last = last_settled(database, &agent, None)?;
        let cost = cost_usd.min(reserved);
        database.execute(
            &format!(
                "UPDATE entries SET status = ?, ended = ?, cost = ?, total = ?, {FORGET_DETAILS}
                 WHERE id = ?"
            ),
            params![
                serde_json::to_value(status)?.as_str(),
                // The totals must stay in order even if the clock is set back.
                (self.clock)().max(last.ended_ms),
                cost,
                last.total_usd + cost,
                id
            ],
        )?;
        // A free entry existed only to be counted while it was open.
        if reserved == 0 {
            database.execute("DELETE FROM entries WHERE id = ?", [id])?;
        }
        if status == Status::Refused {
            database.execute("DELETE FROM keys WHERE id = ?", [id])?;
        }
        Ok(Some(agent))
    }

    fn keep_outcome(
        &self,
        database: &Transaction,
        agent: &str,
        outcome: &Outcome,
        signer: &Signer,
    ) -> LedgerResult<()> {
        let mut text = serde_json::to_string(outcome)?;
        let size_if_large =
            |text: &str| Some(text.len() as u64).filter(|bytes| *bytes > LARGE_OUTCOME_BYTES);
        if let Some(bytes) = size_if_large(&text)
            && kept_outcome_bytes(database, agent)? + bytes > MAX_KEPT_OUTCOME_BYTES
        {
            text = serde_json::to_string(&signer.without_output(outcome.clone()))?;
        }
        database.execute(
            "UPDATE keys SET ended = ?, bulk = ?, outcome = ? WHERE id = ?",
            params![(self.clock)(), size_if_large(&text), text, outcome.id],
        )?;
        Ok(())
    }
}

pub(super) fn kept_outcome_bytes(database: &Transaction, agent: &str) -> LedgerResult<u64> {
    let query = "SELECT coalesce(sum(bulk), 0) FROM keys WHERE agent = ? AND bulk IS NOT NULL";
    Ok(database.query_row(query, [agent], |row| row.get(0))?)
}
