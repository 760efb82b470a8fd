//! Questions to the ledger.

use std::time::Duration;

use pinfold_model::Result;
use rusqlite::{OptionalExtension, Params, Row, Transaction, params};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{DAY_MS, Ledger, Step, column};
use crate::Budget;

/// One caller's standing in the present tick and day. Amounts are micro-USD.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Spending {
    pub tick: Period,
    pub day: Period,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Period {
    /// By all that has not ended, whenever it began.
    pub reserved_usd: u64,
    /// By all that ended in this period.
    pub spent_usd: u64,
    pub limit_usd: Option<u64>,
    pub remaining_usd: Option<u64>,
    /// In Unix milliseconds.
    pub resets_at: u64,
}

/// A job, a session or a pull.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
pub struct Entry {
    pub id: String,
    /// `None` is the operator.
    pub agent: Option<String>,
    pub provider: String,
    pub kind: String,
    /// `preparing` or `waiting` for approval, `denied`, `running`, or its outcome's status.
    pub status: String,
    pub reserved_usd: u64,
    /// `None` until it has ended.
    pub cost_usd: Option<u64>,
    pub created_unix: u64,
    pub ended_unix: Option<u64>,
    /// One line, with its image and the start of its command. While it waits for approval, further
    /// lines give all that it would run and reach.
    pub summary: String,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct AgentCost {
    pub agent: Option<String>,
    pub jobs: u64,
    /// By what has not ended.
    pub reserved_usd: u64,
    pub cost_usd: u64,
}

const SELECTED: &str = "(?1 IS NULL OR agent = ?1) AND (ended IS NULL OR ended >= ?2)";

impl Ledger {
    /// What is open or ended `within` that time, oldest first. With no `agent`, it is everyone's.
    pub fn entries(&self, agent: Option<&str>, within: Option<Duration>) -> Result<Vec<Entry>> {
        self.entries_where(SELECTED, params![agent, self.since(within)])
    }

    /// The sums of [`Ledger::entries`].
    pub fn costs(&self, agent: Option<&str>, within: Option<Duration>) -> Result<Vec<AgentCost>> {
        let query = format!(
            "SELECT nullif(agent, ''), count(*), sum(iif(ended IS NULL, reserved, 0)), coalesce(sum(cost), 0)
             FROM entries WHERE {SELECTED} GROUP BY agent ORDER BY agent"
        );
        self.rows(&query, params![agent, self.since(within)], |row| {
            let (agent, jobs, reserved_usd, cost_usd) = row.try_into()?;
            Ok(AgentCost { agent, jobs, reserved_usd, cost_usd })
        })
    }

    pub(crate) fn spending(&self, agent: Option<&str>, budget: Budget) -> Result<Spending> {
        self.read(|database| self.spending_in(database, column(agent), budget))
    }

    pub(super) fn spending_in(
        &self,
        database: &Transaction,
        agent: &str,
        budget: Budget,
    ) -> Step<Spending> {
        let ((last, total), reserved_usd) =
            (last_settled(database, agent, None)?, reserved(database, agent)?);
        let now = (self.clock)().max(last);
        let period = |length: u64, limit_usd: Option<u64>| {
            let start = now - now % length;
            let spent_usd = total - last_settled(database, agent, Some(start))?.1;
            let remaining_usd =
                limit_usd.map(|limit| limit.saturating_sub(reserved_usd + spent_usd));
            Step::Ok(Period {
                reserved_usd,
                spent_usd,
                limit_usd,
                remaining_usd,
                resets_at: start + length,
            })
        };
        Ok(Spending {
            tick: period(self.settings.tick.as_millis() as u64, budget.per_tick_usd)?,
            day: period(DAY_MS, budget.per_day_usd)?,
        })
    }

    pub(super) fn entries_where(&self, condition: &str, values: impl Params) -> Result<Vec<Entry>> {
        let query = format!(
            "SELECT id, nullif(agent, ''), provider, kind, status, reserved, cost, created / 1000,
                 ended / 1000, summary
             FROM entries WHERE {condition} ORDER BY number"
        );
        self.rows(&query, values, |row| {
            let (
                id,
                agent,
                provider,
                kind,
                status,
                reserved_usd,
                cost_usd,
                created_unix,
                ended_unix,
                summary,
            ) = row.try_into()?;
            Ok(Entry {
                id,
                agent,
                provider,
                kind,
                status,
                reserved_usd,
                cost_usd,
                created_unix,
                ended_unix,
                summary,
            })
        })
    }

    fn rows<T>(
        &self,
        query: &str,
        values: impl Params,
        read: fn(&Row) -> rusqlite::Result<T>,
    ) -> Result<Vec<T>> {
        self.read(|database| {
            Ok(database
                .prepare_cached(query)?
                .query_map(values, read)?
                .collect::<Result<_, _>>()?)
        })
    }

    fn since(&self, within: Option<Duration>) -> u64 {
        within.map_or(0, |time| (self.clock)().saturating_sub(time.as_millis() as u64))
    }
}

/// When the agent's last entry `before` that time ended, and its total.
pub(super) fn last_settled(
    database: &Transaction,
    agent: &str,
    before: Option<u64>,
) -> Step<(u64, u64)> {
    let mut query = database.prepare_cached(
        "SELECT ended, total FROM entries WHERE agent = ? AND ended < ?
         ORDER BY ended DESC, total DESC LIMIT 1",
    )?;
    let last =
        query.query_row(params![agent, before.unwrap_or(i64::MAX as u64)], |row| row.try_into());
    Ok(last.optional()?.unwrap_or_default())
}

pub(super) fn reserved(database: &Transaction, agent: &str) -> Step<u64> {
    let query = "SELECT coalesce(sum(reserved), 0) FROM entries WHERE agent = ? AND ended IS NULL";
    Ok(database.prepare_cached(query)?.query_row([agent], |row| row.get(0))?)
}
