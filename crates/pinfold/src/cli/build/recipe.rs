//! Builds a recipe's file, or a name from the catalogue.

use std::path::Path;

use pinfold::Pinfold;
use pinfold_engine::BuildObserver;
use pinfold_model::{ImageInfo, Recipe, RegistryRef, Result, code, document};

use crate::cli::{files, signals};

pub(super) fn build(
    pinfold: &Pinfold,
    recipe: &Path,
    tags: &[RegistryRef],
    observer: BuildObserver,
) -> Result<ImageInfo> {
    let builder = pinfold.recipe_builder(observer).or_machine_sources();
    let name = recipe.to_string_lossy();
    let is_file = name.contains(['.', '/']) || recipe.is_file();
    let recipe = is_file.then(|| read(recipe)).transpose()?;
    signals::forward_to_build(observer.control.clone());
    match recipe {
        Some(recipe) => builder.build(&recipe, tags),
        None => builder.build_shipped(&name, tags),
    }
}

/// The paths in a recipe's `files` are relative to the recipe's own folder.
fn read(path: &Path) -> Result<Recipe> {
    let mut recipe: Recipe = document::parse(path, &files::job(path)?, code::INVALID_RECIPE)?;
    for from in recipe.files.values_mut().filter_map(|file| file.from.as_mut()) {
        *from = path.with_file_name(&from);
    }
    Ok(recipe)
}
