//! Remembers whose snapshots at another Pinfold are, and what they are called.
//!
//! All of this machine's agents are one account there. So a snapshot has no name there, and only a request
//! of its owner's is sent with its digest.
//!
//! ```text
//! delegated/snapshots/DIGEST.json   whose a snapshot is
//! delegated/snapshots/name-HASH.json   the latest snapshot that one owner gave one name at one provider
//! ```

use pinfold_model::{Digest, Error, ImageRef, RegistryRef, Result, code};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::context::ProviderContext;
use crate::{FOLDER, VERSION};

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RemoteSnapshot {
    version: u32,
    pub(super) digest: Digest,
    provider: String,
    /// `None` is the operator.
    agent: Option<String>,
    /// It runs on top of the other machine's `host` image.
    pub(super) over_host: bool,
}

/// The snapshots at one provider, as one agent or the operator sees them.
pub(super) struct SnapshotIndex<'a> {
    pub(super) context: &'a ProviderContext,
    pub(super) agent: Option<&'a str>,
}

impl SnapshotIndex<'_> {
    /// `base` is the digest of the image that the session ran on, or `None` for `host`.
    pub(super) fn add(
        &self,
        digest: Digest,
        name: Option<&RegistryRef>,
        base: Option<Digest>,
    ) -> Result<()> {
        let over_host = match base {
            Some(base) => self.read(&digest_file(base))?.is_some_and(|base| base.over_host),
            None => true,
        };
        let snapshot = RemoteSnapshot {
            version: VERSION,
            digest,
            provider: self.context.id.clone(),
            agent: self.agent.map(str::to_owned),
            over_host,
        };
        let state = &self.context.state;
        state.folder(&format!("{FOLDER}/snapshots"))?;
        state.replace(&digest_file(digest), &snapshot)?;
        match name {
            Some(name) => state.replace(&self.name_file(name), &snapshot),
            None => Ok(()),
        }
    }

    /// The snapshot that `image` stands for. `None` means that it is an image like any other.
    pub(super) fn resolve(&self, image: &ImageRef) -> Result<Option<RemoteSnapshot>> {
        match image {
            ImageRef::Cached(digest) => {
                Ok(self.read(&digest_file(*digest))?.filter(|snapshot| self.may_use(snapshot)))
            }
            // The other server would find a snapshot by its digest, whatever name stood before that.
            ImageRef::Registry(RegistryRef { digest: Some(digest), .. }) => {
                match self.read(&digest_file(*digest))? {
                    Some(snapshot) if !self.may_use(&snapshot) => {
                        let message = format!("{}: there is no image {image}", self.context.id);
                        Err(Error::new(code::IMAGE_NOT_FOUND, message, "check the reference"))
                    }
                    found => Ok(found),
                }
            }
            ImageRef::Registry(name) => self.read(&self.name_file(name)),
            _ => Ok(None),
        }
    }

    fn may_use(&self, snapshot: &RemoteSnapshot) -> bool {
        // guard: remote-snapshot-is-its-owners
        let is_owner = self.agent.is_none() || self.agent == snapshot.agent.as_deref();
        is_owner && snapshot.provider == self.context.id
    }

    fn name_file(&self, name: &RegistryRef) -> String {
        // guard: remote-snapshot-names-are-per-owner
        let owner = self.agent;
        let key = json!([self.context.id, owner, name.to_string()]).to_string();
        format!("{FOLDER}/snapshots/name-{}.json", Digest::of(key).hex())
    }

    fn read(&self, file: &str) -> Result<Option<RemoteSnapshot>> {
        self.context.state.read(file, VERSION)
    }
}

fn digest_file(digest: Digest) -> String {
    format!("{FOLDER}/snapshots/{}.json", digest.hex())
}
