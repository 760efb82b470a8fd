//! The store's JSON files. Each states its version, and appears whole or not at all.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Error, Result, code};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::workspace::{Workspace, random_name};
use crate::fault::At;
use crate::{ImageConfig, Ownership};

const VERSION: u32 = 1;

/// `format`
#[derive(Serialize, Deserialize)]
pub(super) struct Format {
    pub(super) ownership: Ownership,
}

/// `images/DIGEST`
#[derive(Serialize, Deserialize)]
pub(super) struct Record {
    pub(super) digest: Digest,
    pub(super) aliases: Vec<Digest>,
    /// Where it first came from, for a caller who names only the digest.
    pub(super) origin: String,
    pub(super) config: ImageConfig,
    pub(super) layers: Vec<LayerUse>,
    /// How many of the lowest layers a higher one hides entirely.
    pub(super) hidden: usize,
    pub(super) kind: Kind,
    /// The agent whose snapshot or fork it is.
    pub(super) maker: Option<String>,
    pub(super) over_host: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Kind {
    Fetched,
    /// It cannot be fetched again, so it is never evicted.
    Snapshot,
    /// It goes as soon as it is not in use.
    Fork,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct LayerUse {
    pub(super) chain_id: Digest,
    pub(super) bytes: u64,
    /// The owner of its files when it is saved from a store that keeps no real owners.
    pub(crate) owner: (u32, u32),
}

/// `names/HASH`
#[derive(Serialize, Deserialize)]
pub(super) struct Name {
    pub(super) name: String,
    pub(super) image: Digest,
    /// For a local reference, the state that its file was in.
    pub(super) stamp: Option<String>,
    /// Whose name it is. `None` is the operator.
    pub(super) agent: Option<String>,
    /// No registry gave it this name.
    #[serde(default)]
    pub(super) home_made: bool,
}

/// `tmp/*/claim`
#[derive(Serialize, Deserialize)]
pub(super) struct Claim {
    pub(super) layers: Vec<Digest>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

/// `None` if the file is missing or damaged: a cache can fetch again what it lost.
pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => read_open(&other.at("open", path)?, path),
    }
}

pub(super) fn read_open<T: DeserializeOwned>(file: &File, path: &Path) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    // `take` keeps `read_to_end` from asking for the size and position first.
    let mut bytes = Vec::with_capacity(4096);
    file.take(u64::MAX).read_to_end(&mut bytes).at("read", path)?;
    match serde_json::from_slice(&bytes) {
        Ok(Header { version }) if version > VERSION => Err(Error::new(
            code::STATE_UNREADABLE,
            format!(
                "{} has format version {version}, and this Pinfold reads up to {VERSION}",
                path.display()
            ),
            "upgrade Pinfold, or set PINFOLD_HOME to another folder",
        )),
        Ok(_) => Ok(serde_json::from_slice(&bytes).ok()),
        Err(_) => Ok(None),
    }
}

/// For a file that nobody reads yet.
pub(super) fn write(path: &Path, body: &impl Serialize) -> Result<File> {
    let write = || -> io::Result<File> {
        let mut file = File::create(path)?;
        file.write_all(&serde_json::to_vec(&Versioned { version: VERSION, body })?)?;
        Ok(file)
    };
    write().at("write", path)
}

/// Writes a file in `workspace` and makes it durable, ready to be given its real name.
pub(super) fn stage(workspace: &Workspace, body: &impl Serialize) -> Result<PathBuf> {
    let path = workspace.path.join(random_name());
    write(&path, body)?.sync_all().at("sync", &path)?;
    Ok(path)
}

pub(super) fn publish(workspace: &Workspace, path: &Path, body: &impl Serialize) -> Result<()> {
    fs::rename(stage(workspace, body)?, path).at("create", path)
}

/// Makes the renames and removals in `dir` durable.
pub(super) fn sync_dir(dir: &Path) -> Result<()> {
    File::open(dir).and_then(|dir| dir.sync_all()).at("sync", dir)
}

pub(super) fn entries(dir: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(dir)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .at("list", dir)
}

/// The digest that a file called `HEX` or `HEX.EXTENSION` is about.
pub(super) fn digest_in(path: &Path) -> Option<Digest> {
    format!("sha256:{}", path.file_stem()?.to_str()?).parse().ok()
}

pub(super) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.at("remove", path),
    }
}
