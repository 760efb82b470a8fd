//! Reports from the ledger: what a caller has left, and what each job and each agent has cost.

use std::collections::BTreeMap;
use std::time::Duration;

use pinfold_config::Budget;
use pinfold_model::{ListFilter, Result};
use rusqlite::{OptionalExtension, Params, Row, Transaction, params};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{DAY_MS, Ledger, LedgerResult, agent_column};

/// One caller's spending in the current tick and day. Amounts are micro-USD.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Spending {
    pub tick: Period,
    pub day: Period,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
pub struct Period {
    /// Reserved by everything that has not ended, whenever it began.
    pub reserved_usd: u64,
    /// Spent by everything that ended in this period.
    pub spent_usd: u64,
    pub limit_usd: Option<u64>,
    pub remaining_usd: Option<u64>,
    /// In Unix milliseconds.
    pub resets_at: u64,
}

/// A job, a session or a pull.
#[derive(Debug, Clone, PartialEq, Eq, Serialize, ToSchema)]
#[schema(as = Entry)]
pub struct LedgerEntry {
    pub id: String,
    pub name: Option<String>,
    pub labels: BTreeMap<String, String>,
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
    /// Reserved by what has not ended.
    pub reserved_usd: u64,
    pub cost_usd: u64,
}

/// Selects the entries of a report. The default selects all.
#[derive(Debug, Clone, Default)]
pub struct UsageQuery<'a> {
    /// `None` selects every agent's entries, and the operator's.
    pub agent: Option<&'a str>,
    /// Selects only what is open, or ended within this time.
    pub within: Option<Duration>,
    pub filter: ListFilter,
}

/// The last entry that one agent has settled.
#[derive(Default)]
pub(super) struct LastSettled {
    pub(super) ended_ms: u64,
    /// The sum of the agent's costs up to and including that entry.
    pub(super) total_usd: u64,
}

/// The condition for a [`UsageQuery`]. `?4` is a JSON list of `[KEY, VALUE or null]`, and an entry
/// is selected if none of those lacks a matching label.
const SELECTED: &str = "(?1 IS NULL OR agent = ?1) AND (ended IS NULL OR ended >= ?2)
    AND (?3 IS NULL OR name = ?3)
    AND NOT EXISTS (SELECT 1 FROM json_each(?4) AS wanted WHERE NOT EXISTS (
        SELECT 1 FROM json_each(entries.labels) AS label
        WHERE label.key = wanted.value ->> 0 AND label.value = coalesce(wanted.value ->> 1, label.value)))";

impl Ledger {
    /// The selected entries, oldest first.
    pub fn entries(&self, query: &UsageQuery) -> Result<Vec<LedgerEntry>> {
        self.entries_where(SELECTED, self.parameters(query))
    }

    /// The sums of the selected entries, for each agent.
    pub fn costs_by_agent(&self, query: &UsageQuery) -> Result<Vec<AgentCost>> {
        let sql = format!(
            "SELECT nullif(agent, ''), count(*), sum(iif(ended IS NULL, reserved, 0)), coalesce(sum(cost), 0)
             FROM entries WHERE {SELECTED} GROUP BY agent ORDER BY agent"
        );
        self.rows(&sql, self.parameters(query), |row| {
            let (agent, jobs, reserved_usd, cost_usd) = row.try_into()?;
            Ok(AgentCost { agent, jobs, reserved_usd, cost_usd })
        })
    }

    /// The values of the placeholders in [`SELECTED`].
    fn parameters(&self, query: &UsageQuery) -> impl Params {
        let since_ms =
            query.within.map_or(0, |time| (self.clock)().saturating_sub(time.as_millis() as u64));
        let labels: Vec<_> =
            query.filter.labels.iter().map(|label| (&label.key, &label.value)).collect();
        (query.agent, since_ms, &query.filter.name, serde_json::json!(labels).to_string())
    }

    pub(crate) fn spending(&self, agent: Option<&str>, budget: Budget) -> Result<Spending> {
        self.read(|database| self.spending_in(database, agent_column(agent), budget))
    }

    pub(super) fn spending_in(
        &self,
        database: &Transaction,
        agent: &str,
        budget: Budget,
    ) -> LedgerResult<Spending> {
        let last = last_settled(database, agent, None)?;
        let reserved_usd = reserved(database, agent)?;
        // Setting the clock back must not reopen an earlier period.
        let now = (self.clock)().max(last.ended_ms);
        let period = |length: u64, limit_usd: Option<u64>| {
            let start = now - now % length;
            let spent_usd = last.total_usd - last_settled(database, agent, Some(start))?.total_usd;
            // guard: open-reservations-count-against-the-budget
            let used_usd = reserved_usd + spent_usd;
            let remaining_usd = limit_usd.map(|limit| limit.saturating_sub(used_usd));
            LedgerResult::Ok(Period {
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

    pub(super) fn entries_where(
        &self,
        condition: &str,
        values: impl Params,
    ) -> Result<Vec<LedgerEntry>> {
        let query = format!("SELECT * FROM entries WHERE {condition} ORDER BY number");
        self.rows(&query, values, |row| {
            let agent: String = row.get("agent")?;
            Ok(LedgerEntry {
                id: row.get("id")?,
                name: row.get("name")?,
                labels: serde_json::from_str(&row.get::<_, String>("labels")?)?,
                agent: (!agent.is_empty()).then_some(agent),
                provider: row.get("provider")?,
                kind: row.get("kind")?,
                status: row.get("status")?,
                reserved_usd: row.get("reserved")?,
                cost_usd: row.get("cost")?,
                created_unix: row.get::<_, u64>("created")? / 1000,
                ended_unix: row.get::<_, Option<u64>>("ended")?.map(|millis| millis / 1000),
                summary: row.get("summary")?,
            })
        })
    }

    fn rows<T>(
        &self,
        query: &str,
        values: impl Params,
        read_row: fn(&Row) -> LedgerResult<T>,
    ) -> Result<Vec<T>> {
        self.read(|database| {
            database.prepare_cached(query)?.query_and_then(values, read_row)?.collect()
        })
    }
}

/// With `before_ms`, it looks only at the entries that ended before then.
pub(super) fn last_settled(
    database: &Transaction,
    agent: &str,
    before_ms: Option<u64>,
) -> LedgerResult<LastSettled> {
    let mut query = database.prepare_cached(
        "SELECT ended, total FROM entries WHERE agent = ? AND ended < ?
         ORDER BY ended DESC, total DESC LIMIT 1",
    )?;
    let last = query.query_row(params![agent, before_ms.unwrap_or(i64::MAX as u64)], |row| {
        Ok(LastSettled { ended_ms: row.get("ended")?, total_usd: row.get("total")? })
    });
    Ok(last.optional()?.unwrap_or_default())
}

/// The sum of the agent's open reservations.
pub(super) fn reserved(database: &Transaction, agent: &str) -> LedgerResult<u64> {
    let query = "SELECT coalesce(sum(reserved), 0) FROM entries WHERE agent = ? AND ended IS NULL";
    Ok(database.prepare_cached(query)?.query_row([agent], |row| row.get(0))?)
}
