//! The cache of unpacked images, shared by many processes.
//!
//! # Layout
//!
//! ```text
//! format                 the store's version, and who owns unpacked files
//! layers/CHAIN/root/     a layer's files; CHAIN identifies the layer together with all below it
//! layers/CHAIN/summary   its size
//! layers/CHAIN/owners/   for an ordinary user, the true owners of its links and FIFOs
//! layers/CHAIN/companion-IDS/   for an ordinary user, the entries that a `dev` sandbox needs with their true owners
//! layers/CHAIN/synced    empty; a build step's layer has reached the disk
//! layers/CHAIN.replaced/ a layer of version 1 that has been fetched again, while it may still be mounted
//! images/DIGEST          an image's configuration and layers; the file's mtime is the last use
//! configs/DIGEST         its whole configuration, which only commits, saves and pushes read
//! names/HASH             a tag, a local reference or an inner digest, and the image that it means;
//!                        HASH covers the agent's name too, so each agent has its own names
//! holders/DIGEST         the operator holds the image; says whether it is kept and shared
//! holders/DIGEST.AGENT   the agent holds the image; empty unless the agent uploaded it
//! pins/DIGEST            empty; the image is pinned
//! retained/HASH          the image that one owner, such as a kept session, needs while it is stopped
//! steps/HASH             the result of a build's step, or the layers of a cache mount; HASH covers the agent's
//!                        name too, and the file's mtime is the last use
//! tmp/*/                 work in progress, and layers that are being deleted
//! tmp/DIGEST.fork        empty; tells a sweep to remove the image once it is not in use
//! ```
//!
//! # Locking
//!
//! Every lock is a [`FileLock`], so a killed process holds none.
//!
//! - **Lease:** a shared lock on `images/DIGEST`, held for as long as an [`Image`] lives. Removal needs it
//!   exclusively and never waits. A cache hit takes no other lock.
//! - **Layer lease:** a shared lock on `layers/CHAIN/summary`, held by each running build that uses a step's
//!   layer. Garbage collection needs it exclusively and never waits.
//! - **Store lock:** on the store's folder. It is held briefly to change or scan the store's records, and
//!   never during a download.
//! - **Workspace lock:** on a folder in `tmp`. A folder that can be locked was abandoned, and is swept. The
//!   `claim` file in a pull's workspace lists its layers, which protects them from garbage collection.
//! - **Download lock:** a workspace named after the lowest layer that a pull lacks. Pulls that share any
//!   missing layer share that one, so the second waits and then finds the layers present.
//! - **Step claim:** a workspace named after a step's key, so that builds that run at once make the step once.
//!
//! # Crashes
//!
//! Everything is synced and then published by a rename: first the layers, then the configuration, the
//! image and its names.
//! Removal takes the image before its layers. So an interruption leaves at worst some layers that no image
//! uses, and an abandoned workspace, which makes the next sweep collect them.
//!
//! The steps of a build are the exception. They are synced together at its end, and until then are trusted only
//! during the boot that wrote them.

mod agent_quota;
mod agents;
mod catalog;
mod commit;
mod companion;
mod configs;
mod document;
mod evict;
mod install;
mod lock;
mod operator;
mod repair;
mod retain;
mod steps;
mod upgrade;
mod usable;
mod usage;
mod workspace;

use std::fs::{self, DirBuilder};
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use pinfold_model::{Digest, Error, Result, code};
use pinfold_state::{FileLock, LockMode, new_id};

use crate::error::IoContext;
use crate::layer::ROOT;
use crate::{FetchOptions, Image, Ownership, StoreSettings};
pub(crate) use catalog::not_cached;
pub use commit::{ChangedFolder, CommitRequest, FolderView, Rewrite, Rewriter};
pub(crate) use document::LayerRef;
use document::{ImageKind, ImageRecord, NameRecord, StoreFormat};
pub(crate) use install::{NewName, Registration};
pub use steps::{BuildWorkspace, BuiltImage, HistoryEntry, SandboxChanges, StepCache, StepClaim};
pub use usable::UsableImage;
pub(crate) use workspace::{Workspace, unnamed_file};

const FORMAT: &str = "format";
const LAYERS: &str = "layers";
const IMAGES: &str = "images";
const CONFIGS: &str = "configs";
const NAMES: &str = "names";
const HOLDERS: &str = "holders";
const PINS: &str = "pins";
const RETAINED: &str = "retained";
const STEPS: &str = "steps";
const TMP: &str = "tmp";
const SUMMARY: &str = "summary";
const TEMPORARY_EXTENSION: &str = "fork";
const CLAIM: &str = "claim";

/// A holder of the store lock syncs folders, which is slow while another process unpacks a large image.
const STORE_LOCK_TIMEOUT: Duration = Duration::from_secs(300);

/// A handle on the image cache in one folder.
#[derive(Debug)]
pub struct ImageStore {
    pub(crate) dir: PathBuf,
    pub(crate) settings: StoreSettings,
}

