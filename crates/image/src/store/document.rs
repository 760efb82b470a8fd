//! The store's JSON files. Each states its format version, and is published whole by a rename.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read};
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result};
use pinfold_state::new_id;
use rustix::fs::{Timespec, Timestamps, UTIME_NOW, futimens};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::workspace::Workspace;
use crate::error::IoContext;
use crate::{ImageConfig, Ownership};

const VERSION: u32 = 2;

/// The content of `format`.
#[derive(Serialize, Deserialize)]
pub(super) struct StoreFormat {
    pub(super) ownership: Ownership,
}

/// The content of `images/DIGEST`.
#[derive(Serialize, Deserialize)]
pub(super) struct ImageRecord {
    pub(super) digest: Digest,
    /// The digests of the manifests between the image's index and its configuration.
    pub(super) aliases: Vec<Digest>,
    /// The reference that the image first came from. A caller that gives only a digest gets it as the name.
    pub(super) origin: String,
    pub(super) config: ImageConfig,
    /// The size of its whole configuration.
    #[serde(default)]
    pub(super) config_bytes: u64,
    pub(super) layers: Vec<LayerRef>,
    /// The number of lowest layers that an opaque root in a higher layer hides entirely.
    pub(super) hidden: usize,
    pub(super) kind: ImageKind,
    /// The agent that committed or built the image, if any.
    #[serde(rename = "maker")]
    pub(super) creator: Option<String>,
    /// See [`crate::Image::over_host`].
    pub(super) over_host: bool,
}

#[derive(Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum ImageKind {
    /// An image that was pulled, loaded or built. Its holders decide whether it may be evicted.
    #[serde(rename = "fetched")]
    Regular,
    /// A session's snapshot. It cannot be fetched again, so it is never evicted.
    Snapshot,
    /// The files of a fork. It is removed as soon as it is not in use.
    #[serde(rename = "fork")]
    Temporary,
}

/// One layer of an image.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct LayerRef {
    pub(crate) chain_id: Digest,
    pub(super) bytes: u64,
    /// In an ordinary user's store, the uid and gid of its entries that have no record. Only in a snapshot from version
    /// 1, which kept no records, is that not root.
    pub(crate) owner: (u32, u32),
    /// The layer's [`is_whole`](crate::layer::LayerSummary::is_whole) when this was written. If it is false, the layer
    /// may have been repaired since, or may still lack its trusted marks.
    #[serde(default)]
    pub(super) is_whole: bool,
}

impl LayerRef {
    /// For a layer that this release has made.
    pub(crate) fn new(chain_id: Digest, bytes: u64) -> Self {
        Self { chain_id, bytes, owner: (0, 0), is_whole: true }
    }
}

/// The content of `names/HASH`.
#[derive(Serialize, Deserialize)]
pub(super) struct NameRecord {
    pub(super) name: String,
    pub(super) image: Digest,
    /// For a layout or an archive, its fingerprint when it was read.
    #[serde(rename = "stamp")]
    pub(super) fingerprint: Option<String>,
    /// The agent that the name belongs to, or `None` for the operator.
    pub(super) agent: Option<String>,
    /// Whether the name was given on this machine, rather than by a registry.
    #[serde(default, rename = "home_made")]
    pub(super) is_local: bool,
}

impl NameRecord {
    /// The name as a registry reference, unless it is a path or a bare digest.
    pub(super) fn registry_name(&self) -> Option<RegistryRef> {
        match self.name.parse() {
            Ok(ImageRef::Registry(name)) => Some(name),
            _ => None,
        }
    }
}

/// The content of `tmp/*/claim`: the layers that an unfinished pull or commit needs.
#[derive(Serialize, Deserialize)]
pub(super) struct LayerClaim {
    pub(super) layers: Vec<Digest>,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    version: u32,
    #[serde(flatten)]
    body: T,
}

/// Returns `None` if the file is missing or damaged, since a cache can fetch again what it has lost.
pub(super) fn read<T: DeserializeOwned>(path: &Path) -> Result<Option<T>> {
    match File::open(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        other => read_open(&other.io_context("open", path)?, path),
    }
}

pub(super) fn read_open<T: DeserializeOwned>(file: &File, path: &Path) -> Result<Option<T>> {
    #[derive(Deserialize)]
    struct Header {
        version: u32,
    }
    // `take` keeps `read_to_end` from asking for the size and position, which saves two system calls on the
    // path of every job.
    let mut bytes = Vec::with_capacity(4096);
    file.take(u64::MAX).read_to_end(&mut bytes).io_context("read", path)?;
    let parsed = match serde_json::from_slice(&bytes) {
        // guard: image-store-refuses-newer-format
        Ok(Header { version }) if version > VERSION => {
            let error = Error::newer_version(path.display(), version, VERSION);
            return Err(error.with_hint("upgrade Pinfold, or set PINFOLD_HOME to another folder"));
        }
        Ok(_) => serde_json::from_slice(&bytes),
        Err(error) => Err(error),
    };
    if parsed.is_err() {
        tracing::debug!(path = %path.display(), "ignored an empty or damaged record");
    }
    Ok(parsed.ok())
}

/// Writes a file in place, so use it only for one that no other process reads yet.
pub(super) fn write(path: &Path, body: &impl Serialize) -> Result<()> {
    let write = || -> io::Result<()> {
        fs::write(path, serde_json::to_vec(&Versioned { version: VERSION, body })?)
    };
    write().io_context("write", path)
}

/// Writes a file in `workspace`. It must be synced before it is given its real name.
pub(super) fn stage(workspace: &Workspace, body: &impl Serialize) -> Result<PathBuf> {
    let path = workspace.path.join(new_id());
    write(&path, body)?;
    Ok(path)
}

/// Replaces `path` atomically. The rename is durable only after a [`sync`] of its folder.
pub(super) fn publish(workspace: &Workspace, path: &Path, body: &impl Serialize) -> Result<()> {
    let staged = stage(workspace, body)?;
    sync(&staged)?;
    fs::rename(staged, path).io_context("create", path)
}

/// Makes a file durable, or the renames and removals in a folder.
pub(super) fn sync(path: &Path) -> Result<()> {
    File::open(path).and_then(|file| file.sync_all()).io_context("sync", path)
}

/// Notes that a record has just been used. The time only orders evictions, which is not worth failing a job for.
pub(super) fn mark_used(record: &File) {
    let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
    if let Err(error) = futimens(record, &Timestamps { last_access: now, last_modification: now }) {
        tracing::debug!(%error, "cannot record the last use");
    }
}

pub(super) fn entries(dir: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(dir)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect())
        .io_context("list", dir)
}

/// Parses the digest in a file name of the form `HEX` or `HEX.EXTENSION`.
pub(super) fn digest_in(path: &Path) -> Option<Digest> {
    format!("sha256:{}", path.file_stem()?.to_str()?).parse().ok()
}

/// Removes a file, if it exists.
pub(super) fn remove(path: &Path) -> Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        other => other.io_context("remove", path),
    }
}
