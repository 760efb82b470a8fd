//! Records how jobs and sessions ended. An outcome that the disk will not take is served from memory until it does.

use std::fs::{self, File};
use std::path::PathBuf;
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_model::{Error, Outcome, Result, SessionInfo};
use pinfold_state::now_unix;
use rusqlite::named_params;
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use super::database::labels_to_sql;
use super::outcome_file::{self, PATCH_OUTCOME, WHOLE_OUTCOME};
use super::retention::{disk_usage, remove_if_present, truncate_logs};
use super::{History, HistoryRecord, StoredOutcome, status_name};
use crate::logs;

/// The size of the `reserve` file, which is enough for about a hundred outcomes.
const RESERVE_BYTES: u64 = 4 << 20;

/// The outcomes that the disk has refused, oldest first. One is removed only after the database has it, so a reader
/// must look here before it looks in the database.
#[derive(Default)]
pub(super) struct UnsavedOutcomes(Mutex<Vec<Arc<EndedRun>>>);

/// A job or a session that has ended, as it is to be recorded.
pub(super) struct EndedRun {
    agent: String,
    pub(super) outcome: Arc<Outcome>,
    ended_unix: u64,
    kind: EndedKind,
}

enum EndedKind {
    /// A job has had a record since it started.
    Job { output_end: u64 },
    /// A session gets its record only when it ends.
    Session(HistoryRecord),
}

/// What to do with an outcome whose patch the disk will not take.
#[derive(Clone, Copy, PartialEq, Eq)]
enum IfPatchUnsaved {
    /// Keep the outcome in memory, where it can still be fetched whole.
    Wait,
    /// Record the outcome without its patch, since the server is stopping.
    Drop,
}

impl UnsavedOutcomes {
    pub(super) fn of_agent(&self, agent: &str) -> Vec<Arc<EndedRun>> {
        self.0.lock().iter().filter(|ended| ended.agent == agent).cloned().collect()
    }

    pub(super) fn find(&self, id: &str) -> Option<Arc<EndedRun>> {
        self.0.lock().iter().find(|ended| ended.outcome.id == id).cloned()
    }

    /// Their ids as a JSON array, which SQL can read with `json_each`.
    pub(super) fn ids_as_json(&self) -> String {
        Value::from_iter(self.0.lock().iter().map(|ended| &*ended.outcome.id)).to_string()
    }
}

impl EndedRun {
    /// Brings a record from the database up to date with this outcome, which the database lacks.
    pub(super) fn update(&self, mut record: HistoryRecord) -> HistoryRecord {
        record.status = status_name(self.outcome.status);
        record.exit_code = self.outcome.exit_code;
        record.ended_unix = Some(self.ended_unix);
        if let EndedKind::Job { output_end } = self.kind {
            record.output_end = output_end;
        }
        record
    }

    /// The record that this will have, if it is a session.
    pub(super) fn session_record(&self) -> Option<HistoryRecord> {
        match &self.kind {
            EndedKind::Session(record) => Some(record.clone()),
            EndedKind::Job { .. } => None,
        }
    }
}

