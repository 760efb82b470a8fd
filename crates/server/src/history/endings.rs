//! Records how jobs and sessions ended. What the disk will not take is served from memory until it does.

use std::fs::{self, File};
use std::io::{self, BufWriter, Write};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use pinfold_model::{Outcome, Result, SessionInfo};
use rusqlite::params;
use rustix::fs::{FallocateFlags, fallocate};
use serde_json::Value;

use super::{History, Record, WHOLE_OUTCOME, status_name};
use crate::{lock, logs, now_unix};

/// Enough for about a hundred outcomes.
const RESERVE_BYTES: u64 = 4 << 20;

/// Oldest first. One leaves only once the database has it, so readers must look here first.
#[derive(Default)]
pub(super) struct Unsaved(Mutex<Vec<Arc<Ending>>>);

pub(super) struct Ending {
    agent: String,
    pub(super) outcome: Outcome,
    ended_unix: u64,
    output_end: u64,
    /// For a session, which has no record until it ends.
    session_created_unix: Option<u64>,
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
    pub(crate) fn end_job(&self, agent: &str, outcome: &Outcome, output_end: u64) {
        self.add(Ending {
            agent: agent.to_owned(),
            outcome: outcome.clone(),
            ended_unix: now_unix(),
            output_end,
            session_created_unix: None,
        });
    }

    pub(crate) fn end_session(&self, agent: &str, session: &SessionInfo, outcome: &Outcome) {
        if matches!(self.record(agent, &session.id), Ok(Some(_))) {
            return;
        }
        let lived = outcome.usage.duration_ms.map(|millis| session.created_unix + millis / 1000);
        self.add(Ending {
            agent: agent.to_owned(),
            outcome: outcome.clone(),
            ended_unix: lived.unwrap_or_else(now_unix),
            output_end: 0,
            session_created_unix: Some(session.created_unix),
        });
    }

    /// Offers the disk every outcome that it has refused.
    pub(crate) fn catch_up(&self) -> Result<()> {
        let (waiting, mut result) = (lock(&self.unsaved.0).clone(), Ok(()));
        for ending in waiting {
            match self.store(&ending) {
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
            self.catch_up()
        })
    }

    fn reserve(&self) -> PathBuf {
        self.path.with_file_name("reserve")
    }

    fn add(&self, ending: Ending) {
        let Err(error) = self.store(&ending) else { return };
        logs::trouble(Err(error));
        let mut unsaved = lock(&self.unsaved.0);
        if unsaved.iter().all(|other| other.outcome.id != ending.outcome.id) {
            unsaved.push(Arc::new(ending));
        }
    }

    fn store(&self, ending: &Ending) -> Result<()> {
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
        if (*output_end > 0 || outcome.has_output()) && save(&folder, outcome).is_err() {
            let _ = fs::remove_file(folder.join(WHOLE_OUTCOME));
        }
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
        // The outcome is worth more than the output.
        update().or_else(|_| {
            empty_files(&folder);
            self.remove_folder(id).and_then(|()| update())
        })
    }

    fn brief(&self, outcome: &Outcome) -> String {
        let brief = match outcome.has_output() {
            false => serde_json::to_string(outcome),
            true => serde_json::to_string(&self.notary.without_output(outcome.clone())),
        };
        brief.expect("an outcome is JSON")
    }
}

fn save(folder: &Path, outcome: &Outcome) -> io::Result<()> {
    fs::create_dir_all(folder)?;
    let mut file = BufWriter::new(File::create(folder.join(WHOLE_OUTCOME))?);
    serde_json::to_writer(&mut file, outcome)?;
    file.flush()
}

/// Removing a file frees nothing while its writer or a reader has it open.
fn empty_files(folder: &Path) {
    for entry in fs::read_dir(folder).into_iter().flatten().flatten() {
        let _ = File::options().write(true).truncate(true).open(entry.path());
    }
}

fn size(folder: &Path) -> u64 {
    let files = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.metadata());
    let all = files.chain([fs::metadata(folder)]).flatten();
    all.map(|about| about.len().max(about.blocks() * 512)).sum()
}
