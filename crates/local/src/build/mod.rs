//! Makes images from recipes, in a sandbox. A manifest's needs are a recipe too.

mod bench;
mod bootstrap;
mod catalogue;
mod contract;
mod machine;
mod steps;

use std::fs::File;
use std::io::Write;

use pinfold_engine::{Engine, PackageSettings, Session};
use pinfold_image::{Fetch, Image, ImageConfig};
use pinfold_model::{
    Digest, Error, ImageInfo, ImageRef, PURPOSE_LABEL, Recipe, RegistryRef, Result, code,
};

pub use self::catalogue::CatalogueEntry;
pub use self::contract::{Profile, Requirement};
use crate::Local;

/// The name of every image that holds a manifest's needs. No registry can have it.
pub const NEEDS_IMAGE: &str = "needs.invalid/layer";

/// Makes images, which every agent may then use.
pub struct Builder<'a> {
    local: &'a Local,
    engine: &'a Engine,
    sources: PackageSettings,
    log: &'a mut dyn Write,
}

/// What a sandbox's files are to become.
pub(crate) struct Made<'a> {
    pub(crate) base: Option<&'a Image>,
    /// The folder that is the image's root.
    pub(crate) from: &'a str,
    pub(crate) config: ImageConfig,
    pub(crate) name: Option<&'a RegistryRef>,
}

impl<'a> Builder<'a> {
    /// It uses the sources under `[packages]`. `log` gets the output of every step.
    pub fn new(local: &'a Local, engine: &'a Engine, log: &'a mut dyn Write) -> Self {
        Self { local, engine, sources: engine.settings().packages.clone(), log }
    }

    /// If the settings have no source for apt, takes this machine's own archives.
    pub fn or_machine_sources(mut self) -> Self {
        if self.sources.apt.is_empty() {
            self.sources.apt = machine::apt_sources();
        }
        self
    }

    pub fn build(&mut self, recipe: &Recipe, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        recipe.check()?;
        let (local, steps) = (self.local, steps::plan(recipe, &self.sources));
        let unsourced = steps.iter().find(|step| !step.has_source).map(|step| step.tool);
        let is_baseless = recipe.bootstrap && self.sources.apt.is_empty();
        if let Some(tool) = unsourced.or(is_baseless.then_some("apt")) {
            return Err(Error::new(
                code::BUILD_FAILED,
                format!("there is no source for {tool} packages"),
                format!("set `{tool}` under [packages] in config.toml, as docs/building.md shows"),
            ));
        }
        let base = match &recipe.base {
            Some(base) => local.store.acquire(&self.provide(base)?, &Fetch::default())?,
            None => self.bootstrap()?,
        };
        let built = self.bench(ImageRef::Cached(base.digest)).and_then(|mut bench| {
            steps::follow(&mut bench, recipe, &steps)?;
            let config = steps::configure(base.config.clone(), recipe, &steps);
            local.keep(&*bench.session, Made { base: Some(&base), from: "/", config, name })
        });
        if recipe.bootstrap {
            local.forget(base);
        }
        local.store.describe(built?, None)
    }

    /// The image that a recipe gives, built only if the same has not been built on the same base.
    pub fn build_once(&mut self, recipe: &Recipe) -> Result<ImageRef> {
        recipe.check()?;
        let (local, mut recipe) = (self.local, recipe.clone());
        recipe.base = recipe.base.map(|base| self.provide(&base)).transpose()?;
        if let Some(base) = recipe.base.as_ref().filter(|_| recipe.adds_nothing()) {
            return Ok(base.clone());
        }
        let acquire = |base| local.store.acquire(base, &Fetch::default());
        let base = recipe.base.as_ref().map(acquire).transpose()?;
        recipe.base = base.as_ref().map(|base| ImageRef::Cached(base.digest));
        // Untrusted packages have shaped it, so nobody may get it by asking for a purpose.
        recipe.labels.insert(PURPOSE_LABEL.into(), String::new());
        let PackageSettings { apt, npm, pip, .. } = &self.sources;
        let key = Digest::of(serde_json::json!([recipe.digest(), apt, npm, pip]).to_string());
        let name: RegistryRef = format!("{NEEDS_IMAGE}:{}", &key.hex()[..32]).parse()?;
        let found = || Ok(local.store.named(&name)?.map(|image| ImageRef::Cached(image.digest)));
        if let Some(image) = found()? {
            return Ok(image);
        }
        // Others who need the same wait for this build.
        let path = local.state.folder("builds")?.join(&key.hex()[..2]);
        let turn = File::create(&path).and_then(|file| file.lock().map(|()| file));
        let _turn = turn.map_err(|error| Error::io("lock", &path, error))?;
        found()?.map_or_else(|| Ok(ImageRef::Cached(self.build(&recipe, Some(&name))?.digest)), Ok)
    }
}

impl Local {
    fn keep(&self, session: &dyn Session, made: Made) -> Result<Image> {
        crate::session::commit_build(self, session.id(), made)
    }

    /// For an image that was only a step towards another.
    fn forget(&self, image: Image) {
        let digest = image.digest.to_string();
        drop(image);
        let _ = self.store.remove(&digest);
    }
}
