//! A session's record, which its supervisor writes and its clients read.
//!
//! ```text
//! ID/session.json       the description of its present or last run
//! ID/socket             the supervisor's
//! ID/paused             there while it is paused
//! ID/tethered           there while it is owner-bound
//! ID/outcome.json       there once it has ended; a kept session's later runs have `outcome-RUN.json`
//! ID/outcome.reserved   room for that until then; `outcome.unsaved` if the room did not suffice
//! ID/commands/          see the `commands` module
//! ID/commands-dropped   there if its commands have gone to make room, after its end
//! ID/supervisor.log     the supervisor's diagnostics; `supervisor.log.1` has the ones before
//! ID/spec.json          only if it is kept: what it is started from, which holds no secret's value
//! ID/start.lock         only if it is kept: locked by whoever is starting or removing it
//! ID/scratch            only if it is kept: its driver's, for its files
//! ```
//!
//! Only a kept session's record is synced. Any other does not outlive a crash of the machine, after which
//! its missing outcome reads as a lost one.

use std::borrow::Cow;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::{JobIdentity, SessionSpec, Signer};
use pinfold_model::{Digest, Error, Outcome, Provenance, Result, SessionInfo, SessionState, code};
use pinfold_state::{FileLock, LockMode, State, unsaved_outcome_error};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::commands::{COMMANDS, CommandEntry};
use super::delegated_v1::{self, RecordV1};
use super::run_folder::{RunFolder, RunLayout};
use crate::driver::CommandNumber;
use crate::error::session_removed;

/// Of the files, and of what is said on the socket and to a file agent. Version 1 had the same files for
/// a local session, and another protocol.
pub(crate) const RECORD_VERSION: u32 = 2;

/// Where a kept session's driver has its files.
pub(crate) const KEPT_SCRATCH: &str = "scratch";

const DESCRIPTION: &str = "session.json";
const FIRST_OUTCOME: &str = "outcome.json";
const PAUSED: &str = "paused";
const OWNER_BOUND: &str = "tethered";
const SPEC: &str = "spec.json";
const START_LOCK: &str = "start.lock";
/// How many of a kept session's later runs keep their outcomes in its folder.
const MAX_RUN_OUTCOMES: usize = 100;

/// One run of a session. Only its provenance changes meanwhile, when its network rules are widened.
#[derive(Clone, Serialize, Deserialize)]
pub struct SessionDescription {
    pub(crate) version: u32,
    /// As it was when the run started.
    pub info: SessionInfo,
    /// The supervisor's process id.
    pub(crate) supervisor: Option<i32>,
    pub(crate) job_digest: Digest,
    pub image_digest: Option<Digest>,
    pub(crate) provenance: Provenance,
    /// The id of the run's outcome and ledger entry. The first run uses the session's own.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) run_id: Option<String>,
    /// Commands with lower numbers belong to earlier runs.
    #[serde(default)]
    pub(crate) first_command: CommandNumber,
    /// What the driver's [`DriverClient`](crate::DriverClient) needs to know.
    #[serde(default, skip_serializing_if = "Value::is_null")]
    pub driver: Value,
}

impl SessionDescription {
    pub(crate) fn run_id(&self) -> &str {
        self.run_id.as_deref().unwrap_or(&self.info.id)
    }

    pub(crate) fn outcome_file(&self) -> String {
        match &self.run_id {
            Some(run_id) => format!("outcome-{run_id}.json"),
            None => FIRST_OUTCOME.to_owned(),
        }
    }

    pub(crate) fn job_identity(&self) -> JobIdentity {
        let SessionInfo { name, labels, profile, .. } = &self.info;
        let unnamed = JobIdentity::unnamed(self.job_digest, *profile);
        JobIdentity { name: name.clone(), labels: labels.clone(), ..unnamed }
    }
}

/// A session's folder, whether or not it has a description yet.
#[derive(Clone)]
pub(crate) struct SessionFolder {
    pub(crate) run: RunFolder,
}

impl SessionFolder {
    pub(crate) const LAYOUT: RunLayout =
        RunLayout { description: DESCRIPTION, version: RECORD_VERSION };

    pub(crate) fn at(parent: &Path, id: &str) -> Option<Self> {
        RunFolder::at(parent, id, Self::LAYOUT).map(|run| Self { run })
    }

    /// Makes and locks the folder of a new session.
    pub(crate) fn create(&self) -> Result<FileLock> {
        let exists = || Error::io("create", self.run.path(), io::ErrorKind::AlreadyExists);
        let lock = self.run.create()?.ok_or_else(exists)?;
        let commands = self.commands_path();
        fs::create_dir(&commands).map_err(|error| Error::io("create", &commands, error))?;
        Ok(lock)
    }

