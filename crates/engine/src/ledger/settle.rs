//! Closes an entry: books its cost, gives back the rest, and keeps its outcome for a repeat.

use pinfold_model::units::{GIB, KIB};
use pinfold_model::{Outcome, Result, Status};
use rusqlite::{OptionalExtension, Transaction, params};

use super::approvals::FORGET_DETAILS;
use super::report::last_settled;
use super::{Booking, Durable, Ledger, Step};
use crate::Signer;

/// How much one agent's large outcomes may take. Past it, they are kept without their output.
pub(super) const KEPT_BYTES: u64 = GIB;
const BULKY_BYTES: u64 = 16 * KIB;

/// What has become of the first request with a key.
pub enum First {
    Open,
    Ended(Box<Outcome>),
    /// It had no key, or was refused, which frees it.
    Forgotten,
}

impl Ledger {
    /// Only the first call for an id counts.
    pub fn settle(&self, outcome: &Outcome, signer: &Signer) -> Result<()> {
        self.book(Booking::of(outcome), outcome, signer)
    }

    /// Closes the outcome's entry with `booking`, and keeps the outcome if the entry has a key.
    pub(crate) fn book(&self, booking: Booking, outcome: &Outcome, signer: &Signer) -> Result<()> {
        let keyed = self.read(|database| {
            Ok(database.prepare_cached("SELECT 1 FROM keys WHERE id = ?")?.exists([&outcome.id])?)
        })?;
        let durable = if keyed || outcome.cost.is_some() { Durable::Yes } else { Durable::No };
        self.change(durable, |database| {
            match self.close_in(database, &outcome.id, booking.status, booking.cost_usd)? {
                Some(agent) if keyed => self.keep(database, &agent, outcome, signer),
                _ => Ok(()),
            }
        })
    }

    /// For an entry that has no outcome.
    pub(crate) fn close(&self, id: &str, status: Status, cost_usd: u64) -> Result<()> {
        self.change(Durable::Yes, |database| {
            self.close_in(database, id, status, cost_usd).map(drop)
        })
    }

    pub fn first(&self, id: &str) -> Result<First> {
        self.read(|database| {
            let query = "SELECT outcome FROM keys WHERE id = ?";
            let kept: Option<Option<String>> =
                database.query_row(query, [id], |row| row.get(0)).optional()?;
            Ok(match kept {
                Some(Some(outcome)) => First::Ended(serde_json::from_str(&outcome)?),
                Some(None) => First::Open,
                None => First::Forgotten,
            })
        })
    }

    /// Gives its agent, unless it was closed already.
    fn close_in(
        &self,
        database: &Transaction,
        id: &str,
        status: Status,
        cost_usd: u64,
    ) -> Step<Option<String>> {
        let query = "SELECT agent, reserved FROM entries WHERE id = ? AND ended IS NULL";
        let open = database.query_row(query, [id], |row| <(String, u64)>::try_from(row));
        let Some((agent, reserved)) = open.optional()? else { return Ok(None) };
        let ((last, total), cost) = (last_settled(database, &agent, None)?, cost_usd.min(reserved));
        database.execute(
            &format!(
                "UPDATE entries SET status = ?, ended = ?, cost = ?, total = ?, {FORGET_DETAILS}
                 WHERE id = ?"
            ),
            params![
                serde_json::to_value(status)?.as_str(),
                // The totals must stay in order even if the clock is set back.
                (self.clock)().max(last),
                cost,
                total + cost,
                id
            ],
        )?;
        if reserved == 0 {
            database.execute("DELETE FROM entries WHERE id = ?", [id])?;
        }
        if status == Status::Refused {
            database.execute("DELETE FROM keys WHERE id = ?", [id])?;
        }
        Ok(Some(agent))
    }

    fn keep(
        &self,
        database: &Transaction,
        agent: &str,
        outcome: &Outcome,
        signer: &Signer,
    ) -> Step<()> {
        let mut text = serde_json::to_string(outcome)?;
        let bulk = |text: &str| Some(text.len() as u64).filter(|bytes| *bytes > BULKY_BYTES);
        if let Some(bytes) = bulk(&text)
            && kept_bytes(database, agent)? + bytes > KEPT_BYTES
        {
            text = serde_json::to_string(&signer.without_output(outcome.clone()))?;
        }
        database.execute(
            "UPDATE keys SET ended = ?, bulk = ?, outcome = ? WHERE id = ?",
            params![(self.clock)(), bulk(&text), text, outcome.id],
        )?;
        Ok(())
    }
}

pub(super) fn kept_bytes(database: &Transaction, agent: &str) -> Step<u64> {
    let query = "SELECT coalesce(sum(bulk), 0) FROM keys WHERE agent = ? AND bulk IS NOT NULL";
    Ok(database.query_row(query, [agent], |row| row.get(0))?)
}
