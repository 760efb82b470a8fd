//! Picks an image out of an OCI layout's `index.json`.

use pinfold_model::Result;

use super::files::ImageFiles;
use super::{ImageRoot, OpenedImage, full_names, is_called, no_single_image};
use crate::error::malformed;
use crate::manifest::{Descriptor, Manifest, choose_platform};
use crate::plan::{BlobRef, BlobSource};

pub(super) const INDEX: &str = "index.json";
const NAME_KEYS: [&str; 2] = ["org.opencontainers.image.ref.name", "io.containerd.image.name"];

pub(super) fn open(files: ImageFiles, index: &[u8], tag: Option<&str>) -> Result<OpenedImage> {
    let Manifest::Index(entries) = Manifest::parse(index)? else {
        return Err(malformed("its index.json is not an index"));
    };
    let entries_called = |tag: &str| -> Vec<Descriptor> {
        let matches = |entry: &&Descriptor| names(entry).any(|name| is_called(name, tag));
        entries.iter().filter(matches).cloned().collect()
    };
    let chosen = match tag {
        Some(tag) => single_image(&entries_called(tag))?,
        None => match single_image(&entries)? {
            Some(only) => Some(only),
            None => single_image(&entries_called("latest"))?,
        },
    };
    let chosen = chosen.ok_or_else(|| no_single_image(tag, entries.iter().flat_map(names)))?;
    let blob = BlobRef::described_by(&chosen)?;
    let root = ImageRoot::Manifest(blob.read_document(files.manifest(&blob)?)?);
    let same = entries.iter().filter(|entry| entry.digest() == chosen.digest());
    Ok(OpenedImage { files, root, names: full_names(same.flat_map(names)) })
}

/// The entry to use, if all of `entries` describe one image: under several names, or built for several
/// platforms.
fn single_image(entries: &[Descriptor]) -> Result<Option<Descriptor>> {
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
