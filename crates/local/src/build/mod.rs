//! Makes images from recipes, in a sandbox. A manifest's needs are a recipe too.

mod bench;
mod bootstrap;
mod catalogue;
mod contract;
mod machine;
mod needs;
mod steps;

use std::io::Write;

use pinfold_engine::{Caller, Control, Engine, PackageSettings, Session};
use pinfold_image::{Fetch, Image, ImageConfig};
use pinfold_model::{Error, ImageInfo, ImageRef, Recipe, RegistryRef, Result, code};

pub use self::catalogue::CatalogueEntry;
pub(crate) use self::catalogue::well_known;
pub use self::contract::{Profile, Requirement};
pub use self::needs::NeedsImage;
use crate::Local;

/// Makes images. Every agent may use them, unless their base is private.
pub struct Builder<'a> {
    local: &'a Local,
    engine: &'a Engine,
    sources: PackageSettings,
    log: &'a mut dyn Write,
    /// Whose policy bounds each build, if anyone's.
    caller: Option<Caller<'a>>,
    control: Control,
}

/// What a sandbox's files are to become.
pub(crate) struct Made<'a> {
    pub(crate) base: Option<&'a Image>,
    /// The folder that is the image's root.
    pub(crate) from: &'a str,
    pub(crate) config: ImageConfig,
    pub(crate) name: Option<&'a RegistryRef>,
    /// Without this it is only a step towards another image, and goes when it is no longer in use.
    pub(crate) keep: bool,
}

impl<'a> Builder<'a> {
    /// It uses the sources under `[packages]`. `log` gets the output of every step.
    pub fn new(local: &'a Local, engine: &'a Engine, log: &'a mut dyn Write) -> Self {
        let (sources, control) = (engine.settings().packages.clone(), Control::default());
        Self { local, engine, sources, log, caller: None, control }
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
            let made = Made { base: Some(&base), from: "/", config, name, keep: true };
            local.keep(&*bench.session, made)
        });
        if recipe.bootstrap {
            local.forget(base);
        }
        local.store.describe(built?, None)
    }

    /// Holds its builds to the limits in a caller's policy, and lets `control` cancel them.
    pub fn within(self, caller: Caller<'a>, control: &Control) -> Self {
        Self { caller: Some(caller), control: control.clone(), ..self }
    }

    /// Builds a well-known image if it is missing. Any other is left to be fetched.
    pub fn ensure(&mut self, base: &ImageRef) -> Result<()> {
        self.provide(base).map(drop)
    }
}

impl Local {
    fn keep(&self, session: &dyn Session, made: Made) -> Result<Image> {
        crate::session::commit_build(self, session.id(), made)
    }

    /// For an image that was only a step towards another.
    fn forget(&self, image: Image) {
        let digest = image.digest;
        drop(image);
        self.store.discard_unkept(digest);
    }
}
