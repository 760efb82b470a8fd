//! Forgets output and records, by age and by each agent's share of the disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use rusqlite::{Params, params};

use super::History;
use super::claims::CLAIM_SECS;
use super::kept::WHOLE_OUTCOME;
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

    /// Makes room for a job that has just ended. Streams that could not stay in any case evict nothing.
    pub(crate) fn make_room(&self, agent: &str, id: &str) -> Result<()> {
        let room = self.settings.output_size.saturating_sub(self.claims.beside(agent, id));
        let query = "SELECT output_bytes FROM records WHERE id = ?";
        if self.rows(query, [id], |row| row.get::<_, u64>(0))?.pop() > Some(room) {
            self.evict(id)?;
        }
        self.trim(agent)
    }

    /// Takes over the claims of the jobs that ended shortly before this server started.
    pub(super) fn renew_claims(&self) -> Result<()> {
        let query = "SELECT id, agent, ended_unix FROM records INDEXED BY by_end
            WHERE ended_unix > ? AND output_bytes > 0";
        let since = now_unix().saturating_sub(CLAIM_SECS);
        for (id, agent, ended_unix) in
            self.rows(query, [since], |row| <(String, String, u64)>::try_from(row))?
        {
            if let Ok(Some(outcome)) = self.brief_outcome(&id) {
                self.claims.end_job(&agent, &outcome, &self.folder(&id), ended_unix);
            }
        }
        Ok(())
    }

    /// An agent's oldest goes first, and never another agent's.
    fn trim(&self, agent: &str) -> Result<()> {
        let size = |bytes: u64| bytes.min(i64::MAX as u64);
        // A claimed job keeps part of its output, so the search goes on from the last one evicted.
        let next = "SELECT id, ended_unix, number FROM records WHERE agent = ?1 AND output_bytes > 0
            AND (SELECT output_bytes FROM totals WHERE agent = ?1) > ?2 AND (ended_unix, number) > (?3, ?4)
            ORDER BY ended_unix, number LIMIT 1";
        let (most, mut last) = (size(self.settings.output_size), (0, 0));
        while let Some((id, ended_unix, number)) = self
            .rows(next, params![agent, most, last.0, last.1], |row| {
                <(String, u64, u64)>::try_from(row)
            })?
            .pop()
        {
            self.evict(&id)?;
            last = (ended_unix, number);
        }
        let oldest = "SELECT id FROM records WHERE agent = ?1 AND ended_unix IS NOT NULL
            AND (SELECT record_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY number LIMIT 1";
        self.drain(oldest, params![agent, size(self.settings.history_size)], FORGET)
    }

    /// Drops all of a job's output, or only its streams while its artifacts and patch are claimed.
    fn evict(&self, id: &str) -> Result<()> {
        match self.claims.covers(id) {
            true => self.remove_streams(id)?,
            false => self.remove_folder(id)?,
        }
        let left = size(&self.folder(id));
        self.change("UPDATE records SET output_bytes = ? WHERE id = ?", params![left, id])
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

    fn remove_folder(&self, id: &str) -> Result<()> {
        let folder = self.folder(id);
        self.claims.release(id);
        removed(&folder, fs::remove_dir_all(&folder))
    }

    /// Leaves the job's artifacts and its patch.
    pub(super) fn remove_streams(&self, id: &str) -> Result<()> {
        let folder = self.folder(id);
        let mut files = logs(&folder).chain([folder.join(WHOLE_OUTCOME)]);
        files.try_for_each(|file| removed(&file, fs::remove_file(&file)))
    }
}

/// Removing a log frees nothing while its writer or a reader has it open.
pub(super) fn empty_logs(folder: &Path) {
    for log in logs(folder) {
        let _ = File::options().write(true).truncate(true).open(log);
    }
}

/// What a job's folder takes on disk.
pub(super) fn size(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.metadata());
    let all = files.chain([fs::metadata(folder)]).flatten();
    all.map(|about| about.len().max(about.blocks() * 512)).sum()
}

fn logs(folder: &Path) -> impl Iterator<Item = PathBuf> {
    let files = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    files.filter(|file| file.extension().is_some_and(|ending| ending == "log"))
}

/// What was gone already counts as removed.
fn removed(path: &Path, result: io::Result<()>) -> Result<()> {
    match result {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("remove", path, error)),
        _ => Ok(()),
    }
}
