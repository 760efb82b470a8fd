//! Reads the layout that version 1 gave to sessions at other providers. Nothing writes it any more.
//!
//! ```text
//! record.json   the description, with the state and at last the outcome inside it
//! lock          has a shared lock for as long as the supervisor lives
//! N.json, N/    command N with its outcome, and its log
//! ```

use std::path::PathBuf;

use pinfold_model::{CommandInfo, Digest, Job, Outcome, Provenance, Result, SessionInfo};
use pinfold_state::{FileLock, LockMode};
use serde::Deserialize;
use serde_json::Value;

use super::commands::{CommandEntry, CommandStart, CommandSummary, StoredOutcome, numbered_files};
use super::run_folder::RunFolder;
use super::session::SessionDescription;
use crate::driver::CommandNumber;

pub(super) const RECORD: &str = "record.json";

#[derive(Deserialize)]
pub(super) struct RecordV1 {
    pub(super) info: SessionInfo,
    spec: SpecV1,
    sandbox: SandboxV1,
    #[serde(rename = "is_tethered")]
    pub(super) is_owner_bound: bool,
}

#[derive(Deserialize)]
struct SpecV1 {
    job: Job,
}

#[derive(Deserialize)]
struct SandboxV1 {
    provenance: Provenance,
    image_digest: Option<Digest>,
}

#[derive(Deserialize)]
struct CommandV1 {
    info: CommandInfo,
    job: Digest,
    outcome: Option<Box<Outcome>>,
    /// The end of its log, once it has an outcome.
    head: u64,
}

impl RecordV1 {
    pub(super) fn read(folder: &RunFolder) -> Result<Option<Self>> {
        folder.read(RECORD)
    }

    pub(super) fn into_description(self) -> SessionDescription {
        SessionDescription {
            version: 1,
            info: self.info,
            supervisor: None,
            job_digest: self.spec.job.digest(),
            image_digest: self.sandbox.image_digest,
            provenance: self.sandbox.provenance,
            run_id: None,
            first_command: 0,
            driver: Value::Null,
        }
    }
}

/// The probe is an exclusive lock, so two clients that ask at once can each take the other for the
/// supervisor. That errs on the safe side, and the next look corrects it.
pub(super) fn is_live(folder: &RunFolder) -> bool {
    matches!(FileLock::try_acquire(&folder.path().join("lock"), LockMode::Exclusive), Ok(None))
}

pub(super) fn log_path(folder: &RunFolder, number: CommandNumber) -> PathBuf {
    folder.path().join(number.to_string())
}

pub(super) fn command_numbers(folder: &RunFolder) -> Vec<CommandNumber> {
    numbered_files(folder.path(), ".json")
}

pub(super) fn command_entry(
    folder: &RunFolder,
    number: CommandNumber,
) -> Result<Option<CommandEntry>> {
    let Some(CommandV1 { info, job, outcome, head }) = folder.read(&format!("{number}.json"))?
    else {
        return Ok(None);
    };
    let summary = outcome.as_ref().map(|outcome| CommandSummary {
        status: outcome.status,
        exit_code: outcome.exit_code,
        end: head,
    });
    let start = CommandStart { info, job_digest: job };
    Ok(Some(CommandEntry { start, summary, outcome: StoredOutcome::Loaded(outcome) }))
}
