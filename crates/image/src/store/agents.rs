//! Who holds an image, and so who may use it.
//!
//! An agent holds what it pulled, loaded or made. The operator holds what it pulled or loaded,
//! and every agent may use those too. To an agent, anything else is not in the store.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::File;
use std::io::Write;
use std::path::PathBuf;

use pinfold_model::{Digest, Error, Result, code};

use super::document;
use super::{HOLDERS, Store};
use crate::Image;
use crate::fault::At;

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
        let held_by = |holder| self.holder_path(digest, holder).exists();
        if !held_by(agent) && !held_by(None) {
            return Ok(None);
        }
        // Where it first came from may be a path on the host, or another's name for it.
        Ok(self.lease(digest)?.map(|image| Image { name: "image".into(), ..image }))
    }

    /// The layers that an agent may build on without supplying them. Knowing a layer's digest
    /// must not be enough to read it. `None` stands for all.
    pub(super) fn layers_open_to(&self, agent: Option<&str>) -> Result<Option<BTreeSet<Digest>>> {
        let Some(agent) = agent else { return Ok(None) };
        let open = Holders::from([None, Some(agent.to_owned())]);
        let images = self.survey(&self.lock()?)?;
        let usable = images.iter().filter(|image| !image.holders.is_disjoint(&open));
        Ok(Some(usable.flat_map(|image| &image.record.layers).map(|l| l.chain_id).collect()))
    }

    /// Call it with the store locked.
    pub(super) fn hold(&self, digest: Digest, holder: Option<&str>, upload: bool) -> Result<()> {
        let (path, upload) = (self.holder_path(digest, holder), upload && holder.is_some());
        if path.exists() && (!upload || self.is_upload(digest, holder)) {
            return Ok(());
        }
        let mut file = File::create(&path).at("create", &path)?;
        if upload {
            file.write_all(b"upload\n").and_then(|()| file.sync_all()).at("write", &path)?;
        }
        document::sync_dir(&self.dir.join(HOLDERS))
    }

    /// Whether the operator holds it, and so every agent may use it.
    pub fn is_shared(&self, digest: Digest) -> bool {
        self.holder_path(digest, None).exists()
    }

    pub(super) fn is_upload(&self, digest: Digest, holder: Option<&str>) -> bool {
        self.holder_path(digest, holder).metadata().is_ok_and(|file| file.len() > 0)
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
