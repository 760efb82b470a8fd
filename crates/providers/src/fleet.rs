//! The `fleet` provider, which submits a job to the fleet that this state folder has joined.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_engine::{
    Capture, Captured, Execution, GrantedVolume, KEPT_OUTPUT_BYTES, ProviderRequest,
    lower_default_limits,
};
use pinfold_fleet::dispatcher::{Action, Task, TaskSpec, VolumeGrant};
use pinfold_fleet::{
    ClosedTask, Dispatcher, Member, Membership, OutputEvent, RunnerOutcome, SealKey, Submission,
    TaskPayload,
};
use pinfold_model::units::MIB;
use pinfold_model::{
    Capabilities, DataFormat, Digest, Error, FleetRunner, Job, Limits, MAX_LIMITS, Outcome,
    Profile, Result, Status, Stream, code,
};
use serde::de::IgnoredAny;

use crate::backend::SIGKILL;
use crate::backend::{
    Backend, DelegatedProcess, DelegatedSandbox, InputSource, Offer, OutputSink, PINFOLD_START_MS,
    read_whole_input,
};
use crate::context::{ProviderContext, in_doubt};
use crate::enforcement::{Enforcement, check_limits_fit};
use crate::plan::DelegationPlan;
use crate::verify::{self, OutputVerifier};

/// The input is held in memory, in case the job has to start again on another runner.
const MAX_INPUT_BYTES: u64 = 8 * MIB;
/// What a task's default deadline allows for a pull, a wait in the queue, and noticing a dead runner.
const DEADLINE_MARGIN_MS: u64 = 420_000;
const RESTART_WARNING: &str =
    "pinfold: warning: the runner was lost, so the job starts again on another\n";

pub(crate) struct Fleet {
    context: ProviderContext,
    /// The connection is kept, so that a server uses one for all its jobs.
    member: Mutex<Option<Arc<Member>>>,
}

struct SubmittedTask {
    context: ProviderContext,
    submission: Arc<Submission>,
    profile: Profile,
}

impl Fleet {
    pub(crate) fn new(context: &ProviderContext) -> Self {
        Self { context: context.clone(), member: Mutex::default() }
    }

    /// The kept connection, or a new one if the membership has changed or the log has gone silent.
    fn member(&self) -> Result<Arc<Member>> {
        let membership = Membership::load(&self.context.state)?;
        let mut kept = self.member.lock();
        let usable = kept.take().filter(|member| {
            member.membership == membership && member.check_log_is_live(Duration::ZERO).is_ok()
        });
        let member = match usable {
            Some(member) => member,
            None => Member::open(&self.context.state)?,
        };
        *kept = Some(member.clone());
        Ok(member)
    }
}

impl Backend for Fleet {
    fn context(&self) -> &ProviderContext {
        &self.context
    }

    fn offer(&self) -> Offer {
        let capabilities =
            Capabilities { git_clone: true, streaming: true, ..Capabilities::default() };
        Offer {
            capabilities,
            unseen_start_ms: Some(PINFOLD_START_MS),
            takes_steps: true,
            dispatches_to_runners: true,
            ..Offer::new("A fleet", 100)
        }
    }

    /// No guard is marked as unenforced, since each runner refuses a job that it cannot confine.
    fn check(&self, request: &ProviderRequest, _: &mut Enforcement) -> Result<()> {
        required_image_digest(request.job)?;
        request.job.result_schema.unwrap_or_default().check()?;
        TaskSpec::check_egress_rule_count(request.job)?;
        match TaskSpec::unsupported_feature(request.job) {
            Some(action) => Err(self.context.unsupported(action)),
            None => Ok(()),
        }
    }

    fn probe(&self, _: &mut Enforcement) -> Result<()> {
        self.member().map(drop)
    }

    fn images(&self) -> Result<Vec<String>> {
        let images = self.member()?.read(|state| state.governance.registry.images());
        Ok(images.iter().map(|image| image.reference()).collect())
    }

