//! Builds a recipe's file, or a name from the catalogue.

use std::io;
use std::path::Path;

use pinfold::Pinfold;
use pinfold_engine::BuildObserver;
use pinfold_model::{ImageInfo, ImageRef, Recipe, RegistryRef, Result, code, document};

use crate::cli::files;

pub(super) fn build(
    pinfold: &Pinfold,
    recipe: &Path,
    tags: &[RegistryRef],
    _observer: BuildObserver,
) -> Result<ImageInfo> {
    let mut log = io::stderr();
    let mut builder = pinfold.builder(&mut log).or_machine_sources();
    let name = recipe.to_string_lossy();
    if name.contains(['.', '/']) || recipe.is_file() {
        let built = builder.build(&read(recipe)?, tags.first())?;
        return add_names(pinfold, built, tags.get(1..).unwrap_or_default());
    }
    add_names(pinfold, builder.build_shipped(&name)?, tags)
}

fn add_names(pinfold: &Pinfold, built: ImageInfo, tags: &[RegistryRef]) -> Result<ImageInfo> {
    if tags.is_empty() {
        return Ok(built);
    }
    let store = pinfold.local().images();
    let image = store.acquire(&ImageRef::Cached(built.digest), &Default::default())?;
    for tag in tags {
        store.name(&image, tag)?;
    }
    // A tag may itself be a well-known name.
    pinfold.local().pin_catalogue()?;
    store.describe(image, None)
}

/// The paths in a recipe's `files` are relative to the recipe's own folder.
fn read(path: &Path) -> Result<Recipe> {
    let mut recipe: Recipe = document::parse(path, &files::job(path)?, code::INVALID_RECIPE)?;
    for from in recipe.files.values_mut().filter_map(|file| file.from.as_mut()) {
        *from = path.with_file_name(&from);
    }
    Ok(recipe)
}
