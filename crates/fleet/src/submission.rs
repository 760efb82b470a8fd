//! A task on its submitter's side: it hands the sealed payload to selected runners, and reads their output.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::{Error, Result, Stream, code};

use crate::dispatcher::{Action, Attempt, AttemptState, Task, TaskSpec, task_not_found};
use crate::error::{CHECK_SERVERS_HINT, FleetError};
use crate::nats::{RETRY_TIMEOUT, RequestListener};
use crate::seal::{AttemptId, Direction, FrameKind, SealedChannel, split_into_frames};
use crate::{
    Address, Dispatcher, Member, SealKey, TaskPayload, output_subject, payload_subject, to_json,
};

/// How long a submitter waits for a silent log to come back.
const MAX_OUTAGE: Duration = Duration::from_secs(120);
const FRAME_POLL_INTERVAL: Duration = Duration::from_millis(50);
const STATE_POLL_INTERVAL: Duration = Duration::from_secs(1);
/// A runner's replica can be ahead of the submitter's, so a request for the payload waits this long for it.
const SELECTION_LAG: Duration = Duration::from_millis(200);
const MAX_OUTCOME_BYTES: usize = 256 << 20;

pub struct Submission {
    member: Arc<Member>,
    task_id: String,
    key: SealKey,
    payload_json: Vec<u8>,
    /// The attempts whose runners have been sent any of the payload.
    served_attempts: Mutex<BTreeSet<u64>>,
}

pub enum OutputEvent<'a> {
    Output(Stream, &'a [u8]),
    /// The output so far came from a runner that has been lost.
    Restart,
}

/// A task that has no running attempt, and will get no more.
pub struct ClosedTask {
    pub task: Task,
    /// The outcome of the earliest attempt that has a result.
    pub outcome: Option<RunnerOutcome>,
    /// Whether a runner got the payload and was then lost.
    pub may_have_run: bool,
}

pub struct RunnerOutcome {
    pub attempt: u64,
    pub signed_json: Vec<u8>,
    /// Whether some output was dropped for passing the limit in the task's `result_schema`.
    pub is_output_truncated: bool,
}

impl Submission {
    /// Submits the task. After an error no runner can get the payload, so the job cannot run.
    #[tracing::instrument(name = "submit_task", level = "debug", skip_all, fields(task = spec.id))]
    pub fn start(
        member: &Arc<Member>,
        spec: TaskSpec,
        key: SealKey,
        payload: &TaskPayload,
    ) -> Result<Arc<Self>> {
        let task_id = spec.id.clone();
        let listener = member.nats.listen(&payload_subject(&task_id))?;
        member.transact(Action::Submit(spec.into())).map_err(|error| {
            match error.code.as_str() {
                // The usual hint warns against a repeat, which is safe here.
                code::RUNTIME_UNAVAILABLE => error.with_hint(CHECK_SERVERS_HINT),
                _ => error,
            }
        })?;
        let submission = Arc::new(Self {
            member: member.clone(),
            task_id,
            key,
            payload_json: to_json(payload),
            served_attempts: Mutex::default(),
        });
        let weak_submission = Arc::downgrade(&submission);
        thread::spawn(move || serve_payload(&weak_submission, listener));
        Ok(submission)
    }

    /// Passes on the output of the earliest attempt that has not failed, and returns when the task is closed.
    #[tracing::instrument(name = "follow_task", level = "debug", skip_all, fields(task = self.task_id))]
    pub fn follow(&self, sink: &mut dyn FnMut(OutputEvent)) -> Result<ClosedTask> {
        let mut outcome = None::<RunnerOutcome>;
        loop {
            self.member.check_log_is_live(MAX_OUTAGE)?;
            let task = self.task()?;
            let leader = task.attempts.iter().find(|attempt| {
                matches!(attempt.state, AttemptState::Running | AttemptState::Done(_))
            });
            // A runner can be lost after it has sent its outcome, but before its result is in the log.
            let leader_number = leader.map(|attempt| attempt.number);
            if outcome.take_if(|outcome| Some(outcome.attempt) != leader_number).is_some() {
                sink(OutputEvent::Restart);
            }
            match leader {
                Some(leader) if outcome.is_none() => outcome = self.read_attempt(leader, sink)?,
                _ if task.settles_at.is_some() => return Ok(self.close(task, outcome)),
                _ => self.wait_for_progress(&task)?,
            }
        }
    }

    pub fn cancel(&self, kill: bool) -> Result<()> {
        self.member.transact(Action::Cancel { task: self.task_id.clone(), kill })
    }

    fn wait_for_progress(&self, known: &Task) -> Result<()> {
        let progress = |task: &Task| (task.attempts.len(), task.running().count(), task.settles_at);
        self.member.wait(STATE_POLL_INTERVAL, |state| {
            state.tasks.get(&self.task_id).map(progress) != Some(progress(known))
        })?;
        Ok(())
    }

