//! Removes output and records when they are too old, or when their agent is past its share of the disk.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Error, Result};
use pinfold_state::now_unix;
use rusqlite::{Params, params};

use super::History;
use super::claims::CLAIM_SECS;
use super::outcome_file::WHOLE_OUTCOME;

const FORGET_OUTPUT: &str = "UPDATE records SET output_bytes = 0 WHERE id = ?";
const FORGET_RECORD: &str = "DELETE FROM records WHERE id = ?";

impl History {
    /// Applies every retention setting, for every agent.
    #[tracing::instrument(name = "expire_history", level = "debug", skip_all)]
    pub(crate) fn expire(&self) -> Result<()> {
        self.claims.remove_expired();
        let cutoff = |age: Duration| now_unix().saturating_sub(age.as_secs());
        let old_output = "SELECT id FROM records INDEXED BY with_output
            WHERE output_bytes > 0 AND ended_unix < ? LIMIT 100";
        self.remove_in_batches(old_output, [cutoff(self.settings.keep_output)], FORGET_OUTPUT)?;
        let old_records = "SELECT id FROM records WHERE ended_unix < ? LIMIT 100";
        self.remove_in_batches(old_records, [cutoff(self.settings.keep_history)], FORGET_RECORD)?;

        let agents: Vec<String> =
            self.database.query("SELECT agent FROM totals", [], |row| row.get(0))?;
        agents.iter().try_for_each(|agent| self.trim_to_share(agent))
    }

    /// Brings an agent back within its share after one of its jobs has ended.
    pub(crate) fn make_room_for(&self, agent: &str, job_id: &str) -> Result<()> {
        // Output that could not stay in any case goes first, so that it evicts nothing else.
        let claimed = self.claims.claimed_by_other_jobs(agent, job_id);
        let room = self.settings.output_size.saturating_sub(claimed);
        let query = "SELECT output_bytes FROM records WHERE id = ?";
        let output_bytes = self.database.query_one(query, [job_id], |row| row.get::<_, u64>(0))?;
        if output_bytes.is_some_and(|bytes| bytes > room) {
            self.evict_output(job_id)?;
        }
        self.trim_to_share(agent)
    }

    /// Claims the artifacts and patches of the jobs that ended shortly before this server started. Which of them had
    /// been fetched is not stored, so all are protected again.
    pub(super) fn restore_claims(&self) -> Result<()> {
        let query = "SELECT id, agent, ended_unix FROM records INDEXED BY by_end
            WHERE ended_unix > ? AND output_bytes > 0";
        let since = now_unix().saturating_sub(CLAIM_SECS);
        let jobs: Vec<(String, String, u64)> =
            self.database.query(query, [since], |row| row.try_into())?;
        for (id, agent, ended_unix) in jobs {
            if let Ok(Some(outcome)) = self.outcome_without_output(&id) {
                self.claims.end_job(&agent, &outcome, &self.job_folder(&id), ended_unix);
            }
        }
        Ok(())
    }

    /// Removes the agent's oldest output and records until they are within `output_size` and `history_size`.
    fn trim_to_share(&self, agent: &str) -> Result<()> {
        // A job with a claim keeps part of its output, so each search starts after the job that was last evicted.
        let next_output = "SELECT id, ended_unix, number FROM records WHERE agent = ?1 AND output_bytes > 0
            AND (SELECT output_bytes FROM totals WHERE agent = ?1) > ?2 AND (ended_unix, number) > (?3, ?4)
            ORDER BY ended_unix, number LIMIT 1";
        let output_size = size_for_sql(self.settings.output_size);
        let (mut last_ended, mut last_number) = (0, 0);
        loop {
            let values = params![agent, output_size, last_ended, last_number];
            let next: Option<(String, u64, u64)> =
                self.database.query_one(next_output, values, |row| row.try_into())?;
            let Some((id, ended_unix, number)) = next else { break };
            self.evict_output(&id)?;
            last_ended = ended_unix;
            last_number = number;
        }

        let oldest_record = "SELECT id FROM records WHERE agent = ?1 AND ended_unix IS NOT NULL
            AND (SELECT record_bytes FROM totals WHERE agent = ?1) > ?2 ORDER BY number LIMIT 1";
        let history_size = size_for_sql(self.settings.history_size);
        self.remove_in_batches(oldest_record, params![agent, history_size], FORGET_RECORD)
    }

