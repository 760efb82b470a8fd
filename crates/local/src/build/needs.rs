//! The image that holds a manifest's needs. Callers with the same needs share one build.

use std::fs::File;

use pinfold_engine::{PackageSettings, Reservation, RunOptions};
use pinfold_image::{Fetch, Image};
use pinfold_model::{Digest, Error, ImageRef, PURPOSE_LABEL, Recipe, RegistryRef, Result, code};

use super::Builder;

/// An image that a caller has shown that it may have, and that may be still to build.
pub struct NeedsImage {
    pub name: RegistryRef,
    recipe: Recipe,
    agent: Option<String>,
    /// Keeps the base in the cache until the build.
    _base: Image,
}

impl Builder<'_> {
    /// Names what `recipe` gives on `base` as that is now, from these sources. The base is fetched as the
    /// caller's own job would fetch it, so that a build hands no agent an image that it could not run.
    pub fn plan_needs(
        &self,
        base: &ImageRef,
        mut recipe: Recipe,
        options: &RunOptions,
    ) -> Result<NeedsImage> {
        let vetting = self.engine.caller(options.agent.as_deref())?.vetting();
        let base =
            self.local.obtain(base, Fetch::default(), options, vetting, &Reservation::default())?;
        let PackageSettings { apt, npm, pip, .. } = &self.sources;
        let key = serde_json::json!([base.digest, recipe.digest(), apt, npm, pip]).to_string();
        let name = format!("{}:{}", RegistryRef::NEEDS, &Digest::of(key).hex()[..32]).parse()?;
        recipe.base = Some(ImageRef::Cached(base.digest));
        // Untrusted packages shape it, so nobody may get it by asking for a purpose.
        recipe.labels.insert(PURPOSE_LABEL.into(), String::new());
        Ok(NeedsImage { name, recipe, agent: options.agent.clone(), _base: base })
    }

    /// Builds the image unless it is cached, and lets its caller use it. `begin` is called before a build.
    pub fn provide_needs(&mut self, needs: &NeedsImage, begin: &dyn Fn()) -> Result<()> {
        let image = match self.local.store.named(&needs.name)? {
            Some(image) => image,
            None => self.build_in_turn(needs, begin)?,
        };
        needs.agent.as_ref().map_or(Ok(()), |agent| self.local.store.grant(&image, agent))
    }

    /// Others who need the same image wait for this build.
    fn build_in_turn(&mut self, needs: &NeedsImage, begin: &dyn Fn()) -> Result<Image> {
        let (local, name) = (self.local, &needs.name);
        let path = local.state.folder("builds")?.join(&Digest::of(name.to_string()).hex()[..2]);
        let turn = File::create(&path).and_then(|file| file.lock().map(|()| file));
        let _turn = turn.map_err(|error| Error::io("lock", &path, error))?;
        if local.store.named(name)?.is_none() {
            begin();
            self.build(&needs.recipe, Some(name))?;
        }
        local.store.named(name)?.ok_or_else(|| {
            let hint = "try again, or raise `cache_size` under [images] in config.toml";
            Error::new(code::BUILD_FAILED, "the image was evicted as soon as it was built", hint)
        })
    }
}
