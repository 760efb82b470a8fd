//! Picks an image out of what `docker save` writes. Old and new layouts both have `manifest.json`.

use pinfold_model::{Digest, Result};
use serde::Deserialize;

use super::files::ImageFiles;
use super::{ImageRoot, OpenedImage, full_names, is_called, no_single_image};
use crate::StoreSettings;
use crate::error::verify_digest;
use crate::manifest::{self, or_default};
use crate::plan::{BlobAddress, BlobRef, ImagePlan};

pub(super) const MANIFEST: &str = "manifest.json";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct SavedImage {
    config: String,
    #[serde(default, deserialize_with = "or_default")]
    repo_tags: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    layers: Vec<String>,
}

pub(super) fn open(
    files: ImageFiles,
    tag: Option<&str>,
    settings: &StoreSettings,
) -> Result<OpenedImage> {
    let images: Vec<SavedImage> = manifest::parse(MANIFEST, &files.document(MANIFEST)?)?;
    let wanted = |image: &&SavedImage| {
        tag.is_none_or(|tag| image.repo_tags.iter().any(|name| is_called(name, tag)))
    };
    let [image] = images.iter().filter(wanted).collect::<Vec<_>>()[..] else {
        return Err(no_single_image(tag, images.iter().flat_map(|image| &image.repo_tags)));
    };
    let config = files.document(&image.config)?;
    // This is Docker's image ID. It covers the layers too, since the configuration lists their diff_ids.
    let digest = Digest::of(&config);
    if let Some(stated) = digest_in(&image.config) {
        verify_digest("the image's configuration", stated, digest)?;
    }
    let blob = |path: &String| {
        Ok(BlobRef { size: files.open(path)?.size(), address: BlobAddress::Member(path.clone()) })
    };
    let blobs = image.layers.iter().map(blob).collect::<Result<_>>()?;
    let root = ImageRoot::Planned(Box::new(ImagePlan::new(digest, &config, blobs, settings)?));
    Ok(OpenedImage { files, root, names: full_names(image.repo_tags.iter()) })
}

/// The digest in the path of a configuration, which is saved as `HEX.json`, `sha256:HEX` or
/// `blobs/sha256/HEX`.
fn digest_in(path: &str) -> Option<Digest> {
    let hex = path.trim_end_matches(".json").rsplit(['/', ':']).next()?;
    format!("sha256:{hex}").parse().ok()
}
