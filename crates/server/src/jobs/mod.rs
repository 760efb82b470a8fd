//! Runs jobs in the background, each on a thread that no client can take away.

mod artifacts;
mod outline;
mod output;
mod settle;
mod signing;

use std::collections::HashMap;
use std::io::Cursor;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};

use pinfold_engine::{Admission, Attachment, Control, Notice, Order, RunOptions, UnsignedJob};
use pinfold_model::{Digest, Error, Job, Result, Stream, code};
use rustix::process::Signal;
use tokio::task::spawn_blocking;

use self::artifacts::JobArtifacts;
use self::outline::Outline;
use self::output::JobLog;
pub(crate) use self::output::JobOutput;
pub(crate) use self::signing::SigningQueue;
use crate::agent::Agent;
use crate::failure::internal;
use crate::history::{KeptOutcome, Record, Unfinished};
use crate::lock;
use crate::quota::{Slot, Use};
use crate::service::{Service, stopping};

pub(crate) const CANCEL: Order = Order::Cancel(Signal::TERM.as_raw());

#[derive(Default)]
pub(crate) struct Jobs(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// A job leaves only once the history has its outcome.
    running: HashMap<String, Arc<Running>>,
    closed: bool,
    /// For each agent, held while a job with an idempotency key is submitted.
    turns: HashMap<Arc<str>, Arc<Mutex<()>>>,
}

pub(crate) struct Running {
    entry: Unfinished,
    outline: Outline,
    /// Its end includes their final sync.
    pub(crate) has_volumes: bool,
    /// It only waits for the job with the same key, which came in by another door.
    pub(crate) is_repeat: bool,
    control: Control,
    log: JobLog,
    is_waiting: AtomicBool,
    /// Taken by whoever gives the job its one outcome.
    slot: Mutex<Option<Slot>>,
}

pub(crate) struct Submitted {
    /// For a repeat, the first job's.
    pub(crate) id: String,
    /// It is no repeat.
    pub(crate) is_new: bool,
    pub(crate) refusal: Option<Error>,
}

/// A job's record, and the job itself if it had not ended when that was read.
pub(crate) struct Found {
    pub(crate) record: Record,
    pub(crate) running: Option<Arc<Running>>,
}

impl Jobs {
    /// Cancels every job, and takes no more.
    pub(crate) fn close(&self) {
        let mut table = lock(&self.0);
        table.closed = true;
        table.running.values().for_each(|job| job.cancel());
    }

    pub(crate) fn running(&self) -> Vec<Arc<Running>> {
        lock(&self.0).running.values().cloned().collect()
    }

    fn turn(&self, agent: &Arc<str>) -> Arc<Mutex<()>> {
        lock(&self.0).turns.entry(agent.clone()).or_default().clone()
    }

    fn remove(&self, id: &str) {
        lock(&self.0).running.remove(id);
    }
}

impl Running {
    pub(crate) fn id(&self) -> &str {
        &self.entry.id
    }

    pub(crate) fn cancel(&self) {
        self.control.send(CANCEL);
    }

    pub(crate) async fn outcome(&self) -> Arc<KeptOutcome> {
        self.log.outcome().await
    }
}

impl Service {
    /// Blocks until the job has ended. A large outcome may still be in the signing queue then.
    fn run_job(
        &'static self,
        job: Arc<Running>,
        admission: Result<Admission>,
        stdin: Option<Vec<u8>>,
    ) {
        let admission = match admission {
            Ok(admission) => admission,
            Err(error) => {
                let Unfinished { id, job: digest, provider, .. } = &job.entry;
                let refusal = self.engine.signer().refuse(id.clone(), *digest, provider, error);
                return self.settle(&job, Ok(refusal));
            }
        };
        let ended = without_panic(|| {
            let attachment = Attachment {
                stdin: stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _),
                stdout: job.log.writer(Stream::Stdout),
                stderr: job.log.writer(Stream::Stderr),
                artifacts: Some(&JobArtifacts { history: &self.history, job: &job.entry }),
                control: job.control.clone(),
                notify: &|notice| {
                    job.is_waiting.fetch_and(notice != Notice::Approved, Relaxed);
                },
                ..Attachment::default()
            };
            self.engine.run_unsigned(admission, attachment, Some(&self.uploads))
        });
        self.signing.run(ended.as_ref().map_or(0, UnsignedJob::output_bytes), move || {
            let outcome =
                ended.and_then(|ended| without_panic(|| self.engine.conclude(ended, &|_| {})));
            self.settle(&job, outcome);
        });
    }
}

