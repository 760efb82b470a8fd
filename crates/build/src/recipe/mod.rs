//! Builds recipes: the operator's own, the catalogue's, and a manifest's needs.
//!
//! A recipe becomes a [`Plan`], as a Dockerfile does. Its steps can reach only the operator's package sources, and are
//! never cached, since those sources change.

mod bootstrap;
mod config;
mod error;
mod machine;
mod needs;
mod packages;
mod progress;
mod script;
mod shipped;
mod stages;

use std::collections::BTreeMap;
use std::sync::Arc;

use pinfold_config::PackageSettings;
use pinfold_engine::{BuildObserver, Caller, Engine, Leniency, RunOptions};
use pinfold_image::{FetchOptions, Image};
use pinfold_local::Local;
use pinfold_model::{Error, ImageInfo, ImageRef, Job, Recipe, RegistryRef, Result, code};

pub use self::needs::NeedsImage;
use self::progress::ActionTracker;
pub(crate) use self::shipped::name_with_catalogue;
use crate::context::Context;
use crate::execute::{Authority, Build, CacheUse};
use crate::plan::{BaseImage, Plan};

/// Builds recipes. Every agent may use the images, unless their base is private.
pub struct RecipeBuilder<'a> {
    local: &'a Local,
    engine: &'a Engine,
    observer: BuildObserver<'a>,
    sources: PackageSettings,
    /// The caller whose policy limits each build, if any.
    caller: Option<Caller<'a>>,
}

impl<'a> RecipeBuilder<'a> {
    /// The builder uses the sources under `[packages]`.
    pub fn new(local: &'a Local, engine: &'a Engine, observer: BuildObserver<'a>) -> Self {
        Self { local, engine, observer, sources: engine.settings().packages.clone(), caller: None }
    }

    /// Uses this machine's own apt archives if the settings have no source for apt.
    pub fn or_machine_sources(mut self) -> Self {
        if self.sources.apt.is_empty() {
            self.sources.apt = machine::apt_sources();
        }
        self
    }

    /// Holds the builds to a caller's policy: to its limits, and to whether it may have the `dev` profile.
    pub fn within(self, caller: Caller<'a>) -> Self {
        Self { caller: Some(caller), ..self }
    }

    /// Builds a recipe. If one of `names` is a well-known name, the image enters the catalogue.
    #[tracing::instrument(name = "build_recipe", level = "debug", skip_all)]
    pub fn build(&self, recipe: &Recipe, names: &[RegistryRef]) -> Result<ImageInfo> {
        recipe.check()?;
        packages::check_sources(recipe, &self.sources)?;
        let base = recipe.base.as_ref().map(|base| self.fetch_base(base)).transpose()?;
        let (plan, actions) = stages::plan(recipe, base, &self.sources, self.local.images())?;
        let image =
            name_with_catalogue(self.local, names, |names| self.execute(plan, actions, names))?;
        self.local.images().describe(image, None)
    }

    fn fetch_base(&self, reference: &ImageRef) -> Result<BaseImage> {
        self.ensure(reference)?;
        let control = self.observer.control;
        let fetch = FetchOptions {
            needs_whole_image: true,
            check_uncancelled: Some(&|| control.check_uncancelled()),
            ..FetchOptions::default()
        };
        let image = self.local.fetch_image(reference, &fetch)?;
        self.local.images().repair(&image, &fetch);
        Ok(BaseImage { reference: reference.clone(), image: Arc::new(image) })
    }

    /// `actions` are those that the recipe's script announces.
    fn execute(&self, plan: Plan, actions: Vec<String>, names: &[RegistryRef]) -> Result<Image> {
        let mut sandbox = Job::default();
        sandbox.network.egress_rules = self.sources.destinations()?;
        let options = RunOptions {
            leniency: Leniency::Defaults,
            // The operator chose the sources, so they may be at private addresses.
            allow_private: ["0.0.0.0/0", "::/0"].into_iter().flat_map(str::parse).collect(),
            ..RunOptions::default()
        };
        let tracker = ActionTracker::new(actions);
        let cache = self.local.images().step_cache(None)?;
        let build = Build {
            local: self.local,
            engine: self.engine,
            cache: &cache,
            context: &Context::empty(),
            file_name: "",
            secrets: &BTreeMap::new(),
            sandbox: &sandbox,
            options: &options,
            authority: Authority::Operator { limited_by: self.caller },
            // guard: recipe-is-built-afresh
            cache_use: CacheUse::None,
            observer: BuildObserver {
                report: &|event| {
                    tracker.follow(&event);
                    (self.observer.report)(event);
                },
                control: self.observer.control,
            },
        };
        let built = build.execute(plan, names, false);
        cache.finish();
        built.map_err(|error| self.with_cure_for_policy(tracker.explain(error)))
    }

    /// Policy's own hint offers the strict profile, which no build can use.
    fn with_cure_for_policy(&self, error: Error) -> Error {
        if error.code != code::POLICY_DENIED || self.caller.is_none_or(Caller::allows_dev) {
            return error;
        }
        error.with_hint(
            "packages are installed as root, so the operator must set allow_root and allow_writable_root \
             in the policy, or put them in the template's image",
        )
    }
}
