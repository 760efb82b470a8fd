//! Makes images from recipes, in a sandbox. A manifest's needs are a recipe too.

mod bench;
mod bootstrap;
mod catalogue;
mod contract;
mod machine;
mod steps;

use std::fs::File;
use std::io::Write;

use pinfold_engine::{Control, Engine, PackageSettings, Policy, Session};
use pinfold_image::{Fetch, Image, ImageConfig};
use pinfold_model::{
    Digest, Error, ImageInfo, ImageRef, PURPOSE_LABEL, Recipe, RegistryRef, Result, code,
};

pub use self::catalogue::CatalogueEntry;
pub(crate) use self::catalogue::well_known;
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
    most_ms: u64,
    most_mib: u64,
    control: Control,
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
        let (sources, control) = (engine.settings().packages.clone(), Control::default());
        Self { local, engine, sources, log, most_ms: u64::MAX, most_mib: u64::MAX, control }
    }

    /// If the settings have no source for apt, takes this machine's own archives.
    pub fn or_machine_sources(mut self) -> Self {
        if self.sources.apt.is_empty() {
            self.sources.apt = machine::apt_sources();
        }
        self
    }

    /// A well-known `name` enters the catalogue.
    pub fn build(&mut self, recipe: &Recipe, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        if let Some(known) = name.and_then(|name| well_known(&ImageRef::Registry(name.clone()))) {
            let built = self.build(recipe, None)?;
            return self.local.set_catalogue(known, &ImageRef::Cached(built.digest));
        }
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
            let config = steps::configure(base.config.clone(), recipe, &steps);
            steps::follow(&mut bench, recipe, &steps, &config)?;
            local.keep(&*bench.session, Made { base: Some(&base), from: "/", config, name })
        });
        if recipe.bootstrap {
            local.forget(base);
        }
        local.store.describe(built?, None)
    }

    /// Holds its builds to a policy's time and memory, and lets `control` cancel them.
    pub fn within(self, policy: &Policy, control: &Control) -> Self {
        let most_ms = policy.max_execution_time_secs.saturating_mul(1000);
        Self { most_ms, most_mib: policy.max_memory_mb, control: control.clone(), ..self }
    }

    /// Builds a well-known image if it is missing. Any other is left to be fetched.
    pub fn ensure(&mut self, base: &ImageRef) -> Result<()> {
        self.provide(base).map(drop)
    }

    /// The name for what `recipe` gives on its base as that is now, from these sources.
    pub fn needs_name(&self, recipe: &Recipe) -> Result<RegistryRef> {
        let fetch = |base| self.local.fetch_image(base, &Fetch::default()).map(|base| base.digest);
        let base = recipe.base.as_ref().map(fetch).transpose()?;
        let PackageSettings { apt, npm, pip, .. } = &self.sources;
        let key = Digest::of(serde_json::json!([base, recipe.digest(), apt, npm, pip]).to_string());
        format!("{NEEDS_IMAGE}:{}", &key.hex()[..32]).parse()
    }

    /// Does nothing if there is an image of that name. Otherwise it calls `begin` first.
    pub fn build_once(
        &mut self,
        recipe: &Recipe,
        name: &RegistryRef,
        begin: &dyn Fn(),
    ) -> Result<()> {
        let is_built = || self.local.store.named(name).map(|image| image.is_some());
        if is_built()? {
            return Ok(());
        }
        // Others who need the same wait for this build.
        let path =
            self.local.state.folder("builds")?.join(&Digest::of(name.to_string()).hex()[..2]);
        let turn = File::create(&path).and_then(|file| file.lock().map(|()| file));
        let _turn = turn.map_err(|error| Error::io("lock", &path, error))?;
        if is_built()? {
            return Ok(());
        }
        let mut recipe = recipe.clone();
        // Untrusted packages shape it, so nobody may get it by asking for a purpose.
        recipe.labels.insert(PURPOSE_LABEL.into(), String::new());
        begin();
        self.build(&recipe, Some(name)).map(drop)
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
