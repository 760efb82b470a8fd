//! A request's folder, which any process with the same agent's tree can read.
//!
//! ```text
//! containers/AGENT/ID/request.json   what does not change; its version covers the whole folder
//! containers/AGENT/ID/stage          how far it has got
//! containers/AGENT/ID/log/, head     its commands' output, and the cursor after that
//! containers/AGENT/ID/*.artifact
//! containers/AGENT/ID/stop           there once someone has asked
//! containers/AGENT/ID/end.json       there once its driver is done
//! ```
//!
//! The operator's AGENT is `-`. The driver locks the folder before `request.json` appears, so a record with
//! neither a lock nor an end has lost its driver.

use std::fs::{self, File};
use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_engine::new_id;
use pinfold_model::{CommandResult, Error, Outcome, Result, code};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Containers;
use crate::request::Kind;

pub(crate) const VERSION: u32 = 1;
const REQUEST: &str = "request.json";
const END: &str = "end.json";

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Header {
    pub(crate) version: u32,
    pub(crate) kind: Kind,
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

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum End {
    Job(Box<Outcome>),
    /// An interactive session is ready, or why not.
    SetUp {
        results: Vec<CommandResult>,
        error: Option<Error>,
        /// Only after a failure, which leaves no session to ask.
        outcome: Option<Box<Outcome>>,
    },
}

#[derive(Clone)]
pub(crate) struct Record(pub(crate) PathBuf);

impl Containers {
    fn records(&self) -> String {
        format!("containers/{}", self.agent.as_deref().unwrap_or("-"))
    }

    /// With its lock. `None` if it exists already.
    pub(crate) fn create_record(&self, id: &str) -> Result<Option<(Record, File)>> {
        let path = self.engine.state().folder(&self.records())?.join(id);
        match fs::create_dir(&path)
            .and_then(|()| File::open(&path))
            .and_then(|own| own.lock().map(|()| own))
        {
            Ok(lock) => Ok(Some((Record(path), lock))),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(None),
            Err(error) => Err(Error::io("create", &path, error)),
        }
    }

    pub(crate) fn record(&self, id: &str) -> Result<(Record, Header)> {
        let is_id = id.len() == 32 && id.bytes().all(|byte| byte.is_ascii_hexdigit());
        let record =
            is_id.then(|| Record(self.engine.state().home().join(self.records()).join(id)));
        match record.and_then(|record| Some((record.read::<Header>(REQUEST)?, record))) {
            Some((header, record)) if header.version > VERSION => Err(
                pinfold_model::Error::newer_version(record.0.display(), header.version, VERSION),
            ),
            Some((header, record)) => Ok((record, header)),
            None => Err(Error::new(
                code::SESSION_NOT_FOUND,
                "there is no such session",
                "list `sessions`",
            )),
        }
    }

    pub(crate) fn record_ids(&self) -> Vec<String> {
        let entries = fs::read_dir(self.engine.state().home().join(self.records()));
        entries
            .into_iter()
            .flatten()
            .flatten()
            .filter_map(|entry| entry.file_name().into_string().ok())
            .collect()
    }

    /// Removes finished records that are old, or too much together. The newest go last.
    pub(crate) fn expire(&self) {
        let (settings, folder) =
            (&self.engine.settings().server, self.engine.state().home().join(self.records()));
        let is_over = |id: &String| {
            let session =
                self.engine.session(id, self.agent.as_deref()).and_then(|session| session.info());
            !Record(folder.join(id)).is_driven()
                && !session.is_ok_and(|info| info.outcome.is_none())
        };
        let aged = |id: String| {
            Some((fs::metadata(folder.join(&id)).ok()?.modified().ok()?.elapsed().ok()?, id))
        };
        let mut over: Vec<_> =
            self.record_ids().into_iter().filter(is_over).filter_map(aged).collect();
        over.sort();
        let mut kept_bytes = 0;
        for (age, id) in over {
            let path = folder.join(id);
            kept_bytes += size(&path);
            // One that is very young may be between its making and its lock, or about to be read.
            if age > settings.keep_output.max(Duration::from_secs(1))
                || kept_bytes > settings.output_size && age > Duration::from_secs(60)
            {
                Record(path).remove();
            }
        }
    }
}

impl Record {
    pub(crate) fn begin(&self, header: &Header) -> Result<()> {
        self.publish(REQUEST, header)
    }

    pub(crate) fn is_driven(&self) -> bool {
        File::open(&self.0).is_ok_and(|folder| folder.try_lock_shared().is_err())
    }

    pub(crate) fn stage(&self) -> Stage {
        self.read("stage").unwrap_or(Stage::Provisioning)
    }

    pub(crate) fn set_stage(&self, stage: Stage) {
        let _ = self.publish("stage", &stage);
    }

    pub(crate) fn end(&self) -> Option<End> {
        self.read(END)
    }

    pub(crate) fn set_end(&self, end: &End) -> Result<()> {
        self.publish(END, end)
    }

    pub(crate) fn ask_to_stop(&self) -> Result<()> {
        self.publish("stop", &())
    }

    pub(crate) fn is_asked_to_stop(&self) -> bool {
        self.0.join("stop").exists()
    }

    pub(crate) fn log(&self) -> PathBuf {
        self.0.join("log")
    }

    pub(crate) fn head_file(&self) -> PathBuf {
        self.0.join("head")
    }

    /// The lock keeps a reader from seeing half of a new value.
    pub(crate) fn head(&self) -> u64 {
        let mut bytes = [0; 8];
        let read = File::open(self.head_file())
            .and_then(|mut file| file.lock_shared().and_then(|()| file.read_exact(&mut bytes)));
        read.map_or(0, |()| u64::from_le_bytes(bytes))
    }

    pub(crate) fn remove(&self) {
        let _ = fs::remove_file(self.0.join(REQUEST));
        let _ = fs::remove_dir_all(&self.0);
    }

    fn read<T: DeserializeOwned>(&self, name: &str) -> Option<T> {
        serde_json::from_slice(&fs::read(self.0.join(name)).ok()?).ok()
    }

    fn publish(&self, name: &str, value: &impl Serialize) -> Result<()> {
        let (draft, path) = (self.0.join(new_id()), self.0.join(name));
        let written =
            fs::write(&draft, crate::line(value)).and_then(|()| fs::rename(&draft, &path));
        written
            .inspect_err(|_| drop(fs::remove_file(&draft)))
            .map_err(|error| Error::io("write", &path, error))
    }
}

fn size(path: &Path) -> u64 {
    match fs::read_dir(path) {
        Ok(entries) => entries.flatten().map(|entry| size(&entry.path())).sum(),
        Err(_) => fs::metadata(path).map_or(0, |about| about.len()),
    }
}
