//! The secret store: `secrets/NAME.json` in the state folder, readable by its owner alone.
//!
//! Values go in, and come out only towards a provider that is about to run a job or reach a store.

use std::fs;
use std::io::ErrorKind;
use std::time::UNIX_EPOCH;

use pinfold_model::units::{KIB, format_size};
use pinfold_model::{Error, Result, check_secret_name, code};
use serde::{Deserialize, Serialize};

use crate::State;

pub const MAX_SECRET_BYTES: u64 = 16 * KIB;
/// A shorter value turns up by chance in replies, which the gate would then have to withhold.
const MIN_SECRET_BYTES: usize = 8;
const FOLDER: &str = "secrets";
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Stored {
    version: u32,
    value: String,
}

#[derive(Debug, Clone, Serialize)]
pub struct SecretInfo {
    pub name: String,
    pub updated_unix: u64,
}

pub struct Secrets(State);

impl Secrets {
    pub fn new(state: &State) -> Self {
        Self(state.clone())
    }

    /// Replaces any earlier value. Jobs that are running keep the old one.
    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        let file = file(name)?;
        if value.is_empty() || value.len() as u64 > MAX_SECRET_BYTES {
            let message = format!(
                "a secret must not be empty, or longer than {}",
                format_size(MAX_SECRET_BYTES)
            );
            return Err(Error::new(
                code::INVALID_SECRET,
                message,
                "give its value on standard input",
            ));
        }
        check_can_be_hidden(value, "the value")?;
        self.0.folder(FOLDER)?;
        self.0.replace(&file, &Stored { version: VERSION, value: value.to_owned() })
    }

    pub fn list(&self) -> Result<Vec<SecretInfo>> {
        let folder = self.0.folder(FOLDER)?;
        let describe = |entry: fs::DirEntry| {
            let name = entry.file_name().to_str()?.strip_suffix(".json")?.to_owned();
            let updated =
                entry.metadata().ok()?.modified().ok()?.duration_since(UNIX_EPOCH).ok()?;
            Some(SecretInfo { name, updated_unix: updated.as_secs() })
        };
        let entries = fs::read_dir(&folder).map_err(|error| Error::io("list", &folder, error))?;
        let mut list: Vec<_> = entries.flatten().filter_map(describe).collect();
        list.sort_by(|a, b| a.name.cmp(&b.name));
        Ok(list)
    }

    pub fn remove(&self, name: &str) -> Result<()> {
        let path = self.0.home().join(file(name)?);
        fs::remove_file(&path).map_err(|error| match error.kind() {
            ErrorKind::NotFound => not_found(&format!("there is no secret named {name}")),
            _ => Error::io("remove", &path, error),
        })
    }

    /// For a provider that must log in to one of a volume's stores.
    pub fn store_login(&self, name: &str) -> Result<String> {
        self.value(name, "a volume's store")
    }

    /// A missing one is named by its `variable`, in case a value was typed in place of `name`.
    pub(crate) fn value(&self, name: &str, variable: &str) -> Result<String> {
        self.find(name)?
            .ok_or_else(|| not_found(&format!("the secret for {variable} is not in the store")))
    }

    /// Processes that race to create it all get the same value.
    pub(crate) fn find_or_create(
        &self,
        name: &str,
        fresh: impl FnOnce() -> String,
    ) -> Result<String> {
        self.0.folder(FOLDER)?;
        let fresh = || Stored { version: VERSION, value: fresh() };
        Ok(self.0.read_or_create(&file(name)?, VERSION, fresh)?.value)
    }

    /// For a provider that must log in to its service.
    pub fn find(&self, name: &str) -> Result<Option<String>> {
        Ok(self.0.read(&file(name)?, VERSION)?.map(|stored: Stored| stored.value))
    }
}

/// `subject` names the value in the error. Spaces around it do not count, as they are never sent.
pub(crate) fn check_can_be_hidden(value: &str, subject: &str) -> Result<()> {
    if value.trim_ascii().len() >= MIN_SECRET_BYTES {
        return Ok(());
    }
    let message = format!("{subject} is shorter than {MIN_SECRET_BYTES} bytes, too short to hide");
    let hint = "store a longer one with `pinfold secret set NAME`; or, if it needs no hiding, as \
                with a server that takes any key, pass it with --env and list its host with --allow";
    Err(Error::new(code::INVALID_SECRET, message, hint))
}

fn file(name: &str) -> Result<String> {
    check_secret_name(name).map(|()| format!("{FOLDER}/{name}.json"))
}

fn not_found(message: &str) -> Error {
    Error::new(
        code::SECRET_NOT_FOUND,
        message,
        "see `pinfold secret ls`, and add one with `pinfold secret set NAME`",
    )
}
