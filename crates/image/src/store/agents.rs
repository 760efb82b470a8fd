//! Records who holds each image, which decides who may use it.
//!
//! An agent holds the images that it pulled, uploaded, built or committed. The operator holds those that it pulled,
//! loaded or built, and shares them with every agent unless they are private. An image is private if its pull
//! needed a login, if it was built on a private image, or if it was built for a manifest's needs. To an agent,
//! any other image looks as if it were not cached.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use pinfold_model::{Digest, Error, Result, code};

use super::document;
use super::{HOLDERS, ImageStore};
use crate::error::{IoContext, redact_path};
use crate::{FetchOptions, Image};

/// The names of the agents that hold an image, with `None` for the operator.
pub(super) type Holders = BTreeSet<Option<String>>;

impl ImageStore {
    /// Runs `work` for an agent or the operator. An agent's name is validated, because it becomes part of a
    /// file name, and the store's path is hidden in the errors that an agent gets.
    pub(crate) fn on_behalf_of<T>(
        &self,
        agent: Option<&str>,
        work: impl FnOnce() -> Result<T>,
    ) -> Result<T> {
        let Some(agent) = agent else { return work() };
        let allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"_-".contains(&byte);
        if agent.is_empty() || !agent.bytes().all(allowed) {
            let hint = "use letters, digits, `_` and `-`";
            return Err(Error::new(code::INVALID_AGENT, "that is not an agent's name", hint));
        }
        work().map_err(|error| redact_path(error, &self.dir, "the image store"))
    }

    /// Leases an image if the caller is the operator, holds the image, or the operator shares it.
    pub(crate) fn lease_as(&self, digest: Digest, agent: Option<&str>) -> Result<Option<Image>> {
        if agent.is_none() {
            return self.lease(digest);
        }
        // guard: agent-leases-only-held-images
        if !self.holder_path(digest, agent).exists() && !self.is_shared(digest)? {
            return Ok(None);
        }
        self.lease_unnamed(digest)
    }

    /// As [`Self::lease_as`], but also finds the operator's private images that the agent's policy allows.
    /// The agent does not become a holder of those, so it loses them when its policy changes.
    pub(crate) fn lease_for(
        &self,
        digest: Digest,
        options: &FetchOptions,
    ) -> Result<Option<Image>> {
        if let Some(image) = self.lease_as(digest, options.agent)? {
            return Ok(Some(image));
        }
        if let Some(policy_allows) = options.allows_private_image
            && self.is_held_by_operator(digest)
            && let Some(image) = self.lease_unnamed(digest)?
            && policy_allows(&self.lineage(&image, None)?)
        {
            return Ok(Some(image));
        }
        Ok(None)
    }

    /// Makes `agent` a holder of `image`. The caller must have checked that the agent could build it itself.
    pub fn grant(&self, image: &Image, agent: &str) -> Result<()> {
        self.on_behalf_of(Some(agent), || {
            let _lock = self.lock()?;
            self.hold_as_agent(image.id, agent, false)
        })
    }

    /// Leases an image without revealing its origin, which may be a path on the host or another agent's name.
    fn lease_unnamed(&self, digest: Digest) -> Result<Option<Image>> {
        let Some(image) = self.lease(digest)? else { return Ok(None) };
        // guard: agent-never-sees-image-origin
        let name = "image".to_owned();
        Ok(Some(Image { name, ..image }))
    }

    /// The cached layers that an agent's pull may reuse without supplying them. Knowing a layer's digest must
    /// not be enough to read it. Returns `None` for the operator, who may reuse them all.
    pub(super) fn reusable_layers(&self, agent: Option<&str>) -> Result<Option<BTreeSet<Digest>>> {
        if agent.is_none() {
            return Ok(None);
        }
        let mut chain_ids = BTreeSet::new();
        for image in self.scan(&self.lock()?)? {
            // guard: private-layers-are-not-reusable
            if image.operator.shared || image.is_held_by(agent) {
                chain_ids.extend(image.record.layers.iter().map(|layer| layer.chain_id));
            }
        }
        Ok(Some(chain_ids))
    }

    /// Records that `agent` holds the image, and whether it uploaded it. The caller must hold the store lock.
    pub(super) fn hold_as_agent(&self, digest: Digest, agent: &str, upload: bool) -> Result<()> {
        let path = self.holder_path(digest, Some(agent));
        if path.exists() && (!upload || self.is_upload(digest, agent)) {
            return Ok(());
        }
        let mut file = File::create(&path).io_context("create", &path)?;
        if upload {
            file.write_all(b"upload\n")
                .and_then(|()| file.sync_all())
                .io_context("write", &path)?;
        }
        document::sync(&self.dir.join(HOLDERS))
    }

    pub(super) fn is_upload(&self, digest: Digest, agent: &str) -> bool {
        self.holder_path(digest, Some(agent)).metadata().is_ok_and(|file| file.len() > 0)
    }

    pub(super) fn holders(&self) -> Result<BTreeMap<Digest, Holders>> {
        let mut all: BTreeMap<_, Holders> = BTreeMap::new();
        for path in document::entries(&self.dir.join(HOLDERS))? {
            let holder = path.extension().map(|agent| agent.to_string_lossy().into_owned());
            if let Some(digest) = document::digest_in(&path) {
                all.entry(digest).or_default().insert(holder);
            }
        }
        Ok(all)
    }

    pub(super) fn holder_path(&self, digest: Digest, holder: Option<&str>) -> PathBuf {
        self.path(HOLDERS, digest).with_extension(holder.unwrap_or_default())
    }
}
