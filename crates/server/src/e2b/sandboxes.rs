//! The live E2B sandboxes, and what E2B keeps about each that its session does not.
//!
//! Those [`SandboxDetails`] are stored in `server/e2b/ID.json`, for as long as the session lives. They include
//! the tokens themselves, not hashes of them, because signed URLs are checked against them.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_engine::{AtDeadline, Session};
use pinfold_model::{Error, Result, SessionState, code};
use pinfold_state::State;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::control::{MetricSamples, NetworkRules, VolumeMount};
use super::envd::PolledWatches;
use super::now_ms;
use crate::agent::Agent;
use crate::logs;
use crate::service::Service;

const DETAILS_FOLDER: &str = "server/e2b";
/// Version 1 also held the session's id and agent, which are now read from the session.
pub(super) const DETAILS_VERSION: u32 = 2;
const SAMPLE_INTERVAL: Duration = Duration::from_secs(5);

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct SandboxDetails {
    pub(super) version: u32,
    /// As the client wrote it. A fork has its parent's.
    pub(super) template: String,
    /// This cannot be the session's labels, which allow less: 16 KiB, and only some characters.
    pub(super) metadata: BTreeMap<String, String>,
    pub(super) started_ms: i64,
    /// When the present timeout passes.
    pub(super) end_ms: i64,
    /// The first timeout. The sandbox gets it again whenever a request resumes it automatically.
    pub(super) timeout_sec: u64,
    pub(super) on_timeout: AtDeadline,
    pub(super) auto_resume: bool,
    pub(super) network: NetworkRules,
    pub(super) volume_mounts: Vec<VolumeMount>,
    /// Each access token, by the id of the API key that it was given to. Revoking the key revokes the token.
    pub(super) tokens: BTreeMap<String, String>,
}

pub(super) struct E2bSandbox {
    pub(super) id: String,
    pub(super) agent: Arc<str>,
    state: &'static State,
    details: Mutex<Arc<SandboxDetails>>,
    /// Held for a whole update, so that readers of `details` need not wait for the disk.
    update_lock: Mutex<()>,
    pub(super) samples: Mutex<MetricSamples>,
    pub(super) watches: PolledWatches,
}

pub(super) struct SandboxTable {
    pub(super) service: &'static Service,
    by_id: Mutex<HashMap<String, Arc<E2bSandbox>>>,
}

impl SandboxTable {
    /// Takes over the sandboxes of the last server.
    pub(super) fn open(service: &'static Service) -> Result<Self> {
        let table = Self { service, by_id: Mutex::default() };
        for (id, details) in
            read_json_files(service.engine.state(), DETAILS_FOLDER, DETAILS_VERSION)?
        {
            match service.engine.session(&id, None) {
                Ok(session) => drop(table.add(&*session, details)),
                Err(error) if error.code == code::SESSION_NOT_FOUND => table.remove(&id),
                Err(error) => logs::log_error(Err(error)),
            }
        }
        Ok(table)
    }

    /// Any agent's sandbox, for a request that has yet to show its token.
    pub(super) fn get(&self, id: &str) -> Result<Arc<E2bSandbox>> {
        self.by_id.lock().get(id).cloned().ok_or_else(sandbox_not_found)
    }

    /// One of the agent's own sandboxes that has not ended, with its session. Blocks.
    pub(super) fn find(
        &self,
        agent: &Agent,
        id: &str,
    ) -> Result<(Arc<E2bSandbox>, Box<dyn Session>)> {
        // guard: e2b-finds-only-own-sandboxes
        let opened = agent.session(id);
        // Any other failure keeps its code, since the SDKs take "not found" to mean that the sandbox has ended.
        let session = opened.map_err(|error| match error.code.as_str() {
            code::SESSION_NOT_FOUND => sandbox_not_found().with_source(error),
            _ => error,
        })?;
        if session.info()?.state == SessionState::Ended {
            return Err(sandbox_not_found());
        }
        Ok((self.get(id)?, session))
    }

    pub(super) fn all(&self) -> Vec<Arc<E2bSandbox>> {
        self.by_id.lock().values().cloned().collect()
    }

