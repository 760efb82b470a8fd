//! A task, as its submitter sees it through.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex, Weak};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Error, Result, Stream, code};

use crate::bus::{Desk, TIMEOUT, unavailable};
use crate::dispatcher::{Action, Attempt, Fate, Task, TaskSpec, not_found};
use crate::seal::{Channel, Direction, Kind, parts};
use crate::{Address, Member, Parcel, SealKey, lock, to_json};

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

pub enum Piece<'a> {
    Output(Stream, &'a [u8]),
    /// What has come so far was from a runner that is lost.
    Restart,
}

pub struct Ended {
    pub task: Task,
    /// From the first of its runners that has a result.
    pub returned: Option<Returned>,
    /// A runner that was later lost had the job.
    pub may_have_run: bool,
}

#[derive(Default)]
pub struct Returned {
    pub attempt: u64,
    /// JSON, signed by the runner.
    pub outcome: Vec<u8>,
    /// Some output was past the schema's limit.
    pub has_gap: bool,
}

impl Submission {
    /// After an error, no runner can get the job.
    pub fn start(
        member: &Arc<Member>,
        spec: TaskSpec,
        key: SealKey,
        parcel: &Parcel,
    ) -> Result<Arc<Self>> {
        let (id, desk) = (spec.id.clone(), member.bus.desk(&format!("parcel.{}", spec.id))?);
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
    pub fn follow(&self, sink: &mut dyn FnMut(Piece)) -> Result<Ended> {
        let mut returned = None::<Returned>;
        loop {
            self.member.check_heard(OUTAGE)?;
            let task = self.task()?;
            let lead = task.attempts.iter().find(|attempt| is_live(attempt));
            if returned.take_if(|own| lead.is_none_or(|lead| lead.number != own.attempt)).is_some()
            {
                sink(Piece::Restart);
            }
            match lead {
                Some(lead) if returned.is_none() => returned = self.read(lead, sink)?,
                _ if task.settles_at.is_some() => {
                    let served = lock(&self.served);
                    let is_unknown = |own: &Attempt| {
                        matches!(own.fate, Fate::Lost) && served.contains(&own.number)
                    };
                    let may_have_run = task.attempts.iter().any(is_unknown);
                    self.member.save();
                    return Ok(Ended { task: self.explain(task), returned, may_have_run });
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
            let Fate::Skipped(reason) = &attempt.fate else { return None };
            let channel = self.channel(attempt.seal_key, attempt.number, Direction::ToSubmitter)?;
            serde_json::from_slice::<Error>(
                &channel.open_alone(&hex::decode(&reason.sealed).ok()?)?,
            )
            .ok()
        };
        if let Some(ending) = &mut task.ending
            && let Some(error) =
                task.attempts.iter().filter_map(words).rfind(|own| own.code == ending.error.code)
        {
            ending.error = error;
        }
        task
    }

    fn channel(&self, runner: Address, attempt: u64, direction: Direction) -> Option<Channel> {
        self.key.channel(runner, (self.member.address(), &self.id, attempt), direction)
    }

    fn task(&self) -> Result<Task> {
        self.member.read(|state| state.tasks.get(&self.id).cloned()).ok_or_else(not_found)
    }

    /// `None` if the attempt ends with no result. Anything on the subject that is not the next frame is ignored.
    fn read(&self, lead: &Attempt, sink: &mut dyn FnMut(Piece)) -> Result<Option<Returned>> {
        let channel = self.channel(lead.seal_key, lead.number, Direction::ToSubmitter);
        let mut feed = self.member.bus.feed(&format!("output.{}.{}", self.id, lead.number));
        let (mut returned, mut count) =
            (Returned { attempt: lead.number, ..Returned::default() }, 0);
        let (mut awaited, mut renewed) = (Instant::now(), Instant::now());
        loop {
            let frame = feed
                .next(TICK)
                .zip(channel.as_ref())
                .and_then(|(entry, channel)| channel.open(count, entry.bytes));
            if let Some((kind, bytes)) = frame {
                match kind {
                    Kind::Stdout => sink(Piece::Output(Stream::Stdout, &bytes)),
                    Kind::Stderr => sink(Piece::Output(Stream::Stderr, &bytes)),
                    Kind::Gap => returned.has_gap = true,
                    Kind::Part if returned.outcome.len() < MAX_OUTCOME_BYTES => {
                        returned.outcome.extend(bytes)
                    }
                    Kind::Part | Kind::LastPart => {
                        returned.outcome.extend(bytes);
                        return Ok(Some(returned));
                    }
                }
                (count, awaited, renewed) = (count + 1, Instant::now(), Instant::now());
                continue;
            }
            self.member.check_heard(OUTAGE)?;
            match self.task()?.attempt(lead.number).map(|attempt| &attempt.fate) {
                Some(Fate::Running) => (awaited, renewed) = (Instant::now(), Instant::now()),
                // Every frame was stored before the result.
                Some(Fate::Done(_)) if awaited.elapsed() > TIMEOUT => {
                    return Err(unavailable("the task's output is no longer in the stream"));
                }
                Some(Fate::Done(_)) if renewed.elapsed() > 20 * TICK => {
                    feed.renew();
                    renewed = Instant::now();
                }
                Some(Fate::Done(_)) => {}
                _ => {
                    (count > 0).then(|| sink(Piece::Restart));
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
    matches!(attempt.fate, Fate::Running | Fate::Done(_))
}

fn serve(submission: &Weak<Submission>, mut desk: Desk) {
    while submission.strong_count() > 0 {
        desk.serve(|question| submission.upgrade()?.answer(question));
    }
}
