//! Well-known names, and the recipes that Pinfold ships for them.
//!
//! An entry is the operator's name for a pinned image, so the cache is the only record.

use pinfold_image::{Fetch, Image};
use pinfold_model::{Digest, Error, ImageInfo, ImageRef, Recipe, Result, code, document};
use serde::Serialize;

use super::Builder;
use crate::Local;

macro_rules! shipped {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../../recipes/", $name, ".toml")))),*] };
}

const RECIPES: [(&str, &str); 10] = shipped![
    "base",
    "base-tools",
    "go-tools",
    "node-tools",
    "python-tools",
    "runner-agent",
    "runner-base",
    "runner-ml",
    "runner-python",
    "secops-tools"
];

#[derive(Debug, Clone, PartialEq, Eq, Serialize)]
pub struct CatalogueEntry {
    pub name: String,
    /// `None` until it has been built or set.
    pub digest: Option<Digest>,
    pub size_bytes: Option<u64>,
}

/// The well-known name that a reference is, if it is one. `cowboy/NAME` is another spelling.
pub(crate) fn well_known(reference: &ImageRef) -> Option<&'static str> {
    let typed = reference.to_string();
    let (owner, name) =
        typed.strip_prefix("docker.io/")?.strip_suffix(":latest")?.split_once('/')?;
    RECIPES
        .iter()
        .map(|(own, _)| *own)
        .find(|own| *own == name && ["library", "cowboy"].contains(&owner))
}

impl Local {
    pub fn catalogue(&self) -> Result<Vec<CatalogueEntry>> {
        let images = self.store.list()?;
        let entry = |(name, _): (&str, &str)| {
            let image = images
                .iter()
                .find(|image| image.names.contains(&format!("docker.io/library/{name}:latest")));
            CatalogueEntry {
                name: name.to_owned(),
                digest: image.map(|own| own.digest),
                size_bytes: image.map(|own| own.size_bytes),
            }
        };
        Ok(RECIPES.map(entry).into())
    }

    /// Makes a well-known name stand for this image, and moves its pin there.
    pub fn set_catalogue(&self, name: &str, image: &ImageRef) -> Result<ImageInfo> {
        let (known, _) = recipe_text(name)?;
        let before = self
            .catalogue()?
            .into_iter()
            .find(|entry| entry.name == known)
            .and_then(|entry| entry.digest);
        let image = self.fetch_image(image, &Fetch::default())?;
        let info = self.store.set_pinned(&image.digest.to_string(), true)?;
        self.store.name(&image, &known.parse()?)?;
        if let Some(old) = before.filter(|old| {
            self.catalogue().is_ok_and(|all| all.iter().all(|own| own.digest != Some(*old)))
        }) {
            self.store.set_pinned(&old.to_string(), false)?;
        }
        Ok(info)
    }

    /// For after an image has come with a well-known name of its own, as from an archive.
    pub fn pin_catalogue(&self) -> Result<()> {
        let mut digests = self.catalogue()?.into_iter().filter_map(|entry| entry.digest);
        digests.try_for_each(|digest| self.store.set_pinned(&digest.to_string(), true).map(drop))
    }

    /// A well-known name is never looked for in a registry, where anyone may have taken it.
    pub fn fetch_image(&self, reference: &ImageRef, fetch: &Fetch) -> Result<Image> {
        let Some(name) = well_known(reference) else { return self.store.acquire(reference, fetch) };
        self.store.cached(&name.parse()?, fetch)?.ok_or_else(|| not_in_catalogue(name))
    }

    fn look_up(&self, reference: &ImageRef) -> Result<ImageRef> {
        let Some(name) = well_known(reference) else { return Ok(reference.clone()) };
        match self.store.named(&name.parse()?)? {
            Some(_) => name.parse(),
            None => Err(not_in_catalogue(name)),
        }
    }
}

impl Builder<'_> {
    /// Builds a well-known image afresh, and those below it if they are missing.
    pub fn build_shipped(&mut self, name: &str) -> Result<ImageInfo> {
        let (name, text) = recipe_text(name)?;
        let file = format!("{name}.toml");
        let recipe: Recipe = document::parse(file.as_ref(), text.as_bytes(), code::INVALID_RECIPE)?;
        self.build(&recipe, Some(&name.parse()?))
    }

    /// As [`Local::look_up`], but what is missing is built.
    pub(super) fn provide(&mut self, reference: &ImageRef) -> Result<ImageRef> {
        self.local.look_up(reference).or_else(|missing| {
            let name = well_known(reference).filter(|_| !self.sources.apt.is_empty());
            self.build_shipped(name.ok_or(missing)?)?;
            self.local.look_up(reference)
        })
    }
}

fn not_in_catalogue(name: &str) -> Error {
    Error::new(
        code::IMAGE_NOT_FOUND,
        format!("{name} is not in this machine's catalogue"),
        format!("the operator can run `pinfold image build {name}`"),
    )
}

fn recipe_text(name: &str) -> Result<(&'static str, &'static str)> {
    let known = name.parse().ok().as_ref().and_then(well_known);
    RECIPES.into_iter().find(|(own, _)| Some(*own) == known).ok_or_else(|| {
        let hint =
            format!("use a recipe's file, or one of: {}", RECIPES.map(|(own, _)| own).join(", "));
        Error::new(code::IMAGE_NOT_FOUND, format!("{name:?} is not a well-known image"), hint)
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_shipped_recipe_is_sound_and_stands_on_another() {
        for (name, text) in RECIPES {
            let recipe: Recipe = document::parse("r.toml".as_ref(), text.as_bytes(), "").unwrap();
            recipe.check().unwrap();
            assert!(
                recipe.base.is_none_or(|base| well_known(&base).is_some_and(|base| base != name))
            );
        }
    }
}
