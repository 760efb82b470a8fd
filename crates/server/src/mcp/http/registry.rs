//! Which sandbox each agent has under each name, MCP session and handle.
//!
//! While a sandbox has a session, a file in `server/mcp/` links its key to that session, so that the next
//! server can take it over. The sessions are ordinary ones, so an abandoned one ends by its idle timeout.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Instant;

use parking_lot::Mutex;
use pinfold_engine::{Control, Files, Session, SessionSpec};
use pinfold_model::{Digest, Error, Outcome, Result, code};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::agent::Agent;
use crate::failure::{internal_error_from, redact_store_details};
use crate::logs;
use crate::mcp::sandbox::{Sandbox, SessionHost};
use crate::service::Service;

/// Version 1 also held the agent, which is now read from the session.
const LINK_VERSION: u32 = 2;
/// How many of an agent's sandboxes are remembered beyond the number that can have a live session.
const SPARE_ENTRIES: usize = 1000;
const EVICTION_BATCH: usize = 100;

/// How a request names its sandbox.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum SandboxKey {
    /// The name in the URL.
    Named(String),
    /// The `Mcp-Session-Id` that a handshake gave out.
    Handshake(String),
    /// The tool argument that `create_sandbox` gave out.
    Handle(String),
}

pub(super) struct SandboxRegistry {
    link_folder: PathBuf,
    by_agent: Mutex<HashMap<Arc<str>, AgentSandboxes>>,
}

type AgentSandboxes = HashMap<SandboxKey, RegistryEntry>;

#[derive(Clone)]
struct RegistryEntry {
    sandbox: Arc<Sandbox>,
    last_used: Instant,
}

/// The contents of a file in `server/mcp/`.
#[derive(Serialize, Deserialize)]
struct SessionLink {
    version: u32,
    #[serde(rename = "place")]
    key: SandboxKey,
    session: String,
}

/// Starts and ends the sessions of one sandbox, as its agent.
struct AgentHost {
    agent: Agent,
    key: SandboxKey,
    link_path: PathBuf,
}

impl SandboxRegistry {
    /// Takes over the sandboxes of the last server.
    pub(super) fn open(service: &Service) -> Result<Self> {
        let link_folder = service.engine.state().folder("server/mcp")?;
        let files = std::fs::read_dir(&link_folder)
            .map_err(|error| Error::io("list", &link_folder, error))?;
        let mut by_agent = HashMap::<_, AgentSandboxes>::new();
        for file in files.flatten() {
            let path = file.path();
            let link = match SessionLink::read(&path) {
                Ok(Some(link)) => link,
                Ok(None) => {
                    remove_link(&path);
                    continue;
                }
                Err(error) => {
                    logs::log_error(Err(error));
                    continue;
                }
            };
            match service.engine.session(&link.session, None) {
                Ok(session) => {
                    let agent = Arc::from(session.agent().unwrap_or_default());
                    let entry = RegistryEntry::new(Sandbox::with_session(session.into()));
                    by_agent.entry(agent).or_default().insert(link.key, entry);
                }
                Err(error) if error.code == code::SESSION_NOT_FOUND => remove_link(&path),
                Err(error) => logs::log_error(Err(error)),
            }
        }
        Ok(Self { link_folder, by_agent: Mutex::new(by_agent) })
    }

    pub(super) fn find(&self, agent: &Agent, key: &SandboxKey) -> Option<Arc<Sandbox>> {
        self.with_sandboxes_of(agent, |sandboxes| {
            let entry = sandboxes.get_mut(key)?;
            entry.last_used = Instant::now();
            Some(entry.sandbox.clone())
        })
    }

    /// A new sandbox has no session until a tool needs one.
    pub(super) async fn find_or_add(&self, agent: &Agent, key: &SandboxKey) -> Arc<Sandbox> {
        if let Some(sandbox) = self.find(agent, key) {
            return sandbox;
        }
        self.evict_unused(agent).await;
        self.with_sandboxes_of(agent, |sandboxes| {
            let entry = sandboxes.entry(key.clone());
            entry.or_insert_with(|| RegistryEntry::new(Sandbox::default())).sandbox.clone()
        })
    }

