//! The cache of unpacked images, shared by many processes.
//!
//! # Layout
//!
//! ```text
//! format                 the store's version and who owns unpacked files
//! layers/CHAIN/root/     a layer's files; CHAIN identifies it with all the layers below
//! layers/CHAIN/summary   its size
//! images/DIGEST          an image's configuration and layers; its mtime is the last use
//! names/HASH             a tag, a local reference or an inner digest, and the image it means;
//!                        an agent's name hashes differently from anyone else's
//! holders/DIGEST[.AGENT] there while the operator, or that agent, holds the image;
//!                        the operator's says whether the image is kept and whether it is
//!                        shared; an agent's is empty, unless the agent uploaded the image
//! pins/DIGEST            empty; there while the image is pinned
//! retained/HASH          the image that one owner, such as a kept session, needs even while it is stopped
//! tmp/*/                 work in progress, and layers on their way out
//! tmp/DIGEST.fork        empty; tells a sweep that the image goes once it is not in use
//! ```
//!
//! # Locking
//!
//! Every lock is a `flock`, so a killed process holds none.
//!
//! - **Lease:** shared, on `images/DIGEST`, for as long as an [`Image`] lives. Removal needs it
//!   exclusively and never waits. A cache hit takes no other lock.
//! - **Store lock:** on the store's folder, held briefly to change or survey `layers`, `images`,
//!   `names`, `holders` and `pins`, and never across a download.
//! - **Workspace:** on a folder in `tmp`. One that can be locked was abandoned, and is swept. A
//!   pull's `claim` file there lists its layers, which keeps them from being collected.
//! - **Turn:** a workspace named after the lowest layer that a pull lacks. Pulls that share any
//!   missing layer share that one, so the second waits and then finds the layers present.
//!
//! # Crashes
//!
//! Things appear by rename once they are synced: layers, then the image, then its names. They go
//! in the opposite order, image before layers. An interruption therefore leaves at worst layers
//! that no image uses, together with an abandoned workspace that makes the next sweep look.

mod agents;
mod catalog;
mod commit;
mod document;
mod evict;
mod install;
mod lock;
mod operator;
mod retain;
mod share;
mod usable;
mod workspace;

use std::fs::{self, DirBuilder};
use std::io::ErrorKind;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use pinfold_model::{Digest, Error, Result, code};
use rustix::fs::{Timespec, Timestamps, UTIME_NOW};

use crate::fault::At;
use crate::layer::ROOT;
use crate::{Fetch, Image, Ownership, Settings};
pub(crate) use catalog::not_cached;
pub use commit::{Change, Commit};
pub(crate) use document::LayerUse;
use document::{Format, Kind, Name, Record};
pub(crate) use install::Naming;
pub(crate) use lock::Lock;
pub use usable::UsableImage;
pub(crate) use workspace::{Workspace, unnamed_file};

const FORMAT: &str = "format";
const LAYERS: &str = "layers";
const IMAGES: &str = "images";
const NAMES: &str = "names";
const HOLDERS: &str = "holders";
const PINS: &str = "pins";
const RETAINED: &str = "retained";
const TMP: &str = "tmp";
const SUMMARY: &str = "summary";
const FORK: &str = "fork";
const CLAIM: &str = "claim";

#[derive(Debug)]
pub struct Store {
    pub(crate) dir: PathBuf,
    pub(crate) settings: Settings,
}

impl Store {
    /// Opens the store in `dir`, creating it if need be.
    pub fn open(dir: &Path, settings: Settings) -> Result<Self> {
        if let Ownership::Shifted { base } = settings.ownership
            && base.checked_add(65_536).is_none()
        {
            let message = format!("there is no room for 65536 user ids from {base}");
            return Err(Error::new(code::INVALID_CONFIG, message, "choose a lower first id"));
        }
        let store = Self { dir: std::path::absolute(dir).at("find", dir)?, settings };
        let format = match document::read(&store.dir.join(FORMAT))? {
            // An older store has no `holders`.
            Some(format) if store.dir.join(HOLDERS).exists() => format,
            _ => store.create()?,
        };
        if format.ownership != store.settings.ownership {
            return Err(store.unusable("was unpacked for other user ids"));
        }
        Ok(store)
    }

