//! The files that a container keeps in its [`RunFolder`], where every tree of the same agent can read them.
//!
//! ```text
//! containers/AGENT/ID/request.json   the description, which does not change once the request is admitted
//! containers/AGENT/ID/stage          how far it has got
//! containers/AGENT/ID/log/, head     the output of the request's commands, and the cursor at its end
//! containers/AGENT/ID/*.artifact
//! containers/AGENT/ID/stop           there once someone has asked it to stop
//! containers/AGENT/ID/end.json       there once its runner is done
//! ```
//!
//! The operator's AGENT is `-`. The folder is live while its runner is at work. For an interactive request that is
//! only until the session has been set up: from then on, the session's own record says how it stands.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::time::Duration;

use pinfold_engine::{ArtifactStore, LogReader, LogWriter};
use pinfold_model::{CommandResult, Error, Outcome, Result, Stream, code};
use pinfold_session::{Retention, RunFolder, RunLayout};
use pinfold_state::{FileLock, LockMode};
use serde::{Deserialize, Serialize};

use crate::Containers;
use crate::request::ContainerKind;

pub(crate) const RECORD_VERSION: u32 = 1;
const LAYOUT: RunLayout = RunLayout { description: "request.json", version: RECORD_VERSION };
const STAGE: &str = "stage";
const LOG: &str = "log";
const LOG_HEAD: &str = "head";
const STOP: &str = "stop";
const END: &str = "end.json";
/// A record that is younger may be between its creation and its lock, so it is kept whatever the settings say.
const MIN_RECORD_AGE: Duration = Duration::from_secs(1);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct ContainerDescription {
    pub(crate) version: u32,
    pub(crate) kind: ContainerKind,
    pub(crate) provider: String,
    pub(crate) reserved_usd: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Stage {
    AwaitingApproval,
    Provisioning,
    Cloning,
    Running,
}

/// What a runner leaves when it is done.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum RunnerResult {
    Job(Box<Outcome>),
    /// An interactive session is ready, unless there is an `error`.
    SetUp {
        results: Vec<CommandResult>,
        error: Option<Error>,
        /// Present only after a failure, which leaves no session to ask for it.
        outcome: Option<Box<Outcome>>,
    },
}

#[derive(Clone)]
pub(crate) struct ContainerRecord {
    pub(crate) folder: RunFolder,
}

/// Writes a container's log, and publishes how far the log has come.
pub(crate) struct OutputLog {
    writer: LogWriter,
    head_path: PathBuf,
}

impl Containers {
    /// Creates a record, which is live while its lock is held. Gives `None` if it exists already.
    pub(crate) fn create_record(&self, id: &str) -> Result<Option<(ContainerRecord, FileLock)>> {
        self.engine.state().folder(&self.records_name())?;
        let folder = self.run_folder(id)?;
        Ok(folder.create()?.map(|lock| (ContainerRecord { folder }, lock)))
    }

    pub(crate) fn open_record(&self, id: &str) -> Result<(ContainerRecord, ContainerDescription)> {
        let folder = self.run_folder(id)?;
        let description = folder.description()?.ok_or_else(container_not_found)?;
        Ok((ContainerRecord { folder }, description))
    }

    pub(crate) fn record_ids(&self) -> Vec<String> {
        let folders = RunFolder::all(&self.records_path(), LAYOUT);
        folders.iter().map(|folder| folder.id().to_owned()).collect()
    }

    /// Removes the finished records that are too old, or that take too much disk together.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn expire_records(&self) {
        let settings = &self.engine.settings().server;
        let retention = Retention {
            max_age: settings.keep_output.max(MIN_RECORD_AGE),
            max_bytes: Some(settings.output_size),
        };
        RunFolder::expire(&self.records_path(), LAYOUT, retention, |folder| {
            let session = self.engine.session(folder.id(), self.agent.as_deref());
            let info = session.and_then(|session| session.info());
            let has_live_session = info.is_ok_and(|info| info.outcome.is_none());
            if has_live_session { None } else { folder.age("") }
        });
    }

    fn run_folder(&self, id: &str) -> Result<RunFolder> {
        RunFolder::at(&self.records_path(), id, LAYOUT).ok_or_else(container_not_found)
    }

    fn records_path(&self) -> PathBuf {
        self.engine.state().home().join(self.records_name())
    }

    fn records_name(&self) -> String {
        format!("containers/{}", self.agent.as_deref().unwrap_or("-"))
    }
}