impl ImageStore {
    /// Opens the store in `dir`, creating it if need be.
    pub fn open(dir: &Path, settings: StoreSettings) -> Result<Self> {
        if let Ownership::Shifted { base } = settings.ownership
            && base.checked_add(65_536).is_none()
        {
            let message = format!("there is no room for 65536 user ids from {base}");
            return Err(Error::new(code::INVALID_CONFIG, message, "choose a lower first id"));
        }
        let store = Self { dir: std::path::absolute(dir).io_context("find", dir)?, settings };
        let format = match document::read(&store.dir.join(FORMAT))? {
            // A store from before `configs` existed gets its missing folders from `create`.
            Some(format) if store.dir.join(CONFIGS).exists() => format,
            _ => store.create()?,
        };
        if format.ownership != store.settings.ownership {
            return Err(store.unusable("was unpacked for other user ids"));
        }
        Ok(store)
    }

    fn create(&self) -> Result<StoreFormat> {
        for name in [LAYERS, IMAGES, NAMES, HOLDERS, PINS, TMP, CONFIGS] {
            let dir = self.dir.join(name);
            // Other users are kept out, since layers may be private, and hold setuid programs and world-writable folders.
            // guard: image-store-is-closed-to-other-users
            let mode = 0o700;
            DirBuilder::new().recursive(true).mode(mode).create(&dir).io_context("create", &dir)?;
        }
        let path = self.dir.join(FORMAT);
        let _lock = self.lock()?;
        if !path.exists() {
            let format = StoreFormat { ownership: self.settings.ownership };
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

    /// Finds the image that has `digest` as its own, or as that of a manifest inside its index.
    pub(crate) fn by_digest(
        &self,
        digest: Digest,
        options: &FetchOptions,
    ) -> Result<Option<Image>> {
        let image = match self.lease_for(digest, options)? {
            Some(image) => Some(image),
            None => self.by_name(&digest.to_string(), None, options)?,
        };
        Ok(image.map(|image| Image { digest, ..image }))
    }

    /// Finds an image by the caller's own name for it, or else by the operator's. For a layout or an archive,
    /// `fingerprint` must match too.
    pub(crate) fn by_name(
        &self,
        name: &str,
        fingerprint: Option<&str>,
        options: &FetchOptions,
    ) -> Result<Option<Image>> {
        for name_owner in options.agent.map(Some).into_iter().chain([None]) {
            if let Some(entry) = document::read::<NameRecord>(&self.name_path(name, name_owner))?
                && entry.fingerprint.as_deref() == fingerprint
                && let Some(image) = self.lease_for(entry.image, options)?
            {
                return Ok(Some(image));
            }
        }
        Ok(None)
    }

    /// Opens and leases a cached image, whoever holds it, and marks it as just used.
    fn lease(&self, digest: Digest) -> Result<Option<Image>> {
        let path = self.path(IMAGES, digest);
        let Some(lease) = lock::lease_record(&path)? else { return Ok(None) };
        let Some(record) = document::read_open::<ImageRecord>(lease.file(), &path)? else {
            return Ok(None);
        };
        document::mark_used(lease.file());
        let layer_refs: Vec<_> = record.layers.into_iter().skip(record.hidden).collect();
        layer_refs.iter().try_for_each(|layer| self.upgrade_marks(layer))?;
        Ok(Some(Image {
            name: record.origin,
            digest,
            config: record.config,
            layers: layer_refs
                .iter()
                .map(|layer| self.path(LAYERS, layer.chain_id).join(ROOT))
                .collect(),
            over_host: record.over_host,
            id: digest,
            layer_refs,
            is_regular: record.kind == ImageKind::Regular,
            _lease: lease,
        }))
    }

    /// Calls `work` through [`StoreSettings::as_root`].
    fn as_root<T>(&self, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut work = Some(work);
        let mut result = None;
        if let Some(as_root) = self.settings.as_root {
            as_root(&mut || result = work.take().map(|work| work()))?;
        }
        result.unwrap_or_else(|| {
            let message = "this image store has no subordinate ids";
            Err(Error::new(code::UNSUPPORTED, message, "use the strict profile"))
        })
    }

    /// Who owns the files that a sandbox has written, as the packer sees them.
    fn sandbox_ownership(&self, has_subordinate_ids: bool) -> Ownership {
        if has_subordinate_ids {
            self.settings.in_user_namespace().ownership
        } else {
            self.settings.ownership
        }
    }

    fn lock(&self) -> Result<FileLock> {
        let waits_for = "another process that is changing the image cache";
        Ok(FileLock::acquire(&self.dir, LockMode::Exclusive, waits_for, STORE_LOCK_TIMEOUT)?)
    }

    fn path(&self, folder: &str, digest: Digest) -> PathBuf {
        self.dir.join(folder).join(digest.hex())
    }

    fn name_path(&self, name: &str, agent: Option<&str>) -> PathBuf {
        let hash = match agent {
            Some(agent) => Digest::of(format!("{agent}\0{name}")),
            None => Digest::of(name),
        };
        self.path(NAMES, hash)
    }

    fn temporary_mark_path(&self, digest: Digest) -> PathBuf {
        self.path(TMP, digest).with_extension(TEMPORARY_EXTENSION)
    }

    /// Moves a layer into `tmp` and returns its new path. There it looks like an abandoned workspace, which
    /// any process may delete.
    fn discard(&self, layer: &Path) -> Result<PathBuf> {
        let trash = self.dir.join(TMP).join(new_id());
        fs::rename(layer, &trash).io_context("remove", layer)?;
        Ok(trash)
    }
}