impl History {
    /// Records a job's outcome and gives it back. If it is large and the disk has taken it, it comes back as a file.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn record_job_end(
        &self,
        agent: &str,
        outcome: Outcome,
        output_end: u64,
    ) -> StoredOutcome {
        let outcome = Arc::new(outcome);
        self.save_or_hold(EndedRun {
            agent: agent.to_owned(),
            outcome: outcome.clone(),
            ended_unix: now_unix(),
            kind: EndedKind::Job { output_end },
        });
        if outcome.has_output()
            && let Some(stored) = self.open_large_outcome(&outcome)
        {
            return stored;
        }
        StoredOutcome { outcome, file: None }
    }

    /// Records a session's outcome, unless that has been done. Each run of a kept session has an outcome with an id of
    /// its own, and so a record of its own.
    pub(crate) fn record_session_end(&self, agent: &str, session: &SessionInfo, outcome: &Outcome) {
        if matches!(self.record(agent, &outcome.id), Ok(Some(_))) {
            return;
        }
        let ended_unix = run_ended_unix(session, outcome);
        // A kept session can outlast its record, which must not come back once it has expired.
        // guard: expired-session-outcome-stays-expired
        if ended_unix < now_unix().saturating_sub(self.settings.keep_history.as_secs()) {
            return;
        }
        let record = HistoryRecord {
            id: outcome.id.clone(),
            kind: "session".into(),
            name: session.name.clone(),
            labels: session.labels.clone(),
            status: status_name(outcome.status),
            exit_code: outcome.exit_code,
            created_unix: session.created_unix,
            ended_unix: Some(ended_unix),
            output_end: 0,
        };
        self.save_or_hold(EndedRun {
            agent: agent.to_owned(),
            outcome: Arc::new(outcome.clone()),
            ended_unix,
            kind: EndedKind::Session(record),
        });
    }

    /// Tries again to save every outcome that the disk has refused.
    pub(crate) fn retry_unsaved(&self) -> Result<()> {
        self.save_unsaved(IfPatchUnsaved::Wait)
    }

    /// Sets disk space aside for [`Self::close`], if there is any.
    pub(crate) fn allocate_reserve(&self) {
        let file = File::options().append(true).create(true).open(self.reserve_path());
        let allocated =
            file.and_then(|file| Ok(fallocate(file, FallocateFlags::empty(), 0, RESERVE_BYTES)?));
        if let Err(error) = allocated {
            tracing::debug!(%error, "cannot reserve space for the last outcomes");
        }
    }

    /// Saves the outcomes that are only in memory, giving up the reserved space and their patches if it must.
    pub(crate) fn close(&self) -> Result<()> {
        if self.retry_unsaved().is_ok() {
            return Ok(());
        }
        logs::log_error(remove_if_present(&self.reserve_path(), fs::remove_file));
        self.save_unsaved(IfPatchUnsaved::Drop)
    }

    fn reserve_path(&self) -> PathBuf {
        self.server_folder.join("reserve")
    }

    /// Tries every outcome, and gives the last failure.
    fn save_unsaved(&self, if_patch_unsaved: IfPatchUnsaved) -> Result<()> {
        let unsaved = self.unsaved.0.lock().clone();
        let mut result = Ok(());
        for ended in unsaved {
            match self.save(&ended, if_patch_unsaved) {
                Ok(()) => self.unsaved.0.lock().retain(|other| !Arc::ptr_eq(other, &ended)),
                Err(error) => result = Err(error),
            }
        }
        result
    }

    fn save_or_hold(&self, ended: EndedRun) {
        let Err(error) = self.save(&ended, IfPatchUnsaved::Wait) else { return };
        logs::log_error(Err(error));
        let mut unsaved = self.unsaved.0.lock();
        if unsaved.iter().all(|other| other.outcome.id != ended.outcome.id) {
            unsaved.push(Arc::new(ended));
        }
    }

    fn save(&self, ended: &EndedRun, if_patch_unsaved: IfPatchUnsaved) -> Result<()> {
        match &ended.kind {
            EndedKind::Session(record) => self.save_session(ended, record),
            EndedKind::Job { output_end } => self.save_job(ended, *output_end, if_patch_unsaved),
        }
    }

    fn save_session(&self, ended: &EndedRun, record: &HistoryRecord) -> Result<()> {
        // Labels count twice towards the record's size: they are in its row and in `label_index`.
        self.database.execute(
            "INSERT OR IGNORE INTO records
                 (id, kind, agent, name, labels, created_unix, ended_unix, status, exit_code, outcome, record_bytes)
             VALUES (:id, 'session', :agent, :name, :labels, :created, :ended, :status, :exit_code, :outcome,
                 octet_length(:outcome) + 2 * coalesce(octet_length(:labels), 0))",
            named_params! {
                ":id": record.id,
                ":agent": ended.agent,
                ":name": record.name,
                ":labels": labels_to_sql(&record.labels),
                ":created": record.created_unix,
                ":ended": ended.ended_unix,
                ":status": record.status,
                ":exit_code": record.exit_code,
                ":outcome": self.json_without_output(&ended.outcome),
            },
        )
    }

    fn save_job(
        &self,
        ended: &EndedRun,
        output_end: u64,
        if_patch_unsaved: IfPatchUnsaved,
    ) -> Result<()> {
        let outcome = &*ended.outcome;
        let folder = self.job_folder(&outcome.id);
        // A server that was killed may have left another outcome of this job.
        for name in [WHOLE_OUTCOME, PATCH_OUTCOME] {
            logs::log_error(remove_if_present(&folder.join(name), fs::remove_file));
        }
        let patch_saved = self.save_patch(outcome);
        if if_patch_unsaved == IfPatchUnsaved::Wait {
            patch_saved?;
        }
        let has_streams =
            output_end > 0 || !outcome.stdout.is_empty() || !outcome.stderr.is_empty();
        if has_streams && let Err(error) = outcome_file::save(&folder, WHOLE_OUTCOME, outcome) {
            tracing::debug!(%error, "the outcome will be served with `truncated` streams");
        }
        self.claims.end_job(&ended.agent, outcome, &folder, ended.ended_unix);

        let json = self.json_without_output(outcome);
        let update_record = || {
            self.database.execute(
                "UPDATE records SET ended_unix = :ended, status = :status, exit_code = :exit_code,
                     output_end = :output_end, output_bytes = :output_bytes, outcome = :outcome,
                     record_bytes = octet_length(:outcome) + 2 * coalesce(octet_length(labels), 0)
                 WHERE id = :id AND ended_unix IS NULL",
                named_params! {
                    ":id": outcome.id,
                    ":ended": ended.ended_unix,
                    ":status": status_name(outcome.status),
                    ":exit_code": outcome.exit_code,
                    ":output_end": output_end,
                    ":output_bytes": disk_usage(&folder),
                    ":outcome": json,
                },
            )
        };
        if update_record().is_ok() {
            return Ok(());
        }
        // The disk is probably full. The outcome is worth more than the streams, so they make room for it.
        // guard: full-disk-frees-an-open-log
        truncate_logs(&folder);
        self.remove_streams(&outcome.id)?;
        update_record()
    }

    fn save_patch(&self, outcome: &Outcome) -> Result<()> {
        if outcome.repo.as_ref().is_none_or(|repo| repo.patch.is_none()) {
            return Ok(());
        }
        let folder = self.job_folder(&outcome.id);
        let without_streams = self.signer.without_streams(outcome.clone());
        outcome_file::save(&folder, PATCH_OUTCOME, &without_streams)
            .map_err(|error| Error::io("write", folder.join(PATCH_OUTCOME), error))
    }

    /// The outcome as the database stores it: signed again without its output, if it has any.
    fn json_without_output(&self, outcome: &Outcome) -> String {
        let json = if outcome.has_output() {
            serde_json::to_string(&self.signer.without_output(outcome.clone()))
        } else {
            serde_json::to_string(outcome)
        };
        json.expect("an outcome can always be written as JSON")
    }
}

/// When a session's latest run ended. The server may learn of that long afterwards, and an outcome has no date.
fn run_ended_unix(session: &SessionInfo, outcome: &Outcome) -> u64 {
    let Some(duration_ms) = outcome.usage.duration_ms else {
        return now_unix().min(session.expires_unix);
    };
    let is_first_run = outcome.id == session.id;
    let started_unix = if is_first_run {
        session.created_unix
    } else {
        // Each run gets the whole lifetime afresh.
        session.expires_unix.saturating_sub(session.limits.max_duration_ms.div_ceil(1000))
    };
    started_unix + duration_ms / 1000
}
