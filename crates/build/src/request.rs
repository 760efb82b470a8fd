//! Takes a frontend's request through to an image: reads the context, plans the Dockerfile and carries it out.

use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_engine::{
    BuildEvent, BuildObserver, BuildRequest, Engine, ImageBuilder, Notice, Provider, RunOptions,
};
use pinfold_image::{FetchOptions, Image, PullProgress, StepCache};
use pinfold_local::Local;
use pinfold_model::{Error, ImageInfo, ImageRef, Job, RegistryRef, Result, code, dollars};

use crate::context::Context;
use crate::dockerfile::Dockerfile;
use crate::execute::{Authority, Build, CacheUse};
use crate::plan::BaseImage;
use crate::recipe::{RecipeBuilder, name_with_catalogue};

/// Builds Dockerfiles on this machine.
pub struct DockerfileBuilder(pub Arc<Local>);

impl ImageBuilder for DockerfileBuilder {
    #[tracing::instrument(name = "build_image", level = "debug", skip_all)]
    fn build(
        &self,
        engine: &Engine,
        request: BuildRequest,
        observer: BuildObserver,
    ) -> Result<ImageInfo> {
        let store = self.0.images();
        let agent = request.options.agent.clone();
        let cache = store.step_cache(agent.as_deref())?;
        let built = self.build_with(&cache, engine, request, observer);
        cache.finish();
        store.describe(built?, agent.as_deref())
    }
}

impl DockerfileBuilder {
    fn build_with(
        &self,
        cache: &StepCache,
        engine: &Engine,
        request: BuildRequest,
        observer: BuildObserver,
    ) -> Result<Image> {
        let local = &*self.0;
        let BuildRequest { context, dockerfile, choices, secrets, sandbox, options, .. } = request;
        let (context, text) = Context::open(context, dockerfile, engine, cache, observer.control)?;
        let dockerfile = Dockerfile::parse(&text.name, &text.bytes)?;

        let bases = BaseImages {
            local,
            engine,
            options: &options,
            observer,
            refresh: choices.pull,
            remaining_usd: Mutex::new(sandbox.max_cost_usd),
        };
        let mut fetch = |reference: &ImageRef| {
            let image = Arc::new(bases.fetch(reference)?);
            let config = local.images().whole_config(&image)?;
            Ok((BaseImage { reference: reference.clone(), image }, config))
        };
        let warn = |text| (observer.report)(BuildEvent::Notice(Notice::Warning(text)));
        let plan = dockerfile.plan(&choices, &mut fetch, &warn)?;

        let build = Build {
            local,
            engine,
            cache,
            context: &context,
            file_name: &text.name,
            secrets: &secrets,
            sandbox: &Job { max_cost_usd: *bases.remaining_usd.lock(), ..sandbox },
            options: &options,
            authority: Authority::Caller,
            cache_use: if choices.no_cache { CacheUse::WriteOnly } else { CacheUse::ReadAndWrite },
            observer,
        };
        // What a secret has unlocked is not for every agent, just as an image that needed a login is not.
        // guard: build-with-a-secret-is-private
        let is_private = build.has_secrets();
        let execute = |names: &[RegistryRef]| build.execute(plan, names, is_private);
        // An agent's names are its own, and the catalogue is the operator's.
        match options.agent {
            None => name_with_catalogue(local, &choices.tags, execute),
            Some(_) => execute(&choices.tags),
        }
    }
}

/// Fetches the images that a Dockerfile names, as the caller's own job would.
struct BaseImages<'a> {
    local: &'a Local,
    engine: &'a Engine,
    options: &'a RunOptions,
    observer: BuildObserver<'a>,
    refresh: bool,
    /// What is left of the build's `max_cost_usd`.
    remaining_usd: Mutex<Option<u64>>,
}

impl BaseImages<'_> {
    fn fetch(&self, reference: &ImageRef) -> Result<Image> {
        let Self { local, engine, options, observer, .. } = *self;
        if options.agent.is_none() && local.resolve_well_known(reference).is_err() {
            RecipeBuilder::new(local, engine, observer).or_machine_sources().ensure(reference)?;
        }
        let progress = |PullProgress { done_bytes, total_bytes }| {
            (observer.report)(BuildEvent::Notice(Notice::Fetching { done_bytes, total_bytes }));
        };
        engine.fetch_for_caller(reference, options, |images, vetting, reservation| {
            let fetch = FetchOptions {
                // A registry's image of the same name must not take the place of one that was built here.
                refresh: self.refresh && !images.is_local_only(reference, options.agent.as_deref()),
                needs_whole_image: true,
                progress: Some(&progress),
                check_uncancelled: Some(&|| observer.control.check_uncancelled()),
                approve_download: Some(&|bytes| self.pay_for_pull(bytes)),
                ..FetchOptions::default()
            };
            local.obtain(reference, fetch, options, vetting, reservation)
        })
    }

    fn pay_for_pull(&self, bytes: u64) -> Result<()> {
        let Some(remaining_usd) = &mut *self.remaining_usd.lock() else { return Ok(()) };
        let price_usd = self.local.prices().of_pull(bytes);
        *remaining_usd = remaining_usd.checked_sub(price_usd).ok_or_else(|| {
            let message = format!("pulling the image would cost {}", dollars(price_usd));
            Error::new(code::COST_LIMIT, message, "set a max_cost_usd that covers it")
        })?;
        Ok(())
    }
}