    /// Removes all of a job's output, or only its streams while its artifacts and patch are claimed.
    fn evict_output(&self, id: &str) -> Result<()> {
        // guard: eviction-spares-claimed-artifacts
        if self.claims.protects(id) {
            self.remove_streams(id)?;
        } else {
            self.remove_job_folder(id)?;
        }
        let bytes_left = disk_usage(&self.job_folder(id));
        self.database
            .execute("UPDATE records SET output_bytes = ? WHERE id = ?", params![bytes_left, id])
    }

    /// Removes the folder of each job that `select_ids` finds, and runs `forget` on its id, until it finds no more.
    /// The batches are small, so that requests can use the database in between.
    fn remove_in_batches(
        &self,
        select_ids: &str,
        values: impl Params + Copy,
        forget: &str,
    ) -> Result<()> {
        loop {
            let ids: Vec<String> = self.database.query(select_ids, values, |row| row.get(0))?;
            if ids.is_empty() {
                return Ok(());
            }
            // The folders go first, since on a full disk they make room for the database's changes.
            ids.iter().try_for_each(|id| self.remove_job_folder(id))?;
            ids.iter().try_for_each(|id| self.database.execute(forget, [id]))?;
        }
    }

    fn remove_job_folder(&self, id: &str) -> Result<()> {
        self.claims.release(id);
        remove_if_present(&self.job_folder(id), fs::remove_dir_all)
    }

    /// Removes a job's log and whole outcome, and leaves its artifacts and its patch.
    pub(super) fn remove_streams(&self, id: &str) -> Result<()> {
        let folder = self.job_folder(id);
        for file in log_files(&folder) {
            remove_if_present(&file, fs::remove_file)?;
        }
        remove_if_present(&folder.join(WHOLE_OUTCOME), fs::remove_file)
    }
}

/// SQLite's integers are signed.
fn size_for_sql(bytes: u64) -> u64 {
    // guard: history-keeps-to-each-agents-share
    bytes.min(i64::MAX as u64)
}

/// Frees a job's log at once. Removing it would free nothing while its writer or a reader has it open.
pub(super) fn truncate_logs(folder: &Path) {
    for file in log_files(folder) {
        if let Err(error) = File::options().write(true).truncate(true).open(file) {
            tracing::debug!(%error, "cannot truncate a job's log");
        }
    }
}

/// The bytes that a job's folder takes on disk. Whatever cannot be read counts as nothing.
pub(super) fn disk_usage(folder: &Path) -> u64 {
    let paths = files_in(folder).chain([folder.to_owned()]);
    let metadata = paths.filter_map(|path| fs::symlink_metadata(path).ok());
    metadata.map(|metadata| metadata.len().max(metadata.blocks() * 512)).sum()
}

fn log_files(folder: &Path) -> impl Iterator<Item = PathBuf> {
    files_in(folder).filter(|file| file.extension().is_some_and(|extension| extension == "log"))
}

/// A folder that does not exist is empty: a job that has no output has none.
fn files_in(folder: &Path) -> impl Iterator<Item = PathBuf> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path())
}

pub(super) fn remove_if_present<'a>(
    path: &'a Path,
    remove: impl FnOnce(&'a Path) -> io::Result<()>,
) -> Result<()> {
    match remove(path) {
        Err(error) if error.kind() != ErrorKind::NotFound => Err(Error::io("remove", path, error)),
        _ => Ok(()),
    }
}
