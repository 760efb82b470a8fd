//! Picks an image out of an OCI layout's `index.json`.

use pinfold_model::Result;

use super::files::Files;
use super::{Opened, Top, full_names, is_called, no_single_image};
use crate::fault::invalid;
use crate::manifest::{Descriptor, Manifest, choose_platform};
use crate::plan::{Blob, Source};

pub(super) const INDEX: &str = "index.json";
const NAME_KEYS: [&str; 2] = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];

pub(super) fn open(files: Files, index: &[u8], tag: Option<&str>) -> Result<Opened> {
    let Manifest::Index(entries) = Manifest::parse(index)? else {
        return Err(invalid("its index.json is not an index"));
    };
    let called = |tag: &str| -> Vec<Descriptor> {
        let matches = |entry: &&Descriptor| names(entry).any(|name| is_called(name, tag));
        entries.iter().filter(matches).cloned().collect()
    };
    let chosen = match tag {
        Some(tag) => single(&called(tag))?,
        None => single(&entries)?.map_or_else(|| single(&called("latest")), |one| Ok(Some(one)))?,
    };
    let chosen = chosen.ok_or_else(|| no_single_image(tag, entries.iter().flat_map(names)))?;
    let blob = Blob::described_by(&chosen)?;
    let top = Top::Manifest(blob.read_document(files.manifest(&blob)?)?);
    let same = entries.iter().filter(|entry| entry.digest() == chosen.digest());
    Ok(Opened { files, top, names: full_names(same.flat_map(names)) })
}

/// The one image that `entries` describe: under several names, or built for several platforms.
fn single(entries: &[Descriptor]) -> Result<Option<Descriptor>> {
    let Some(first) = entries.first() else { return Ok(None) };
    if entries.iter().all(|entry| entry.digest() == first.digest()) {
        return Ok(Some(first.clone()));
    }
    if entries.iter().all(|entry| entry.platform.is_some() && names(entry).eq(names(first))) {
        return choose_platform(entries).cloned().map(Some);
    }
    Ok(None)
}

fn names(entry: &Descriptor) -> impl Iterator<Item = &String> {
    NAME_KEYS.iter().filter_map(|key| entry.annotations.get(*key))
}
