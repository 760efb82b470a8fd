//! Carries out a [`Plan`]: runs its stages side by side, takes what it can from the cache, and publishes the image.
//!
//! A step's key covers the state of the files below it and all else that it can see. That state has a random id, made
//! when the step before really ran, so whatever follows a step that has run again runs again too.

mod cache_mounts;
mod cancellation;
mod failure;
mod files;
mod jobs;
mod output;
mod run;
mod stages;
mod step;
mod turns;

use std::collections::BTreeMap;

use pinfold_engine::{BuildObserver, BuildSecret, Caller, Engine, RunOptions};
use pinfold_image::{BuiltImage, Image, StepCache};
use pinfold_local::Local;
use pinfold_model::{Job, RegistryRef, Result};

use self::stages::Executor;
use crate::context::Context;
use crate::plan::Plan;

/// All that a plan is carried out with.
pub(crate) struct Build<'a> {
    pub(crate) local: &'a Local,
    pub(crate) engine: &'a Engine,
    pub(crate) cache: &'a StepCache<'a>,
    pub(crate) context: &'a Context,
    /// What errors call the file that the plan's lines are in.
    pub(crate) file_name: &'a str,
    pub(crate) secrets: &'a BTreeMap<String, BuildSecret>,
    /// The network, limits and gate secrets of every step. Its `max_cost_usd` is for all of them together.
    pub(crate) sandbox: &'a Job,
    pub(crate) options: &'a RunOptions,
    pub(crate) authority: Authority<'a>,
    pub(crate) cache_use: CacheUse,
    pub(crate) observer: BuildObserver<'a>,
}

/// Whose rules the steps run under.
#[derive(Clone, Copy)]
pub(crate) enum Authority<'a> {
    /// Each step is admitted and charged as a job of the caller's.
    Caller,
    /// For a recipe, which reaches the operator's package sources and costs nothing.
    Operator { limited_by: Option<Caller<'a>> },
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum CacheUse {
    ReadAndWrite,
    /// `--no-cache`
    WriteOnly,
    None,
}

impl Build<'_> {
    pub(crate) fn has_secrets(&self) -> bool {
        !self.secrets.is_empty() || !self.sandbox.secrets.is_empty()
    }

    #[tracing::instrument(name = "execute_plan", level = "debug", skip_all)]
    pub(crate) fn execute(
        &self,
        plan: Plan,
        names: &[RegistryRef],
        is_private: bool,
    ) -> Result<Image> {
        let result = Executor::new(self, &plan).run_stages()?;
        self.observer.control.check_uncancelled().map_err(|_| failure::cancelled())?;
        let inputs = plan.images();
        self.cache.publish(BuiltImage {
            files: &result.files,
            config: plan.config.clone(),
            history: &result.history,
            names,
            inputs: &inputs,
            is_private,
        })
    }
}
