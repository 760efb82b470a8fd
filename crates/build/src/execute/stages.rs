//! Runs each stage of a plan on a thread of its own. A step that needs another stage waits for it.

use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{BuildEvent, BuildStep};
use pinfold_image::{HistoryEntry, Rootfs};
use pinfold_model::{Error, ImageRef, Result};

use super::Build;
use super::cache_mounts::CacheMounts;
use super::cancellation::Cancellation;
use super::failure;
use super::jobs::JobQueue;
use super::step::{Below, Done};
use super::turns::Turns;
use crate::plan::{Action, Files, Origin, Plan};

/// One build in progress.
pub(super) struct Executor<'a> {
    pub(super) build: &'a Build<'a>,
    pub(super) cancellation: Arc<Cancellation>,
    pub(super) jobs: JobQueue,
    /// A copy lists its files in this process's memory, which no job's limit covers. One that has a turn waits for no job.
    pub(super) copies: Turns,
    pub(super) cache_mounts: CacheMounts,
    plan: &'a Plan,
    /// By stage. One that has failed has `None`.
    results: Vec<OnceLock<Option<StageResult>>>,
    /// The failure that stopped the build. The other stages are then cancelled.
    first_failure: OnceLock<Error>,
}

#[derive(Clone)]
pub(super) struct StageResult {
    pub(super) files: Rootfs,
    /// The steps since the image at the bottom.
    pub(super) history: Vec<HistoryEntry>,
    /// The image at the bottom, unless that is `scratch`.
    base: Option<ImageRef>,
}

/// Releases the stages that wait for this one, even if its thread panics.
struct ReleaseWaiters<'a>(&'a OnceLock<Option<StageResult>>);

impl Drop for ReleaseWaiters<'_> {
    fn drop(&mut self) {
        self.0.get_or_init(|| None);
    }
}

impl<'a> Executor<'a> {
    pub(super) fn new(build: &'a Build<'a>, plan: &'a Plan) -> Self {
        Self {
            build,
            cancellation: Cancellation::following(build.observer.control),
            jobs: JobQueue::new(build),
            copies: Turns::default(),
            cache_mounts: CacheMounts::default(),
            plan,
            results: plan.stages.iter().map(|_| OnceLock::new()).collect(),
            first_failure: OnceLock::new(),
        }
    }

    /// Gives the last stage's result.
    pub(super) fn run_stages(mut self) -> Result<StageResult> {
        let last = self.plan.stages.len() - 1;
        let span = tracing::Span::current();
        thread::scope(|scope| {
            for index in 0..last {
                let (executor, span) = (&self, &span);
                let run = move || span.in_scope(|| executor.finish_stage(index));
                if thread::Builder::new().spawn_scoped(scope, run).is_err() {
                    // A stage needs only earlier ones, so it can run here as well.
                    run();
                }
            }
            self.finish_stage(last);
        });
        match self.first_failure.take() {
            Some(error) => Err(error),
            None => self.results[last].take().flatten().ok_or_else(failure::cancelled),
        }
    }

    /// Waits if they are a stage's.
    pub(super) fn rootfs(&self, files: &Files) -> Result<Rootfs> {
        match files {
            Files::Empty => Ok(Rootfs::empty()),
            Files::Host => Ok(Rootfs::host()),
            Files::Image(base) => Ok(Rootfs::of(base.image.clone())),
            Files::Stage(index) => Ok(self.wait_for(*index)?.files.clone()),
        }
    }

    pub(super) fn report(&self, event: BuildEvent) {
        (self.build.observer.report)(event);
    }

    fn wait_for(&self, stage: usize) -> Result<&StageResult> {
        self.results[stage].wait().as_ref().ok_or_else(failure::cancelled)
    }

    fn finish_stage(&self, index: usize) {
        let result = ReleaseWaiters(&self.results[index]);
        match self.run_stage(index) {
            Ok(stage) => drop(result.0.set(Some(stage))),
            Err(error) => {
                self.first_failure.get_or_init(|| error);
                // guard: failed-stage-stops-the-others
                self.cancellation.cancel();
            }
        }
    }

    fn run_stage(&self, index: usize) -> Result<StageResult> {
        let stage = &self.plan.stages[index];
        let mut result = self.start_from(&stage.base)?;
        let step = &self.describe(index, 0, &stage.from);
        self.report(BuildEvent::Finished { step, is_cached: false, duration: Duration::ZERO });

        for (position, planned) in stage.steps.iter().enumerate() {
            let step = &self.describe(index, position + 1, &planned.origin);
            let below = Below { files: &result.files, base: result.base.as_ref() };
            let in_file = |error| failure::at_step(error, self.build.file_name, step);
            // A step's time includes reading its files for its key, but not the wait for other stages.
            for source in planned.action.sources() {
                self.rootfs(source).map_err(in_file)?;
            }
            let began = Instant::now();
            let done = self.take_step(step, &planned.action, below).map_err(in_file)?;
            let made = done.as_ref().map(|done| &done.result);
            result.history.push(HistoryEntry {
                created_by: planned.origin.text.clone(),
                created_unix: made.map(|made| made.created_unix),
                has_layer: made.is_some_and(|made| made.has_layer()),
            });
            if let Some(made) = made {
                result.files = result.files.with(made).map_err(in_file)?;
            }
            self.report(BuildEvent::Finished {
                step,
                is_cached: done.as_ref().is_some_and(|done| done.is_cached),
                duration: done.map_or(Duration::ZERO, |_| began.elapsed()),
            });
        }
        Ok(result)
    }

    fn start_from(&self, files: &Files) -> Result<StageResult> {
        let base = match files {
            Files::Stage(index) => return self.wait_for(*index).cloned(),
            Files::Image(base) => Some(base.reference.clone()),
            Files::Host => Some(ImageRef::Host),
            Files::Empty => None,
        };
        Ok(StageResult { files: self.rootfs(files)?, history: Vec::new(), base })
    }

    /// Gives `None` for a step that has no files to change.
    #[tracing::instrument(name = "build_step", level = "debug", skip_all, fields(number = step.number))]
    fn take_step(&self, step: &BuildStep, action: &Action, below: Below) -> Result<Option<Done>> {
        self.cancellation.check()?;
        match action {
            Action::Run(run) => self.run(step, run, below).map(Some),
            Action::Copy(copy) => self.copy(step, copy, below).map(Some),
            Action::MakeFolder { path, user } => {
                self.make_folder(step, path, user.as_deref(), below.files)
            }
            Action::Configure => Ok(None),
        }
    }

    /// `position` counts from the stage's `FROM`, which is 0.
    fn describe(&self, stage: usize, position: usize, origin: &Origin) -> BuildStep {
        let stages = &self.plan.stages;
        let steps_before =
            |end: usize| stages[..end].iter().map(|stage| stage.steps.len() + 1).sum();
        let earlier: usize = steps_before(stage);
        BuildStep {
            number: earlier + position + 1,
            count: steps_before(stages.len()),
            stage: (stages.len() > 1).then(|| stages[stage].name.clone()),
            line: origin.line,
            text: origin.text.clone(),
        }
    }
}
