//! Who holds an image, and so who may use it.
//!
//! An agent holds what it pulled, loaded or made. The operator holds what it pulled, loaded or
//! built, and shares it with every agent unless it is private: pulled with a login, built on such an
//! image, or built for a manifest's needs. To an agent, anything else is not in the store.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use pinfold_model::{Digest, Error, Result, code};

use super::document;
use super::{HOLDERS, Store};
use crate::fault::At;
use crate::{Fetch, Image};

/// `None` is the operator.
pub(super) type Holders = BTreeSet<Option<String>>;

impl Store {
    /// Checks an agent's name, which becomes part of a file's, and keeps the store's path from it.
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
        work().map_err(|error| {
            let message = error.message.replace(&*self.dir.to_string_lossy(), "the image store");
            Error { message, ..error }
        })
    }

    pub(crate) fn lease_as(&self, digest: Digest, agent: Option<&str>) -> Result<Option<Image>> {
        if agent.is_none() {
            return self.lease(digest);
        }
        if !self.holder_path(digest, agent).exists() && !self.is_shared(digest)? {
            return Ok(None);
        }
        self.lease_unnamed(digest)
    }

    /// Also finds a private image of the operator's that the agent's policy allows. The agent gets no hold
    /// on that, so it loses the image when the policy changes.
    pub(crate) fn lease_for(&self, digest: Digest, fetch: &Fetch) -> Result<Option<Image>> {
        if let Some(image) = self.lease_as(digest, fetch.agent)? {
            return Ok(Some(image));
        }
        let allows = fetch.allows_private_image.filter(|_| self.is_operators(digest));
        let Some(allows) = allows else { return Ok(None) };
        let Some(image) = self.lease_unnamed(digest)? else { return Ok(None) };
        Ok(allows(&self.lineage(&image, None)?).then_some(image))
    }

    /// Gives an agent a hold on an image that it has shown that it could make itself.
    pub fn grant(&self, image: &Image, agent: &str) -> Result<()> {
        self.on_behalf_of(Some(agent), || {
            let _lock = self.lock()?;
            self.hold_as_agent(image.id, agent, false)
        })
    }

    fn lease_unnamed(&self, digest: Digest) -> Result<Option<Image>> {
        // Where it first came from may be a path on the host, or another's name for it.
        Ok(self.lease(digest)?.map(|image| Image { name: "image".into(), ..image }))
    }

    /// The layers that an agent may build on without supplying them. Knowing a layer's digest
    /// must not be enough to read it. `None` stands for all.
    pub(super) fn layers_open_to(&self, agent: Option<&str>) -> Result<Option<BTreeSet<Digest>>> {
        let Some(agent) = agent else { return Ok(None) };
        let (images, holder) = (self.survey(&self.lock()?)?, Some(agent.to_owned()));
        let usable =
            images.iter().filter(|image| image.operator.shared || image.holders.contains(&holder));
        Ok(Some(usable.flat_map(|image| &image.record.layers).map(|l| l.chain_id).collect()))
    }

    /// Call it with the store locked.
    pub(super) fn hold_as_agent(&self, digest: Digest, agent: &str, upload: bool) -> Result<()> {
        let path = self.holder_path(digest, Some(agent));
        if path.exists() && (!upload || self.is_upload(digest, agent)) {
            return Ok(());
        }
        let mut file = File::create(&path).at("create", &path)?;
        if upload {
            file.write_all(b"upload\n").and_then(|()| file.sync_all()).at("write", &path)?;
        }
        document::sync_dir(&self.dir.join(HOLDERS))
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