    /// Forgets the sandbox, and ends its session.
    pub(super) async fn remove(&self, agent: &Agent, key: &SandboxKey) -> Result<()> {
        if let Some(entry) = self.with_sandboxes_of(agent, |sandboxes| sandboxes.remove(key)) {
            let host = self.host(agent, key);
            // A task of its own ends the session even if the client leaves meanwhile.
            let closing = tokio::spawn(async move { entry.sandbox.close(&host).await });
            closing.await.map_err(internal_error_from)??;
        }
        Ok(())
    }

    pub(super) fn host(&self, agent: &Agent, key: &SandboxKey) -> Arc<dyn SessionHost> {
        let file_name = Digest::of(json!([&*agent.name, key]).to_string()).hex();
        let link_path = self.link_folder.join(file_name);
        Arc::new(AgentHost { agent: agent.clone(), key: key.clone(), link_path })
    }

    /// Handshakes cost an agent nothing, so at the limit its oldest sandboxes without a live session are forgotten.
    async fn evict_unused(&self, agent: &Agent) {
        let limit = agent.service.settings.max_sessions.saturating_add(SPARE_ENTRIES);
        let mut candidates: Vec<_> = self.with_sandboxes_of(agent, |sandboxes| {
            if sandboxes.len() < limit { Vec::new() } else { Vec::from_iter(sandboxes.clone()) }
        });
        candidates.sort_by_key(|(_, entry)| entry.last_used);
        let mut evicted = 0;
        for (key, entry) in candidates {
            if evicted == EVICTION_BATCH {
                break;
            }
            if entry.sandbox.is_unused().await {
                evicted += 1;
                // This fails if the ended session's record has been removed already.
                if let Err(error) = self.remove(agent, &key).await {
                    tracing::debug!(code = error.code, "cannot clean up an evicted MCP sandbox");
                }
            }
        }
    }

    fn with_sandboxes_of<T>(
        &self,
        agent: &Agent,
        work: impl FnOnce(&mut AgentSandboxes) -> T,
    ) -> T {
        // guard: mcp-sandboxes-are-per-agent
        let owner: Arc<str> = agent.name.clone();
        work(self.by_agent.lock().entry(owner).or_default())
    }
}

impl RegistryEntry {
    fn new(sandbox: Sandbox) -> Self {
        Self { sandbox: Arc::new(sandbox), last_used: Instant::now() }
    }
}

impl SessionLink {
    /// Gives `None` for a file that a crash cut short.
    fn read(path: &Path) -> Result<Option<Self>> {
        let bytes = std::fs::read(path).map_err(|error| Error::io("read", path, error))?;
        let Ok(fields) = serde_json::from_slice::<Value>(&bytes) else { return Ok(None) };
        // The version is checked first, since a later release's link may have other fields.
        if let Some(version) = fields["version"].as_u64()
            && version > u64::from(LINK_VERSION)
        {
            return Err(Error::newer_version(path.display(), version, LINK_VERSION));
        }
        Ok(serde_json::from_value(fields).ok())
    }
}

fn remove_link(path: &Path) {
    if let Err(error) = fs_err::remove_file(path) {
        tracing::debug!(%error, "cannot remove the link to an MCP session");
    }
}

impl SessionHost for AgentHost {
    fn start(&self, control: Control) -> Result<Arc<dyn Session>> {
        let settings = &self.agent.service.engine.settings().mcp;
        let spec = SessionSpec {
            job: settings.sandbox.clone(),
            options: self.agent.run_options(),
            idle_timeout: Some(settings.idle_timeout()),
            ..SessionSpec::default()
        };
        let link = SessionLink {
            version: LINK_VERSION,
            key: self.key.clone(),
            session: self.agent.create_session(&spec, control)?.id,
        };
        // Without its link the sandbox still works, until the server restarts.
        let written = std::fs::write(&self.link_path, json!(link).to_string());
        logs::log_error(written.map_err(|error| Error::io("write", &self.link_path, error)));
        self.agent.session(&link.session).map(Arc::from)
    }

    fn end(&self, session: &dyn Session) -> Result<Outcome> {
        remove_link(&self.link_path);
        let outcome = self.agent.stop_session(session, true)?;
        session.remove()?;
        Ok(outcome)
    }

    fn files(&self, session: &dyn Session, user: Option<&str>) -> Result<Box<dyn Files>> {
        // guard: mcp-files-obey-the-size-limit
        self.agent.files(session.id(), user)
    }

    fn redact(&self, error: Error) -> Error {
        redact_store_details(error)
    }
}
