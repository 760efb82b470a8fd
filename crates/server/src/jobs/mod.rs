//! Runs jobs in the background. A job belongs to the server, so it runs on when its client leaves.

mod artifacts;
mod output;
mod run;
mod settle;
mod signing;
mod summary;

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use pinfold_engine::{Admission, Control, JobIdentity, KeyHolder, Order, RunOptions};
use pinfold_model::{Digest, Error, Job, PublishedPort, Result, check_labels, check_name, code};
use rustix::process::Signal;

use self::output::JobLog;
pub(crate) use self::output::JobOutput;
pub(crate) use self::signing::SigningQueue;
use self::summary::JobDescription;
use crate::agent::Agent;
use crate::history::{HistoryRecord, StoredOutcome, UnfinishedJob};
use crate::quota::{Quota, QuotaPermit};
use crate::service::server_stopping;

pub(crate) const CANCEL: Order = Order::Cancel(Signal::TERM.as_raw());

/// The jobs that have no outcome yet.
#[derive(Default)]
pub(crate) struct JobTable(Mutex<JobTableState>);

#[derive(Default)]
struct JobTableState {
    /// A job is removed only once the history has its outcome.
    running: HashMap<String, Arc<RunningJob>>,
    is_closed: bool,
    /// One lock for each agent, which is held while a job with an idempotency key is submitted.
    idempotency_locks: HashMap<Arc<str>, Arc<Mutex<()>>>,
}

pub(crate) struct RunningJob {
    record: UnfinishedJob,
    description: JobDescription,
    /// If so, the job's end includes their final sync.
    pub(crate) has_volumes: bool,
    /// If so, nothing runs here: it only waits for another process's job with the same idempotency key.
    pub(crate) is_repeat: bool,
    control: Control,
    log: JobLog,
    awaits_approval: AtomicBool,
    /// Its published ports, once they are open.
    pub(crate) ports: Mutex<Vec<PublishedPort>>,
    /// Whoever takes this out gives the job its one outcome.
    permit: Mutex<Option<QuotaPermit>>,
}

pub(crate) struct SubmittedJob {
    /// For a repeat of an idempotency key, this is the first job's id.
    pub(crate) id: String,
    pub(crate) is_repeat: bool,
    /// Why the job was not admitted. It still gets a signed outcome.
    pub(crate) refusal: Option<Error>,
}

pub(crate) struct FoundJob {
    pub(crate) record: HistoryRecord,
    /// The job itself, if it had not ended when it was looked up.
    pub(crate) running: Option<Arc<RunningJob>>,
}

impl JobTable {
    /// Cancels every job, and refuses new ones.
    pub(crate) fn cancel_all_and_close(&self) {
        let mut table = self.0.lock();
        table.is_closed = true;
        for job in table.running.values() {
            job.cancel();
        }
    }

    pub(crate) fn running(&self) -> Vec<Arc<RunningJob>> {
        self.0.lock().running.values().cloned().collect()
    }

    fn get(&self, id: &str) -> Option<Arc<RunningJob>> {
        self.0.lock().running.get(id).cloned()
    }

    fn insert(&self, job: Arc<RunningJob>) -> Result<()> {
        let mut table = self.0.lock();
        if table.is_closed {
            return Err(server_stopping());
        }
        table.running.insert(job.id().to_owned(), job);
        Ok(())
    }

    fn remove(&self, id: &str) {
        self.0.lock().running.remove(id);
    }

    fn idempotency_lock(&self, agent: &Arc<str>) -> Arc<Mutex<()>> {
        self.0.lock().idempotency_locks.entry(agent.clone()).or_default().clone()
    }
}

impl RunningJob {
    pub(crate) fn id(&self) -> &str {
        &self.record.id
    }

    pub(crate) fn cancel(&self) {
        self.control.send(CANCEL);
    }

    /// Waits for the job to end.
    pub(crate) async fn outcome(&self) -> Arc<StoredOutcome> {
        self.log.wait_for_outcome().await
    }
}

