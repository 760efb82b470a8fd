//! Questions to the history. Each is asked as one agent, and sees only that agent's records.

use std::fs;

use pinfold_model::{Error, Outcome, Result, code};
use rusqlite::{Row, params};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::{History, WHOLE_OUTCOME};

const COLUMNS: &str = "id, kind, status, exit_code, created_unix, ended_unix, output_end";
const MOST_ROWS: u32 = 1000;

/// A job, or a session that has ended.
#[derive(Serialize, ToSchema)]
pub(crate) struct Record {
    pub(crate) id: String,
    /// `job` or `session`.
    kind: String,
    /// `running`, or the status of its outcome.
    status: String,
    exit_code: Option<i32>,
    created_unix: u64,
    ended_unix: Option<u64>,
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

    fn read(row: &Row) -> rusqlite::Result<Self> {
        let (id, kind, status, exit_code, created_unix, ended_unix, output_end) = row.try_into()?;
        Ok(Self { id, kind, status, exit_code, created_unix, ended_unix, output_end })
    }
}

impl History {
    pub(crate) fn record(&self, agent: &str, id: &str) -> Result<Option<Record>> {
        let query = format!("SELECT {COLUMNS} FROM records WHERE agent = ?1 AND id = ?2");
        Ok(self.rows(&query, [agent, id], Record::read)?.pop())
    }

    /// Newest first.
    pub(crate) fn list(&self, agent: &str, listing: Listing, page: &Page) -> Result<Vec<Record>> {
        let wanted = match listing {
            Listing::Jobs => "kind = 'job'",
            Listing::Outcomes => "ended_unix IS NOT NULL",
        };
        let query = format!(
            "SELECT {COLUMNS} FROM records WHERE agent = ?1 AND {wanted}
             AND number < iif(?2 IS NULL, 1 << 62, (SELECT number FROM records WHERE (agent, id) = (?1, ?2)))
             ORDER BY number DESC LIMIT ?3"
        );
        let limit = page.limit.unwrap_or(100).min(MOST_ROWS);
        self.rows(&query, params![agent, page.before, limit], Record::read)
    }

    /// With its output, if that is still kept. `None` while it runs.
    pub(crate) fn outcome(&self, record: &Record) -> Result<Option<Outcome>> {
        if record.ended_unix.is_none() {
            return Ok(None);
        }
        let whole = fs::read(self.folder(&record.id).join(WHOLE_OUTCOME));
        if let Some(outcome) = whole.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok()) {
            return Ok(Some(outcome));
        }
        let query = "SELECT outcome FROM records WHERE id = ?";
        let brief = self.rows(query, [&record.id], |row| row.get::<_, String>(0))?.pop();
        brief.map(|text| serde_json::from_str(&text)).transpose().map_err(|_| {
            let message =
                format!("the outcome of {} in {} is damaged", record.id, self.path.display());
            Error::new(code::STATE_UNREADABLE, message, "restore the file from a backup")
        })
    }
}
