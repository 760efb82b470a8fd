//! Remembers whose snapshots at another Pinfold are, and what they are called.
//!
//! All of this machine's agents are one account there. So a snapshot has no name there, and only a request
//! of its owner's is sent with its digest.
//!
//! ```text
//! delegated/snapshots/DIGEST.json   whose a snapshot is
//! delegated/snapshots/name-HASH.json   the latest snapshot that one owner gave one name at one provider
//! ```

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;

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
    /// Only in the file of a name.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    name: Option<String>,
}

/// A snapshot, with the names that still stand for it.
pub(super) struct NamedSnapshot {
    pub(super) digest: Digest,
    pub(super) names: Vec<String>,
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
            name: None,
        };
        let state = &self.context.state;
        state.folder(&format!("{FOLDER}/snapshots"))?;
        state.replace(&digest_file(digest), &snapshot)?;
        let Some(name) = name else { return Ok(()) };
        let named = RemoteSnapshot { name: Some(name.to_string()), ..snapshot };
        state.replace(&self.name_file(name), &named)
    }

    /// The snapshots that the caller may use, by their digests in hex.
    pub(super) fn list(&self) -> Result<BTreeMap<String, NamedSnapshot>> {
        let mut snapshots = BTreeMap::new();
        for (_, snapshot) in self.files()?.into_iter().filter(|(_, found)| self.may_use(found)) {
            let RemoteSnapshot { digest, name, .. } = snapshot;
            let unnamed = NamedSnapshot { digest, names: Vec::new() };
            snapshots.entry(digest.hex()).or_insert(unnamed).names.extend(name);
        }
        snapshots.values_mut().for_each(|snapshot| snapshot.names.sort());
        Ok(snapshots)
    }

    /// Finds one of [`Self::list`] by a name that the caller gave it, by its digest, or by the start of that.
    pub(super) fn find(&self, text: &str) -> Result<NamedSnapshot> {
        let resolved = text.parse().ok().map(|image| self.resolve(&image)).transpose()?.flatten();
        let start = match resolved {
            Some(snapshot) => snapshot.digest.hex(),
            None => text.strip_prefix("sha256:").unwrap_or(text).to_owned(),
        };
        let mut matching = self
            .list()?
            .into_iter()
            .filter(|(hex, _)| !start.is_empty() && hex.starts_with(&start));
        let (id, shown) = (&self.context.id, &text[..text.floor_char_boundary(128)]);
        let message = match (matching.next(), matching.next()) {
            (Some((_, snapshot)), None) => return Ok(snapshot),
            (None, _) => format!("there is no snapshot {shown:?} at {id}"),
            _ => format!("several snapshots at {id} start with {shown}"),
        };
        Err(Error::new(
            code::IMAGE_NOT_FOUND,
            message,
            "list that provider's images, and use one's digest",
        ))
    }

    /// Forgets a snapshot, and every name that stands for it.
    pub(super) fn forget(&self, digest: Digest) -> Result<()> {
        for (file, snapshot) in self.files()? {
            let path = self.context.state.home().join(file);
            if snapshot.digest == digest
                && snapshot.provider == self.context.id
                && let Err(error) = fs::remove_file(&path)
                && error.kind() != ErrorKind::NotFound
            {
                return Err(Error::io("remove", &path, error));
            }
        }
        Ok(())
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

    /// Every file of the index, for all providers and owners.
    fn files(&self) -> Result<Vec<(String, RemoteSnapshot)>> {
        let folder = format!("{FOLDER}/snapshots");
        let entries = fs::read_dir(self.context.state.home().join(&folder));
        let mut files = Vec::new();
        for entry in entries.into_iter().flatten().flatten() {
            let file = format!("{folder}/{}", entry.file_name().display());
            if file.ends_with(".json")
                && let Some(snapshot) = self.read(&file)?
            {
                files.push((file, snapshot));
            }
        }
        Ok(files)
    }

    fn read(&self, file: &str) -> Result<Option<RemoteSnapshot>> {
        self.context.state.read(file, VERSION)
    }
}

fn digest_file(digest: Digest) -> String {
    format!("{FOLDER}/snapshots/{}.json", digest.hex())
}
