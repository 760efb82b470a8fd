//! The catalogue: well-known names such as `runner-agent`, which stand for images on this machine.
//!
//! An entry is simply the operator's name for a pinned image, so the image cache is the only record.

use pinfold_image::{FetchOptions, Image};
use pinfold_model::{Digest, Error, ImageInfo, ImageRef, Result, code};
use serde::Serialize;

use crate::Local;

/// `pinfold-build` has a recipe for each.
pub const WELL_KNOWN_NAMES: [&str; 10] = [
    "base",
    "base-tools",
    "go-tools",
    "node-tools",
    "python-tools",
    "runner-agent",
    "runner-base",
    "runner-ml",
    "runner-python",
    "secops-tools",
];

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct CatalogueEntry {
    pub name: String,
    /// `None` until it has been built or set.
    pub digest: Option<Digest>,
    pub size_bytes: Option<u64>,
}

/// The well-known name that a reference spells, if any. `cowboy/NAME` means the same as `NAME`.
pub fn well_known(reference: &ImageRef) -> Option<&'static str> {
    let text = reference.to_string();
    let (owner, name) =
        text.strip_prefix("docker.io/")?.strip_suffix(":latest")?.split_once('/')?;
    if !matches!(owner, "library" | "cowboy") {
        return None;
    }
    WELL_KNOWN_NAMES.into_iter().find(|known| *known == name)
}

/// As [`well_known`], for text that must be a well-known name.
pub fn catalogue_name(text: &str) -> Result<&'static str> {
    text.parse().ok().as_ref().and_then(well_known).ok_or_else(|| {
        let hint = format!("use a recipe's file, or one of: {}", WELL_KNOWN_NAMES.join(", "));
        Error::new(code::IMAGE_NOT_FOUND, format!("{text:?} is not a well-known image"), hint)
    })
}

impl Local {
    pub fn catalogue(&self) -> Result<Vec<CatalogueEntry>> {
        let images = self.store.list()?;
        let entry = |name: &str| {
            let full_name = format!("docker.io/library/{name}:latest");
            let image = images.iter().find(|image| image.names.contains(&full_name));
            CatalogueEntry {
                name: name.to_owned(),
                digest: image.map(|image| image.digest),
                size_bytes: image.map(|image| image.size_bytes),
            }
        };
        Ok(WELL_KNOWN_NAMES.map(entry).into())
    }

    /// Makes a well-known name stand for this image, and moves its pin there.
    pub fn set_catalogue(&self, name: &str, image: &ImageRef) -> Result<ImageInfo> {
        let name = catalogue_name(name)?;
        let previous = self.catalogue()?.into_iter().find(|entry| entry.name == name);
        let image = self.fetch_image(image, &FetchOptions::default())?;
        let info = self.store.set_pinned(&image.digest.to_string(), true)?;
        self.store.name(&image, &name.parse()?)?;
        // The previous image stays pinned if it still has a well-known name.
        if let Some(previous) = previous.and_then(|entry| entry.digest)
            && self.catalogue()?.iter().all(|entry| entry.digest != Some(previous))
        {
            self.store.set_pinned(&previous.to_string(), false)?;
        }
        Ok(info)
    }

    /// Pins every image that has a well-known name. An image can arrive with one, as from an archive.
    pub fn pin_catalogue(&self) -> Result<()> {
        for digest in self.catalogue()?.into_iter().filter_map(|entry| entry.digest) {
            self.store.set_pinned(&digest.to_string(), true)?;
        }
        Ok(())
    }

    /// Fetches an image. A well-known name is never looked for in a registry, where anyone may have taken it.
    pub fn fetch_image(&self, reference: &ImageRef, fetch: &FetchOptions) -> Result<Image> {
        // guard: well-known-name-is-never-pulled
        let name = well_known(reference);
        match name {
            Some(name) => {
                self.store.cached(&name.parse()?, fetch)?.ok_or_else(|| not_in_catalogue(name))
            }
            None => self.store.acquire(reference, fetch),
        }
    }

    /// Gives the cache's spelling of a well-known name, or fails if it has no image. Any other reference
    /// is given back unchanged.
    pub fn resolve_well_known(&self, reference: &ImageRef) -> Result<ImageRef> {
        let Some(name) = well_known(reference) else { return Ok(reference.clone()) };
        match self.store.named(&name.parse()?)? {
            Some(_) => name.parse(),
            None => Err(not_in_catalogue(name)),
        }
    }
}

fn not_in_catalogue(name: &str) -> Error {
    Error::new(
        code::IMAGE_NOT_FOUND,
        format!("{name} is not in this machine's catalogue"),
        format!("the operator can run `pinfold image build {name}`"),
    )
}
