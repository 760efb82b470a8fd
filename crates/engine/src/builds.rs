//! What a frontend gives and gets when it builds an image from a Dockerfile. `pinfold-build` does the work.

use std::collections::BTreeMap;
use std::fmt;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use pinfold_config::DEFAULT_PROVIDER;
use pinfold_model::{Error, ImageInfo, Job, Network, Outcome, RegistryRef, Result, code};

use crate::{Attachment, Caller, Control, Engine, Execution, Notice, ProviderRequest, RunOptions};

/// Carries out one admitted step of a build.
pub type StepRunner<'a> = &'a mut dyn FnMut(&ProviderRequest, Attachment) -> Result<Execution>;

pub trait ImageBuilder: Send + Sync {
    fn build(
        &self,
        engine: &Engine,
        request: BuildRequest,
        observer: BuildObserver,
    ) -> Result<ImageInfo>;
}

pub struct BuildRequest {
    pub context: BuildContext,
    pub dockerfile: DockerfileSource,
    pub choices: BuildChoices,
    /// The values for `RUN --mount=type=secret`, by id.
    pub secrets: BTreeMap<String, BuildSecret>,
    /// The network, limits, gate secrets, labels and task id of every `RUN`. Its `max_cost_usd` is for the whole build.
    pub sandbox: Job,
    /// Whether the build gets the widest network that its caller's policy grants, besides what `sandbox` denies.
    pub has_default_network: bool,
    pub options: RunOptions,
}

/// The files that `COPY` and `ADD` can read.
pub enum BuildContext {
    Folder(PathBuf),
    /// A tar stream, which may be compressed.
    Archive(Box<dyn Read + Send>),
}

pub enum DockerfileSource {
    /// A path in the context. Without one it is `Dockerfile`, or else `Containerfile`.
    InContext(Option<PathBuf>),
    /// A file that the frontend has read, and the `NAME.dockerignore` beside it, if there is one.
    Given { name: String, bytes: Vec<u8>, ignore_file: Option<Vec<u8>> },
}

/// What is to be built from the Dockerfile, and under which names.
#[derive(Debug, Clone, Default)]
pub struct BuildChoices {
    pub tags: Vec<RegistryRef>,
    pub build_args: BTreeMap<String, String>,
    /// Labels for the image, which override the Dockerfile's.
    pub labels: BTreeMap<String, String>,
    /// The stage to build, in place of the last.
    pub target: Option<String>,
    pub no_cache: bool,
    /// Asks the registry about each base image, even if it is cached.
    pub pull: bool,
}

/// A secret's value. It is never serialised or printed.
#[derive(Clone)]
pub struct BuildSecret(pub Vec<u8>);

impl fmt::Debug for BuildSecret {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("BuildSecret").finish_non_exhaustive()
    }
}

/// How a caller follows and cancels a build.
#[derive(Clone, Copy)]
pub struct BuildObserver<'a> {
    /// Stages run side by side, so it is called from several threads.
    pub report: &'a (dyn Fn(BuildEvent) + Sync),
    pub control: &'a Control,
}

/// One instruction of a build, `FROM` included.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct BuildStep {
    /// From 1 to `count`, in the order of the file.
    pub number: usize,
    pub count: usize,
    /// The name of its stage, if the build has several.
    pub stage: Option<String>,
    pub line: Option<u32>,
    /// The instruction as it was written, on one line.
    pub text: String,
}

#[derive(Debug)]
pub enum BuildEvent<'a> {
    /// The step has work to do. One that is cached, or only changes the configuration, is never started.
    Started(&'a BuildStep),
    /// Part of what a `RUN` has printed on either stream, with build secrets masked.
    Output(&'a BuildStep, &'a [u8]),
    /// A `RUN` or a download has ended, well or not, with this signed outcome.
    Ran(&'a BuildStep, &'a Outcome),
    Finished {
        step: &'a BuildStep,
        is_cached: bool,
        duration: Duration,
    },
    /// A pull's progress, a wait for approval, or a warning.
    Notice(Notice),
}

impl Engine {
    /// An engine without this refuses to build.
    pub fn with_builder(mut self, builder: impl ImageBuilder + 'static) -> Self {
        self.builder = Some(Box::new(builder));
        self
    }

    /// Builds an image on this machine. Each `RUN` is a job under the caller's policy and budget.
    pub fn build(&self, mut request: BuildRequest, observer: BuildObserver) -> Result<ImageInfo> {
        let builder = self.builder.as_deref().ok_or_else(|| {
            Error::new(code::UNSUPPORTED, "this machine cannot build images", "build on Linux")
        })?;
        let BuildRequest { sandbox, options, has_default_network, .. } = &mut request;
        let caller = self.caller(options.agent.as_deref())?;
        if *has_default_network {
            caller.grant_default_network(&mut sandbox.network);
        }
        check_step_template(sandbox, options)?;
        options.check()?;
        // A build whose steps are all cached starts no job, and is held to the same rules.
        // guard: build-is-checked-before-its-steps
        self.check_may_build(caller, sandbox, options)?;
        builder.build(self, request, observer)
    }

    fn check_may_build(&self, caller: Caller, sandbox: &Job, options: &RunOptions) -> Result<()> {
        caller.check_provider(DEFAULT_PROVIDER)?;
        caller.check_apart_from_image(sandbox, sandbox.admit()?, options)?;
        caller.stated_cost(sandbox)?;
        self.check_caller_login(caller)
    }
}

/// Refuses what a job can have and a build's step cannot.
fn check_step_template(sandbox: &Job, options: &RunOptions) -> Result<()> {
    let Job { resource_class, resources, secrets, labels, task_id, max_cost_usd, profile, .. } =
        sandbox.clone();
    let network = Network { publish: Vec::new(), ..sandbox.network.clone() };
    let supported = Job {
        resource_class,
        resources,
        network,
        secrets,
        labels,
        task_id,
        max_cost_usd,
        profile,
        ..Job::default()
    };
    if *sandbox != supported {
        let message = "a build takes only a network, limits, secrets, labels and a cost";
        return Err(Error::new(code::INVALID_JOB, message, "leave out the job's other fields"));
    }
    if options.provider_id() != DEFAULT_PROVIDER {
        let message = "images are built only on this machine";
        return Err(Error::new(code::UNSUPPORTED, message, "leave out the provider"));
    }
    Ok(())
}
