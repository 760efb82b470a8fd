//! What E2B knows of a sandbox and a session does not: `server/e2b/ID.json` in the state folder.
//!
//! A record lives as long as its session. It holds tokens, since signed URLs are checked against them.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::Duration;

use pinfold_engine::{AtDeadline, Session};
use pinfold_model::{Error, Result, SessionState, code};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::control::{Mount, Rules, Samples};
use super::envd::Watchers;
use super::now_ms;
use crate::agent::Agent;
use crate::service::Service;
use crate::{lock, logs};

const FOLDER: &str = "server/e2b";
pub(super) const VERSION: u32 = 1;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) version: u32,
    pub(super) id: String,
    pub(super) agent: String,
    pub(super) template: String,
    pub(super) metadata: BTreeMap<String, String>,
    pub(super) started_ms: i64,
    pub(super) end_ms: i64,
    /// The first, which a resume by traffic gives it again.
    pub(super) timeout_sec: u64,
    pub(super) on_timeout: AtDeadline,
    pub(super) auto_resume: bool,
    pub(super) network: Rules,
    pub(super) volume_mounts: Vec<Mount>,
    /// By the id of the key that each was given to, and is revoked with.
    pub(super) tokens: BTreeMap<String, String>,
}

pub(super) struct Sandbox {
    service: &'static Service,
    record: Mutex<Arc<Record>>,
    /// Held while the record is changed, so that readers need not wait for the disk.
    turn: Mutex<()>,
    pub(super) samples: Mutex<Samples>,
    pub(super) watchers: Watchers,
}

pub(super) struct Sandboxes {
    pub(super) service: &'static Service,
    table: Mutex<HashMap<String, Arc<Sandbox>>>,
}

impl Sandboxes {
    pub(super) fn open(service: &'static Service) -> Result<Self> {
        let records = read_all::<Record>(service, FOLDER)?.into_iter();
        let table = records.map(|record| (record.id.clone(), Sandbox::new(service, record)));
        Ok(Self { service, table: Mutex::new(table.collect()) })
    }

    pub(super) fn get(&self, id: &str) -> Result<Arc<Sandbox>> {
        lock(&self.table).get(id).cloned().ok_or_else(not_found)
    }

    /// Blocks. Anyone else's does not exist, and nor does one that has ended.
    pub(super) fn find(&self, agent: &Agent, id: &str) -> Result<(Arc<Sandbox>, Box<dyn Session>)> {
        let session = agent.session(id).map_err(|_| not_found())?;
        match session.info()?.state {
            SessionState::Ended => Err(not_found()),
            _ => Ok((self.get(id)?, session)),
        }
    }

    pub(super) fn all(&self) -> Vec<Arc<Sandbox>> {
        lock(&self.table).values().cloned().collect()
    }

    /// A repeated request gets the first one's. It is stored at its first change.
    pub(super) fn add(&self, record: Record) -> Arc<Sandbox> {
        let mut table = lock(&self.table);
        table.entry(record.id.clone()).or_insert_with(|| Sandbox::new(self.service, record)).clone()
    }

    pub(super) fn forget(&self, id: &str) {
        lock(&self.table).remove(id);
        let _ = fs::remove_file(self.service.engine.state().home().join(file(id)));
    }

    /// Samples the live sandboxes, and forgets the others.
    pub(super) fn keep_house(&self) {
        loop {
            for sandbox in self.all() {
                let id = &sandbox.record().id;
                let session = self.service.engine.session(id, None);
                match session.and_then(|session| sandbox.sample(&*session)) {
                    Err(error)
                        if [code::SESSION_ENDED, code::SESSION_NOT_FOUND]
                            .contains(&&*error.code) =>
                    {
                        self.forget(id)
                    }
                    _ => {}
                }
            }
            thread::sleep(SAMPLE_INTERVAL);
        }
    }
}

impl Sandbox {
    fn new(service: &'static Service, record: Record) -> Arc<Self> {
        let (turn, samples, watchers) = Default::default();
        Arc::new(Self { service, record: Mutex::new(Arc::new(record)), turn, samples, watchers })
    }

    pub(super) fn record(&self) -> Arc<Record> {
        lock(&self.record).clone()
    }

    /// Blocks.
    pub(super) fn change<T>(&self, work: impl FnOnce(&mut Record) -> Result<T>) -> Result<T> {
        let _turn = lock(&self.turn);
        let mut record = Record::clone(&self.record());
        let value = work(&mut record)?;
        self.service.engine.state().replace(&file(&record.id), &record)?;
        *lock(&self.record) = Arc::new(record);
        Ok(value)
    }
}

impl Record {
    /// The supervisor keeps it, so it holds while no server runs.
    pub(super) fn set_timeout(&mut self, session: &dyn Session, seconds: u64) -> Result<()> {
        session.set_deadline(Duration::from_secs(seconds), self.on_timeout)?;
        let asked =
            now_ms().saturating_add(seconds.saturating_mul(1000).try_into().unwrap_or(i64::MAX));
        self.end_ms = asked.min(session.info()?.expires_unix as i64 * 1000);
        Ok(())
    }

    pub(super) fn resume(&mut self, session: &dyn Session, seconds: u64) -> Result<()> {
        // First, or what was left of the old one could end it.
        self.set_timeout(session, seconds)?;
        session.resume()
    }
}

/// A folder's JSON files. One that cannot be read is logged, and does not hide the others.
pub(super) fn read_all<T: DeserializeOwned>(service: &Service, folder: &str) -> Result<Vec<T>> {
    let state = service.engine.state();
    let path = state.folder(folder)?;
    let entries = fs::read_dir(&path).map_err(|error| Error::io("list", &path, error))?;
    let names = entries.flatten().filter_map(|entry| entry.file_name().into_string().ok());
    let read = |name| {
        let record = state.read(&format!("{folder}/{name}"), VERSION);
        record.map_err(|error| logs::trouble(Err(error))).ok()?
    };
    Ok(names.filter(|name| name.ends_with(".json")).filter_map(read).collect())
}

fn file(id: &str) -> String {
    format!("{FOLDER}/{id}.json")
}

pub(super) fn not_found() -> Error {
    Error::new(code::SESSION_NOT_FOUND, "no live sandbox has that id", "create another")
}
