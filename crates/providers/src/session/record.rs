//! A delegated session's folder: `delegated/sessions/ID`.
//!
//! | Path | Holds |
//! |---|---|
//! | `record.json` | All that is known of the session |
//! | `record.reserved` | Room for the last record; `record.unsaved` if it did not suffice |
//! | `commands-dropped` | Nothing: its commands have gone to make room, after its end |
//! | `lock` | A shared lock, for as long as it has a keeper |
//! | `socket` | The keeper's |
//! | `N.json`, `N/` | A command with its outcome, and its log |

use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::path::PathBuf;

use pinfold_engine::{
    OUTCOME_ROOM_BYTES, ProviderSettings, ReservedFile, SessionSpec, Signer, State,
    check_commands_kept, unsaved_outcome_error,
};
use pinfold_model::{
    Bill, CommandInfo, Digest, Error, Outcome, Result, SessionInfo, SessionState, Status, code,
};
use serde::{Deserialize, Serialize};

use crate::backend::Sandbox;
use crate::link::Link;
use crate::{FOLDER, VERSION, now_unix};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) version: u32,
    pub(super) info: SessionInfo,
    pub(super) spec: SessionSpec,
    pub(super) settings: ProviderSettings,
    pub(super) sandbox: Sandbox,
    pub(super) bill: Option<Bill>,
    pub(super) is_tethered: bool,
    pub(super) log_bytes: u64,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Entry {
    pub(super) version: u32,
    pub(super) info: CommandInfo,
    pub(super) job: Digest,
    pub(super) outcome: Option<Outcome>,
    /// The end of its log, once it has an outcome.
    pub(super) head: u64,
}

#[derive(Clone)]
pub(super) struct Folder {
    pub(super) state: State,
    pub(super) id: String,
}

impl Record {
    pub(super) fn link(&self, state: &State) -> Link {
        Link {
            id: self.info.provider.clone(),
            settings: self.settings.clone(),
            state: state.clone(),
        }
    }

    /// Long enough past its lifetime that its creator cannot still be reading it.
    pub(super) fn is_cold(&self) -> bool {
        now_unix() > self.info.expires_unix + 60
    }
}

impl Folder {
    pub(super) fn new(state: &State, id: &str) -> Self {
        Self { state: state.clone(), id: id.to_owned() }
    }

    /// `id` is any text that a user gave.
    pub(super) fn find(state: &State, id: &str) -> Option<Self> {
        (id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit()))
            .then(|| Self::new(state, id))
    }

    pub(super) fn all(state: &State) -> impl Iterator<Item = Self> {
        let entries = fs::read_dir(state.home().join(FOLDER).join("sessions"))
            .into_iter()
            .flatten()
            .flatten();
        entries.filter_map(|entry| Self::find(state, entry.file_name().to_str()?))
    }

    pub(super) fn path(&self, name: &str) -> PathBuf {
        self.state.home().join(self.name(name))
    }

    /// Gives the lock.
    pub(super) fn create(&self, record: &Record) -> Result<File> {
        self.state.folder(&self.name(""))?;
        self.hold().and_then(|lock| self.save(record).map(|()| lock))
    }

    pub(super) fn hold(&self) -> Result<File> {
        let path = self.path("lock");
        File::create(&path)
            .and_then(|file| file.lock_shared().map(|()| file))
            .map_err(|error| Error::io("lock", &path, error))
    }

    pub(super) fn has_keeper(&self) -> bool {
        File::open(self.path("lock")).is_ok_and(|file| file.try_lock().is_err())
    }

    /// A socket's path may have only about a hundred bytes, which Linux has a way around.
    pub(super) fn at_socket<T>(&self, act: fn(PathBuf) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(self.path(""))?;
        match cfg!(target_os = "linux") {
            true => act(format!("/proc/self/fd/{}/socket", folder.as_raw_fd()).into()),
            false => act(self.path("socket")),
        }
    }

    pub(super) fn save(&self, record: &Record) -> Result<()> {
        self.state.replace(&self.name("record.json"), record)
    }

    /// Takes room for `record` as it will be with an outcome.
    pub(super) fn reserve(&self, record: &Record) -> Result<ReservedFile> {
        let bytes = serde_json::to_vec(record).map_or(0, |bytes| bytes.len());
        ReservedFile::create(self.path("record.json"), bytes + OUTCOME_ROOM_BYTES)
    }

    /// A session whose keeper has died gets its outcome here.
    pub(super) fn record(&self) -> Result<Option<Record>> {
        let is_kept = self.has_keeper();
        let Some(mut record) = self.state.read::<Record>(&self.name("record.json"), VERSION)?
        else {
            return Ok(None);
        };
        if !is_kept && record.info.outcome.is_none() && !self.has_keeper() {
            record.info.outcome =
                Some(self.lost(&record, self.id.clone(), record.spec.job.digest())?);
            record.info.state = SessionState::Ended;
            // Signing is deterministic, so if the disk is full the same can be made again.
            let _ = self.save(&record);
        }
        Ok(Some(record))
    }

    pub(super) fn save_entry(&self, entry: &Entry) -> Result<()> {
        self.state.replace(&self.name(&format!("{}.json", entry.info.id)), entry)
    }

    /// `command` is any text that a user gave.
    pub(super) fn entry(&self, record: &Record, command: &str) -> Result<Entry> {
        check_commands_kept(&self.path(""))?;
        let is_kept = self.has_keeper();
        let read =
            |number: u64| self.state.read::<Entry>(&self.name(&format!("{number}.json")), VERSION);
        let mut entry =
            command.parse().ok().map(read).transpose()?.flatten().ok_or_else(no_such_command)?;
        if !is_kept && entry.outcome.is_none() {
            entry.outcome = Some(self.lost(record, format!("{}-{command}", self.id), entry.job)?);
            entry.head = pinfold_engine::LogReader::new(self.path(command), 0).last_cursor()?;
            entry.info.status = Some(Status::Failed);
        }
        Ok(entry)
    }

    /// Oldest first.
    pub(super) fn numbers(&self) -> Vec<u64> {
        let number =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".json")?.parse().ok();
        let mut all: Vec<_> = fs::read_dir(self.path(""))
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(number)
            .collect();
        all.sort_unstable();
        all
    }

    fn lost(&self, record: &Record, id: String, job: Digest) -> Result<Outcome> {
        // A keeper that saw the session's end has settled all of its commands too.
        let was_killed =
            |outcome: Outcome| outcome.error.is_some_and(|why| why.code == code::SESSION_LOST);
        let stored = self.state.read::<Record>(&self.name("record.json"), VERSION)?;
        let saw_the_end = ReservedFile::was_refused(&self.path("record.json"))
            || !stored.and_then(|stored| stored.info.outcome).is_none_or(was_killed);
        let error = if saw_the_end {
            unsaved_outcome_error(self.state.home())
        } else {
            Error::new(
                code::SESSION_LOST,
                "the session's keeper was killed",
                "start another session",
            )
        };
        Ok(Signer::open(&self.state)?.lost(id, job, record.sandbox.provenance.clone(), error))
    }

    fn name(&self, name: &str) -> String {
        format!("{FOLDER}/sessions/{}/{name}", self.id)
    }
}

pub(super) fn no_such_command() -> Error {
    Error::new(
        code::NO_SUCH_COMMAND,
        "the session has no such command",
        "list its commands, and use one's id",
    )
}

pub(super) fn ended() -> Error {
    Error::new(code::SESSION_ENDED, "the session has ended", "start another")
}