    /// A repeat of a request, by its idempotency key, gets the sandbox that the first one added. Nothing is
    /// stored until the sandbox's first [update](E2bSandbox::update).
    pub(super) fn add(&self, session: &dyn Session, details: SandboxDetails) -> Arc<E2bSandbox> {
        let sandbox = E2bSandbox {
            id: session.id().to_owned(),
            agent: session.agent().unwrap_or_default().into(),
            state: self.service.engine.state(),
            details: Mutex::new(Arc::new(details)),
            update_lock: Mutex::default(),
            samples: Mutex::default(),
            watches: PolledWatches::default(),
        };
        self.by_id.lock().entry(sandbox.id.clone()).or_insert_with(|| Arc::new(sandbox)).clone()
    }

    /// Forgets a sandbox whose session has ended.
    pub(super) fn remove(&self, id: &str) {
        self.by_id.lock().remove(id);
        let path = self.service.engine.state().home().join(details_file(id));
        if let Err(error) = fs_err::remove_file(path) {
            tracing::debug!(%error, "cannot remove an E2B sandbox's details");
        }
    }

    /// Samples the metrics of the live sandboxes, and forgets the others. It never returns.
    pub(super) fn monitor(&self) {
        loop {
            for sandbox in self.all() {
                let session = self.service.engine.session(&sandbox.id, None);
                let Err(error) = session.and_then(|session| sandbox.take_sample(&*session)) else {
                    continue;
                };
                match error.code.as_str() {
                    code::SESSION_ENDED | code::SESSION_NOT_FOUND => self.remove(&sandbox.id),
                    code => tracing::debug!(id = sandbox.id, code, "cannot sample an E2B sandbox"),
                }
            }
            thread::sleep(SAMPLE_INTERVAL);
        }
    }
}

impl E2bSandbox {
    pub(super) fn details(&self) -> Arc<SandboxDetails> {
        self.details.lock().clone()
    }

    /// Changes the details and stores them. If `change` fails, they stay as they were. Blocks.
    #[tracing::instrument(level = "debug", name = "update_e2b_sandbox", skip_all, fields(id = self.id))]
    pub(super) fn update<T>(
        &self,
        change: impl FnOnce(&mut SandboxDetails) -> Result<T>,
    ) -> Result<T> {
        let _one_at_a_time = self.update_lock.lock();
        let mut details = SandboxDetails::clone(&self.details());
        let value = change(&mut details)?;
        details.version = DETAILS_VERSION;
        self.state.replace(&details_file(&self.id), &details)?;
        *self.details.lock() = Arc::new(details);
        Ok(value)
    }
}

impl SandboxDetails {
    /// The session's supervisor keeps the timeout, so it holds while no server runs.
    pub(super) fn set_timeout(&mut self, session: &dyn Session, seconds: u64) -> Result<()> {
        session.set_deadline(Duration::from_secs(seconds), self.on_timeout)?;
        let timeout_ms = i64::try_from(seconds.saturating_mul(1000)).unwrap_or(i64::MAX);
        let lifetime_end_ms = session.info()?.expires_unix as i64 * 1000;
        self.end_ms = now_ms().saturating_add(timeout_ms).min(lifetime_end_ms);
        Ok(())
    }

    pub(super) fn resume(&mut self, session: &dyn Session, timeout_sec: u64) -> Result<()> {
        // The new timeout is set first, or what was left of the old one could end the session.
        self.set_timeout(session, timeout_sec)?;
        session.resume()
    }
}

/// Reads each `NAME.json` in a part of the state folder, and gives it with its NAME. A file that cannot be read is
/// logged, and does not hide the others.
pub(super) fn read_json_files<T: DeserializeOwned>(
    state: &State,
    folder: &str,
    newest_version: u32,
) -> Result<Vec<(String, T)>> {
    let path = state.folder(folder)?;
    let entries = std::fs::read_dir(&path).map_err(|error| Error::io("list", &path, error))?;
    let mut files = Vec::new();
    for entry in entries.flatten() {
        let file_name = entry.file_name();
        let Some(name) = file_name.to_str().and_then(|name| name.strip_suffix(".json")) else {
            continue;
        };
        match state.read(&format!("{folder}/{name}.json"), newest_version) {
            Ok(Some(contents)) => files.push((name.to_owned(), contents)),
            Ok(None) => {}
            Err(error) => logs::log_error(Err(error)),
        }
    }
    Ok(files)
}

fn details_file(id: &str) -> String {
    format!("{DETAILS_FOLDER}/{id}.json")
}

pub(super) fn sandbox_not_found() -> Error {
    Error::new(code::SESSION_NOT_FOUND, "no live sandbox has that id", "create another")
}

pub(super) fn sandbox_paused() -> Error {
    Error::new(code::SESSION_PAUSED, "it is paused", "connect to it")
}
