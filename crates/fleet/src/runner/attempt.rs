//! Runs one attempt at a task, from fetching its sealed payload to putting its result in the log.

use std::io::Cursor;
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Attachment, Control, Notice};
use pinfold_model::{BillingAttestation, Digest, Error, Outcome, Result, Status, code};

use super::job::PreparedJob;
use super::output::OutputSender;
use super::{Runner, RunnerEvent, tee};
use crate::dispatcher::{Action, RetryAdvice, SkipReason, Task, TaskResult};
use crate::error::FleetError;
use crate::seal::{AttemptId, Direction, FrameKind, SealedChannel};
use crate::{TaskPayload, VERSION, payload_subject, to_json};

const MAX_PAYLOAD_BYTES: usize = 32 << 20;
/// The time allowed for each of a payload's first frames. It is short, since the task holds its share of
/// this machine meanwhile and pays nothing.
const PAYLOAD_FRAME_TIMEOUT: Duration = Duration::from_secs(15);
const MAX_PAYLOAD_TIMEOUT: Duration = Duration::from_secs(60);
/// A skip's error goes in the log, so its message and its hint are each cut to this.
const MAX_SKIP_TEXT_BYTES: usize = 400;
const MAX_SEND_ATTEMPTS: usize = 3;

pub(super) struct AttemptWorker<'a> {
    pub(super) runner: &'a Runner<'a>,
    pub(super) task: Task,
    pub(super) number: u64,
    pub(super) control: Control,
}

