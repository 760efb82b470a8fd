//! The state folder, which many processes use at once.
//!
//! | Path | Holds |
//! |---|---|
//! | `format.json` | The version of this layout |
//! | `config.toml` | Settings, written by the operator |
//! | `machine-key.json` | The key that signs receipts |
//! | `secrets/` | One file for each secret |
//! | `keys/`, `server/` | The hashes of the server's keys, and its history |
//! | `ledger/` | Reservations, costs, idempotency keys and logins |
//! | `containers/` | The jobs and sessions that were started through the file tree |
//! | `gpus/` | Which devices are taken, and which are not clean |
//! | `delegated/` | Sandboxes at other providers, and what is known of those |
//! | `fleet/` | The fleet that this machine has joined |
//! | `networks/` | The running members of each shared network |
//! | `images/`, `jobs/` | The local provider's cache, and its records of running jobs |
//!
//! `format.json` and `machine-key.json` are written once, atomically, by whichever process gets there first.

use std::env;
use std::fs::{self, DirBuilder, File, Permissions};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, PermissionsExt};
use std::path::{self, Path, PathBuf};

use pinfold_model::{Error, Result, code};
use rustix::process::geteuid;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tempfile::NamedTempFile;

const VERSION: u32 = 1;
const FORMAT: &str = "format.json";
const STICKY: u32 = 0o1000;

/// The field that every stored JSON file has. It is read first, since a later version's other fields may not parse.
#[derive(Serialize, Deserialize)]
pub struct Versioned {
    pub version: u32,
}

#[derive(Debug, thiserror::Error)]
enum StateError {
    #[error("this user has no home folder")]
    NoHome,
    #[error("{} is not a folder of this user's alone", .0.display())]
    NotPrivate(PathBuf),
    #[error("{} is in use, and is not a Pinfold state folder", .0.display())]
    Foreign(PathBuf),
    /// The parser's error is left out on purpose: it quotes the file, which may hold a key.
    #[error("{} is damaged", .0.display())]
    Damaged(PathBuf),
}

impl From<StateError> for Error {
    fn from(error: StateError) -> Self {
        let hint = match error {
            StateError::NoHome => "set PINFOLD_HOME",
            StateError::NotPrivate(_) => "set PINFOLD_HOME to one that is, or unset it",
            StateError::Foreign(_) => "set PINFOLD_HOME to a new folder",
            StateError::Damaged(_) => "restore it from a backup, or remove it to get a new one",
        };
        Error::from_source(code::STATE_UNREADABLE, error, hint)
    }
}

/// A state folder that has been opened.
#[derive(Debug, Clone)]
pub struct State {
    home: PathBuf,
}

impl State {
    /// `$PINFOLD_HOME`; else `/var/lib/pinfold` for root, and the XDG data folder for anyone else.
    pub fn default_home() -> Result<PathBuf> {
        let variable =
            |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        if let Some(home) = variable("PINFOLD_HOME") {
            return Ok(home);
        }
        if geteuid().is_root() {
            return Ok("/var/lib/pinfold".into());
        }
        if let Some(data) = variable("XDG_DATA_HOME").filter(|path| path.is_absolute()) {
            return Ok(data.join("pinfold"));
        }
        let user_home = env::home_dir().ok_or(StateError::NoHome)?;
        Ok(user_home.join(".local/share/pinfold"))
    }

    /// Creates the folder if it is missing, and makes it private to this user.
    #[tracing::instrument(name = "open_state", level = "debug", skip_all)]
    pub fn open(home: &Path) -> Result<Self> {
        let unusable = |error| {
            Error::io("use the state folder", home, error)
                .with_hint("set PINFOLD_HOME to a folder that you can write")
        };
        let home = path::absolute(home).map_err(unusable)?;
        let metadata = match fs::metadata(&home) {
            Ok(metadata) => metadata,
            Err(_) => {
                create_private_folder(&home).map_err(unusable)?;
                fs::metadata(&home).map_err(unusable)?
            }
        };
        // The sticky bit marks a folder that users share, such as /tmp.
        let is_shared = metadata.uid() != geteuid().as_raw() || metadata.mode() & STICKY != 0;
        if is_shared || !metadata.is_dir() {
            return Err(StateError::NotPrivate(home).into());
        }
        // Pinfold writes `format.json` before these folders. Without it they are another program's,
        // and cleaning them up would destroy its files.
        let has = |name| home.join(name).exists();
        if (has("images") || has("jobs")) && !has(FORMAT) {
            return Err(StateError::Foreign(home).into());
        }
        if metadata.mode() & 0o077 != 0 {
            fs::set_permissions(&home, Permissions::from_mode(0o700)).map_err(unusable)?;
        }
        let state = Self { home };
        state.read_or_create(FORMAT, VERSION, || Versioned { version: VERSION })?;
        Ok(state)
    }

    pub fn home(&self) -> &Path {
        &self.home
    }

    /// A folder in the state folder, made if need be.
    pub fn folder(&self, name: &str) -> Result<PathBuf> {
        let path = self.home.join(name);
        if !path.is_dir() {
            create_private_folder(&path).map_err(|error| Error::io("create", &path, error))?;
        }
        Ok(path)
    }

    /// Reads a JSON file whose `version` is at most `newest`, first writing `fresh` if it is missing.
    pub fn read_or_create<T: Serialize + DeserializeOwned>(
        &self,
        name: &str,
        newest: u32,
        fresh: impl FnOnce() -> T,
    ) -> Result<T> {
        if let Some(value) = self.read(name, newest)? {
            return Ok(value);
        }
        self.publish(name, &fresh(), |file, path| match file.persist_noclobber(path) {
            Err(failure) if failure.error.kind() != ErrorKind::AlreadyExists => Err(failure.error),
            // If another process got there first, its file is the one to use.
            _ => Ok(()),
        })?;
        self.read(name, newest)?.ok_or_else(|| self.damaged(name))
    }

    /// A JSON file whose `version` is at most `newest`, or `None` if it is missing.
    pub fn read<T: DeserializeOwned>(&self, name: &str, newest: u32) -> Result<Option<T>> {
        let path = self.home.join(name);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            other => other.map_err(|error| Error::io("read", &path, error))?,
        };
        let Versioned { version } =
            serde_json::from_slice(&bytes).map_err(|_| self.damaged(name))?;
        if version > newest {
            return Err(Error::newer_version(path.display(), version, newest));
        }
        serde_json::from_slice(&bytes).map(Some).map_err(|_| self.damaged(name))
    }

    /// Writes a JSON file durably, and whole or not at all.
    pub fn replace(&self, name: &str, value: &impl Serialize) -> Result<()> {
        self.publish(name, value, |file, path| Ok(file.persist(path).map(drop)?))
    }

    /// The error for a file in the state folder that cannot be parsed.
    pub fn damaged(&self, name: &str) -> Error {
        StateError::Damaged(self.home.join(name)).into()
    }

    /// Writes a private file durably, and has `rename` give it its name.
    fn publish(
        &self,
        name: &str,
        value: &impl Serialize,
        rename: fn(NamedTempFile, &Path) -> io::Result<()>,
    ) -> Result<()> {
        let path = self.home.join(name);
        let folder = path.parent().unwrap_or(&self.home);
        let write = || {
            let mut file = NamedTempFile::new_in(folder)?;
            serde_json::to_writer(&mut file, value)?;
            file.as_file().sync_all()?;
            rename(file, &path)?;
            File::open(folder)?.sync_all()
        };
        write().map_err(|error| Error::io("write", &path, error))
    }
}

fn create_private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