    fn runners(&self) -> Result<Vec<FleetRunner>> {
        if !Membership::exists(&self.context.state) {
            return Ok(Vec::new());
        }
        Ok(self.member()?.read(Dispatcher::runner_summaries))
    }

    fn submit(
        &self,
        plan: &DelegationPlan,
        input: InputSource,
    ) -> Result<(DelegatedSandbox, Arc<dyn DelegatedProcess>)> {
        plan.check_image(&[], &Default::default())?;
        let request = plan.request;
        let member = self.member()?;
        let key = SealKey::generate();
        let input = read_whole_input(&self.context, input, MAX_INPUT_BYTES)?;
        let payload = TaskPayload::new(request, input.as_deref());
        let spec = member.read(|state| task_spec(&self.context, request, &key, state))?;
        plan.register_for_cleanup(request.id)?;
        let submission = Submission::start(&member, spec, key, &payload)?;
        let profile = request.job.profile;
        let process = SubmittedTask { context: self.context.clone(), submission, profile };
        Ok((plan.sandbox(request.id, None), Arc::new(process)))
    }

    /// Cancels the task if it is still open, which stops the runners that already have its payload.
    fn delete(&self, task_id: &str) -> Result<Option<Outcome>> {
        let member = self.member()?;
        let is_open = member
            .read(|state| state.tasks.get(task_id).is_some_and(|task| task.settles_at.is_none()));
        if is_open {
            member.transact(Action::Cancel { task: task_id.to_owned(), kill: true })?;
        }
        Ok(None)
    }
}

fn required_image_digest(job: &Job) -> Result<Digest> {
    TaskSpec::image_digest(&job.image).ok_or_else(|| {
        Error::new(
            code::UNSUPPORTED,
            "a fleet's task needs an image with a digest",
            "give --image NAME@sha256:…; `pinfold image pull NAME` prints the digest",
        )
    })
}

/// The public part of a task. Its limits come from the fleet's resource class, within the caller's policy and the
/// provider's settings.
fn task_spec(
    context: &ProviderContext,
    request: &ProviderRequest,
    key: &SealKey,
    state: &Dispatcher,
) -> Result<TaskSpec> {
    let job = request.job;
    let class = serde_json::json!(job.class());
    let mut spec = TaskSpec {
        id: request.id.to_owned(),
        image: required_image_digest(job)?,
        resource_class: class.as_str().map(String::from),
        cpu_millicores: job.resources.cpu_millicores,
        memory_mib: job.resources.memory_mib,
        scratch_disk_mib: job.resources.scratch_disk_mib,
        max_duration_ms: job.resources.max_duration_ms,
        gpu: job.gpu_request().cloned(),
        platform: job.platform.clone(),
        volume_attachments: request.volumes.iter().map(volume_grant).collect(),
        num_runners: job.num_runners.unwrap_or(1),
        timeout_blocks: 0,
        result_schema: job.result_schema.unwrap_or_default(),
        tee_required: job.tee_required,
        seal_key: key.public(),
    };
    let size = spec.size(&state.governance)?;
    let limits = request.fit(Limits {
        cpu_millicores: size.cpu_millicores,
        memory_mib: size.memory_mib,
        scratch_disk_mib: size.scratch_disk_mib,
        max_duration_ms: size.max_duration_ms,
        gpus: size.gpus,
        ..request.limits
    })?;
    let offered = context.max_limits(MAX_LIMITS);
    let limits = lower_default_limits(job, limits, &offered);
    // A class that the job names may be larger in this fleet than the one that was admitted.
    check_limits_fit(context, job, &limits, &offered)?;
    spec.cpu_millicores = Some(limits.cpu_millicores);
    spec.memory_mib = Some(limits.memory_mib);
    spec.scratch_disk_mib = Some(limits.scratch_disk_mib);
    spec.max_duration_ms = Some(limits.max_duration_ms);
    // The default deadline leaves time to run the job twice.
    let deadline_ms = 2 * limits.max_duration_ms + DEADLINE_MARGIN_MS;
    spec.timeout_blocks =
        job.timeout_blocks.unwrap_or(state.governance.params.blocks_in(deadline_ms));
    Ok(spec)
}