fn without_panic<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(internal)
}

impl Agent {
    /// Blocks until the job is recorded. From then on it will get an outcome.
    pub(crate) fn submit(
        &self,
        fresh_id: String,
        job: Job,
        options: RunOptions,
        stdin: Option<Vec<u8>>,
    ) -> Result<Submitted> {
        let (service, slot) = (self.service, self.take(Use::Job)?);
        // A repeat must find its first job in the history.
        let turn = job.idempotency_key.as_ref().map(|_| service.jobs.turn(&self.name));
        let _turn = turn.as_deref().map(lock);
        let options = RunOptions { context: stdin.as_ref().map(Digest::of), ..options };
        let admission = service.engine.admit(&fresh_id, &job, &options).and_then(|admission| {
            // Here, so that the request is listed, with its input, by the time its POST is answered.
            service.engine.ask_approval(&admission, stdin.as_deref()).map(|()| admission)
        });
        let id = admission.as_ref().map_or(fresh_id, |admission| admission.id().to_owned());
        let is_repeat = admission.as_ref().is_ok_and(Admission::is_repeat);
        let refusal = admission.as_ref().err().cloned();
        let submitted = Submitted { id: id.clone(), is_new: !is_repeat, refusal };
        if is_repeat && self.job(&id).is_ok() {
            return Ok(submitted);
        }

        let log = JobLog::new(service.history.folder(&id), service.settings.log_size);
        let provider =
            admission.as_ref().map_or(options.provider_id(), Admission::provider_id).to_owned();
        let running = Arc::new(Running {
            entry: Unfinished { id, agent: self.name.to_string(), job: job.digest(), provider },
            outline: Outline::of(&job, admission.as_ref().ok()),
            has_volumes: !job.volume_attachments.is_empty(),
            is_repeat,
            control: Control::default(),
            log,
            is_waiting: AtomicBool::new(admission.as_ref().is_ok_and(Admission::needs_approval)),
            slot: Mutex::new(Some(slot)),
        });
        match &mut *lock(&service.jobs.0) {
            Table { closed: true, .. } => return Err(stopping()),
            table => table.running.insert(running.id().to_owned(), running.clone()),
        };
        let begun = service.history.begin_job(&running.entry);
        begun.inspect_err(|_| service.jobs.remove(running.id()))?;

        spawn_blocking(move || service.run_job(running, admission, stdin));
        Ok(submitted)
    }

    /// Blocks.
    pub(crate) fn job(&self, id: &str) -> Result<Found> {
        // In this order, a job that ends meanwhile is found in one place or the other.
        let running = lock(&self.service.jobs.0).running.get(id).cloned();
        let record = self.service.history.record(&self.name, id)?.filter(Record::is_job);
        let waits = running.as_ref().is_some_and(|job| job.is_waiting.load(Relaxed));
        let record = record.ok_or_else(|| not_found(id))?;
        Ok(Found { record: if waits { record.waiting() } else { record }, running })
    }

    /// Blocks. `None` while the job runs.
    pub(crate) fn job_outcome(&self, job: &Found) -> Result<Option<Arc<KeptOutcome>>> {
        match &job.running {
            Some(running) => Ok(running.log.ended()),
            None => Ok(self.service.history.outcome(&job.record)?.map(Arc::new)),
        }
    }

    /// Blocks.
    pub(crate) fn job_output(&self, id: &str) -> Result<JobOutput> {
        let job = self.job(id)?;
        let folder = self.service.history.folder(&job.record.id);
        Ok(match &job.running {
            Some(running) => running.log.output(folder),
            None => {
                let outcome = self.job_outcome(&job)?.ok_or_else(|| not_found(id))?;
                JobOutput::of_ended(folder, job.record.output_end, outcome)
            }
        })
    }
}

pub(crate) fn not_found(id: &str) -> Error {
    let message = format!("there is no job {:?}", &id[..id.floor_char_boundary(64)]);
    Error::new(code::JOB_NOT_FOUND, message, "list the jobs, and use one's id")
}
