//! The queries that an operator's key may make across all agents.

use pinfold_model::{ListFilter, Result};

use super::database::{Conditions, labels_from_row};
use super::queries::HAS_ENDED;
use super::{History, status_name};
use crate::activity::{MAX_COMMAND_CHARS, MAX_ENDED_RUNS, RunSummary};

impl History {
    /// The agent that a job or a session belongs to.
    pub(crate) fn owner(&self, id: &str) -> Result<Option<String>> {
        self.database.query_one("SELECT agent FROM records WHERE id = ?", [id], |row| row.get(0))
    }

    /// The latest jobs that have ended, newest first. With no `agent`, they are every agent's.
    pub(crate) fn latest_ended_jobs(
        &self,
        agent: Option<&str>,
        filter: &ListFilter,
    ) -> Result<Vec<RunSummary>> {
        let mut conditions = Conditions::new(agent, filter);
        conditions.and("kind = ?", ["job".to_owned()]);
        conditions.and(HAS_ENDED, [self.unsaved.ids_as_json()]);
        // A job's image and command are stored only in its outcome.
        let columns = format!(
            "id, name, labels, agent, status, provider, created_unix, output_end,
             coalesce(outcome ->> '$.provenance.image', outcome ->> '$.provenance.handle') AS image,
             (SELECT substr(value, length('command:') + 1, {MAX_COMMAND_CHARS})
              FROM json_each(outcome, '$.evidence') WHERE value LIKE 'command:%') AS command"
        );
        let mut jobs =
            self.database.newest_records(&columns, conditions, MAX_ENDED_RUNS, |row| {
                Ok(RunSummary {
                    id: row.get("id")?,
                    kind: "job",
                    name: row.get("name")?,
                    labels: labels_from_row(row)?,
                    agent: row.get("agent")?,
                    status: row.get("status")?,
                    is_live: false,
                    provider: row.get("provider")?,
                    image: row.get("image")?,
                    command: row.get("command")?,
                    created_unix: row.get("created_unix")?,
                    output_end: row.get("output_end")?,
                })
            })?;
        for job in &mut jobs {
            if let Some(ended) = self.unsaved.find(&job.id) {
                job.status = status_name(ended.outcome.status);
            }
        }
        Ok(jobs)
    }
}