    /// Calls `work` with the path of the supervisor's socket.
    pub(crate) fn with_socket_path<T>(
        &self,
        work: impl FnOnce(&Path) -> io::Result<T>,
    ) -> io::Result<T> {
        if !cfg!(target_os = "linux") {
            return work(&self.run.path().join("socket"));
        }
        // A socket's address holds about 100 bytes, which a path through a descriptor always fits.
        let folder = File::open(self.run.path())?;
        work(format!("/proc/self/fd/{}/socket", folder.as_raw_fd()).as_ref())
    }

    pub(crate) fn set_paused(&self, paused: bool) -> Result<()> {
        self.run.set_marker(PAUSED, paused)
    }

    pub(crate) fn set_owner_bound(&self, owner_bound: bool) -> Result<()> {
        self.run.set_marker(OWNER_BOUND, owner_bound)
    }

    pub(crate) fn write_description(&self, description: &SessionDescription) -> Result<()> {
        if description.info.keep {
            self.run.write_synced(DESCRIPTION, description)
        } else {
            self.run.write_description(description)
        }
    }

    /// Whether it has a description, readable or not.
    pub(crate) fn has_description(&self) -> bool {
        self.run.has(DESCRIPTION)
    }

    /// Whether it is a kept session's, and has a description, readable or not.
    pub(crate) fn holds_kept_session(&self) -> bool {
        self.run.has(SPEC) && self.has_description()
    }

    pub(crate) fn stored_spec(&self) -> Result<SessionSpec> {
        self.run.read(SPEC)?.ok_or_else(|| {
            let message = format!("{} is damaged", self.run.path().join(SPEC).display());
            Error::new(code::STATE_UNREADABLE, message, "restore it from a backup")
        })
    }

    pub(crate) fn store_spec(&self, spec: &SessionSpec) -> Result<()> {
        self.run.write_synced(SPEC, spec)
    }