impl AttemptWorker<'_> {
    /// Runs the job, and tells the dispatcher either its result or why it was skipped.
    #[tracing::instrument(name = "run_attempt", level = "debug", skip_all, fields(task = self.task.spec.id, attempt = self.number))]
    pub(super) fn run_and_report(self) {
        let task = self.task.spec.id.clone();
        let attempt = self.number;
        let (action, event) = match self.run() {
            Ok((result, status)) => (
                Action::SubmitResult { task: task.clone(), attempt, result: result.into() },
                RunnerEvent::Ran { task: task.clone(), attempt, status },
            ),
            Err(error) => (
                self.skip_action(&error),
                RunnerEvent::Skipped { task: task.clone(), attempt, code: error.code },
            ),
        };
        let Err(error) = self.send(&action) else { return self.runner.report(event) };
        // The job may have run, though it cannot be paid for. The submitter must hear that it is in doubt.
        if self.is_still_assigned() {
            let skip = self.skip_action(&error.clone().with_code(code::DELEGATION_FAILED));
            if let Err(error) = self.send(&skip) {
                tracing::debug!(code = error.code, "cannot give the task back");
            }
        }
        self.runner.report(RunnerEvent::Dropped { task, attempt, error });
    }

    /// Whether this runner's replica still shows the attempt as running.
    pub(super) fn is_still_assigned(&self) -> bool {
        if self.runner.has_quit.load(Relaxed) {
            return false;
        }
        self.runner.member.read(|state| {
            let task = state.tasks.get(&self.task.spec.id);
            task.is_some_and(|task| task.running().any(|attempt| attempt.number == self.number))
        })
    }

    /// The transaction that gives the task back. Only the error's code is public, since its text may quote the job.
    fn skip_action(&self, error: &Error) -> Action {
        let cut = |text: &str| text[..text.floor_char_boundary(MAX_SKIP_TEXT_BYTES)].to_owned();
        let json = to_json(&Error::new(&error.code, cut(&error.message), cut(&error.hint)));
        let sealed = match self.channel(Direction::ToSubmitter) {
            Ok(channel) => hex::encode(channel.seal_message(&json)),
            Err(_) => String::new(),
        };
        let retry = match error.code.as_str() {
            code::CAPACITY_EXCEEDED | code::CONCURRENCY_EXCEEDED | code::GPU_BUSY => {
                RetryAdvice::Later
            }
            code::INVALID_JOB
            | code::NO_COMMAND
            | code::REQUEST_TIMED_OUT
            | code::ROOT_NOT_ALLOWED
            | code::UNKNOWN_USER => RetryAdvice::Never,
            _ => RetryAdvice::Elsewhere,
        };
        let reason = SkipReason { code: error.code.clone(), sealed };
        Action::SkipTask { task: self.task.spec.id.clone(), attempt: self.number, retry, reason }
    }

    /// Each try signs the transaction afresh, since it may have gone stale while the log was out of reach.
    fn send(&self, action: &Action) -> Result<()> {
        let mut result = Err(FleetError::RunnerStopped.into());
        for _ in 0..MAX_SEND_ATTEMPTS {
            if self.runner.has_quit.load(Relaxed) {
                break;
            }
            result =
                self.runner.member.transact_while(action.clone(), &|| self.is_still_assigned());
            if result.is_ok() || !self.is_still_assigned() {
                break;
            }
        }
        result
    }

    /// After an error the command has not run, unless the code is `delegation-failed`.
    fn run(&self) -> Result<(TaskResult, Status)> {
        let engine = self.runner.engine;
        let PreparedJob { job, options, stdin } = self.prepare_job(self.fetch_payload()?)?;
        // The attempt needs an id of its own, since the submitter and other runners may share this
        // machine's cgroups or its ledger.
        let job_id = Digest::of(format!("{} {}", self.task.spec.id, self.number)).hex();
        let admission = engine.admit(&job_id[..32], &job, &options)?;

        // The first notice of a pull says how much of the image is missing, which is what gets billed.
        let pulled_bytes = OnceLock::new();
        let notify = |notice| {
            if let Notice::Fetching { done_bytes, total_bytes } = notice {
                pulled_bytes.get_or_init(|| total_bytes - done_bytes);
            }
        };
        let mut sender = OutputSender::new(self, self.channel(Direction::ToSubmitter)?);
        let (outcome, streamed) = sender.stream_output(|stdout, stderr| {
            let attachment = Attachment {
                stdin: stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _),
                stdout,
                stderr,
                control: self.control.clone(),
                notify: &notify,
                ..Attachment::default()
            };
            engine.run_admitted(admission, attachment)
        });
        if outcome.status == Status::Refused
            && let Some(error) = outcome.error
        {
            return Err(error);
        }

        let outcome = engine.signer().sign_again(without_streams(outcome));
        let deliver = || {
            streamed?;
            let returned_bytes = sender.send_outcome(&outcome)?;
            self.task_result(&outcome, returned_bytes, pulled_bytes.get().copied().unwrap_or(0))
        };
        let result = deliver().map_err(|error| error.with_code(code::DELEGATION_FAILED))?;
        Ok((result, outcome.status))
    }

    /// Requests the payload from the submitter, frame by frame.
    #[tracing::instrument(level = "debug", skip_all)]
    fn fetch_payload(&self) -> Result<TaskPayload> {
        let nats = &self.runner.member.nats;
        let channel = self.channel(Direction::ToRunner)?;
        let subject = payload_subject(&self.task.spec.id);
        let mut json = Vec::new();
        let mut next_frame = 0;
        let mut started = Instant::now();
        loop {
            self.control.check_uncancelled()?;
            let reply = nats.request(&subject, format!("{} {next_frame}", self.number));
            let frame = reply.and_then(|sealed| channel.open(next_frame, sealed));
            // An outage on this side is not the submitter's fault, so it restarts the clock.
            if frame.is_none() && !nats.is_connected() {
                started = Instant::now();
                continue;
            }
            let timeout =
                (PAYLOAD_FRAME_TIMEOUT * (1 + next_frame as u32)).min(MAX_PAYLOAD_TIMEOUT);
            if started.elapsed() > timeout || json.len() > MAX_PAYLOAD_BYTES {
                return Err(Error::new(
                    code::REQUEST_TIMED_OUT,
                    "the submitter did not hand the job over",
                    "keep the submitter running, and connected, until its task has ended",
                ));
            }
            let Some((kind, bytes)) = frame else {
                let delay = started.elapsed() / 2;
                thread::sleep(delay.clamp(Duration::from_millis(5), Duration::from_millis(250)));
                continue;
            };
            json.extend(bytes);
            next_frame += 1;
            if kind == FrameKind::LastPart {
                break;
            }
        }
        // The parser's error is dropped, since it could quote one of the payload's secrets.
        match serde_json::from_slice::<TaskPayload>(&json) {
            Ok(payload) if payload.version == VERSION => Ok(payload),
            _ => {
                let message = "the runner cannot read the job";
                Err(Error::new(code::UNSUPPORTED, message, "upgrade Pinfold there"))
            }
        }
    }

    fn channel(&self, direction: Direction) -> Result<SealedChannel> {
        let spec = &self.task.spec;
        let attempt =
            AttemptId { submitter: self.task.submitter, task: &spec.id, number: self.number };
        self.runner.key.channel(spec.seal_key, attempt, direction).ok_or_else(|| {
            Error::new(code::INVALID_JOB, "the task's key is not a sound one", "make another")
        })
    }

    /// The public result for the log, signed by the runner's TEE if governance has admitted one.
    fn task_result(
        &self,
        outcome: &Outcome,
        returned_bytes: u64,
        pulled_bytes: u64,
    ) -> Result<TaskResult> {
        let receipt = outcome.receipt.clone().ok_or_else(|| {
            Error::new(code::INTERNAL, "an outcome has no receipt", "report this")
        })?;
        let mut result = TaskResult {
            evidence_digest: receipt.evidence_digest,
            returned_bytes,
            pulled_bytes,
            attestation: BillingAttestation {
                task_id: self.task.spec.id.clone(),
                ..receipt.attestation
            },
        };
        let member = &self.runner.member;
        let is_attested = member.read(|state| {
            state.runners.get(member.address()).is_some_and(|runner| runner.is_attested)
        });
        if is_attested {
            let signer = &self.runner.engine.settings().fleet.tee_signer;
            let text = result.attested_text(member.membership.fleet);
            result.attestation.tee_signature = Some(tee::sign(signer, &text)?);
        }
        Ok(result)
    }
}

/// Removes the output, which has been sent already. It is marked as truncated, so that the signed outcome
/// does not claim that it was empty.
fn without_streams(mut outcome: Outcome) -> Outcome {
    outcome.truncated.stdout |= !outcome.stdout.is_empty();
    outcome.truncated.stderr |= !outcome.stderr.is_empty();
    Outcome { stdout: String::new(), stderr: String::new(), ..outcome }
}
