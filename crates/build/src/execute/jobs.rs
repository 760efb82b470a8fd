//! Admits a build's steps as jobs, a few at a time and within the build's cost.

use parking_lot::{Mutex, RwLock};
use pinfold_engine::{Admission, Attachment, BuildEvent, BuildStep, Provider, StepRunner};
use pinfold_model::units::{GIB, MIB};
use pinfold_model::{Error, ImageRef, Job, Limits, MAX_LIMITS, Outcome, Result, Status, code};

use super::stages::Executor;
use super::step::Below;
use super::turns::{Turns, parallel_steps};
use super::{Authority, Build};

const DEFAULT_DISK_MIB: u64 = 32 * GIB / MIB;
const DEFAULT_PIDS: u64 = 4096;
/// The refusals that the build's own other steps may have caused.
const SHORTAGES: [&str; 4] = [
    code::BUDGET_EXCEEDED,
    code::CAPACITY_EXCEEDED,
    code::CONCURRENCY_EXCEEDED,
    code::INSUFFICIENT_CREDITS,
];

pub(super) struct JobQueue {
    running: Turns,
    /// A job that must run alone holds it exclusively.
    company: RwLock<()>,
    /// What is left of the build's `max_cost_usd`.
    remaining_usd: Mutex<Option<u64>>,
}

impl JobQueue {
    pub(super) fn new(build: &Build) -> Self {
        Self {
            running: Turns::default(),
            company: RwLock::new(()),
            remaining_usd: Mutex::new(build.sandbox.max_cost_usd),
        }
    }
}

impl Executor<'_> {
    /// The build's job, with the image that policy and the record will see.
    pub(super) fn job_on(&self, below: Below) -> Job {
        let image = below.base.cloned().unwrap_or(ImageRef::Cached(below.files.id));
        Job { image, ..self.build.sandbox.clone() }
    }

    /// Gives the signed outcome of a job that was admitted.
    pub(super) fn run_job(
        &self,
        step: &BuildStep,
        job: Job,
        runner: StepRunner,
    ) -> Result<Outcome> {
        let _turn = self.jobs.running.take(self.max_parallel_jobs()?);
        let mut attempt = || self.admit_and_run(step, &job, runner);
        let outcome = {
            let _shared = self.jobs.company.read();
            attempt()
        };
        let refusal = match &outcome {
            Ok(outcome) => outcome.error.as_ref().filter(|_| outcome.status == Status::Refused),
            Err(error) => Some(error),
        };
        let outcome = if refusal.is_some_and(is_shortage) {
            let _alone = self.jobs.company.write();
            attempt()?
        } else {
            outcome?
        };
        self.report(BuildEvent::Ran(step, &outcome));
        Ok(outcome)
    }

    fn max_parallel_jobs(&self) -> Result<usize> {
        let Build { engine, local, options, sandbox, .. } = self.build;
        // Each job reserves all that is left of a stated cost.
        // guard: build-keeps-to-its-stated-cost
        let shares_one_reservation = sandbox.max_cost_usd.is_some() && !local.prices().is_free();
        if shares_one_reservation {
            return Ok(1);
        }
        let allowed = engine.caller(options.agent.as_deref())?.rules().policy.max_concurrent;
        Ok(parallel_steps().min(allowed.max(1) as usize))
    }

    fn admit_and_run(&self, step: &BuildStep, job: &Job, runner: StepRunner) -> Result<Outcome> {
        let job = Job { max_cost_usd: *self.jobs.remaining_usd.lock(), ..job.clone() };
        let outcome = self.cancellation.with_job(step.number, |control| {
            let notify = |notice| self.report(BuildEvent::Notice(notice));
            let attachment = Attachment { control, notify: &notify, ..Attachment::default() };
            let admission = self.admit(&job)?;
            Ok::<_, Error>(self.build.engine.run_build_step(admission, attachment, runner))
        })??;
        if let Some(remaining_usd) = &mut *self.jobs.remaining_usd.lock() {
            let cost_usd = outcome.cost.map_or(0, |cost| cost.cost_usd);
            // guard: steps-use-up-the-builds-cost
            *remaining_usd = remaining_usd.saturating_sub(cost_usd);
        }
        Ok(outcome)
    }

    fn admit(&self, job: &Job) -> Result<Admission> {
        let Build { engine, options, authority, .. } = self.build;
        let defaults = self.default_limits(job);
        match *authority {
            Authority::Caller => engine.admit_build_step(job, defaults, options),
            Authority::Operator { limited_by } => {
                let max_duration_ms = engine.settings().packages.timeout().as_millis() as u64;
                let defaults = Limits { max_duration_ms, ..defaults };
                engine.admit_recipe_step(job, defaults, options, limited_by)
            }
        }
    }

    /// Compilers and bundlers need more than a job's class gives, so a step may have much of the machine.
    fn default_limits(&self, job: &Job) -> Limits {
        let class = job.class().limits();
        let [cpu_millicores, memory_mib, _] = self.build.local.size();
        Limits {
            cpu_millicores: cpu_millicores.min(MAX_LIMITS.cpu_millicores),
            memory_mib: (memory_mib / 2).clamp(class.memory_mib, MAX_LIMITS.memory_mib),
            scratch_disk_mib: DEFAULT_DISK_MIB,
            max_duration_ms: MAX_LIMITS.max_duration_ms,
            pids: DEFAULT_PIDS,
            ..class
        }
    }
}

fn is_shortage(error: &Error) -> bool {
    SHORTAGES.contains(&&*error.code)
}
