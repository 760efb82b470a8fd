//! Forgets output and records, by age and by each agent's share of the disk.

use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use pinfold_model::{Error, Result};
use rusqlite::{Params, params};

use super::History;
use crate::now_unix;

impl History {
    pub(crate) fn expire(&self) -> Result<()> {
        let before = |age: Duration| now_unix().saturating_sub(age.as_secs());
        let old = "SELECT id FROM records INDEXED BY with_output WHERE output_bytes > 0 AND ended_unix < ? LIMIT 100";
        self.drain(old, [before(self.settings.keep_output)], Self::forget_output)?;
        let old = "SELECT id FROM records WHERE ended_unix < ? LIMIT 100";
        self.drain(old, [before(self.settings.keep_history)], Self::forget)?;
        let agents: Vec<String> = self.rows("SELECT agent FROM totals", [], |row| row.get(0))?;
        agents.iter().try_for_each(|agent| self.trim(agent))
    }

    /// An agent's oldest goes first, and never another agent's.
    pub(crate) fn trim(&self, agent: &str) -> Result<()> {
        let size = |bytes: u64| bytes.min(i64::MAX as u64);
        let oldest = "SELECT id FROM records WHERE agent = ?1 AND output_bytes > 0
            AND (SELECT output_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY ended_unix LIMIT 1";
        self.drain(oldest, params![agent, size(self.settings.output_size)], Self::forget_output)?;
        let oldest = "SELECT id FROM records WHERE agent = ?1 AND ended_unix IS NOT NULL
            AND (SELECT record_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY number LIMIT 1";
        self.drain(oldest, params![agent, size(self.settings.history_size)], Self::forget)
    }

    /// A few at a time, so that requests get their turns at the database.
    fn drain(
        &self,
        query: &str,
        values: impl Params + Copy,
        forget: fn(&Self, &str) -> Result<()>,
    ) -> Result<()> {
        loop {
            let ids: Vec<String> = self.rows(query, values, |row| row.get(0))?;
            if ids.is_empty() {
                return Ok(());
            }
            ids.iter().try_for_each(|id| forget(self, id))?;
        }
    }

    fn forget_output(&self, id: &str) -> Result<()> {
        self.remove_folder(id)?;
        self.change("UPDATE records SET output_bytes = 0 WHERE id = ?", [id])
    }

    fn forget(&self, id: &str) -> Result<()> {
        self.remove_folder(id)?;
        self.change("DELETE FROM records WHERE id = ?", [id])
    }

    fn remove_folder(&self, id: &str) -> Result<()> {
        let folder = self.folder(id);
        match fs::remove_dir_all(&folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::io("remove", &folder, error))
            }
            _ => Ok(()),
        }
    }
}
