//! Lists the cached images, finds one by what a person types, and pins it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::time::{SystemTime, UNIX_EPOCH};

use pinfold_model::{Digest, Error, ImageRef, Result, code};

use super::document::{self, Name, Record};
use super::lock::{Attempt, Lock};
use super::{IMAGES, NAMES, PINS, Store};
use crate::fault::{At, quoted};
use crate::{ImageInfo, local};

pub(super) struct Listed {
    pub(super) info: ImageInfo,
    pub(super) record: Record,
    last_used: SystemTime,
}

impl Store {
    /// Most recently used first.
    pub fn list(&self) -> Result<Vec<ImageInfo>> {
        let lock = self.lock()?;
        Ok(self.survey(&lock)?.into_iter().rev().map(|image| image.info).collect())
    }

    /// A pinned image is never evicted, pruned or removed.
    pub fn set_pinned(&self, name: &str, pinned: bool) -> Result<ImageInfo> {
        let lock = self.lock()?;
        let info = self.find(name, &self.survey(&lock)?)?.clone();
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
        let mut names: BTreeMap<Digest, Vec<String>> = BTreeMap::new();
        for path in document::entries(&self.dir.join(NAMES))? {
            let entry = document::read::<Name>(&path)?;
            if let Some(entry) = entry.filter(|entry| entry.name.parse::<Digest>().is_err()) {
                names.entry(entry.image).or_default().push(entry.name);
            }
        }
        let mut images = Vec::new();
        for path in document::entries(&self.dir.join(IMAGES))? {
            let Some(record) = document::read::<Record>(&path)? else { continue };
            let last_used = fs::metadata(&path).and_then(|file| file.modified());
            let last_used = last_used.at("inspect", &path)?;
            let mut names = names.remove(&record.digest).unwrap_or_default();
            names.sort();
            let info = ImageInfo {
                digest: record.digest,
                names,
                size_bytes: record.layers.iter().map(|layer| layer.bytes).sum(),
                pinned: self.path(PINS, record.digest).exists(),
                in_use: matches!(Lock::try_exclusive(&path)?, Attempt::Busy),
                last_used_unix: last_used.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs(),
            };
            images.push(Listed { info, record, last_used });
        }
        images.sort_by_key(|image| (image.last_used, image.info.digest));
        Ok(images)
    }

    /// A name wins over a digest prefix that is spelled the same.
    pub(super) fn find<'a>(&self, text: &str, images: &'a [Listed]) -> Result<&'a ImageInfo> {
        let (name, prefix) = match text.parse() {
            Ok(ImageRef::Registry(reference)) => match reference.digest {
                Some(digest) => (None, digest.hex()),
                None => (Some(reference.to_string()), text.to_owned()),
            },
            Ok(ImageRef::Cached(_)) | Err(_) => (None, text.replacen("sha256:", "", 1)),
            Ok(reference) => (Some(local::absolute_name(&reference)?), text.to_owned()),
        };
        let starts = |digest: &Digest| !prefix.is_empty() && digest.hex().starts_with(&prefix);
        let rules: [&dyn Fn(&Listed) -> bool; 3] = [
            &|image| name.as_ref().is_some_and(|name| image.info.names.contains(name)),
            &|image| starts(&image.info.digest),
            &|image| image.record.aliases.iter().any(starts),
        ];
        for rule in rules {
            match images.iter().filter(|image| rule(image)).collect::<Vec<_>>()[..] {
                [] => {}
                [image] => return Ok(&image.info),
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
}

pub(crate) fn not_cached(name: &str) -> Error {
    Error::new(
        code::IMAGE_NOT_FOUND,
        format!("no cached image is called {name}"),
        "see `pinfold image ls`, or fetch it with `pinfold image pull` or `pinfold image load`",
    )
}
