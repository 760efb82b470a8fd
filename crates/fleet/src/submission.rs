//! A task, as its submitter sees it through.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Error, Result, Stream, code};

use crate::dispatcher::{Action, Attempt, AttemptState, Task, TaskSpec, task_not_found};
use crate::nats::{RequestListener, TIMEOUT, unavailable};
use crate::seal::{Channel, Direction, FrameKind, parts};
use crate::{Address, Member, SealKey, TaskPayload, lock, to_json};

/// How long a submitter waits out a log that is silent.
const OUTAGE: Duration = Duration::from_secs(120);
const TICK: Duration = Duration::from_millis(50);
const MAX_OUTCOME_BYTES: usize = 256 << 20;

pub struct Submission {
    member: Arc<Member>,
    id: String,
    key: SealKey,
    parcel: Vec<u8>,
    /// The attempts whose runners have asked for it.
    served: Mutex<BTreeSet<u64>>,
}

pub enum OutputEvent<'a> {
    Output(Stream, &'a [u8]),
    /// What has come so far was from a runner that is lost.
    Restart,
}

pub struct ClosedTask {
    pub task: Task,
    /// From the first of its runners that has a result.
    pub outcome: Option<RunnerOutcome>,
    /// A runner that was later lost had the job.
    pub may_have_run: bool,
}

#[derive(Default)]
pub struct RunnerOutcome {
    pub attempt: u64,
    /// JSON, signed by the runner.
    pub signed_json: Vec<u8>,
    /// Some output was past the schema's limit.
    pub is_output_truncated: bool,
}

impl Submission {
    /// After an error, no runner can get the job.
    pub fn start(
        member: &Arc<Member>,
        spec: TaskSpec,
        key: SealKey,
        parcel: &TaskPayload,
    ) -> Result<Arc<Self>> {
        let (id, desk) = (spec.id.clone(), member.nats.desk(&format!("parcel.{}", spec.id))?);
        member.transact(Action::Submit(spec.into())).map_err(|error| match &*error.code {
            code::RUNTIME_UNAVAILABLE => unavailable(&error.message),
            _ => error,
        })?;
        let submission = Arc::new(Self {
            member: member.clone(),
            id,
            key,
            parcel: to_json(parcel),
            served: Mutex::default(),
        });
        let served = Arc::downgrade(&submission);
        thread::spawn(move || serve(&served, desk));
        Ok(submission)
    }

    /// Passes on one runner's output, and returns when the task is closed.
    pub fn follow(&self, sink: &mut dyn FnMut(OutputEvent)) -> Result<ClosedTask> {
        let mut returned = None::<RunnerOutcome>;
        loop {
            self.member.check_log_is_live(OUTAGE)?;
            let task = self.task()?;
            let lead = task.attempts.iter().find(|attempt| is_live(attempt));
            if returned.take_if(|own| lead.is_none_or(|lead| lead.number != own.attempt)).is_some()
            {
                sink(OutputEvent::Restart);
            }
            match lead {
                Some(lead) if returned.is_none() => returned = self.read(lead, sink)?,
                _ if task.settles_at.is_some() => {
                    let served = lock(&self.served);
                    let is_unknown = |own: &Attempt| {
                        matches!(own.state, AttemptState::Lost) && served.contains(&own.number)
                    };
                    let may_have_run = task.attempts.iter().any(is_unknown);
                    self.member.save();
                    return Ok(ClosedTask {
                        task: self.explain(task),
                        outcome: returned,
                        may_have_run,
                    });
                }
                _ => {
                    let standing = |task: &Task| {
                        (task.attempts.len(), task.running().count(), task.settles_at)
                    };
                    self.member.wait(20 * TICK, |state| {
                        state.tasks.get(&self.id).map(standing) != Some(standing(&task))
                    })?;
                }
            }
        }
    }

    pub fn cancel(&self, kill: bool) -> Result<()> {
        self.member.transact(Action::Cancel { task: self.id.clone(), kill })
    }

