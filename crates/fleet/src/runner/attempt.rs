//! One attempt at a task, from asking for its parcel to sending its result.

use std::io::{Cursor, Write};
use std::process::{Command, Stdio};
use std::sync::OnceLock;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Attachment, Control, Notice};
use pinfold_model::{BillingAttestation, Digest, Error, Outcome, Result, Status, Truncated, code};

use super::output::Outbox;
use super::{Runner, RunnerEvent};
use crate::dispatcher::{Action, RetryAdvice, SkipReason, Task, TaskResult};
use crate::nats::unavailable;
use crate::seal::{Channel, Direction, FrameKind};
use crate::{TaskPayload, VERSION, to_json};

const MAX_PARCEL_BYTES: usize = 32 << 20;
/// The task holds its share of this machine meanwhile, and pays nothing.
const HANDOVER: Duration = Duration::from_secs(15);

pub(super) struct AttemptWorker<'a> {
    pub(super) runner: &'a Runner<'a>,
    pub(super) task: Task,
    pub(super) number: u64,
    pub(super) control: Control,
}

impl AttemptWorker<'_> {
    pub(super) fn see_through(self) {
        let (task, attempt) = (self.task.spec.id.clone(), self.number);
        let (action, news) = match self.run() {
            Ok((result, status)) => (
                Action::SubmitResult { task: task.clone(), attempt, result: result.into() },
                RunnerEvent::Ran { task: task.clone(), attempt, status },
            ),
            Err(error) => (
                self.skip(&error),
                RunnerEvent::Skipped { task: task.clone(), attempt, code: error.code },
            ),
        };
        let Err(error) = self.send(action) else { return self.runner.tell(news) };
        // A result that is refused leaves a job that has run, and cannot be paid for.
        if self.is_wanted() {
            let _ = self
                .send(self.skip(&Error { code: code::DELEGATION_FAILED.into(), ..error.clone() }));
        }
        self.runner.tell(RunnerEvent::Dropped { task, attempt, error });
    }

    fn skip(&self, error: &Error) -> Action {
        let brief = |text: &str| text[..text.floor_char_boundary(400)].to_owned();
        let words = to_json(&Error::new(&error.code, brief(&error.message), brief(&error.hint)));
        let sealed =
            self.channel(Direction::ToSubmitter).map(|own| hex::encode(own.seal_alone(&words)));
        let retry = match &*error.code {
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
        let reason = SkipReason { code: error.code.clone(), sealed: sealed.unwrap_or_default() };
        Action::SkipTask { task: self.task.spec.id.clone(), attempt: self.number, retry, reason }
    }

    /// Whether, as far as is known here, the attempt is still running.
    pub(super) fn is_wanted(&self) -> bool {
        let holds = |task: &Task| task.running().any(|own| own.number == self.number);
        !self.runner.has_quit.load(Relaxed)
            && self
                .runner
                .member
                .read(|state| state.tasks.get(&self.task.spec.id).is_some_and(holds))
    }

    /// One that went stale while the log was out of reach is signed again.
    fn send(&self, action: Action) -> Result<()> {
        let mut sent = Err(unavailable("the runner has stopped"));
        for _ in (0..3).take_while(|_| !self.runner.has_quit.load(Relaxed)) {
            sent = self.runner.member.transact_while(action.clone(), &|| self.is_wanted());
            if sent.is_ok() || !self.is_wanted() {
                break;
            }
        }
        sent
    }

    /// After an error the command has not run, unless the code is `delegation-failed`.
    fn run(&self) -> Result<(TaskResult, Status)> {
        let (engine, id) = (self.runner.engine, &self.task.spec.id);
        let (job, options, stdin) = self.translate(self.fetch_parcel()?)?;
        // Several runners, and the submitter, may share a machine's cgroups or its ledger.
        let admission = engine.admit(
            &Digest::of(format!("{id} {}", self.number)).hex()[..32],
            &job,
            &options,
        )?;
        let pulled = OnceLock::new();
        let notify = |notice| {
            if let Notice::Fetching { done_bytes, total_bytes } = notice {
                pulled.get_or_init(|| total_bytes - done_bytes);
            }
        };
        let mut outbox = Outbox::new(self, self.channel(Direction::ToSubmitter)?);
        let (outcome, carried) = outbox.carry(|[stdout, stderr]| {
            let (stdin, control) =
                (stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _), self.control.clone());
            engine.run_admitted(
                admission,
                Attachment {
                    stdin,
                    stdout,
                    stderr,
                    control,
                    notify: &notify,
                    ..Attachment::default()
                },
            )
        });
        if let Some(error) = outcome.error.clone().filter(|_| outcome.status == Status::Refused) {
            return Err(error);
        }
        // The streams have gone ahead, and the signed outcome must not say that they were empty.
        let outcome = engine.signer().sign_again(Outcome {
            truncated: Truncated {
                stdout: outcome.truncated.stdout || !outcome.stdout.is_empty(),
                stderr: outcome.truncated.stderr || !outcome.stderr.is_empty(),
            },
            stdout: String::new(),
            stderr: String::new(),
            ..outcome
        });
        let result = carried.and_then(|()| outbox.finish(&outcome)).and_then(|returned_bytes| {
            self.result(&outcome, returned_bytes, pulled.get().copied().unwrap_or(0))
        });
        result
            .map(|result| (result, outcome.status))
            .map_err(|error| Error { code: code::DELEGATION_FAILED.into(), ..error })
    }

    fn fetch_parcel(&self) -> Result<TaskPayload> {
        let (channel, subject) =
            (self.channel(Direction::ToRunner)?, format!("parcel.{}", self.task.spec.id));
        let (mut bytes, mut part, mut start) = (Vec::new(), 0, Instant::now());
        loop {
            self.control.check_uncancelled()?;
            let answer = self.runner.member.nats.ask(&subject, format!("{} {part}", self.number));
            match answer.and_then(|frame| channel.open(part, frame)) {
                // An outage here is not the submitter's fault.
                None if !self.runner.member.nats.is_connected() => start = Instant::now(),
                _ if start.elapsed() > HANDOVER * (1 + part as u32).min(4)
                    || bytes.len() > MAX_PARCEL_BYTES =>
                {
                    let hint =
                        "keep the submitter running, and connected, until its task has ended";
                    return Err(Error::new(
                        code::REQUEST_TIMED_OUT,
                        "the submitter did not hand the job over",
                        hint,
                    ));
                }
                None => thread::sleep(
                    (start.elapsed() / 2)
                        .clamp(Duration::from_millis(5), Duration::from_millis(250)),
                ),
                Some((kind, piece)) => {
                    bytes.extend(piece);
                    part += 1;
                    if kind == FrameKind::LastPart {
                        break;
                    }
                }
            }
        }
        let parcel = serde_json::from_slice(&bytes)
            .ok()
            .filter(|parcel: &TaskPayload| parcel.version == VERSION);
        parcel.ok_or_else(|| {
            Error::new(code::UNSUPPORTED, "the runner cannot read the job", "upgrade Pinfold there")
        })
    }

    fn channel(&self, direction: Direction) -> Result<Channel> {
        let (spec, key) = (&self.task.spec, &self.runner.key);
        let channel =
            key.channel(spec.seal_key, (self.task.submitter, &spec.id, self.number), direction);
        channel.ok_or_else(|| {
            Error::new(code::INVALID_JOB, "the task's key is not a sound one", "make another")
        })
    }

    fn result(
        &self,
        outcome: &Outcome,
        returned_bytes: u64,
        pulled_bytes: u64,
    ) -> Result<TaskResult> {
        let receipt = outcome.receipt.clone().ok_or_else(|| {
            Error::new(code::INTERNAL, "an outcome has no receipt", "report this")
        })?;
        let attestation =
            BillingAttestation { task_id: self.task.spec.id.clone(), ..receipt.attestation };
        let mut result = TaskResult {
            evidence_digest: receipt.evidence_digest,
            returned_bytes,
            pulled_bytes,
            attestation,
        };
        let member = &self.runner.member;
        if member
            .read(|state| state.runners.get(member.address()).is_some_and(|own| own.is_attested))
        {
            let text = result.attested_text(member.membership.fleet);
            result.attestation.tee_signature =
                Some(sign_in_tee(&self.runner.engine.settings().fleet.tee_signer, &text)?);
        }
        Ok(result)
    }
}

fn sign_in_tee(words: &[String], text: &str) -> Result<String> {
    let sign = || {
        let (program, arguments) = words.split_first()?;
        let mut child = Command::new(program)
            .args(arguments)
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .spawn()
            .ok()?;
        let written = child.stdin.take()?.write_all(text.as_bytes());
        let output =
            child.wait_with_output().ok().filter(|own| written.is_ok() && own.status.success())?;
        String::from_utf8(output.stdout)
            .ok()
            .map(|hex| hex.trim().to_ascii_lowercase())
            .filter(|hex| hex.len() == 128)
    };
    sign().ok_or_else(|| {
        Error::new(
            code::INVALID_CONFIG,
            "the runner's `tee_signer` gave no signature",
            "check it there",
        )
    })
}
