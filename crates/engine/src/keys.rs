//! The server's keys: `keys/ID.json` in the state folder, where the id is the start of the key's hash.
//!
//! A key is 256 random bits, so a fast hash protects it. Nothing is cached: removing a file revokes
//! its key in every process.
//!
//! A delegate key's id has a prefix. So whatever looks for an ordinary key, in this release or in one
//! that has no delegate keys, cannot find it.

use std::fs;
use std::io::ErrorKind;

use pinfold_model::{Digest, Error, Result, code};
use serde::{Deserialize, Serialize};

use crate::{State, check_agent_name, now_unix, random};

const FOLDER: &str = "keys";
const VERSION: u32 = 1;
const ID_DIGITS: usize = 16;
const DELEGATE_ID_PREFIX: &str = "delegate-";

#[derive(Serialize, Deserialize)]
struct Stored {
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
pub struct KeyInfo {
    pub id: String,
    pub agent: String,
    pub created_unix: u64,
    /// It also watches and stops every agent's work, and decides their requests.
    pub operator: bool,
    /// It is for `/v1/delegate` alone.
    pub delegate: bool,
}

/// Each kind acts as its agent.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyKind {
    Agent,
    /// An agent's, in the one spelling that older E2B SDKs will send.
    E2b,
    Operator,
    /// For a client that must have its key in a URL, which it may store or log.
    Delegate,
}

pub struct Keys(State);

impl Keys {
    pub fn new(state: &State) -> Self {
        Self(state.clone())
    }

    /// Gives the key itself, which cannot be had again.
    pub fn create(&self, agent: &str, kind: KeyKind) -> Result<String> {
        check_agent_name(agent)?;
        let prefix = if kind == KeyKind::E2b { "e2b" } else { "pinfold" };
        let key = format!("{prefix}_{}", hex::encode(random::<32>()));
        let stored = Stored {
            version: VERSION,
            agent: agent.to_owned(),
            hash: Digest::of(&key),
            created_unix: now_unix(),
            operator: kind == KeyKind::Operator,
            delegate: kind == KeyKind::Delegate,
        };
        self.0.folder(FOLDER)?;
        self.0.replace(&file(&id(stored.hash, stored.delegate)), &stored).map(|()| key)
    }

    /// `key` is any bytes that a client sent. A delegate key is not found.
    pub fn find(&self, key: &[u8]) -> Result<Option<KeyInfo>> {
        self.look_up(key, false)
    }

    /// As [`Self::find`], for delegate keys alone.
    pub fn find_delegate(&self, key: &[u8]) -> Result<Option<KeyInfo>> {
        self.look_up(key, true)
    }

    /// `id` is from a [`KeyInfo`]. `None` once the key is revoked.
    pub fn get(&self, id: &str) -> Result<Option<KeyInfo>> {
        Ok(self.read(id)?.map(KeyInfo::from))
    }

    /// Whether a key that was found earlier has gone since.
    pub fn is_revoked(&self, key: &KeyInfo) -> bool {
        matches!(self.0.home().join(file(&key.id)).try_exists(), Ok(false))
    }

    pub fn list(&self) -> Result<Vec<KeyInfo>> {
        let mut keys = Vec::new();
        for id in self.ids()? {
            keys.extend(self.read(&id)?.map(KeyInfo::from));
        }
        keys.sort_by_key(|key| (key.agent.clone(), key.created_unix, key.id.clone()));
        Ok(keys)
    }

    /// Revokes the key with this id, or every key of the agent with this name. Gives their ids.
    pub fn revoke(&self, name: &str) -> Result<Vec<String>> {
        // A damaged file opens no door, and must not stand in the way of closing one.
        let owned = |id: &str| matches!(self.read(id), Ok(Some(stored)) if stored.agent == name);
        let mut ids = self.ids()?;
        ids.retain(|id| id == name || owned(id));
        if ids.is_empty() {
            // Not quoted, in case a key was typed in place of its id.
            let message = "no key has that id, and no agent of that name has a key";
            return Err(Error::new(code::KEY_NOT_FOUND, message, "see `pinfold key ls`"));
        }
        for path in ids.iter().map(|id| self.0.home().join(file(id))) {
            match fs::remove_file(&path) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    return Err(Error::io("remove", &path, error));
                }
                _ => {}
            }
        }
        // Or a power cut could bring the key back.
        let folder = self.0.folder(FOLDER)?;
        let synced = fs::File::open(&folder).and_then(|folder| folder.sync_all());
        synced.map(|()| ids).map_err(|error| Error::io("sync", &folder, error))
    }

    fn look_up(&self, key: &[u8], is_delegate: bool) -> Result<Option<KeyInfo>> {
        let hash = Digest::of(key);
        Ok(self
            .read(&id(hash, is_delegate))?
            .filter(|stored| stored.hash == hash)
            .map(KeyInfo::from))
    }

    fn ids(&self) -> Result<Vec<String>> {
        let folder = self.0.folder(FOLDER)?;
        let id = |entry: fs::DirEntry| {
            Some(entry.file_name().to_str()?.strip_suffix(".json")?.to_owned())
        };
        let entries = fs::read_dir(&folder).map_err(|error| Error::io("list", &folder, error))?;
        Ok(entries.flatten().filter_map(id).collect())
    }

    fn read(&self, id: &str) -> Result<Option<Stored>> {
        self.0.read(&file(id), VERSION)
    }
}

impl From<Stored> for KeyInfo {
    fn from(stored: Stored) -> Self {
        let Stored { agent, hash, created_unix, operator, delegate, .. } = stored;
        Self { id: id(hash, delegate), agent, created_unix, operator, delegate }
    }
}

fn id(hash: Digest, is_delegate: bool) -> String {
    let prefix = if is_delegate { DELEGATE_ID_PREFIX } else { "" };
    format!("{prefix}{}", &hash.hex()[..ID_DIGITS])
}

fn file(id: &str) -> String {
    format!("{FOLDER}/{id}.json")
}