    fn close(&self, mut task: Task, outcome: Option<RunnerOutcome>) -> ClosedTask {
        let may_have_run = task.attempts.iter().any(|attempt| {
            matches!(attempt.state, AttemptState::Lost)
                && self.served_attempts.lock().contains(&attempt.number)
        });
        // If a skip stopped the task, the log shows only its code, so the runner's full error is put back.
        let mut skip_errors = task.attempts.iter().filter_map(|attempt| self.skip_error(attempt));
        if let Some(stop) = &mut task.stop
            && let Some(error) = skip_errors.rfind(|error| error.code == stop.error.code)
        {
            stop.error = error;
        }
        self.member.save();
        ClosedTask { task, outcome, may_have_run }
    }

    /// Unseals the error for which a runner skipped the task.
    fn skip_error(&self, attempt: &Attempt) -> Option<Error> {
        let AttemptState::Skipped(reason) = &attempt.state else { return None };
        let channel = self.channel(attempt.seal_key, attempt.number, Direction::ToSubmitter)?;
        let json = channel.open_message(&hex::decode(&reason.sealed).ok()?)?;
        serde_json::from_slice(&json).ok()
    }

    fn channel(
        &self,
        runner_key: Address,
        number: u64,
        direction: Direction,
    ) -> Option<SealedChannel> {
        let attempt = AttemptId { submitter: self.member.address(), task: &self.task_id, number };
        self.key.channel(runner_key, attempt, direction)
    }

    fn task(&self) -> Result<Task> {
        self.member.read(|state| state.tasks.get(&self.task_id).cloned()).ok_or_else(task_not_found)
    }

    /// Reads one attempt's frames, or returns `None` if the attempt ends with no result. Anything on its
    /// subject that is not the next frame is ignored.
    fn read_attempt(
        &self,
        attempt: &Attempt,
        sink: &mut dyn FnMut(OutputEvent),
    ) -> Result<Option<RunnerOutcome>> {
        let channel = self.channel(attempt.seal_key, attempt.number, Direction::ToSubmitter);
        let mut reader =
            self.member.nats.read_subject(&output_subject(&self.task_id, attempt.number));
        let mut outcome = RunnerOutcome {
            attempt: attempt.number,
            signed_json: Vec::new(),
            is_output_truncated: false,
        };
        let mut next_frame = 0;
        // The last time at which a frame came, or at which the runner could still have been sending.
        let mut last_progress = Instant::now();
        let mut consumer_reset_at = Instant::now();
        loop {
            if let Some(message) = reader.next(FRAME_POLL_INTERVAL)
                && let Some(channel) = &channel
                && let Some((kind, bytes)) = channel.open(next_frame, message.bytes)
            {
                match kind {
                    FrameKind::Stdout => sink(OutputEvent::Output(Stream::Stdout, &bytes)),
                    FrameKind::Stderr => sink(OutputEvent::Output(Stream::Stderr, &bytes)),
                    FrameKind::Truncated => outcome.is_output_truncated = true,
                    FrameKind::Part if outcome.signed_json.len() < MAX_OUTCOME_BYTES => {
                        outcome.signed_json.extend(bytes);
                    }
                    FrameKind::Part | FrameKind::LastPart => {
                        outcome.signed_json.extend(bytes);
                        return Ok(Some(outcome));
                    }
                }
                next_frame += 1;
                last_progress = Instant::now();
                continue;
            }

            self.member.check_log_is_live(MAX_OUTAGE)?;
            match self.task()?.attempt(attempt.number).map(|attempt| &attempt.state) {
                Some(AttemptState::Running) => last_progress = Instant::now(),
                // Every frame was stored before the result, so the rest should come at once.
                Some(AttemptState::Done(_)) => {
                    if last_progress.elapsed() > RETRY_TIMEOUT {
                        return Err(FleetError::OutputExpired.into());
                    }
                    if last_progress.max(consumer_reset_at).elapsed() > STATE_POLL_INTERVAL {
                        reader.reset_consumer();
                        consumer_reset_at = Instant::now();
                    }
                }
                _ => {
                    if next_frame > 0 {
                        sink(OutputEvent::Restart);
                    }
                    return Ok(None);
                }
            }
        }
    }

    /// Answers a request of the form `ATTEMPT FRAME`. Anyone may ask, since the answer is sealed to the
    /// runner that the log names for that attempt.
    fn payload_frame(&self, request: &str) -> Option<Vec<u8>> {
        let (attempt, frame) = request.split_once(' ')?;
        let attempt: u64 = attempt.parse().ok()?;
        let frame: u64 = frame.parse().ok()?;
        let runner_key = |state: &Dispatcher| {
            let task = state.tasks.get(&self.task_id)?;
            Some(task.running().find(|running| running.number == attempt)?.seal_key)
        };
        self.member.wait(SELECTION_LAG, |state| runner_key(state).is_some()).ok()?;
        let channel = self.channel(self.member.read(runner_key)?, attempt, Direction::ToRunner)?;
        let (kind, bytes) = split_into_frames(&self.payload_json).nth(frame.try_into().ok()?)?;
        self.served_attempts.lock().insert(attempt);
        Some(channel.seal(frame, kind, bytes))
    }
}

/// Answers runners until the submission is dropped.
fn serve_payload(submission: &Weak<Submission>, mut listener: RequestListener) {
    while submission.strong_count() > 0 {
        listener.answer_one(|request| submission.upgrade()?.payload_frame(request));
    }
}
