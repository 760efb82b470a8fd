//! Questions to the history. Each is asked as one agent, and sees only that agent's records.

use pinfold_model::{Error, Outcome, Result, code};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use utoipa::{IntoParams, ToSchema};

use super::kept::{PATCH_OUTCOME, WHOLE_OUTCOME};
use super::{History, KeptOutcome, OutcomeFile};
use crate::failure::invalid;

const COLUMNS: &str = "id, kind, status, exit_code, created_unix, ended_unix, output_end";
const MOST_ROWS: u32 = 1000;

/// A job, or a session that has ended.
#[derive(Default, Serialize, ToSchema)]
pub(crate) struct Record {
    pub(crate) id: String,
    /// `job` or `session`.
    pub(super) kind: String,
    /// `running`, or the status of its outcome. Asked for by its id, a job may be `waiting` for approval.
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
    /// 100 by default, and never more than 1000.
    limit: Option<u32>,
    /// The last id of the page before.
    before: Option<String>,
}

pub(crate) enum Listing {
    Jobs,
    Outcomes,
}

impl Record {
    pub(crate) fn is_job(&self) -> bool {
        self.kind == "job"
    }

    pub(crate) fn waiting(self) -> Self {
        Self {
            status: if self.ended_unix.is_none() { "waiting".into() } else { self.status },
            ..self
        }
    }

    fn read(row: &Row) -> rusqlite::Result<Self> {
        let (id, kind, status, exit_code, created_unix, ended_unix, output_end) = row.try_into()?;
        Ok(Self { id, kind, status, exit_code, created_unix, ended_unix, output_end })
    }
}

impl History {
    pub(crate) fn record(&self, agent: &str, id: &str) -> Result<Option<Record>> {
        let query = format!("SELECT {COLUMNS} FROM records WHERE agent = ?1 AND id = ?2");
        let unsaved = self.unsaved.of(agent).into_iter().find(|ending| ending.outcome.id == id);
        let saved = self.rows(&query, [agent, id], Record::read)?.pop();
        let Some(ending) = unsaved else { return Ok(saved) };
        Ok(saved.map(|record| ending.apply(record)).or_else(|| ending.session_record()))
    }

    /// Newest first.
    pub(crate) fn list(&self, agent: &str, listing: Listing, page: &Page) -> Result<Vec<Record>> {
        let unsaved = self.unsaved.of(agent);
        let ending = |id: &str| unsaved.iter().find(|ending| ending.outcome.id == id);
        // Sessions that the database lacks come first, as they will once it has them.
        let mut records: Vec<_> =
            unsaved.iter().rev().filter_map(|ending| ending.session_record()).collect();
        let mut below = i64::MAX;
        if let Some(before) = &page.before {
            let place = records.iter().position(|record| record.id == *before);
            records.drain(..place.map_or(records.len(), |place| place + 1));
            below = place.map_or_else(|| self.number(agent, before), |_| Ok(below))?;
        }
        let ended = Value::from_iter(unsaved.iter().map(|ending| &*ending.outcome.id)).to_string();
        let (wanted, value) = match listing {
            Listing::Jobs => {
                records.clear();
                ("kind = ?4", "job")
            }
            Listing::Outcomes => {
                ("(ended_unix NOT NULL OR id IN (SELECT value FROM json_each(?4)))", &*ended)
            }
        };
        let query = format!(
            "SELECT {COLUMNS} FROM records WHERE agent = ?1 AND {wanted} AND number < ?2
             ORDER BY number DESC LIMIT ?3"
        );
        let limit = page.limit.unwrap_or(100).min(MOST_ROWS);
        for record in self.rows(&query, params![agent, below, limit, value], Record::read)? {
            match ending(&record.id) {
                None => records.push(record),
                Some(ending) if record.is_job() => records.push(ending.apply(record)),
                Some(_) => {}
            }
        }
        records.truncate(limit as usize);
        Ok(records)
    }

    fn number(&self, agent: &str, id: &str) -> Result<i64> {
        let query = "SELECT number FROM records WHERE (agent, id) = (?, ?)";
        self.rows(query, [agent, id], |row| row.get(0))?.pop().ok_or_else(|| {
            let hint = "give the last id of the page before; if that has expired, so has the rest";
            invalid("`before` names no record", hint)
        })
    }

    /// With its output, if that is still kept. `None` while it runs.
    pub(crate) fn outcome(&self, record: &Record) -> Result<Option<KeptOutcome>> {
        if record.ended_unix.is_none() {
            return Ok(None);
        }
        if let Some(ending) = self.unsaved.find(&record.id) {
            return Ok(Some(KeptOutcome { outcome: ending.outcome.clone(), file: None }));
        }
        let folder = self.folder(&record.id);
        let mut file = [WHOLE_OUTCOME, PATCH_OUTCOME]
            .iter()
            .find_map(|name| OutcomeFile::open(&folder.join(name)));
        if let Some(outcome) = file.take_if(|file| !file.is_large()).and_then(|file| file.parse()) {
            return Ok(Some(outcome.into()));
        }
        Ok(self.brief_outcome(&record.id)?.map(|brief| KeptOutcome { outcome: brief.into(), file }))
    }

    /// The stored form of a job's outcome, if that is large and holds all of it.
    pub(super) fn large_outcome(&self, outcome: &Outcome) -> Option<KeptOutcome> {
        let has_streams = !outcome.stdout.is_empty() || !outcome.stderr.is_empty();
        let name = if has_streams { WHOLE_OUTCOME } else { PATCH_OUTCOME };
        let file = OutcomeFile::open(&self.folder(&outcome.id).join(name))
            .filter(OutcomeFile::is_large)?;
        let brief = self.brief_outcome(&outcome.id).ok()??;
        Some(KeptOutcome { outcome: brief.into(), file: Some(file) })
    }

    /// As the database has it, without its output.
    pub(super) fn brief_outcome(&self, id: &str) -> Result<Option<Outcome>> {
        let query = "SELECT outcome FROM records WHERE id = ? AND outcome NOT NULL";
        let brief = self.rows(query, [id], |row| row.get::<_, String>(0))?.pop();
        brief.map(|text| serde_json::from_str(&text)).transpose().map_err(|_| {
            let message = format!("the outcome of {id} in {} is damaged", self.path.display());
            Error::new(code::STATE_UNREADABLE, message, "restore the file from a backup")
        })
    }
}
