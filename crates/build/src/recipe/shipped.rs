//! The recipes that Pinfold ships, one for each well-known name in the catalogue.

use pinfold_image::Image;
use pinfold_local::{Local, catalogue_name, well_known};
use pinfold_model::{ImageInfo, ImageRef, Recipe, RegistryRef, Result, code, document};

use super::RecipeBuilder;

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

impl RecipeBuilder<'_> {
    /// Builds a well-known image afresh, after any of its bases that are missing. It also gets `other_names`.
    pub fn build_shipped(&self, name: &str, other_names: &[RegistryRef]) -> Result<ImageInfo> {
        let name = catalogue_name(name)?;
        self.build(&shipped_recipe(name)?, &[&[name.parse()?], other_names].concat())
    }

    /// Builds a well-known image if it is missing. Any other image is left to be fetched.
    pub fn ensure(&self, reference: &ImageRef) -> Result<()> {
        let resolved = self.local.resolve_well_known(reference);
        match well_known(reference) {
            Some(name) if resolved.is_err() && !self.sources.apt.is_empty() => {
                self.build_shipped(name, &[]).map(drop)
            }
            _ => resolved.map(drop),
        }
    }
}

/// Calls `build` with the ordinary names among the operator's `names`, and enters its image in the catalogue under
/// the well-known ones.
pub(crate) fn name_with_catalogue(
    local: &Local,
    names: &[RegistryRef],
    build: impl FnOnce(&[RegistryRef]) -> Result<Image>,
) -> Result<Image> {
    let in_catalogue = |name: &RegistryRef| well_known(&ImageRef::Registry(name.clone()));
    let ordinary = names.iter().filter(|name| in_catalogue(name).is_none());
    let image = build(&Vec::from_iter(ordinary.cloned()))?;
    for name in names.iter().filter_map(in_catalogue) {
        local.set_catalogue(name, &ImageRef::Cached(image.digest))?;
    }
    Ok(image)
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
