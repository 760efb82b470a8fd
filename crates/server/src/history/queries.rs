//! Reads records and outcomes. Records are looked up as one agent, which sees only its own.

use std::collections::BTreeMap;

use pinfold_model::{ListFilter, Outcome, Result};
use rusqlite::Row;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::database::{Conditions, labels_from_row};
use super::outcome_file::{PATCH_OUTCOME, WHOLE_OUTCOME};
use super::{History, OutcomeFile, StoredOutcome};
use crate::failure::invalid_request;

const RECORD_COLUMNS: &str =
    "id, kind, name, labels, status, exit_code, created_unix, ended_unix, output_end";
/// Its parameter is the ids of the outcomes that are only in memory, whose records still say `running`.
pub(super) const HAS_ENDED: &str =
    "(ended_unix NOT NULL OR id IN (SELECT value FROM json_each(?)))";

const DEFAULT_PAGE_SIZE: u32 = 100;
const MAX_PAGE_SIZE: u32 = 1000;

/// A job, or a session that has ended.
#[derive(Clone, Serialize, ToSchema)]
#[schema(as = Record)]
pub(crate) struct HistoryRecord {
    pub(crate) id: String,
    /// `job` or `session`.
    pub(super) kind: String,
    pub(super) name: Option<String>,
    pub(super) labels: BTreeMap<String, String>,
    /// `running`, or the status of its outcome. A job that is asked for by its id may also be `waiting` for approval.
    pub(super) status: String,
    pub(super) exit_code: Option<i32>,
    pub(super) created_unix: u64,
    pub(super) ended_unix: Option<u64>,
    #[serde(skip)]
    pub(crate) output_end: u64,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub(crate) struct Page {
    /// How many records to give: 100 by default, and never more than 1000.
    limit: Option<u32>,
    /// The last id of the previous page.
    before: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Listing {
    /// Jobs, whether or not they have ended.
    Jobs,
    /// Jobs and sessions that have ended.
    Outcomes,
}

impl HistoryRecord {
    pub(crate) fn is_job(&self) -> bool {
        self.kind == "job"
    }

    /// Shows the job as waiting for approval, unless it has ended meanwhile.
    pub(crate) fn mark_waiting(&mut self) {
        if self.ended_unix.is_none() {
            self.status = "waiting".into();
        }
    }

    fn from_row(row: &Row) -> rusqlite::Result<Self> {
        Ok(Self {
            id: row.get("id")?,
            kind: row.get("kind")?,
            name: row.get("name")?,
            labels: labels_from_row(row)?,
            status: row.get("status")?,
            exit_code: row.get("exit_code")?,
            created_unix: row.get("created_unix")?,
            ended_unix: row.get("ended_unix")?,
            output_end: row.get("output_end")?,
        })
    }
}

impl History {
    pub(crate) fn record(&self, agent: &str, id: &str) -> Result<Option<HistoryRecord>> {
        let unsaved = self.unsaved.of_agent(agent).into_iter().find(|ended| ended.outcome.id == id);
        // guard: history-finds-only-own-records
        let condition = "agent = ?1 AND id = ?2";
        let query = format!("SELECT {RECORD_COLUMNS} FROM records WHERE {condition}");
        let saved = self.database.query_one(&query, [agent, id], HistoryRecord::from_row)?;
        Ok(match (saved, unsaved) {
            (Some(record), Some(ended)) => Some(ended.update(record)),
            (None, Some(ended)) => ended.session_record(),
            (saved, None) => saved,
        })
    }

    /// One page of the agent's records that pass `filter`, newest first.
    pub(crate) fn list(
        &self,
        agent: &str,
        listing: Listing,
        filter: &ListFilter,
        page: &Page,
    ) -> Result<Vec<HistoryRecord>> {
        let limit = page.limit.unwrap_or(DEFAULT_PAGE_SIZE).min(MAX_PAGE_SIZE) as usize;
        let unsaved = self.unsaved.of_agent(agent);
        let mut conditions = Conditions::new(Some(agent), filter);
        match listing {
            Listing::Jobs => conditions.and("kind = ?", ["job".to_owned()]),
            Listing::Outcomes => conditions.and(HAS_ENDED, [self.unsaved.ids_as_json()]),
        }

        // Sessions that the database lacks come first, as they will once it has them.
        let mut records: Vec<_> =
            unsaved.iter().rev().filter_map(|ended| ended.session_record()).collect();
        if let Some(before) = &page.before {
            if let Some(index) = records.iter().position(|record| record.id == *before) {
                records.drain(..=index);
            } else {
                records.clear();
                conditions.and("number < ?", [self.record_number(agent, before)?]);
            }
        }
        records.retain(|record| {
            listing == Listing::Outcomes && filter.matches(record.name.as_deref(), &record.labels)
        });

        let saved = self.database.newest_records(
            RECORD_COLUMNS,
            conditions,
            limit,
            HistoryRecord::from_row,
        )?;
        for record in saved {
            match unsaved.iter().find(|ended| ended.outcome.id == record.id) {
                None => records.push(record),
                Some(ended) if record.is_job() => records.push(ended.update(record)),
                // This session was saved a moment ago, and has been listed above.
                Some(_) => {}
            }
        }
        records.truncate(limit);
        Ok(records)
    }

    fn record_number(&self, agent: &str, id: &str) -> Result<i64> {
        let query = "SELECT number FROM records WHERE (agent, id) = (?, ?)";
        self.database.query_one(query, [agent, id], |row| row.get(0))?.ok_or_else(|| {
            let hint = "give the last id of the page before; if that has expired, so has the rest";
            invalid_request("`before` names no record", hint)
        })
    }

    /// A record's outcome, with its output if that is still kept. It is `None` while the job runs.
    pub(crate) fn outcome(&self, record: &HistoryRecord) -> Result<Option<StoredOutcome>> {
        if record.ended_unix.is_none() {
            return Ok(None);
        }
        if let Some(ended) = self.unsaved.find(&record.id) {
            return Ok(Some(StoredOutcome { outcome: ended.outcome.clone(), file: None }));
        }

        let folder = self.job_folder(&record.id);
        let file = OutcomeFile::open(&folder.join(WHOLE_OUTCOME))
            .or_else(|| OutcomeFile::open(&folder.join(PATCH_OUTCOME)));
        if let Some(file) = &file
            && !file.is_large()
            && let Some(outcome) = file.parse()
        {
            return Ok(Some(outcome.into()));
        }
        let file = file.filter(OutcomeFile::is_large);
        let outcome = self.outcome_without_output(&record.id)?;
        Ok(outcome.map(|outcome| StoredOutcome { outcome: outcome.into(), file }))
    }

    /// Opens the file that holds all of a job's outcome, if there is one and it is large.
    pub(super) fn open_large_outcome(&self, outcome: &Outcome) -> Option<StoredOutcome> {
        let has_streams = !outcome.stdout.is_empty() || !outcome.stderr.is_empty();
        let name = if has_streams { WHOLE_OUTCOME } else { PATCH_OUTCOME };
        let path = self.job_folder(&outcome.id).join(name);
        let file = OutcomeFile::open(&path).filter(OutcomeFile::is_large)?;
        let without_output = self.outcome_without_output(&outcome.id).ok().flatten()?;
        Some(StoredOutcome { outcome: without_output.into(), file: Some(file) })
    }

    /// The outcome as the database has it.
    pub(super) fn outcome_without_output(&self, id: &str) -> Result<Option<Outcome>> {
        let query = "SELECT outcome FROM records WHERE id = ? AND outcome NOT NULL";
        let Some(json) = self.database.query_one(query, [id], |row| row.get::<_, String>(0))?
        else {
            return Ok(None);
        };
        serde_json::from_str(&json)
            .map(Some)
            .map_err(|error| self.database.damaged_outcome(id, error))
    }
}
