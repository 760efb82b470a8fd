//! The recipes that Pinfold ships, one for each well-known name in the catalogue.

use pinfold_local::{catalogue_name, well_known};
use pinfold_model::{ImageInfo, ImageRef, Recipe, Result, code, document};

use crate::Builder;

macro_rules! shipped {
    ($($name:literal),*) => { [$(($name, include_str!(concat!("../recipes/", $name, ".toml")))),*] };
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

impl Builder<'_> {
    /// Builds a well-known image afresh, after any of its bases that are missing.
    pub fn build_shipped(&mut self, name: &str) -> Result<ImageInfo> {
        let name = catalogue_name(name)?;
        self.build(&shipped_recipe(name)?, Some(&name.parse()?))
    }

    /// Builds a well-known image if it is missing, and gives its reference in the cache. Any other
    /// reference is given back unchanged, to be fetched.
    pub(crate) fn resolve_or_build(&mut self, reference: &ImageRef) -> Result<ImageRef> {
        let resolved = self.local.resolve_well_known(reference);
        match well_known(reference) {
            Some(name) if resolved.is_err() && !self.sources.apt.is_empty() => {
                self.build_shipped(name)?;
                self.local.resolve_well_known(reference)
            }
            _ => resolved,
        }
    }
}

fn shipped_recipe(name: &str) -> Result<Recipe> {
    let shipped = RECIPES.iter().find(|(shipped_name, _)| *shipped_name == name);
    let (_, text) = shipped.expect("every well-known name has a recipe");
    document::parse(format!("{name}.toml").as_ref(), text.as_bytes(), code::INVALID_RECIPE)
}

#[cfg(test)]
mod tests {
    use pinfold_local::WELL_KNOWN_NAMES;

    use super::*;

    #[test]
    fn every_shipped_recipe_is_sound_and_stands_on_another() {
        assert_eq!(RECIPES.map(|(name, _)| name), WELL_KNOWN_NAMES);
        for name in WELL_KNOWN_NAMES {
            let recipe = shipped_recipe(name).unwrap();
            recipe.check().unwrap();
            assert!(
                recipe.base.is_none_or(|base| well_known(&base).is_some_and(|base| base != name))
            );
        }
    }
}
