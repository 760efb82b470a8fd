//! Lists the cached images, finds one by what a person types, and pins it.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::time::{SystemTime, UNIX_EPOCH};

use pinfold_model::{
    AGENT_LABEL, Digest, Error, ImageRef, PURPOSE_LABEL, RegistryRef, Result, code,
};

use super::agents::Holders;
use super::document::{self, Kind, Name, Record};
use super::lock::{Attempt, Lock};
use super::operator::OperatorHold;
use super::{IMAGES, NAMES, Naming, PINS, Store};
use crate::fault::{At, quoted};
use crate::{Fetch, Image, ImageInfo, local};

pub(super) struct Listed {
    /// As the operator sees it: each agent's names are marked as that agent's.
    pub(super) info: ImageInfo,
    pub(super) record: Record,
    pub(super) holders: Holders,
    /// The agents among them that uploaded it.
    pub(super) uploaders: Holders,
    pub(super) operator: OperatorHold,
    pub(super) names: Vec<Name>,
    /// The owners that retain the image. See [`Store::retain`].
    pub(super) retained_by: BTreeSet<String>,
    last_used: SystemTime,
}

impl Listed {
    /// Whether it is only a copy of what a registry, a file or a manifest can give again. Evicting an image
    /// with a name of this machine's own would let a registry's image of that name run in its place.
    pub(super) fn is_evictable(&self) -> bool {
        let hides_a_registrys = |entry: &Name| {
            entry.home_made
                && matches!(entry.name.parse(), Ok(ImageRef::Registry(name)) if !name.is_needs())
        };
        self.record.kind == Kind::Fetched
            && !self.operator.kept
            && self.uploaders.is_empty()
            && !self.names.iter().any(hides_a_registrys)
    }

    /// See [`Store::lineage`].
    pub(super) fn lineage(&self, agent: Option<&str>) -> Vec<ImageRef> {
        let pulled = self.record.kind == Kind::Fetched
            && !self.uploaders.contains(&agent.map(str::to_owned));
        let trusted =
            |entry: &&Name| entry.agent.is_none() || pulled && entry.agent.as_deref() == agent;
        let names = self.names.iter().filter(trusted).filter_map(|entry| entry.name.parse().ok());
        let digests = self.record.aliases.iter().chain([&self.record.digest]).copied();
        names.chain(digests.map(ImageRef::Cached)).collect()
    }

    fn is_listed_for(&self, agent: Option<&str>) -> bool {
        agent.is_none() || self.holders.contains(&agent.map(str::to_owned))
    }

    /// An agent sees its own names only, and no path among them.
    pub(super) fn seen_by(&self, agent: Option<&str>) -> ImageInfo {
        let mut info = self.info.clone();
        if agent.is_some() {
            let own = self.names.iter().filter(|entry| entry.agent.as_deref() == agent);
            info.names = own.map(|entry| entry.name.clone()).collect();
            info.names.retain(|name| matches!(name.parse(), Ok(ImageRef::Registry(_))));
        }
        info
    }
}

impl Store {
    /// Most recently used first.
    pub fn list(&self) -> Result<Vec<ImageInfo>> {
        self.list_as(None)
    }

    /// What an agent holds. The operator, `None`, sees everything.
    pub fn list_as(&self, agent: Option<&str>) -> Result<Vec<ImageInfo>> {
        let images = self.on_behalf_of(agent, || self.survey(&self.lock()?))?;
        let listed = images.iter().rev().filter(|image| image.is_listed_for(agent));
        Ok(listed.map(|image| image.seen_by(agent)).collect())
    }

    /// An agent's snapshot is described as that agent sees it, and any other image as the
    /// operator does.
    pub fn info(&self, digest: Digest) -> Result<ImageInfo> {
        let images = self.survey(&self.lock()?)?;
        let image = find(&digest.to_string(), None, &images)?;
        Ok(image.seen_by(image.record.maker.as_deref()))
    }

    /// Describes an image to the one who acquired it. Their own lease does not count as a use.
    pub fn describe(&self, image: Image, agent: Option<&str>) -> Result<ImageInfo> {
        self.on_behalf_of(agent, || {
            let (lock, id) = (self.lock()?, image.id);
            drop(image);
            Ok(find(&id.to_string(), None, &self.survey(&lock)?)?.seen_by(agent))
        })
    }

    /// What a registry or the operator has called an image, and each of its digests. A name that an
    /// agent gave to an upload or a snapshot proves nothing, and is left out.
    pub fn lineage(&self, image: &Image, agent: Option<&str>) -> Result<Vec<ImageRef>> {
        let images = self.on_behalf_of(agent, || self.survey(&self.lock()?))?;
        Ok(find(&image.id.to_string(), None, &images)?.lineage(agent))
    }

    pub(crate) fn find_and_lease(
        &self,
        name: &str,
        agent: Option<&str>,
    ) -> Result<(ImageInfo, Image)> {
        let lock = self.lock()?;
        let info = find(name, agent, &self.survey(&lock)?)?.seen_by(agent);
        let image = self.lease(info.digest)?.ok_or_else(|| not_cached(&quoted(name)))?;
        Ok((info, image))
    }

    /// The image that the operator has given this name. No registry is asked.
    pub fn named(&self, name: &RegistryRef) -> Result<Option<Image>> {
        self.by_name(&name.to_string(), None, &Fetch::default())
    }

