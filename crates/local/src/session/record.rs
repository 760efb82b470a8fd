//! A session's folder in the state folder.
//!
//! ```text
//! sessions/ID/session.json      what does not change; its version covers the whole folder
//! sessions/ID/socket            the supervisor's
//! sessions/ID/paused            there while it is
//! sessions/ID/tethered          there while it is
//! sessions/ID/outcome.json      there once it has ended
//! sessions/ID/outcome.reserved  room for that, until then; `outcome.unsaved` if it did not suffice
//! sessions/ID/commands-dropped  there if its commands have gone to make room, after its end
//! sessions/ID/commands/N.jsonl  a line at the command's start; at its end, a summary and the outcome
//! sessions/ID/commands/N/       the command's log
//! ```
//!
//! The supervisor locks the folder before `session.json` appears, so a record without a lock has
//! lost its supervisor. Files appear by rename, and a line counts once it has its newline. Nothing is
//! synced: no session outlives its machine's crash, after which a missing outcome reads as a lost one.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, ErrorKind, Write};
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::{OUTCOME_ROOM_BYTES, ReservedFile, new_id};
use pinfold_model::{
    CommandInfo, Digest, Error, Outcome, Provenance, Result, SessionInfo, Status, code,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::Local;

pub(super) const FOLDER: &str = "sessions";
/// Of the files, and of what is said on the socket and to a file agent.
pub(super) const VERSION: u32 = 1;
const RECORD: &str = "session.json";
const COMMANDS: &str = "commands";
const OUTCOME: &str = "outcome.json";
const PAUSED: &str = "paused";
const TETHERED: &str = "tethered";

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) version: u32,
    /// As it was at the start.
    pub(super) info: SessionInfo,
    pub(super) supervisor: i32,
    pub(super) job_digest: Digest,
    pub(super) image_digest: Option<Digest>,
    pub(super) provenance: Provenance,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Begun {
    pub(super) info: CommandInfo,
    pub(super) job_digest: Digest,
}

/// Saves a listing from reading whole outcomes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) struct Summary {
    pub(super) status: Status,
    pub(super) exit_code: Option<i32>,
    /// The cursor after the output that the outcome covers.
    pub(super) end: u64,
}

/// A command's file, as far as it has been written.
pub(super) struct Entry {
    pub(super) begun: Begun,
    pub(super) summary: Option<Summary>,
    rest: BufReader<File>,
}

#[derive(Clone)]
pub(super) struct Folder(PathBuf);

impl Folder {
    /// `None` unless `id` has the form of one, which is safe as a name.
    pub(super) fn at(local: &Local, id: &str) -> Option<Self> {
        let plain = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        plain.then(|| Self(local.state.home().join(FOLDER).join(id)))
    }

