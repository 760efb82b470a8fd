//! Builds the image that holds a manifest's needs. Callers with the same needs share one build.

use std::fs::File;

use pinfold_config::PackageSettings;
use pinfold_engine::{Reservation, RunOptions};
use pinfold_image::{FetchOptions, Image};
use pinfold_model::{Digest, Error, ImageRef, PURPOSE_LABEL, Recipe, RegistryRef, Result};
use pinfold_state::{FileLock, LockMode};

use super::RecipeBuilder;
use super::error::RecipeError;

/// The image for a manifest's needs, which its caller may use but which may not be built yet.
pub struct NeedsImage {
    pub name: RegistryRef,
    recipe: Recipe,
    agent: Option<String>,
    /// Holding the base keeps it in the cache until the build.
    _base: Image,
}

impl RecipeBuilder<'_> {
    /// Names the image that `recipe` gives on the current `base` with these sources. The base is fetched
    /// as the caller's own job would fetch it, so that a build gives no agent an image that it could not run.
    pub fn plan_needs(
        &self,
        base: &ImageRef,
        mut recipe: Recipe,
        options: &RunOptions,
    ) -> Result<NeedsImage> {
        let vetting = self.engine.caller(options.agent.as_deref())?.vetting();
        let base = self.local.obtain(
            base,
            FetchOptions::default(),
            options,
            vetting,
            &Reservation::default(),
        )?;
        let PackageSettings { apt, npm, pip, .. } = &self.sources;
        let key = serde_json::json!([base.digest, recipe.digest(), apt, npm, pip]).to_string();
        let name = format!("{}:{}", RegistryRef::NEEDS, &Digest::of(key).hex()[..32]).parse()?;
        recipe.base = Some(ImageRef::Cached(base.digest));
        // Untrusted packages shape the image, so `--purpose` must never select it.
        // guard: needs-image-has-no-purpose
        recipe.labels.insert(PURPOSE_LABEL.into(), String::new());
        Ok(NeedsImage { name, recipe, agent: options.agent.clone(), _base: base })
    }

    /// Builds the image unless it is cached, and lets its caller use it. `on_build` is called before a build.
    pub fn provide_needs(&self, needs: &NeedsImage, on_build: &dyn Fn()) -> Result<()> {
        let image = match self.local.images().named(&needs.name)? {
            Some(image) => image,
            None => self.build_once(needs, on_build)?,
        };
        match &needs.agent {
            Some(agent) => self.local.images().grant(&image, agent),
            None => Ok(()),
        }
    }

    /// Builds under a lock, so that others who need the same image wait for it and then find it cached.
    fn build_once(&self, needs: &NeedsImage, on_build: &dyn Fn()) -> Result<Image> {
        let store = self.local.images();
        let _lock = self.lock_build(&needs.name)?;
        if store.named(&needs.name)?.is_none() {
            on_build();
            self.build(&needs.recipe, std::slice::from_ref(&needs.name))?;
        }
        Ok(store.named(&needs.name)?.ok_or(RecipeError::Evicted)?)
    }

    fn lock_build(&self, name: &RegistryRef) -> Result<FileLock> {
        // Names share 256 lock files, so that none ever has to be removed.
        let shard = &Digest::of(name.to_string()).hex()[..2];
        let path = self.engine.state().folder("builds")?.join(shard);
        let file = File::create(&path).map_err(|error| Error::io("create", &path, error))?;
        // The holder needs time to save its image as well as to build it.
        let timeout = 2 * self.sources.timeout() + FileLock::SHORT_TIMEOUT;
        Ok(FileLock::acquire_open(file, &path, LockMode::Exclusive, "another build", timeout)?)
    }
}