    /// Whether the name stands, here, for an image that no registry gave.
    pub fn is_home_made(&self, name: &RegistryRef, agent: Option<&str>) -> bool {
        let read =
            |whose| document::read::<Name>(&self.name_path(&name.to_string(), whose)).ok()?;
        agent.map(Some).into_iter().chain([None]).filter_map(read).any(|own| own.home_made)
    }

    /// Gives an image one more of the operator's names.
    pub fn name(&self, image: &Image, name: &RegistryRef) -> Result<()> {
        let names = vec![(name.to_string(), None)];
        let origin = name.name();
        let naming =
            Naming { origin, names, agent: None, keep: false, share: false, pulled: false };
        self.add_names(image, &naming)
    }

    /// A pinned image is never evicted, pruned or removed.
    pub fn set_pinned(&self, name: &str, pinned: bool) -> Result<ImageInfo> {
        let lock = self.lock()?;
        let info = find(name, None, &self.survey(&lock)?)?.info.clone();
        let path = self.path(PINS, info.digest);
        if pinned {
            File::create(&path).at("create", &path)?;
        } else {
            document::remove(&path)?;
        }
        document::sync_dir(&self.dir.join(PINS))?;
        Ok(ImageInfo { pinned, ..info })
    }

    /// Least recently used first. Without the store lock, two surveys would take each other's
    /// probes for leases.
    pub(super) fn survey(&self, _store_lock: &Lock) -> Result<Vec<Listed>> {
        let mut names: BTreeMap<Digest, Vec<Name>> = BTreeMap::new();
        for path in document::entries(&self.dir.join(NAMES))? {
            let entry = document::read::<Name>(&path)?;
            if let Some(entry) = entry.filter(|entry| entry.name.parse::<Digest>().is_err()) {
                names.entry(entry.image).or_default().push(entry);
            }
        }
        let (mut images, mut holders) = (Vec::new(), self.holders()?);
        let mut retentions = self.retentions()?;
        for path in document::entries(&self.dir.join(IMAGES))? {
            let Some(record) = document::read::<Record>(&path)? else { continue };
            let last_used = fs::metadata(&path).and_then(|file| file.modified());
            let last_used = last_used.at("inspect", &path)?;
            let mut names = names.remove(&record.digest).unwrap_or_default();
            names.sort_by(|a, b| (&a.agent, &a.name).cmp(&(&b.agent, &b.name)));
            let marked = |entry: &Name| match &entry.agent {
                Some(agent) => format!("{} ({agent})", entry.name),
                None => entry.name.clone(),
            };
            let label = |name| record.config.labels.get(name).map_or("", String::as_str);
            let purpose =
                label(PURPOSE_LABEL).split(',').map(str::trim).filter(|word| !word.is_empty());
            let retained_by = retentions.remove(&record.digest).unwrap_or_default();
            let info = ImageInfo {
                agent_compatible: label(AGENT_LABEL) == "true",
                purpose: purpose.map(String::from).collect(),
                digest: record.digest,
                names: names.iter().map(marked).collect(),
                size_bytes: record.layers.iter().map(|layer| layer.bytes).sum(),
                pinned: self.path(PINS, record.digest).exists(),
                in_use: !retained_by.is_empty()
                    || matches!(Lock::try_exclusive(&path)?, Attempt::Busy),
                last_used_unix: last_used.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            };
            let holders = holders.remove(&record.digest).unwrap_or_default();
            let mut uploaders = holders.clone();
            uploaders.retain(|holder| {
                holder.as_ref().is_some_and(|agent| self.is_upload(record.digest, agent))
            });
            let operator = match holders.contains(&None) {
                true => document::read(&self.holder_path(record.digest, None))?
                    .unwrap_or_else(|| OperatorHold::infer(&record, &names)),
                false => OperatorHold::default(),
            };
            images.push(Listed {
                info,
                record,
                holders,
                uploaders,
                operator,
                names,
                retained_by,
                last_used,
            });
        }
        images.sort_by_key(|image| (image.last_used, image.info.digest));
        Ok(images)
    }
}

/// A name wins over a digest prefix that is spelled the same.
pub(super) fn find<'a>(
    text: &str,
    agent: Option<&str>,
    images: &'a [Listed],
) -> Result<&'a Listed> {
    let (name, prefix) = match text.parse() {
        Ok(ImageRef::Registry(reference)) => match reference.digest {
            Some(digest) => (None, digest.hex()),
            None => (Some(reference.to_string()), text.to_owned()),
        },
        Ok(ImageRef::Cached(_)) | Err(_) => (None, text.replacen("sha256:", "", 1)),
        Ok(reference) => (Some(local::absolute_name(&reference)?), text.to_owned()),
    };
    let starts = |digest: &Digest| !prefix.is_empty() && digest.hex().starts_with(&prefix);
    let is_meant =
        |entry: &Name| Some(&entry.name) == name.as_ref() && entry.agent.as_deref() == agent;
    let rules: [&dyn Fn(&Listed) -> bool; 3] = [
        &|image| image.names.iter().any(is_meant),
        &|image| starts(&image.info.digest),
        &|image| image.record.aliases.iter().any(starts),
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
