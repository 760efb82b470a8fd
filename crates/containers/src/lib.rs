//! The `/containers` file tree: a frontend on the engine, in which an agent works by reading and writing
//! files. `docs/containers.md` lists them.

mod driver;
mod files;
mod listing;
#[cfg(target_os = "linux")]
mod mount;
mod path;
mod record;
mod request;
mod session;
mod watch;

use std::sync::Arc;

use pinfold_engine::{Caller, Engine, Proof, lock};
use pinfold_model::document::{self, MAX_DOCUMENT_BYTES};
use pinfold_model::units::format_size;
use pinfold_model::{Error, ProviderStatus, Result, code};
use serde::Serialize;
use serde_json::json;

use self::driver::Drivers;
#[cfg(target_os = "linux")]
pub use self::mount::Mounted;
use self::path::{Access, Auth, Identity, Node, Part, ProviderFile};
pub use self::watch::{Watch, WatchEvent};

/// One agent's view of the tree, or the operator's. A path may start with `/containers`. Every call blocks,
/// but none waits for a job.
#[derive(Clone)]
pub struct Containers {
    engine: Arc<Engine>,
    agent: Option<String>,
    drivers: Arc<Drivers>,
}

impl Containers {
    pub fn new(engine: Arc<Engine>, agent: Option<&str>) -> Result<Self> {
        engine.caller(agent)?;
        Ok(Self { engine, agent: agent.map(str::to_owned), drivers: Arc::default() })
    }

    pub fn read(&self, path: &str) -> Result<Vec<u8>> {
        let (engine, caller) = (&self.engine, self.caller()?);
        match Node::parse(path)?.permit(Access::READ)? {
            Node::Provider(id, Some(file)) => self.read_provider(&id, file),
            Node::Policy => Ok(line(&caller.rules())),
            Node::Usage => Ok(line(&engine.spending(caller)?)),
            Node::Auth(Some(Auth::Status)) => Ok(line(&engine.auth_state(caller)?)),
            Node::Auth(Some(Auth::Challenge)) => Ok(line(&engine.challenge(caller)?)),
            Node::Auth(Some(Auth::Credits)) => {
                Ok(line(&json!({"credits_usd": engine.auth_state(caller)?.credits_usd})))
            }
            Node::Identity(Some(Identity::Pubkey)) => {
                Ok(format!("{}\n", engine.identity_pubkey(caller)?).into_bytes())
            }
            Node::Session(id, part) => self.session(&id)?.read(&part),
            _ => Err(Access::READ.denied()),
        }
    }

    pub fn write(&self, path: &str, bytes: &[u8]) -> Result<()> {
        self.call(path, bytes).map(drop)
    }

    /// Writes, and gives the answer, which for most files is empty.
    pub fn call(&self, path: &str, bytes: &[u8]) -> Result<Vec<u8>> {
        let node = Node::parse(path)?.permit(Access::WRITE)?;
        if !matches!(node, Node::Auth(_) | Node::Identity(_)) {
            self.caller()?.check_writable()?;
        }
        if let Node::Session(id, Part::File(path, view)) = &node {
            return self.session(id)?.write_file(path, *view, 0, bytes).map(|()| Vec::new());
        }
        if bytes.len() as u64 > MAX_DOCUMENT_BYTES {
            return Err(request_too_large());
        }
        let text = || document::decode(path.as_ref(), bytes, code::INVALID_REQUEST);
        let log_in = |proof| Ok(line(&self.engine.log_in(self.caller()?, &proof)?));
        match node {
            Node::New => self.submit(bytes),
            Node::Auth(Some(Auth::Token)) => {
                log_in(Proof::Token { token: text()?.trim().to_owned() })
            }
            Node::Auth(Some(Auth::Challenge)) => log_in(Proof::Nostr(document::parse(
                "challenge.json".as_ref(),
                bytes,
                code::INVALID_REQUEST,
            )?)),
            Node::Identity(Some(Identity::Sign)) => {
                Ok(self.engine.sign_challenge(self.caller()?, text()?.trim())?.to_vec())
            }
            Node::Session(id, Part::NewExec) => self.session(&id)?.exec(&text()?),
            Node::Session(id, Part::Ctl) => {
                self.session(&id)?.control(text()?.trim()).map(|()| Vec::new())
            }
            _ => Err(Access::WRITE.denied()),
        }
    }

    /// Follows an `output` or a `status` of a session or a command. For any other file it gives `None`.
    pub fn watch(&self, path: &str) -> Result<Option<Watch>> {
        match Node::parse(path)? {
            Node::Session(id, part) => self.session(&id)?.watch(part),
            _ => Ok(None),
        }
    }

    /// Cancels the jobs that this tree started, and waits for their ends. Interactive sessions live on.
    pub fn close(&self) {
        self.drivers.close();
    }

    fn caller(&self) -> Result<Caller<'_>> {
        self.engine.caller(self.agent.as_deref())
    }

    fn read_provider(&self, id: &str, file: ProviderFile) -> Result<Vec<u8>> {
        let provider = self.engine.route(id)?;
        if file == ProviderFile::Handlers {
            return provider.handlers().ok_or_else(path::not_found)?.map(|all| line(&all));
        }
        let info = self.engine.provider_info(&**provider, self.agent.as_deref())?;
        Ok(match (file, &info.status) {
            (ProviderFile::Info, _) => line(&info),
            (ProviderFile::Images, _) => line(&info.available_images),
            (_, ProviderStatus::Available) => line(&json!({"status": "available"})),
            (_, ProviderStatus::Degraded { reason }) => {
                line(&json!({"status": "degraded", "reason": reason}))
            }
            (_, ProviderStatus::Unavailable { reason }) => {
                line(&json!({"status": "unavailable", "reason": reason}))
            }
        })
    }
}

fn line(value: &impl Serialize) -> Vec<u8> {
    format!("{}\n", json!(value)).into_bytes()
}

fn request_too_large() -> Error {
    let message = format!("the request is larger than {}", format_size(MAX_DOCUMENT_BYTES));
    Error::new(code::BODY_TOO_LARGE, message, "put bulk data in `files`")
}
