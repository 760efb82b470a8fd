//! The questions to the history that an operator's key may ask across agents.

use pinfold_model::Result;
use rusqlite::params;

use super::{History, status_name};
use crate::runs::{COMMAND_CHARS, MOST_ENDED, Run};

impl History {
    pub(crate) fn owner(&self, id: &str) -> Result<Option<String>> {
        Ok(self.rows("SELECT agent FROM records WHERE id = ?", [id], |row| row.get(0))?.pop())
    }

    /// The latest, newest first. With no `agent`, they are everyone's.
    pub(crate) fn ended_jobs(&self, agent: Option<&str>) -> Result<Vec<Run>> {
        // Two statements, so that one agent's jobs are found by its index.
        let whose = if agent.is_some() { "agent = ?1" } else { "?1 IS NULL" };
        let query = format!(
            "SELECT id, agent, status, provider, created_unix, output_end,
                 coalesce(outcome ->> '$.provenance.image', outcome ->> '$.provenance.handle'),
                 (SELECT substr(value, length('command:') + 1, {COMMAND_CHARS})
                  FROM json_each(outcome, '$.evidence') WHERE value LIKE 'command:%')
             FROM records WHERE {whose} AND kind = 'job'
                 AND (ended_unix NOT NULL OR id IN (SELECT value FROM json_each(?2)))
             ORDER BY number DESC LIMIT {MOST_ENDED}"
        );
        let mut runs = self.rows(&query, params![agent, self.unsaved.ids()], |row| {
            let (id, agent, status, provider, created_unix, output_end, image, command) =
                row.try_into()?;
            let (kind, is_live) = ("job", false);
            Ok(Run {
                id,
                kind,
                agent,
                status,
                is_live,
                provider,
                image,
                command,
                created_unix,
                output_end,
            })
        })?;
        for run in &mut runs {
            if let Some(ending) = self.unsaved.find(&run.id) {
                run.status = status_name(ending.outcome.status);
            }
        }
        Ok(runs)
    }
}
