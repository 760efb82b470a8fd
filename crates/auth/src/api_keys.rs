//! The server's API keys: `keys/ID.json` in the state folder, where the id is the start of the key's hash.
//!
//! A key is 256 random bits, so a fast hash protects it. Nothing is cached: removing a file revokes
//! its key in every process.
//!
//! A delegate key's id has a prefix, so that a search for an ordinary key cannot find it, even in an
//! older release that knows nothing of delegate keys.

use std::fs;
use std::io::ErrorKind;

use pinfold_config::check_agent_name;
use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::{State, now_unix, random};
use serde::{Deserialize, Serialize};

const FOLDER: &str = "keys";
const VERSION: u32 = 1;
const ID_DIGITS: usize = 16;
const DELEGATE_ID_PREFIX: &str = "delegate-";

#[derive(Serialize, Deserialize)]
struct KeyFile {
    version: u32,
    agent: String,
    hash: Digest,
    created_unix: u64,
    /// A release that does not know this field takes the key for an agent's, which can do less.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    operator: bool,
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    delegate: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct ApiKeyInfo {
    pub id: String,
    pub agent: String,
    pub created_unix: u64,
    /// An operator's key also watches and stops every agent's work, and decides their requests.
    pub operator: bool,
    /// A delegate key works only at `/v1/delegate`.
    pub delegate: bool,
}

/// Every kind of key acts as its agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ApiKeyKind {
    Agent,
    /// An agent's key, with the only prefix that older E2B SDKs accept.
    E2b,
    Operator,
    /// For a client that must have its key in a URL, which it may store or log.
    Delegate,
}

pub struct ApiKeys {
    state: State,
}

impl ApiKeys {
    pub fn new(state: &State) -> Self {
        Self { state: state.clone() }
    }

    /// Gives the new key. Only its hash is stored, so it cannot be shown again.
    pub fn create(&self, agent: &str, kind: ApiKeyKind) -> Result<String> {
        check_agent_name(agent)?;
        let prefix = if kind == ApiKeyKind::E2b { "e2b" } else { "pinfold" };
        let key = format!("{prefix}_{}", hex::encode(random::<32>()));
        let stored = KeyFile {
            version: VERSION,
            agent: agent.to_owned(),
            hash: Digest::of(&key),
            created_unix: now_unix(),
            operator: kind == ApiKeyKind::Operator,
            delegate: kind == ApiKeyKind::Delegate,
        };
        self.state.folder(FOLDER)?;
        self.state.replace(&file_name(&key_id(stored.hash, stored.delegate)), &stored)?;
        Ok(key)
    }

    /// Looks up whatever bytes a client sent as its key. It never finds a delegate key.
    pub fn find(&self, key: &[u8]) -> Result<Option<ApiKeyInfo>> {
        self.look_up(key, false)
    }

    /// As [`Self::find`], for delegate keys alone.
    pub fn find_delegate(&self, key: &[u8]) -> Result<Option<ApiKeyInfo>> {
        self.look_up(key, true)
    }

    /// `id` is from a [`ApiKeyInfo`]. `None` once the key is revoked.
    pub fn get(&self, id: &str) -> Result<Option<ApiKeyInfo>> {
        Ok(self.read(id)?.map(ApiKeyInfo::from))
    }

    /// Whether a key that was found earlier has gone since.
    pub fn is_revoked(&self, key: &ApiKeyInfo) -> bool {
        matches!(self.state.home().join(file_name(&key.id)).try_exists(), Ok(false))
    }

    pub fn list(&self) -> Result<Vec<ApiKeyInfo>> {
        let mut keys = Vec::new();
        for id in self.ids()? {
            keys.extend(self.read(&id)?.map(ApiKeyInfo::from));
        }
        keys.sort_by_key(|key| (key.agent.clone(), key.created_unix, key.id.clone()));
        Ok(keys)
    }

    /// Revokes the key with this id, or every key of the agent with this name. Gives their ids.
    pub fn revoke(&self, name: &str) -> Result<Vec<String>> {
        // A damaged file authenticates nobody, and must not prevent revoking the agent's other keys.
        let belongs_to_agent =
            |id: &str| matches!(self.read(id), Ok(Some(stored)) if stored.agent == name);
        let mut ids = self.ids()?;
        ids.retain(|id| id == name || belongs_to_agent(id));
        if ids.is_empty() {
            // The message does not quote `name`, in case a key was typed in place of its id.
            let message = "no key has that id, and no agent of that name has a key";
            return Err(Error::new(code::KEY_NOT_FOUND, message, "see `pinfold key ls`"));
        }
        for path in ids.iter().map(|id| self.state.home().join(file_name(id))) {
            match fs::remove_file(&path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(Error::io("remove", &path, error));
                }
                _ => {}
            }
        }
        // Without a sync, a power cut could bring the key back.
        let folder = self.state.folder(FOLDER)?;
        let synced = fs::File::open(&folder).and_then(|folder| folder.sync_all());
        synced.map_err(|error| Error::io("sync", &folder, error))?;
        Ok(ids)
    }

    fn look_up(&self, key: &[u8], is_delegate: bool) -> Result<Option<ApiKeyInfo>> {
        let hash = Digest::of(key);
        let Some(stored) = self.read(&key_id(hash, is_delegate))? else { return Ok(None) };
        // The file's name has only the start of the hash.
        // guard: api-key-matches-its-whole-hash
        let is_match = stored.hash == hash;
        Ok(is_match.then(|| stored.into()))
    }

    fn ids(&self) -> Result<Vec<String>> {
        let folder = self.state.folder(FOLDER)?;
        let id = |entry: fs::DirEntry| {
            Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned())
        };
        let entries = fs::read_dir(&folder).map_err(|error| Error::io("list", &folder, error))?;
        Ok(entries.flatten().filter_map(id).collect())
    }

    fn read(&self, id: &str) -> Result<Option<KeyFile>> {
        self.state.read(&file_name(id), VERSION)
    }
}

impl From<KeyFile> for ApiKeyInfo {
    fn from(stored: KeyFile) -> Self {
        let KeyFile { agent, hash, created_unix, operator, delegate, .. } = stored;
        Self { id: key_id(hash, delegate), agent, created_unix, operator, delegate }
    }
}

fn key_id(hash: Digest, is_delegate: bool) -> String {
    let prefix = if is_delegate { DELEGATE_ID_PREFIX } else { "" };
    format!("{prefix}{}", &hash.hex()[..ID_DIGITS])
}

fn file_name(id: &str) -> String {
    format!("{FOLDER}/{id}.json")
}
