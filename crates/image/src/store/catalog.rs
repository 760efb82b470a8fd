//! Lists the cached images, finds one by what a person types, and pins it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use pinfold_model::{
    AGENT_LABEL, Digest, Error, ImageRef, PURPOSE_LABEL, RegistryRef, Result, code,
};
use pinfold_state::FileLock;

use super::agents::Holders;
use super::document::{self, ImageKind, ImageRecord, NameRecord};
use super::lock;
use super::operator::OperatorHold;
use super::{IMAGES, ImageStore, LAYERS, NAMES, NewName, PINS, Registration};
use crate::error::{IoContext, quoted};
use crate::{FetchOptions, Image, ImageInfo, local};

/// Everything that the store knows about one image, as [`ImageStore::scan`] found it.
pub(super) struct CachedImage {
    /// The operator's view of the image, in which each agent's names are marked with that agent.
    pub(super) info: ImageInfo,
    pub(super) record: ImageRecord,
    pub(super) holders: Holders,
    /// The agents among the holders that uploaded the image.
    pub(super) uploaders: BTreeSet<String>,
    pub(super) operator: OperatorHold,
    pub(super) names: Vec<NameRecord>,
    /// The owners that retain the image. See [`ImageStore::retain`].
    pub(super) retained_by: BTreeSet<String>,
    pub(super) last_used: SystemTime,
}

impl CachedImage {
    /// Whether this agent, or for `None` the operator, holds the image.
    pub(super) fn is_held_by(&self, holder: Option<&str>) -> bool {
        self.holders.iter().any(|other| other.as_deref() == holder)
    }

    /// Whether the image is only a copy of what a registry, a file or a manifest can supply again.
    pub(super) fn is_evictable(&self) -> bool {
        // guard: kept-image-is-not-evicted
        let is_kept = self.operator.kept;
        // Evicting an image with a local name would let a registry's image of that name run in its place.
        // guard: locally-named-image-is-not-evicted
        let shadows_a_registry_name = self.names.iter().any(|entry| {
            entry.is_local && entry.registry_name().is_some_and(|name| !name.is_needs())
        });
        self.record.kind == ImageKind::Regular
            && self.uploaders.is_empty()
            && !is_kept
            && !shadows_a_registry_name
    }

    /// See [`ImageStore::lineage`].
    pub(super) fn lineage(&self, agent: Option<&str>) -> Vec<ImageRef> {
        let is_upload = agent.is_some_and(|agent| self.uploaders.contains(agent));
        let was_pulled = self.record.kind == ImageKind::Regular && !is_upload;
        let is_trusted = |entry: &&NameRecord| {
            entry.agent.is_none() || (was_pulled && entry.agent.as_deref() == agent)
        };
        let names =
            self.names.iter().filter(is_trusted).filter_map(|entry| entry.name.parse().ok());
        let digests = self.record.aliases.iter().chain([&self.record.digest]).copied();
        names.chain(digests.map(ImageRef::Cached)).collect()
    }

    fn is_listed_for(&self, agent: Option<&str>) -> bool {
        // guard: agent-lists-only-held-images
        agent.is_none() || self.is_held_by(agent)
    }

    /// Describes the image to the caller. An agent sees only its own names, and none that is a path.
    pub(super) fn seen_by(&self, agent: Option<&str>) -> ImageInfo {
        let mut info = self.info.clone();
        if agent.is_some() {
            let is_visible = |entry: &&NameRecord| {
                entry.agent.as_deref() == agent && entry.registry_name().is_some()
            };
            info.names =
                self.names.iter().filter(is_visible).map(|entry| entry.name.clone()).collect();
        }
        info
    }
}

impl ImageStore {
    /// Lists every cached image, most recently used first.
    pub fn list(&self) -> Result<Vec<ImageInfo>> {
        self.list_as(None)
    }

    /// Lists the images that an agent holds. The operator, `None`, sees all of them.
    pub fn list_as(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        let images = self.on_behalf_of(agent, || self.scan(&self.lock()?))?;
        let listed = images.iter().rev().filter(|image| image.is_listed_for(agent));
        Ok(listed.map(|image| image.seen_by(agent)).collect())
    }

    /// Describes an image. An agent's snapshot is described as that agent sees it, and any other image as the
    /// operator does.
    pub fn info(&self, digest: Digest) -> Result<ImageInfo> {
        let images = self.scan(&self.lock()?)?;
        let image = find(&digest.to_string(), None, &images)?;
        Ok(image.seen_by(image.record.creator.as_deref()))
    }

