//! Picks an image out of what `docker save` writes. Old and new layouts both have `manifest.json`.

use pinfold_model::{Digest, Result};
use serde::Deserialize;

use super::files::Files;
use super::{Opened, Top, full_names, is_called, no_single_image};
use crate::Settings;
use crate::fault::verify;
use crate::manifest::{self, or_default};
use crate::plan::{Address, Blob, Plan};

pub(super) const MANIFEST: &str = "manifest.json";

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Saved {
    config: String,
    #[serde(default, deserialize_with = "or_default")]
    repo_tags: Vec<String>,
    #[serde(default, deserialize_with = "or_default")]
    layers: Vec<String>,
}

pub(super) fn open(files: Files, tag: Option<&str>, settings: &Settings) -> Result<Opened> {
    let images: Vec<Saved> = manifest::parse(MANIFEST, &files.document(MANIFEST)?)?;
    let wanted = |image: &&Saved| {
        tag.is_none_or(|tag| image.repo_tags.iter().any(|name| is_called(name, tag)))
    };
    let [image] = images.iter().filter(wanted).collect::<Vec<_>>()[..] else {
        return Err(no_single_image(tag, images.iter().flat_map(|image| &image.repo_tags)));
    };
    let config = files.document(&image.config)?;
    // Docker's image ID. It covers the layers too, through their diff_ids.
    let digest = Digest::of(&config);
    if let Some(stated) = digest_in(&image.config) {
        verify("the image's configuration", stated, digest)?;
    }
    let blob = |path: &String| {
        Ok(Blob { size: files.open(path)?.size(), address: Address::Member(path.clone()) })
    };
    let blobs = image.layers.iter().map(blob).collect::<Result<_>>()?;
    let top = Top::Plan(Box::new(Plan::new(digest, &config, blobs, settings)?));
    Ok(Opened { files, top, names: full_names(image.repo_tags.iter()) })
}

/// A configuration is saved as `HEX.json`, `sha256:HEX` or `blobs/sha256/HEX`.
fn digest_in(path: &str) -> Option<Digest> {
    let hex = path.trim_end_matches(".json").rsplit(['/', ':']).next()?;
    format!("sha256:{hex}").parse().ok()
}