fn volume_grant(volume: &GrantedVolume) -> VolumeGrant {
    VolumeGrant {
        volume_name: volume.attachment.volume_name.clone(),
        volume_id: volume.capability.terms.volume_id.clone(),
        access_mode: volume.attachment.access_mode,
        path_prefix: volume.attachment.path_prefix.clone(),
        max_bytes: volume.attachment.max_bytes,
    }
}

/// Passes a task's output to the caller, across restarts on other runners.
///
/// After a restart, standard output carries on from where the first attempt's stopped. If the attempts
/// began differently, the engine sees that from the digests, and tells the caller.
struct OutputForwarder<'a> {
    sink: OutputSink<'a>,
    /// The current attempt's standard output and standard error.
    captures: [Capture<io::Sink>; 2],
    stdout_bytes_forwarded: usize,
    stdout_bytes_to_skip: usize,
}

impl<'a> OutputForwarder<'a> {
    fn new(sink: OutputSink<'a>) -> Self {
        Self {
            sink,
            captures: Self::empty_captures(),
            stdout_bytes_forwarded: 0,
            stdout_bytes_to_skip: 0,
        }
    }

    fn empty_captures() -> [Capture<io::Sink>; 2] {
        std::array::from_fn(|_| Capture::new(io::sink(), KEPT_OUTPUT_BYTES))
    }

    fn handle(&mut self, event: OutputEvent) {
        match event {
            OutputEvent::Output(stream, mut bytes) => {
                // Writing to `io::Sink` cannot fail.
                let _ = self.captures[stream as usize].write_all(bytes);
                if stream == Stream::Stdout {
                    let skipped = self.stdout_bytes_to_skip.min(bytes.len());
                    self.stdout_bytes_to_skip -= skipped;
                    bytes = &bytes[skipped..];
                    self.stdout_bytes_forwarded += bytes.len();
                }
                (self.sink)(stream, bytes);
            }
            OutputEvent::Restart => {
                self.captures = Self::empty_captures();
                self.stdout_bytes_to_skip = self.stdout_bytes_forwarded;
                (self.sink)(Stream::Stderr, RESTART_WARNING.as_bytes());
            }
        }
    }
}

impl DelegatedProcess for SubmittedTask {
    fn follow(&self, sink: OutputSink) -> Result<Execution> {
        let mut forwarder = OutputForwarder::new(sink);
        let ClosedTask { task, outcome, may_have_run } =
            self.submission.follow(&mut |event| forwarder.handle(event)).map_err(in_doubt)?;
        let stop_reason = task.stop.as_ref().map(|stop| self.context.forward_error(&stop.error));
        let Some(outcome) = outcome else {
            let error = stop_reason.unwrap_or_else(|| self.context.lost("the task has no result"));
            let is_in_doubt = may_have_run || ran_without_result(&task);
            return Err(if is_in_doubt { in_doubt(error) } else { error });
        };
        let output = forwarder.captures.map(Capture::finish);
        let stdout = &output[Stream::Stdout as usize];
        let mut execution = self.verify_outcome(&task, &outcome, stdout)?;
        let task_error = stop_reason
            .or_else(|| evidence_mismatch(&task))
            .or_else(|| schema_violation(&task, &execution, stdout));
        if let Some(error) = task_error {
            apply_task_error(&mut execution, &task, error);
        }
        Ok(Execution { fleet: Some(task.report()), output: Some(output), ..execution })
    }

    fn signal(&self, signal: i32, _: bool) -> Result<()> {
        self.submission.cancel(signal == SIGKILL)
    }