impl Agent {
    /// Admits a job, records it and starts it. If this succeeds the job will get an outcome, even if that is a refusal.
    /// Blocks.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn submit_job(
        &self,
        new_id: String,
        job: Job,
        mut options: RunOptions,
        stdin: Option<Vec<u8>>,
    ) -> Result<SubmittedJob> {
        let service = self.service;
        let permit = self.acquire(Quota::Job)?;
        // Without this lock, a repeat could be admitted before its first job is in the history.
        let lock = job.idempotency_key.as_ref().map(|_| service.jobs.idempotency_lock(&self.name));
        let _guard = lock.as_deref().map(Mutex::lock);

        options.context = stdin.as_ref().map(Digest::of);
        let admission = service.engine.admit(&new_id, &job, &options).and_then(|admission| {
            // Asking now means that the request is listed, with its input, by the time the client gets its response.
            service.engine.ask_approval(&admission, stdin.as_deref())?;
            Ok(admission)
        });
        let admitted = admission.as_ref().ok();
        let submitted = SubmittedJob {
            id: admitted.map_or(new_id, |admission| admission.id().to_owned()),
            is_repeat: admitted.is_some_and(Admission::is_repeat),
            refusal: admission.as_ref().err().cloned(),
        };
        if submitted.is_repeat && self.find_job(&submitted.id).is_ok() {
            return Ok(submitted);
        }

        let running = Arc::new(RunningJob {
            record: UnfinishedJob {
                id: submitted.id.clone(),
                agent: self.name.to_string(),
                identity: storable_identity(&job),
                provider: admitted.map_or(options.provider_id(), Admission::provider_id).to_owned(),
            },
            description: JobDescription::new(&job, admitted),
            has_volumes: !job.volume_attachments.is_empty(),
            is_repeat: submitted.is_repeat,
            control: Control::default(),
            log: JobLog::new(service.history.job_folder(&submitted.id), service.settings.log_size),
            ports: Mutex::default(),
            awaits_approval: AtomicBool::new(admitted.is_some_and(Admission::needs_approval)),
            permit: Mutex::new(Some(permit)),
        });
        service.jobs.insert(running.clone())?;
        if let Err(error) = service.history.record_job_start(&running.record) {
            service.jobs.remove(running.id());
            return Err(error);
        }
        match admission {
            Ok(admission) => service.start_job(running, admission, stdin),
            Err(error) => service.refuse_job(&running, error),
        }
        Ok(submitted)
    }

    /// Closes an idempotency key. A job that has it is in the history by then, and so can be cancelled. Blocks.
    pub(crate) fn close_idempotency_key(
        &self,
        key: &str,
        options: &RunOptions,
    ) -> Result<Option<KeyHolder>> {
        let lock = self.service.jobs.idempotency_lock(&self.name);
        let _no_submission_meanwhile = lock.lock();
        self.service.engine.close_idempotency_key(key, options)
    }

    /// Looks up one of this agent's jobs. Blocks.
    pub(crate) fn find_job(&self, id: &str) -> Result<FoundJob> {
        // The table is read before the history, so a job that ends meanwhile is still found with its outcome.
        let running = self.service.jobs.get(id);
        let record = self.service.history.record(&self.name, id)?.filter(HistoryRecord::is_job);
        let mut record = record.ok_or_else(|| job_not_found(id))?;
        if running.as_ref().is_some_and(|job| job.awaits_approval.load(Relaxed)) {
            record.mark_waiting();
        }
        Ok(FoundJob { record, running })
    }

    /// Gives `None` while the job runs. Blocks.
    pub(crate) fn job_outcome(&self, job: &FoundJob) -> Result<Option<Arc<StoredOutcome>>> {
        match &job.running {
            Some(running) => Ok(running.log.output().outcome()),
            None => Ok(self.service.history.outcome(&job.record)?.map(Arc::new)),
        }
    }

    /// Opens the output of one of this agent's jobs. Blocks.
    pub(crate) fn job_output(&self, id: &str) -> Result<JobOutput> {
        let job = self.find_job(id)?;
        if let Some(running) = &job.running {
            return Ok(running.log.output());
        }
        let outcome = self.job_outcome(&job)?.ok_or_else(|| job_not_found(id))?;
        let folder = self.service.history.job_folder(&job.record.id);
        Ok(JobOutput::of_ended_job(folder, job.record.output_end, outcome))
    }
}

/// A job that is refused is recorded too, so a name or labels that are not valid, and may be of any size, are left out.
fn storable_identity(job: &Job) -> JobIdentity {
    let mut identity = JobIdentity::unnamed(job.digest(), job.profile);
    identity.name = job.name.clone().filter(|name| check_name(name).is_ok());
    if check_labels(&job.labels).is_ok() {
        identity.labels = job.labels.clone();
    }
    identity
}

pub(crate) fn job_not_found(id: &str) -> Error {
    let message = format!("there is no job {:?}", &id[..id.floor_char_boundary(64)]);
    Error::new(code::JOB_NOT_FOUND, message, "list the jobs, and use one's id")
}
