//! Forgets output and records, by age and by each agent's share of the disk.

use std::fs;
use std::io::ErrorKind;
use std::time::Duration;

use pinfold_model::{Error, Result};
use rusqlite::{Params, params};

use super::History;
use crate::now_unix;

const FORGET_OUTPUT: &str = "UPDATE records SET output_bytes = 0 WHERE id = ?";
const FORGET: &str = "DELETE FROM records WHERE id = ?";

impl History {
    pub(crate) fn expire(&self) -> Result<()> {
        let before = |age: Duration| now_unix().saturating_sub(age.as_secs());
        let old = "SELECT id FROM records INDEXED BY with_output WHERE output_bytes > 0 AND ended_unix < ? LIMIT 100";
        self.drain(old, [before(self.settings.keep_output)], FORGET_OUTPUT)?;
        let old = "SELECT id FROM records WHERE ended_unix < ? LIMIT 100";
        self.drain(old, [before(self.settings.keep_history)], FORGET)?;
        let agents: Vec<String> = self.rows("SELECT agent FROM totals", [], |row| row.get(0))?;
        agents.iter().try_for_each(|agent| self.trim(agent))
    }

    /// An agent's oldest goes first, and never another agent's.
    pub(crate) fn trim(&self, agent: &str) -> Result<()> {
        let size = |bytes: u64| bytes.min(i64::MAX as u64);
        let oldest = "SELECT id FROM records WHERE agent = ?1 AND output_bytes > 0
            AND (SELECT output_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY ended_unix LIMIT 1";
        self.drain(oldest, params![agent, size(self.settings.output_size)], FORGET_OUTPUT)?;
        let oldest = "SELECT id FROM records WHERE agent = ?1 AND ended_unix IS NOT NULL
            AND (SELECT record_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY number LIMIT 1";
        self.drain(oldest, params![agent, size(self.settings.history_size)], FORGET)
    }

    /// A few at a time, so that requests get their turns at the database.
    fn drain(&self, query: &str, values: impl Params + Copy, forget: &str) -> Result<()> {
        loop {
            let ids: Vec<String> = self.rows(query, values, |row| row.get(0))?;
            if ids.is_empty() {
                return Ok(());
            }
            // Folders first: on a full disk, they make room for the changes.
            ids.iter().try_for_each(|id| self.remove_folder(id))?;
            ids.iter().try_for_each(|id| self.change(forget, [id]))?;
        }
    }

    pub(super) fn remove_folder(&self, id: &str) -> Result<()> {
        let folder = self.folder(id);
        match fs::remove_dir_all(&folder) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                Err(Error::io("remove", &folder, error))
            }
            _ => Ok(()),
        }
    }
}
