//! The secret store: `secrets/NAME.json` in the state folder, which only its owner can read.
//!
//! No frontend returns a value. Values are read only to run a job, or to log in to a service.

use std::fs;
use std::io::ErrorKind;
use std::time::UNIX_EPOCH;

use pinfold_model::units::{KIB, format_size};
use pinfold_model::{Error, Result, check_secret_name, code};
use serde::{Deserialize, Serialize};

use crate::State;

pub const MAX_SECRET_BYTES: u64 = 16 * KIB;
/// A shorter value would turn up by chance in replies, which the egress proxy would have to withhold.
pub const MIN_SECRET_BYTES: usize = 8;
const FOLDER: &str = "secrets";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct SecretFile {
    version: u32,
    value: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct SecretInfo {
    pub name: String,
    pub updated_unix: u64,
}

pub struct Secrets {
    state: State,
}

impl Secrets {
    pub fn new(state: &State) -> Self {
        Self { state: state.clone() }
    }

    /// Replaces any earlier value. Jobs that are running keep the old one.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        let file = file_name(name)?;
        if value.is_empty() || value.len() as u64 > MAX_SECRET_BYTES {
            let max = format_size(MAX_SECRET_BYTES);
            let message = format!("a secret must not be empty, or longer than {max}");
            let hint = "give its value on standard input";
            return Err(Error::new(code::INVALID_SECRET, message, hint));
        }
        check_secret_length(value, "the value")?;
        self.state.folder(FOLDER)?;
        self.state.replace(&file, &SecretFile { version: VERSION, value: value.to_owned() })
    }

    /// Lists the secrets in order of name.
    pub fn list(&self) -> Result<Vec<SecretInfo>> {
        let folder = self.state.folder(FOLDER)?;
        let entries = fs::read_dir(&folder).map_err(|error| Error::io("list", &folder, error))?;
        let mut secrets: Vec<_> = entries.flatten().filter_map(describe).collect();
        secrets.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(secrets)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.state.home().join(file_name(name)?);
        fs::remove_file(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => not_found(format!("there is no secret named {name}")),
            _ => Error::io("remove", &path, error),
        })
    }

    pub fn find(&self, name: &str) -> Result<Option<String>> {
        let file: Option<SecretFile> = self.state.read(&file_name(name)?, VERSION)?;
        Ok(file.map(|file| file.value))
    }

    /// The value of a secret that must exist. The error names its `purpose` rather than its `name`,
    /// in case someone typed a value in place of a name.
    pub fn require(&self, name: &str, purpose: &str) -> Result<String> {
        self.find(name)?
            .ok_or_else(|| not_found(format!("the secret for {purpose} is not in the store")))
    }

    /// The login for one of a volume's stores.
    pub fn store_login(&self, name: &str) -> Result<String> {
        self.require(name, "a volume's store")
    }

    /// Processes that race to create the secret all get the same value.
    pub fn find_or_create(&self, name: &str, generate: impl FnOnce() -> String) -> Result<String> {
        self.state.folder(FOLDER)?;
        let create = || SecretFile { version: VERSION, value: generate() };
        Ok(self.state.read_or_create(&file_name(name)?, VERSION, create)?.value)
    }
}

/// Refuses a value that is too short to be hidden. `subject` names the value in the error.
pub fn check_secret_length(value: &str, subject: &str) -> Result<()> {
    // Spaces around the value are never sent, so they do not count.
    // guard: short-secret-is-refused
    if value.trim_ascii().len() >= MIN_SECRET_BYTES {
        return Ok(());
    }
    let message = format!("{subject} is shorter than {MIN_SECRET_BYTES} bytes, too short to hide");
    let hint = "store a longer one with `pinfold secret set NAME`; or, if it needs no hiding, as \
                with a server that takes any key, pass it with --env and list its host with --allow";
    Err(Error::new(code::INVALID_SECRET, message, hint))
}

fn describe(entry: fs::DirEntry) -> Option<SecretInfo> {
    let name = entry.file_name().to_str()?.strip_suffix(".json")?.to_owned();
    let modified = entry.metadata().ok()?.modified().ok()?;
    Some(SecretInfo { name, updated_unix: modified.duration_since(UNIX_EPOCH).ok()?.as_secs() })
}

fn file_name(name: &str) -> Result<String> {
    check_secret_name(name)?;
    Ok(format!("{FOLDER}/{name}.json"))
}

fn not_found(message: String) -> Error {
    let hint = "see `pinfold secret ls`, and add one with `pinfold secret set NAME`";
    Error::new(code::SECRET_NOT_FOUND, message, hint)
}
