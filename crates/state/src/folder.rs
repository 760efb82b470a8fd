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
//! | `containers/` | What was asked of the file tree |
//! | `gpus/` | Which devices are taken, and which are not clean |
//! | `delegated/` | Sandboxes at other providers, and what is known of those |
//! | `fleet/` | The fleet that this machine has joined |
//! | `images/`, `jobs/` | The local provider's cache, and its notes on running jobs |
//!
//! The first and third are written once, whole, by whichever process gets there first.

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

#[derive(Serialize, Deserialize)]
struct Versioned {
    version: u32,
}

#[derive(Debug, Clone)]
pub struct State {
    home: PathBuf,
}

impl State {
    /// `$PINFOLD_HOME`; else `/var/lib/pinfold` for root, and the XDG data folder for anyone else.
    pub fn default_home() -> Result<PathBuf> {
        let variable =
            |name| env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let data = || match geteuid().is_root() {
            true => Some("/var/lib".into()),
            false => variable("XDG_DATA_HOME")
                .filter(|path| path.is_absolute())
                .or_else(|| Some(env::home_dir()?.join(".local/share"))),
        };
        variable("PINFOLD_HOME").or_else(|| Some(data()?.join("pinfold"))).ok_or_else(|| {
            Error::new(code::STATE_UNREADABLE, "this user has no home folder", "set PINFOLD_HOME")
        })
    }

    pub fn open(home: &Path) -> Result<Self> {
        let unusable = |error| Error {
            hint: "set PINFOLD_HOME to a folder that you can write".into(),
            ..Error::io("use the state folder", home, error)
        };
        let home = path::absolute(home).map_err(unusable)?;
        let about = fs::metadata(&home)
            .or_else(|_| private_folder(&home).and_then(|()| fs::metadata(&home)));
        let about = about.map_err(unusable)?;
        if about.uid() != geteuid().as_raw() || about.mode() & STICKY != 0 || !about.is_dir() {
            let message = format!("{} is not a folder of this user's alone", home.display());
            return Err(Error::new(
                code::STATE_UNREADABLE,
                message,
                "set PINFOLD_HOME to one that is, or unset it",
            ));
        }
        // Sweeping those folders would destroy someone else's files. `format.json` is made first.
        let has = |name| home.join(name).exists();
        if (has("images") || has("jobs")) && !has(FORMAT) {
            let message =
                format!("{} is in use, and is not a Pinfold state folder", home.display());
            return Err(Error::new(
                code::STATE_UNREADABLE,
                message,
                "set PINFOLD_HOME to a new folder",
            ));
        }
        if about.mode() & 0o077 != 0 {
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
            private_folder(&path).map_err(|error| Error::io("create", &path, error))?;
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
            Err(lost) if lost.error.kind() != ErrorKind::AlreadyExists => Err(lost.error),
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

    /// Quotes nothing from the file, which may be a key.
    pub fn damaged(&self, name: &str) -> Error {
        let message = format!("{} is damaged", self.home.join(name).display());
        Error::new(
            code::STATE_UNREADABLE,
            message,
            "restore it from a backup, or remove it to get a new one",
        )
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

fn private_folder(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}
