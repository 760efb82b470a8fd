//! Builds images from recipes, and checks images against the sandbox contract.
//!
//! A build asks the engine for a session on this machine, follows the recipe in it, and has the local
//! provider save the session's files as an image. A manifest's needs are a recipe too.

mod bootstrap;
mod compression;
mod context;
mod contract;
mod copy;
mod dockerfile;
mod download;
mod error;
mod execute;
mod ignore;
mod machine;
mod needs;
mod plan;
mod request;
mod sandbox;
mod shipped;
mod steps;
mod tree;

use std::io::Write;

pub use self::needs::NeedsImage;
use pinfold_config::PackageSettings;
use pinfold_engine::{Caller, Control, Engine};
use pinfold_image::{FetchOptions, Image};
use pinfold_local::{BuildOutput, Local, well_known};
use pinfold_model::{ImageInfo, ImageRef, Recipe, RegistryRef, Result};

pub use self::contract::{ContractProfile, Requirement, check_image};
use self::error::BuildError;
pub use self::request::DockerfileBuilder;
use self::steps::{Installation, PackageManager};

/// Builds images. Every agent may use them, unless their base is private.
pub struct Builder<'a> {
    local: &'a Local,
    engine: &'a Engine,
    sources: PackageSettings,
    log: &'a mut dyn Write,
    /// The caller whose policy limits each build, if any.
    caller: Option<Caller<'a>>,
    control: Control,
}

impl<'a> Builder<'a> {
    /// The builder uses the sources under `[packages]`. `log` gets the output of every step.
    pub fn new(local: &'a Local, engine: &'a Engine, log: &'a mut dyn Write) -> Self {
        let sources = engine.settings().packages.clone();
        Self { local, engine, sources, log, caller: None, control: Control::default() }
    }

    /// Uses this machine's own apt archives if the settings have no source for apt.
    pub fn or_machine_sources(mut self) -> Self {
        if self.sources.apt.is_empty() {
            self.sources.apt = machine::apt_sources();
        }
        self
    }

    /// Applies the limits in a caller's policy to the builds, and lets `control` cancel them.
    pub fn within(self, caller: Caller<'a>, control: &Control) -> Self {
        Self { caller: Some(caller), control: control.clone(), ..self }
    }

    /// Builds a recipe. If `name` is a well-known name, the image enters the catalogue.
    #[tracing::instrument(name = "build_image", level = "debug", skip_all)]
    pub fn build(&mut self, recipe: &Recipe, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        if let Some(known) = name.and_then(|name| well_known(&ImageRef::Registry(name.clone()))) {
            let built = self.build(recipe, None)?;
            return self.local.set_catalogue(known, &ImageRef::Cached(built.digest));
        }
        recipe.check()?;
        let installations = steps::installations(recipe);
        let managers = installations.iter().map(|installation| installation.manager);
        for manager in managers.chain(recipe.bootstrap.then_some(PackageManager::Apt)) {
            if !manager.has_source(&self.sources) {
                return Err(BuildError::NoSource(manager.name()).into());
            }
        }
        let base = match &recipe.base {
            Some(base) => {
                let base = self.resolve_or_build(base)?;
                self.local.images().acquire(&base, &FetchOptions::default())?
            }
            None => self.bootstrap()?,
        };
        let built = self.build_layer(&base, recipe, &installations, name);
        if recipe.bootstrap {
            self.discard(base);
        }
        self.local.images().describe(built?, None)
    }

    /// Builds a well-known image if it is missing. Any other image is left to be fetched.
    pub fn ensure(&mut self, base: &ImageRef) -> Result<()> {
        self.resolve_or_build(base).map(drop)
    }

    fn build_layer(
        &mut self,
        base: &Image,
        recipe: &Recipe,
        installations: &[Installation],
        name: Option<&RegistryRef>,
    ) -> Result<Image> {
        let mut sandbox = self.start_sandbox(ImageRef::Cached(base.digest))?;
        let config = steps::configure(base.config.clone(), recipe, installations);
        steps::run(&mut sandbox, recipe, installations, &config)?;
        sandbox.commit(BuildOutput { base: Some(base), from: "/", config, name, keep: true })
    }

    /// Removes an image that was only a step towards another.
    fn discard(&self, image: Image) {
        let digest = image.digest;
        // The store keeps an image for as long as anyone holds it.
        drop(image);
        self.local.images().remove_if_temporary(digest);
    }
}
