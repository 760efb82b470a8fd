//! Records how jobs and sessions ended. What the disk will not take is served from memory until it does.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::{Arc, Mutex};

use pinfold_model::{Error, Outcome, Result, SessionInfo};
use rusqlite::params;
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use super::kept::{self, PATCH_OUTCOME, WHOLE_OUTCOME};
use super::retention::{empty_logs, size};
use super::{History, KeptOutcome, Record, status_name};
use crate::{lock, logs, now_unix};

/// Enough for about a hundred outcomes.
const RESERVE_BYTES: u64 = 4 << 20;

/// Oldest first. One leaves only once the database has it, so readers must look here first.
#[derive(Default)]
pub(super) struct Unsaved(Mutex<Vec<Arc<Ending>>>);

pub(super) struct Ending {
    agent: String,
    pub(super) outcome: Arc<Outcome>,
    ended_unix: u64,
    output_end: u64,
    /// For a session, which has no record until it ends.
    session_created_unix: Option<u64>,
}

/// What becomes of an outcome whose patch the disk will not take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfPatchUnsaved {
    /// It stays in memory, where it can still be fetched whole.
    Wait,
    /// It is recorded without the patch, since the server is stopping.
    Drop,
}

impl Unsaved {
    pub(super) fn of(&self, agent: &str) -> Vec<Arc<Ending>> {
        lock(&self.0).iter().filter(|ending| ending.agent == agent).cloned().collect()
    }

    /// As a JSON array.
    pub(super) fn ids(&self) -> String {
        Value::from_iter(lock(&self.0).iter().map(|ending| &*ending.outcome.id)).to_string()
    }

    pub(super) fn find(&self, id: &str) -> Option<Arc<Ending>> {
        lock(&self.0).iter().find(|ending| ending.outcome.id == id).cloned()
    }
}

impl Ending {
    pub(super) fn apply(&self, record: Record) -> Record {
        Record {
            status: status_name(self.outcome.status),
            exit_code: self.outcome.exit_code,
            ended_unix: Some(self.ended_unix),
            output_end: self.output_end,
            ..record
        }
    }

    pub(super) fn session_record(&self) -> Option<Record> {
        let (id, created_unix) = (self.outcome.id.clone(), self.session_created_unix?);
        Some(self.apply(Record { id, kind: "session".into(), created_unix, ..Record::default() }))
    }
}

impl History {
    /// Gives the outcome back, as a file if it is large and the disk has taken it.
    pub(crate) fn end_job(&self, agent: &str, outcome: Outcome, output_end: u64) -> KeptOutcome {
        let outcome = Arc::new(outcome);
        self.add(Ending {
            agent: agent.to_owned(),
            outcome: outcome.clone(),
            ended_unix: now_unix(),
            output_end,
            session_created_unix: None,
        });
        let stored = outcome.has_output().then(|| self.large_outcome(&outcome)).flatten();
        stored.unwrap_or(KeptOutcome { outcome, file: None })
    }

    pub(crate) fn end_session(&self, agent: &str, session: &SessionInfo, outcome: &Outcome) {
        if matches!(self.record(agent, &session.id), Ok(Some(_))) {
            return;
        }
        let lived = outcome.usage.duration_ms.map(|millis| session.created_unix + millis / 1000);
        self.add(Ending {
            agent: agent.to_owned(),
            outcome: outcome.clone().into(),
            ended_unix: lived.unwrap_or_else(now_unix),
            output_end: 0,
            session_created_unix: Some(session.created_unix),
        });
    }

    /// Offers the disk every outcome that it has refused.
    pub(crate) fn catch_up(&self) -> Result<()> {
        self.store_unsaved(IfPatchUnsaved::Wait)
    }

    fn store_unsaved(&self, if_patch_unsaved: IfPatchUnsaved) -> Result<()> {
        let (waiting, mut result) = (lock(&self.unsaved.0).clone(), Ok(()));
        for ending in waiting {
            match self.store(&ending, if_patch_unsaved) {
                Ok(()) => lock(&self.unsaved.0).retain(|other| !Arc::ptr_eq(other, &ending)),
                failed => result = failed,
            }
        }
        result
    }