    /// No time counts here: the runner enforces the job's time limit, and the dispatcher the task's.
    fn run_time(&self, _: Duration) -> Duration {
        Duration::ZERO
    }

    /// A wait in the queue must not use up a reservation that covers the whole time limit.
    fn paid_time(&self, age: Duration, limit: Duration) -> Duration {
        age.min(limit.saturating_sub(Duration::from_millis(1)))
    }
}

impl SubmittedTask {
    /// Checks that the selected runner signed the outcome, and that it has the evidence which is in the log.
    fn verify_outcome(
        &self,
        task: &Task,
        returned: &RunnerOutcome,
        stdout: &Captured,
    ) -> Result<Execution> {
        let json = String::from_utf8_lossy(&returned.signed_json);
        let (outcome, signer) = verify::read_signed_outcome(&self.context, &json)?;
        let logged = task.results().find(|(attempt, _)| {
            attempt.number == returned.attempt && attempt.runner.to_string() == signer
        });
        let logged_digest = logged.map(|(_, accepted)| accepted.result.evidence_digest);
        let signed_digest = outcome.receipt.as_ref().map(|receipt| receipt.evidence_digest);
        if logged_digest != signed_digest {
            return Err(self.context.lost("its outcome is not the one in the log"));
        }
        // The log does not hold the profile, which is in the sealed payload.
        if outcome.profile.unwrap_or_default() != self.profile {
            return Err(self.context.lost("its outcome is of another profile"));
        }
        let truncation_hint = returned
            .is_output_truncated
            .then_some("raise max_return_bytes in result_schema, or write to a volume");
        let volumes = outcome.volumes.clone();
        let execution = OutputVerifier::check_output(
            &self.context,
            (outcome, signer),
            stdout.digest,
            truncation_hint,
        )?;
        Ok(Execution { volumes, ..execution })
    }
}

/// Whether a runner reported that it ran the job, but could not deliver a result.
fn ran_without_result(task: &Task) -> bool {
    let attempts = task.report().attempts;
    let mut errors = attempts.iter().filter_map(|attempt| attempt.error.as_ref());
    errors.any(|error| error.code == code::DELEGATION_FAILED)
}

/// Lets a failure of the whole task override the status that one runner reported.
fn apply_task_error(execution: &mut Execution, task: &Task, error: Error) {
    execution.status = match error.code.as_str() {
        // A runner sees the task's deadline only as a cancellation.
        code::TIMED_OUT if execution.status == Status::Cancelled => Status::TimedOut,
        // The only runner finished before it was stopped, so its result stands.
        code::TIMED_OUT if task.spec.num_runners == 1 => return,
        code::CANCELLED => return,
        _ => Status::Failed,
    };
    execution.error = Some(error);
}

fn evidence_mismatch(task: &Task) -> Option<Error> {
    let hint = "compare them under `fleet` in the outcome; a job that reads the time or the network may never agree";
    (task.report().evidence_agrees == Some(false))
        .then(|| Error::new(code::EVIDENCE_DISAGREES, "the runners gave different evidence", hint))
}

/// Checks a successful job's output against the format that its `result_schema` asks for.
fn schema_violation(task: &Task, execution: &Execution, stdout: &Captured) -> Option<Error> {
    if execution.status != Status::Completed {
        return None;
    }
    let is_text = !stdout.truncated && Digest::of(&stdout.text) == stdout.digest;
    let is_json = || is_text && serde_json::from_str::<IgnoredAny>(&stdout.text).is_ok();
    let format = match task.spec.result_schema.data_format {
        DataFormat::Text if !is_text => "text",
        DataFormat::Json if !is_json() => "JSON",
        _ => return None,
    };
    let message =
        format!("the job's output is not {format} of up to 10 MiB, as its result_schema asks");
    Some(Error::new(code::RESULT_INVALID, message, "correct the job, or the schema"))
}