    /// Describes an image to the caller that acquired it, and ends that caller's lease so that it does not
    /// count as a use.
    pub fn describe(&self, image: Image, agent: Option<&str>) -> Result<ImageInfo> {
        self.on_behalf_of(agent, || {
            // The store lock keeps the image from being evicted once the lease has ended.
            let lock = self.lock()?;
            let id = image.id;
            drop(image);
            Ok(find(&id.to_string(), None, &self.scan(&lock)?)?.seen_by(agent))
        })
    }

    /// The references by which a policy may judge an image: its digests, and the names that a registry or the
    /// operator gave it. A name that an agent gave to an upload, a build or a snapshot proves nothing, and is left
    /// out.
    pub fn lineage(&self, image: &Image, agent: Option<&str>) -> Result<Vec<ImageRef>> {
        let images = self.on_behalf_of(agent, || self.scan(&self.lock()?))?;
        Ok(find(&image.id.to_string(), None, &images)?.lineage(agent))
    }

    pub(crate) fn find_and_lease(
        &self,
        name: &str,
        agent: Option<&str>,
    ) -> Result<(ImageInfo, Image)> {
        let lock = self.lock()?;
        let info = find(name, agent, &self.scan(&lock)?)?.seen_by(agent);
        let image = self.lease(info.digest)?.ok_or_else(|| not_cached(&quoted(name)))?;
        Ok((info, image))
    }

    /// Finds the image that the operator has under this name, without asking a registry.
    pub fn named(&self, name: &RegistryRef) -> Result<Option<Image>> {
        self.by_name(&name.to_string(), None, &FetchOptions::default())
    }

    /// Whether the agent or the operator has given this name to an image on this machine, so that it does not
    /// mean the registry's image.
    pub fn has_local_name(&self, name: &RegistryRef, agent: Option<&str>) -> bool {
        let is_local_for = |name_owner| {
            let entry =
                document::read::<NameRecord>(&self.name_path(&name.to_string(), name_owner));
            matches!(entry, Ok(Some(entry)) if entry.is_local)
        };
        (agent.is_some() && is_local_for(agent)) || is_local_for(None)
    }

    /// Gives an image one more of the operator's names.
    pub fn name(&self, image: &Image, name: &RegistryRef) -> Result<()> {
        let names = vec![NewName::new(name.to_string())];
        self.add_names(image, &Registration { names, ..Registration::new(name.name(), None) })
    }

    /// Pins or unpins an image. A pinned image is never evicted, pruned or removed.
    pub fn set_pinned(&self, name: &str, pinned: bool) -> Result<ImageInfo> {
        let lock = self.lock()?;
        let info = find(name, None, &self.scan(&lock)?)?.info.clone();
        let path = self.path(PINS, info.digest);
        if pinned {
            File::create(&path).io_context("create", &path)?;
        } else {
            document::remove(&path)?;
        }
        document::sync(&self.dir.join(PINS))?;
        Ok(ImageInfo { pinned, ..info })
    }

    /// Reads every image's records, least recently used first.
    ///
    /// It tests whether an image is in use by trying to lock it. Without the store lock, two scans would
    /// mistake each other's tests for leases.
    #[tracing::instrument(name = "scan_image_cache", level = "debug", skip_all)]
    pub(super) fn scan(&self, _store_lock: &FileLock) -> Result<Vec<CachedImage>> {
        let mut names = self.names_by_image()?;
        let mut holders = self.holders()?;
        let mut retentions = self.retentions()?;
        let mut images = Vec::new();
        for path in document::entries(&self.dir.join(IMAGES))? {
            let Some(mut record) = document::read::<ImageRecord>(&path)? else { continue };
            for layer in &mut record.layers {
                layer.bytes += self.companion_bytes(&self.path(LAYERS, layer.chain_id))?;
            }
            let names = names.remove(&record.digest).unwrap_or_default();
            let holders = holders.remove(&record.digest).unwrap_or_default();
            let retained_by = retentions.remove(&record.digest).unwrap_or_default();
            images.push(self.inspect(&path, record, names, holders, retained_by)?);
        }
        images.sort_by_key(|image| (image.last_used, image.info.digest));
        Ok(images)
    }