    fn create(&self) -> Result<Format> {
        for name in [LAYERS, IMAGES, NAMES, HOLDERS, PINS, TMP] {
            let dir = self.dir.join(name);
            // Layers may be private, and hold folders that anyone could write in.
            DirBuilder::new().recursive(true).mode(0o700).create(&dir).at("create", &dir)?;
        }
        let path = self.dir.join(FORMAT);
        let _lock = self.lock()?;
        if !path.exists() {
            let format = Format { ownership: self.settings.ownership };
            document::publish(&self.workspace()?, &path, &format)?;
        }
        document::read(&path)?.ok_or_else(|| self.unusable("has a damaged `format` file"))
    }

    fn unusable(&self, reason: &str) -> Error {
        Error::new(
            code::STATE_UNREADABLE,
            format!("the image store {} {reason}", self.dir.display()),
            "remove that folder while no job runs, or set PINFOLD_HOME to another one",
        )
    }

    /// The cached image that has `digest` as its own, or as that of a manifest inside its index.
    pub(crate) fn by_digest(&self, digest: Digest, fetch: &Fetch) -> Result<Option<Image>> {
        let image = match self.lease_for(digest, fetch)? {
            Some(image) => Some(image),
            None => self.by_name(&digest.to_string(), None, fetch)?,
        };
        Ok(image.map(|image| Image { digest, ..image }))
    }

    /// An agent's own name comes before the operator's.
    pub(crate) fn by_name(
        &self,
        name: &str,
        stamp: Option<&str>,
        fetch: &Fetch,
    ) -> Result<Option<Image>> {
        for whose in fetch.agent.map(Some).into_iter().chain([None]) {
            if let Some(entry) = document::read::<Name>(&self.name_path(name, whose))?
                && entry.stamp.as_deref() == stamp
                && let Some(image) = self.lease_for(entry.image, fetch)?
            {
                return Ok(Some(image));
            }
        }
        Ok(None)
    }

    fn lease(&self, digest: Digest) -> Result<Option<Image>> {
        let path = self.path(IMAGES, digest);
        let Some(lease) = Lock::shared(&path)? else { return Ok(None) };
        let Some(record) = document::read_open::<Record>(&lease.0, &path)? else { return Ok(None) };
        // The order of eviction is not worth failing a job for.
        let now = Timespec { tv_sec: 0, tv_nsec: UTIME_NOW };
        let times = Timestamps { last_access: now, last_modification: now };
        rustix::fs::futimens(&lease.0, &times).ok();
        let uses: Vec<_> = record.layers.into_iter().skip(record.hidden).collect();
        Ok(Some(Image {
            name: record.origin,
            digest,
            config: record.config,
            layers: uses.iter().map(|layer| self.path(LAYERS, layer.chain_id).join(ROOT)).collect(),
            over_host: record.over_host,
            id: digest,
            uses,
            fetched: record.kind == Kind::Fetched,
            _lease: lease,
        }))
    }

    pub(crate) fn workspace(&self) -> Result<Workspace> {
        Workspace::create(&self.dir.join(TMP))
    }

    fn lock(&self) -> Result<Lock> {
        Lock::exclusive(&self.dir)?.ok_or_else(|| Error::io("lock", &self.dir, ErrorKind::NotFound))
    }

    fn path(&self, folder: &str, digest: Digest) -> PathBuf {
        self.dir.join(folder).join(digest.hex())
    }

    fn name_path(&self, name: &str, agent: Option<&str>) -> PathBuf {
        let key =
            agent.map_or_else(|| Digest::of(name), |agent| Digest::of([agent, name].join("\0")));
        self.path(NAMES, key)
    }

    fn fork_path(&self, digest: Digest) -> PathBuf {
        self.path(TMP, digest).with_extension(FORK)
    }

    /// Moves a layer out of sight at once. It is then abandoned work, for anyone to delete.
    fn discard(&self, layer: &Path) -> Result<PathBuf> {
        let trash = self.dir.join(TMP).join(workspace::random_name());
        fs::rename(layer, &trash).at("remove", layer)?;
        Ok(trash)
    }
}
