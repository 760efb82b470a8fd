//! The `/containers` file tree: a frontend in which an agent runs sandboxes by reading and writing files.
//! `docs/containers.md` lists the files.
//!
//! [`Containers`] is the tree as a Rust API, and `mount` shows the same tree as a FUSE filesystem. A request that is
//! written to `new` is run by the `runner`, and is then a `container`, whose `record` every process can read.

mod container;
mod errors;
mod files;
mod listing;
#[cfg(target_os = "linux")]
mod mount;
mod path;
mod record;
mod request;
mod runner;
mod status;
mod watch;

use std::sync::Arc;

use pinfold_auth::LoginProof;
use pinfold_engine::{Caller, Engine};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::{ProviderStatus, Result, code};
use serde::Serialize;
use serde_json::json;

use self::errors::{not_readable, not_writable, path_not_found, request_too_large};
#[cfg(target_os = "linux")]
pub use self::mount::Mounted;
use self::path::{AuthFile, IdentityFile, ProviderFile, SessionPath, TreePath};
use self::runner::Runners;
pub use self::watch::{Watch, WatchEvent};

/// One agent's view of the tree, or the operator's. A path may start with `/containers`. Every call blocks,
/// but none waits for a job.
#[derive(Clone)]
pub struct Containers {
    engine: Arc<Engine>,
    agent: Option<String>,
    runners: Arc<Runners>,
}

impl Containers {
    /// Without an `agent`, the tree has the operator's powers.
    pub fn new(engine: Arc<Engine>, agent: Option<&str>) -> Result<Self> {
        engine.caller(agent)?;
        Ok(Self { engine, agent: agent.map(str::to_owned), runners: Arc::default() })
    }

    /// Gives a file's contents. For an `output`, that is what there is so far.
    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let engine = &self.engine;
        let caller = self.caller()?;
        let path = TreePath::parse(path)?;
        path.check_readable()?;
        match path {
            TreePath::Provider(id, Some(file)) => self.read_provider(&id, file),
            TreePath::Policy => Ok(json_line(&caller.rules())),
            TreePath::Usage => Ok(json_line(&engine.spending(caller)?)),
            TreePath::Auth(Some(AuthFile::Status)) => {
                Ok(json_line(&engine.logins()?.status(caller.name())?))
            }
            TreePath::Auth(Some(AuthFile::Challenge)) => {
                Ok(json_line(&engine.logins()?.challenge(caller.name())?))
            }
            TreePath::Auth(Some(AuthFile::Credits)) => Ok(json_line(
                &json!({"credits_usd": engine.logins()?.status(caller.name())?.credits_usd}),
            )),
            TreePath::Identity(Some(IdentityFile::Pubkey)) => {
                Ok(format!("{}\n", engine.logins()?.public_key(caller.name())?).into_bytes())
            }
            TreePath::Session(id, path) => self.container(&id)?.read(&path),
            _ => Err(not_readable()),
        }
    }

    /// As [`Self::call`], without the answer.
    pub fn write(&self, path: &str, bytes: &[u8]) -> Result<()> {
        self.call(path, bytes).map(drop)
    }

    /// Writes to a file, and gives the answer. For most files that is empty.
    pub fn call(&self, path: &str, bytes: &[u8]) -> Result<Vec<u8>> {
        let tree_path = TreePath::parse(path)?;
        tree_path.check_writable()?;
        // An agent that may only read must still be able to log in.
        if !matches!(tree_path, TreePath::Auth(_) | TreePath::Identity(_)) {
            self.caller()?.check_writable()?;
        }
        if let TreePath::Session(id, SessionPath::File(file, view)) = &tree_path {
            self.container(id)?.write_file(file, *view, 0, bytes)?;
            return Ok(Vec::new());
        }
        if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
            return Err(request_too_large());
        }
        let text = || document::decode(path.as_ref(), bytes, code::INVALID_REQUEST);
        match tree_path {
            TreePath::New => self.submit(bytes),
            TreePath::Auth(Some(AuthFile::Token)) => {
                self.log_in(&LoginProof::Token { token: text()?.trim().to_owned() })
            }
            TreePath::Auth(Some(AuthFile::Challenge)) => {
                let answer =
                    document::parse("challenge.json".as_ref(), bytes, code::INVALID_REQUEST)?;
                self.log_in(&LoginProof::Nostr(answer))
            }
            TreePath::Identity(Some(IdentityFile::Sign)) => Ok(self
                .engine
                .logins()?
                .sign_challenge(self.caller()?.name(), text()?.trim())?
                .to_vec()),
            TreePath::Session(id, SessionPath::NewExec) => self.container(&id)?.exec(&text()?),
            TreePath::Session(id, SessionPath::Ctl) => {
                self.container(&id)?.control(&text()?)?;
                Ok(Vec::new())
            }
            _ => Err(not_writable()),
        }
    }

    /// Follows the `output` or the `status` of a session or a command. For any other file it gives `None`.
    pub fn watch(&self, path: &str) -> Result<Option<Watch>> {
        match TreePath::parse(path)? {
            TreePath::Session(id, path) => self.container(&id)?.watch(path),
            _ => Ok(None),
        }
    }

    /// Cancels the jobs that this tree started, and waits for them to end. Interactive sessions live on.
    pub fn close(&self) {
        self.runners.cancel_and_wait();
    }

    fn caller(&self) -> Result<Caller<'_>> {
        self.engine.caller(self.agent.as_deref())
    }

    fn log_in(&self, proof: &LoginProof) -> Result<Vec<u8>> {
        Ok(json_line(&self.engine.logins()?.log_in(self.caller()?.name(), proof)?))
    }

    fn read_provider(&self, id: &str, file: ProviderFile) -> Result<Vec<u8>> {
        let provider = self.engine.route(id)?;
        let info = || self.engine.provider_info(&**provider, self.agent.as_deref());
        Ok(match file {
            ProviderFile::Handlers => json_line(&provider.handlers().ok_or_else(path_not_found)??),
            ProviderFile::Info => json_line(&info()?),
            ProviderFile::Images => json_line(&info()?.available_images),
            ProviderFile::Health => json_line(&match info()?.status {
                ProviderStatus::Available => json!({"status": "available"}),
                ProviderStatus::Degraded { reason } => {
                    json!({"status": "degraded", "reason": reason})
                }
                ProviderStatus::Unavailable { reason } => {
                    json!({"status": "unavailable", "reason": reason})
                }
            }),
        })
    }
}

/// A value as one line of JSON, with its keys in order of name.
fn json_line(value: &impl Serialize) -> Vec<u8> {
    format!("{}\n", json!(value)).into_bytes()
}