    /// Each image's names, without the inner digests, sorted with the operator's first.
    fn names_by_image(&self) -> Result<BTreeMap<Digest, Vec<NameRecord>>> {
        let mut by_image: BTreeMap<Digest, Vec<NameRecord>> = BTreeMap::new();
        for path in document::entries(&self.dir.join(NAMES))? {
            if let Some(entry) = document::read::<NameRecord>(&path)?
                && entry.name.parse::<Digest>().is_err()
            {
                by_image.entry(entry.image).or_default().push(entry);
            }
        }
        for names in by_image.values_mut() {
            names.sort_by(|a, b| (&a.agent, &a.name).cmp(&(&b.agent, &b.name)));
        }
        Ok(by_image)
    }

    /// Completes what is known about the image whose record is at `path`.
    fn inspect(
        &self,
        path: &Path,
        record: ImageRecord,
        names: Vec<NameRecord>,
        holders: Holders,
        retained_by: BTreeSet<String>,
    ) -> Result<CachedImage> {
        let digest = record.digest;
        let last_used =
            fs::metadata(path).and_then(|file| file.modified()).io_context("inspect", path)?;
        let name_with_agent = |entry: &NameRecord| match &entry.agent {
            Some(agent) => format!("{} ({agent})", entry.name),
            None => entry.name.clone(),
        };
        let label = |name| record.config.labels.get(name).map_or("", String::as_str);
        let purposes = label(PURPOSE_LABEL).split(',').map(str::trim);
        let info = ImageInfo {
            digest,
            agent_compatible: label(AGENT_LABEL) == "true",
            purpose: purposes.filter(|word| !word.is_empty()).map(String::from).collect(),
            names: names.iter().map(name_with_agent).collect(),
            size_bytes: record.layers.iter().map(|layer| layer.bytes).sum(),
            pinned: self.path(PINS, digest).exists(),
            in_use: !retained_by.is_empty() || lock::is_locked(path)?,
            last_used_unix: last_used.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
        };
        let agents = holders.iter().flatten();
        let uploaders = agents.filter(|agent| self.is_upload(digest, agent)).cloned().collect();
        let operator = if holders.contains(&None) {
            let stored = document::read(&self.holder_path(digest, None))?;
            stored.unwrap_or_else(|| OperatorHold::infer(&record, &names))
        } else {
            OperatorHold::default()
        };
        Ok(CachedImage {
            info,
            record,
            holders,
            uploaders,
            operator,
            names,
            retained_by,
            last_used,
        })
    }
}

/// Finds the one image that `text` means to the caller: by name, or else by a prefix of its digest, or else
/// by a prefix of an inner manifest's digest.
pub(super) fn find<'a>(
    text: &str,
    agent: Option<&str>,
    images: &'a [CachedImage],
) -> Result<&'a CachedImage> {
    let (name, prefix) = match text.parse() {
        Ok(ImageRef::Registry(reference)) => match reference.digest {
            Some(digest) => (None, digest.hex()),
            None => (Some(reference.to_string()), text.to_owned()),
        },
        Ok(ImageRef::Cached(_)) | Err(_) => (None, text.replacen("sha256:", "", 1)),
        Ok(reference) => (Some(local::absolute_name(&reference)?), text.to_owned()),
    };
    let has_prefix = |digest: &Digest| !prefix.is_empty() && digest.hex().starts_with(&prefix);
    let is_callers_name =
        |entry: &NameRecord| Some(&entry.name) == name.as_ref() && entry.agent.as_deref() == agent;
    let rules: [&dyn Fn(&CachedImage) -> bool; 3] = [
        &|image| image.names.iter().any(is_callers_name),
        &|image| has_prefix(&image.info.digest),
        &|image| image.record.aliases.iter().any(has_prefix),
    ];
    for rule in rules {
        let listed = images.iter().filter(|image| image.is_listed_for(agent));
        match listed.filter(|image| rule(image)).collect::<Vec<_>>()[..] {
            [] => {}
            [image] => return Ok(image),
            ref several => {
                return Err(Error::new(
                    code::INVALID_REFERENCE,
                    format!("{} matches {} cached images", quoted(text), several.len()),
                    "give a whole digest from `pinfold image ls`",
                ));
            }
        }
    }
    Err(not_cached(&quoted(text)))
}

pub(crate) fn not_cached(name: &str) -> Error {
    Error::new(
        code::IMAGE_NOT_FOUND,
        format!("no cached image is called {name}"),
        "see `pinfold image ls`, or fetch it with `pinfold image pull` or `pinfold image load`",
    )
}