    /// Keeps everyone else from starting or removing a kept session.
    pub(crate) fn lock_for_start(&self, timeout: Duration) -> Result<FileLock> {
        let path = self.run.path().join(START_LOCK);
        let file = match File::options().append(true).create(true).open(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                return Err(session_removed(self.run.id()));
            }
            opened => opened.map_err(|error| Error::io("open", &path, error))?,
        };
        let waits_for = "another process that is starting or removing the session";
        Ok(FileLock::acquire_open(file, &path, LockMode::Exclusive, waits_for, timeout)?)
    }

    /// Removes the room that lost runs reserved, and all but the latest runs' outcomes.
    pub(crate) fn prune_earlier_runs(&self) {
        let mut outcomes = Vec::new();
        for entry in fs::read_dir(self.run.path()).into_iter().flatten().flatten() {
            let name = entry.file_name().to_string_lossy().into_owned();
            if name.ends_with(".reserved") {
                let _ = fs::remove_file(entry.path());
            } else if name.starts_with("outcome-") {
                outcomes.push((self.run.age(&name), entry.path()));
            }
        }
        outcomes.sort();
        for (_, path) in outcomes.into_iter().skip(MAX_RUN_OUTCOMES) {
            let _ = fs::remove_file(path);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum RecordFormat {
    Current,
    LocalV1,
    DelegatedV1,
}

/// A session's folder with the description of one run, in any format that a release has written.
#[derive(Clone)]
pub(crate) struct SessionRecord {
    state: State,
    pub(crate) folder: SessionFolder,
    pub(crate) format: RecordFormat,
    pub(crate) description: SessionDescription,
}

impl SessionRecord {
    pub(crate) fn open(state: &State, folder: SessionFolder) -> Result<Option<Self>> {
        let (format, description) = match folder.run.description::<SessionDescription>()? {
            Some(description) if description.version == 1 => (RecordFormat::LocalV1, description),
            Some(description) => (RecordFormat::Current, description),
            None => match RecordV1::read(&folder.run)? {
                Some(record) => (RecordFormat::DelegatedV1, record.into_description()),
                None => return Ok(None),
            },
        };
        Ok(Some(Self { state: state.clone(), folder, format, description }))
    }

    pub(crate) fn id(&self) -> &str {
        &self.description.info.id
    }

    pub(crate) fn is_kept(&self) -> bool {
        self.description.info.keep
    }

    /// The record of the latest run. Only a kept session can have been started again since this was read.
    pub(crate) fn latest(&self) -> Result<Cow<'_, Self>> {
        if self.is_kept() { self.reopen().map(Cow::Owned) } else { Ok(Cow::Borrowed(self)) }
    }

    /// Whether this run's supervisor is alive. A supervisor takes the lock before it writes its description,
    /// so a run that was read and is then found unlocked is over for good.
    pub(crate) fn is_running(&self) -> bool {
        if self.format == RecordFormat::DelegatedV1 {
            return delegated_v1::is_live(&self.folder.run);
        }
        let is_this_run = |latest: Cow<Self>| latest.description.run_id == self.description.run_id;
        self.folder.run.is_live() && self.latest().is_ok_and(is_this_run)
    }

    pub(crate) fn is_paused(&self) -> bool {
        match self.format {
            RecordFormat::DelegatedV1 => {
                self.record_v1().is_some_and(|record| record.info.state == SessionState::Paused)
            }
            _ => self.folder.run.has(PAUSED),
        }
    }

    pub(crate) fn is_owner_bound(&self) -> bool {
        match self.format {
            RecordFormat::DelegatedV1 => self.record_v1().is_some_and(|old| old.is_owner_bound),
            _ => self.folder.run.has(OWNER_BOUND),
        }
    }

    /// How long ago the run's outcome was stored, if it has been.
    pub(crate) fn ended_for(&self) -> Option<Duration> {
        match self.format {
            RecordFormat::DelegatedV1 => self.folder.run.age(""),
            _ => self.folder.run.age(&self.description.outcome_file()),
        }
    }

    /// Call this once the run is over. If its supervisor left no outcome, this calls `clean_up` and signs one.
    pub(crate) fn final_outcome(&self, clean_up: impl FnOnce()) -> Result<Outcome> {
        if let Some(outcome) = self.stored_outcome()? {
            return Ok(outcome);
        }
        self.reopen()?;
        clean_up();
        let description = &self.description;
        self.folder.run.record_lost(
            &description.outcome_file(),
            &self.state,
            description.run_id(),
            description.job_identity(),
            description.provenance.clone(),
            self.why_outcome_is_missing()?,
        )
    }

    /// Stands in for the outcome of a command that has none in the record, and never will.
    pub(crate) fn lost_command(&self, number: CommandNumber, job: Digest) -> Result<Outcome> {
        let error = if number < self.description.first_command {
            supervisor_lost()
        } else {
            self.why_outcome_is_missing()?
        };
        let id = format!("{}-{number}", self.id());
        let job = JobIdentity::unnamed(job, self.description.info.profile);
        Ok(Signer::open(&self.state)?.lost(id, job, self.description.provenance.clone(), error))
    }

    /// The folder that holds its commands' files and logs.
    pub(crate) fn commands_path(&self) -> PathBuf {
        match self.format {
            RecordFormat::DelegatedV1 => self.folder.run.path().to_owned(),
            _ => self.folder.commands_path(),
        }
    }

    pub(crate) fn commands_disk_usage(&self) -> u64 {
        self.folder.run.disk_usage(COMMANDS)
    }

    pub(crate) fn log_path(&self, number: CommandNumber) -> PathBuf {
        match self.format {
            RecordFormat::DelegatedV1 => delegated_v1::log_path(&self.folder.run, number),
            _ => self.folder.log_path(number),
        }
    }

    /// Lowest first.
    pub(crate) fn command_numbers(&self) -> Vec<CommandNumber> {
        match self.format {
            RecordFormat::DelegatedV1 => delegated_v1::command_numbers(&self.folder.run),
            _ => self.folder.command_numbers(),
        }
    }

    pub(crate) fn command_entry(&self, number: CommandNumber) -> Result<Option<CommandEntry>> {
        match self.format {
            RecordFormat::DelegatedV1 => delegated_v1::command_entry(&self.folder.run, number),
            _ => self.folder.command_entry(number),
        }
    }

    fn reopen(&self) -> Result<Self> {
        Self::open(&self.state, self.folder.clone())?.ok_or_else(|| session_removed(self.id()))
    }

    fn record_v1(&self) -> Option<RecordV1> {
        RecordV1::read(&self.folder.run).ok().flatten()
    }

    fn stored_outcome(&self) -> Result<Option<Outcome>> {
        if self.format == RecordFormat::DelegatedV1
            && let Some(outcome) = self.record_v1().and_then(|record| record.info.outcome)
        {
            return Ok(Some(outcome));
        }
        self.folder.run.read(&self.description.outcome_file())
    }

    /// A supervisor that saw the session's end has settled all of its commands too, so what is missing then
    /// was refused by the disk.
    fn why_outcome_is_missing(&self) -> Result<Error> {
        let reserved = match self.format {
            RecordFormat::DelegatedV1 => delegated_v1::RECORD.to_owned(),
            _ => self.description.outcome_file(),
        };
        let ended_in_order =
            |outcome: Outcome| outcome.error.is_none_or(|error| error.code != code::SESSION_LOST);
        if self.folder.run.is_outcome_unsaved(&reserved)
            || self.stored_outcome()?.is_some_and(ended_in_order)
        {
            return Ok(unsaved_outcome_error(self.state.home()));
        }
        Ok(supervisor_lost())
    }
}

fn supervisor_lost() -> Error {
    let message = "the session's supervisor was killed, or the machine went down";
    Error::new(code::SESSION_LOST, message, "see the system log, and start another session")
}