    /// If a skip ended it, this puts in the runner's own words.
    fn explain(&self, mut task: Task) -> Task {
        let words = |attempt: &Attempt| {
            let AttemptState::Skipped(reason) = &attempt.state else { return None };
            let channel = self.channel(attempt.seal_key, attempt.number, Direction::ToSubmitter)?;
            serde_json::from_slice::<Error>(
                &channel.open_alone(&hex::decode(&reason.sealed).ok()?)?,
            )
            .ok()
        };
        if let Some(stop) = &mut task.stop
            && let Some(error) =
                task.attempts.iter().filter_map(words).rfind(|own| own.code == stop.error.code)
        {
            stop.error = error;
        }
        task
    }

    fn channel(&self, runner: Address, attempt: u64, direction: Direction) -> Option<Channel> {
        self.key.channel(runner, (self.member.address(), &self.id, attempt), direction)
    }

    fn task(&self) -> Result<Task> {
        self.member.read(|state| state.tasks.get(&self.id).cloned()).ok_or_else(task_not_found)
    }

    /// `None` if the attempt ends with no result. Anything on the subject that is not the next frame is ignored.
    fn read(
        &self,
        lead: &Attempt,
        sink: &mut dyn FnMut(OutputEvent),
    ) -> Result<Option<RunnerOutcome>> {
        let channel = self.channel(lead.seal_key, lead.number, Direction::ToSubmitter);
        let mut feed = self.member.nats.feed(&format!("output.{}.{}", self.id, lead.number));
        let (mut returned, mut count) =
            (RunnerOutcome { attempt: lead.number, ..RunnerOutcome::default() }, 0);
        let (mut awaited, mut renewed) = (Instant::now(), Instant::now());
        loop {
            let frame = feed
                .next(TICK)
                .zip(channel.as_ref())
                .and_then(|(entry, channel)| channel.open(count, entry.bytes));
            if let Some((kind, bytes)) = frame {
                match kind {
                    FrameKind::Stdout => sink(OutputEvent::Output(Stream::Stdout, &bytes)),
                    FrameKind::Stderr => sink(OutputEvent::Output(Stream::Stderr, &bytes)),
                    FrameKind::Gap => returned.is_output_truncated = true,
                    FrameKind::Part if returned.signed_json.len() < MAX_OUTCOME_BYTES => {
                        returned.signed_json.extend(bytes)
                    }
                    FrameKind::Part | FrameKind::LastPart => {
                        returned.signed_json.extend(bytes);
                        return Ok(Some(returned));
                    }
                }
                (count, awaited, renewed) = (count + 1, Instant::now(), Instant::now());
                continue;
            }
            self.member.check_log_is_live(OUTAGE)?;
            match self.task()?.attempt(lead.number).map(|attempt| &attempt.state) {
                Some(AttemptState::Running) => {
                    (awaited, renewed) = (Instant::now(), Instant::now())
                }
                // Every frame was stored before the result.
                Some(AttemptState::Done(_)) if awaited.elapsed() > TIMEOUT => {
                    return Err(unavailable("the task's output is no longer in the stream"));
                }
                Some(AttemptState::Done(_)) if renewed.elapsed() > 20 * TICK => {
                    feed.renew();
                    renewed = Instant::now();
                }
                Some(AttemptState::Done(_)) => {}
                _ => {
                    (count > 0).then(|| sink(OutputEvent::Restart));
                    return Ok(None);
                }
            }
        }
    }

    /// Anyone may ask, since the answer is sealed to whoever the log says has that attempt.
    fn answer(&self, question: &str) -> Option<Vec<u8>> {
        let (attempt, part) = question.split_once(' ')?;
        let (number, part): (u64, u64) = (attempt.parse().ok()?, part.parse().ok()?);
        let key = |state: &crate::Dispatcher| {
            Some(state.tasks.get(&self.id)?.running().find(|own| own.number == number)?.seal_key)
        };
        self.member.wait(4 * TICK, |state| key(state).is_some()).ok()?;
        let channel = self.channel(self.member.read(key)?, number, Direction::ToRunner)?;
        let (kind, bytes) = parts(&self.parcel).nth(part.try_into().ok()?)?;
        lock(&self.served).insert(number);
        Some(channel.seal(part, kind, bytes))
    }
}

fn is_live(attempt: &Attempt) -> bool {
    matches!(attempt.state, AttemptState::Running | AttemptState::Done(_))
}

fn serve(submission: &Weak<Submission>, mut desk: RequestListener) {
    while submission.strong_count() > 0 {
        desk.serve(|question| submission.upgrade()?.answer(question));
    }
}