    /// Gives the lock too, which says that the session is live for as long as it is held.
    pub(super) fn create(local: &Local, id: &str) -> Result<(Self, File)> {
        let path = local.state.folder(FOLDER)?.join(id);
        let create = || {
            fs::create_dir_all(path.join(COMMANDS))?;
            File::open(&path).and_then(|folder| folder.lock().map(|()| folder))
        };
        let lock = create().map_err(|error| Error::io("create", &path, error))?;
        Ok((Self(path), lock))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn is_live(&self) -> bool {
        File::open(&self.0).is_ok_and(|folder| folder.try_lock_shared().is_err())
    }

    /// A socket's address holds about 100 bytes, so `work` is given a path through a descriptor.
    pub(super) fn with_socket<T>(&self, work: impl FnOnce(&str) -> io::Result<T>) -> io::Result<T> {
        let folder = File::open(&self.0)?;
        work(&format!("/proc/self/fd/{}/socket", folder.as_raw_fd()))
    }

    pub(super) fn record(&self) -> Result<Option<Record>> {
        let Some(record) = self.read::<Value>(RECORD)? else { return Ok(None) };
        if record["version"].as_u64() > Some(VERSION.into()) {
            let message = format!("a later release of Pinfold made {}", self.0.display());
            return Err(Error::new(code::STATE_UNREADABLE, message, "upgrade Pinfold"));
        }
        Ok(serde_json::from_value(record).ok())
    }

    pub(super) fn write_record(&self, record: &Record) -> Result<()> {
        self.publish(RECORD, record)
    }

    pub(super) fn outcome(&self) -> Result<Option<Outcome>> {
        self.read(OUTCOME)
    }

    pub(super) fn write_outcome(&self, outcome: &Outcome) -> Result<()> {
        self.publish(OUTCOME, outcome)
    }

    pub(super) fn reserve_outcome(&self) -> Result<ReservedFile> {
        ReservedFile::create(self.0.join(OUTCOME), OUTCOME_ROOM_BYTES)
    }

    /// Whether the session ended in order, but the disk would not take its outcome.
    pub(super) fn is_outcome_unsaved(&self) -> bool {
        ReservedFile::was_refused(&self.0.join(OUTCOME))
    }

    pub(super) fn ended_for(&self) -> Option<Duration> {
        age(&self.0.join(OUTCOME))
    }

    pub(super) fn is_paused(&self) -> bool {
        self.0.join(PAUSED).exists()
    }

    pub(super) fn set_paused(&self, paused: bool) -> Result<()> {
        self.mark(PAUSED, paused)
    }

    pub(super) fn is_tethered(&self) -> bool {
        self.0.join(TETHERED).exists()
    }

    pub(super) fn set_tethered(&self, tethered: bool) -> Result<()> {
        self.mark(TETHERED, tethered)
    }

    fn mark(&self, name: &str, set: bool) -> Result<()> {
        let path = self.0.join(name);
        let done =
            if set { fs::write(&path, "") } else { present(fs::remove_file(&path)).map(drop) };
        done.map_err(|error| Error::io("write", &path, error))
    }

    pub(super) fn remove(&self) -> Result<()> {
        let removed = present(fs::remove_file(self.0.join(RECORD)))
            .and_then(|_| present(fs::remove_dir_all(&self.0)));
        removed.map(drop).map_err(|error| Error::io("remove", &self.0, error))
    }

    pub(super) fn commands(&self) -> PathBuf {
        self.0.join(COMMANDS)
    }

    pub(super) fn log(&self, number: u32) -> PathBuf {
        self.commands().join(number.to_string())
    }

    /// Lowest first.
    pub(super) fn numbers(&self) -> Vec<u32> {
        let entries = fs::read_dir(self.commands()).into_iter().flatten().flatten();
        let number =
            |entry: fs::DirEntry| entry.file_name().to_str()?.strip_suffix(".jsonl")?.parse().ok();
        let mut numbers: Vec<_> = entries.filter_map(number).collect();
        numbers.sort_unstable();
        numbers
    }

    pub(super) fn entry(&self, number: u32) -> Result<Option<Entry>> {
        let path = self.entry_path(number);
        let file = present(File::open(&path)).map_err(|error| Error::io("read", &path, error))?;
        Ok(file.map(BufReader::new).and_then(|mut rest| {
            Some(Entry { begun: line(&mut rest)?, summary: line(&mut rest), rest })
        }))
    }

    /// Adds lines to a command's file, all or none, and gives their size.
    pub(super) fn append(&self, number: u32, lines: &[Value]) -> Result<u64> {
        let text: String = lines.iter().map(|line| format!("{line}\n")).collect();
        let path = self.entry_path(number);
        let file = File::options().append(true).create(true).open(&path);
        let written = file.and_then(|mut file| {
            let length = file.metadata()?.len();
            file.write_all(text.as_bytes()).inspect_err(|_| drop(file.set_len(length)))
        });
        written.map(|()| text.len() as u64).map_err(|error| Error::io("write", &path, error))
    }

    pub(super) fn remove_command(&self, number: u32) {
        let _ = fs::remove_file(self.entry_path(number));
        let _ = fs::remove_dir_all(self.log(number));
    }

    fn entry_path(&self, number: u32) -> PathBuf {
        self.log(number).with_extension("jsonl")
    }

    /// A file that a crash left unreadable counts as missing.
    fn read<T: DeserializeOwned>(&self, name: &str) -> Result<Option<T>> {
        let path = self.0.join(name);
        let bytes = present(fs::read(&path)).map_err(|error| Error::io("read", &path, error))?;
        Ok(bytes.and_then(|bytes| serde_json::from_slice(&bytes).ok()))
    }

    fn publish(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (draft, path) = (self.0.join(new_id()), self.0.join(name));
        let write = || {
            fs::write(&draft, serde_json::to_vec(value)?).and_then(|()| fs::rename(&draft, &path))
        };
        write().map_err(|error| {
            let _ = fs::remove_file(&draft);
            Error::io("write", &path, error)
        })
    }
}

impl Entry {
    pub(super) fn outcome(&mut self) -> Option<Outcome> {
        self.summary.and_then(|_| line(&mut self.rest))
    }
}

fn line<T: DeserializeOwned>(file: &mut impl BufRead) -> Option<T> {
    let mut line = Vec::new();
    file.read_until(b'\n', &mut line).ok()?;
    serde_json::from_slice(line.strip_suffix(b"\n")?).ok()
}

fn present<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

/// Since it was last changed.
pub(super) fn age(path: &Path) -> Option<Duration> {
    Some(fs::metadata(path).ok()?.modified().ok()?.elapsed().unwrap_or_default())
}