    /// Sets room aside for [`Self::close`], if there is any.
    pub(crate) fn make_reserve(&self) {
        let file = File::options().append(true).create(true).open(self.reserve());
        let _ = file.map(|file| fallocate(file, FallocateFlags::empty(), 0, RESERVE_BYTES));
    }

    /// The last chance for what is only in memory.
    pub(crate) fn close(&self) -> Result<()> {
        self.catch_up().or_else(|_| {
            let _ = fs::remove_file(self.reserve());
            self.store_unsaved(IfPatchUnsaved::Drop)
        })
    }

    fn reserve(&self) -> PathBuf {
        self.path.with_file_name("reserve")
    }

    fn add(&self, ending: Ending) {
        let Err(error) = self.store(&ending, IfPatchUnsaved::Wait) else { return };
        logs::trouble(Err(error));
        let mut unsaved = lock(&self.unsaved.0);
        if unsaved.iter().all(|other| other.outcome.id != ending.outcome.id) {
            unsaved.push(Arc::new(ending));
        }
    }

    fn store(&self, ending: &Ending, if_patch_unsaved: IfPatchUnsaved) -> Result<()> {
        let Ending { agent, outcome, ended_unix, output_end, .. } = ending;
        let (id, status, brief) = (&outcome.id, status_name(outcome.status), self.brief(outcome));
        if let Some(created_unix) = ending.session_created_unix {
            return self.change(
                "INSERT OR IGNORE INTO records
                     (id, kind, agent, created_unix, ended_unix, status, exit_code, outcome, record_bytes)
                 VALUES (?1, 'session', ?2, ?3, ?4, ?5, ?6, ?7, octet_length(?7))",
                params![id, agent, created_unix, ended_unix, status, outcome.exit_code, brief],
            );
        }
        let folder = self.folder(id);
        // A server that was killed may have left another outcome of this job.
        [WHOLE_OUTCOME, PATCH_OUTCOME]
            .iter()
            .for_each(|name| drop(fs::remove_file(folder.join(name))));
        let saved = self.save_patch(outcome);
        if if_patch_unsaved == IfPatchUnsaved::Wait {
            saved?;
        }
        if *output_end > 0 || !outcome.stdout.is_empty() || !outcome.stderr.is_empty() {
            // Without it, the outcome is served with `truncated` streams.
            let _ = kept::save(&folder, WHOLE_OUTCOME, outcome);
        }
        self.claims.end_job(agent, outcome, &folder, *ended_unix);
        let update = || {
            self.change(
                "UPDATE records SET ended_unix = ?1, status = ?2, exit_code = ?3, output_end = ?4,
                     output_bytes = ?5, outcome = ?6, record_bytes = octet_length(?6)
                 WHERE id = ?7 AND ended_unix IS NULL",
                params![
                    ended_unix,
                    status,
                    outcome.exit_code,
                    output_end,
                    size(&folder),
                    brief,
                    id
                ],
            )
        };
        // The outcome is worth more than the streams.
        update().or_else(|_| {
            empty_logs(&folder);
            self.remove_streams(id).and_then(|()| update())
        })
    }

    fn save_patch(&self, outcome: &Outcome) -> Result<()> {
        if outcome.repo.as_ref().is_none_or(|repo| repo.patch.is_none()) {
            return Ok(());
        }
        let (folder, slim) =
            (self.folder(&outcome.id), self.signer.without_streams(outcome.clone()));
        let saved = kept::save(&folder, PATCH_OUTCOME, &slim);
        saved.map_err(|error| Error::io("write", folder.join(PATCH_OUTCOME), error))
    }

    fn brief(&self, outcome: &Outcome) -> String {
        let brief = match outcome.has_output() {
            false => serde_json::to_string(outcome),
            true => serde_json::to_string(&self.signer.without_output(outcome.clone())),
        };
        brief.expect("an outcome is JSON")
    }
}