fn container_not_found() -> Error {
    Error::new(code::SESSION_NOT_FOUND, "there is no such session", "list `sessions`")
}

impl ContainerRecord {
    pub(crate) fn stage(&self) -> Stage {
        self.folder.read(STAGE).ok().flatten().unwrap_or(Stage::Provisioning)
    }

    /// The stage only informs readers, so the request goes on if it cannot be written.
    pub(crate) fn set_stage(&self, stage: Stage) {
        if let Err(error) = self.folder.write(STAGE, &stage) {
            tracing::debug!(%error, "cannot record a container's stage");
        }
    }

    pub(crate) fn runner_result(&self) -> Result<Option<RunnerResult>> {
        self.folder.read(END)
    }

    /// If the disk is full, the log is removed to make room, since the outcome is worth more than the output.
    pub(crate) fn set_runner_result(&self, result: &RunnerResult) -> Result<()> {
        self.folder.write(END, result).or_else(|_| {
            if let Err(error) = fs_err::remove_dir_all(self.folder.path().join(LOG)) {
                tracing::debug!(%error, "cannot remove a container's log");
            }
            self.folder.write(END, result)
        })
    }

    pub(crate) fn request_stop(&self) -> Result<()> {
        self.folder.set_marker(STOP, true)
    }

    pub(crate) fn is_stop_requested(&self) -> bool {
        self.folder.has(STOP)
    }

    pub(crate) fn artifacts(&self) -> ArtifactStore {
        ArtifactStore(self.folder.path().to_owned())
    }

    pub(crate) fn output_log(&self, max_bytes: u64) -> OutputLog {
        OutputLog {
            writer: self.folder.log_writer(LOG, max_bytes),
            head_path: self.folder.path().join(LOG_HEAD),
        }
    }

    pub(crate) fn log_reader(&self) -> LogReader {
        self.folder.log_reader(LOG, 0)
    }

    /// The cursor up to which the log may be read.
    pub(crate) fn log_head(&self) -> Result<u64> {
        let path = self.folder.path().join(LOG_HEAD);
        let waits_for = "the writer of a container's log";
        let lock =
            match FileLock::acquire(&path, LockMode::Shared, waits_for, FileLock::SHORT_TIMEOUT) {
                Err(error) if error.is_not_found() => return Ok(0),
                lock => lock?,
            };
        let mut bytes = [0; 8];
        // The file is empty until its first value has been written.
        Ok(lock.file().read_exact_at(&mut bytes, 0).map_or(0, |()| u64::from_le_bytes(bytes)))
    }
}

impl OutputLog {
    /// It cannot fail: what the disk does not take is a gap in the log.
    pub(crate) fn append(&mut self, stream: Stream, bytes: &[u8]) {
        self.writer.append(stream, bytes);
        if let Err(error) = self.publish_head() {
            tracing::debug!(%error, "cannot record the end of a container's log");
        }
    }

    /// The value is overwritten in place, which needs no free space. The lock keeps a reader from seeing half of it.
    fn publish_head(&self) -> Result<()> {
        let path = &self.head_path;
        let failed = |error| Error::io("write", path, error);
        let file =
            File::options().write(true).create(true).truncate(false).open(path).map_err(failed)?;
        let waits_for = "a reader of a container's log";
        let lock = FileLock::acquire_open(
            file,
            path,
            LockMode::Exclusive,
            waits_for,
            FileLock::SHORT_TIMEOUT,
        )?;
        lock.file().write_all_at(&self.writer.head().to_le_bytes(), 0).map_err(failed)
    }
}
