//! Runs jobs in the background, each on a thread that no client can take away.

mod output;

use std::collections::HashMap;
use std::io::Cursor;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Mutex};

use pinfold_engine::{
    Attachment, Control, LogReader, Order, OutputReader, RunOptions, Until, new_job_id,
};
use pinfold_model::{Error, Job, Outcome, Provenance, Result, Stream, code};
use rustix::process::Signal;
use tokio::task::spawn_blocking;

use self::output::{JobLog, JobReader};
use crate::agent::Agent;
use crate::failure::internal;
use crate::history::{Record, Unfinished, status_name};
use crate::quota::Use;
use crate::service::{Service, stopping};
use crate::{lock, logs};

const CANCEL: Order = Order::Cancel(Signal::TERM.as_raw());

#[derive(Default)]
pub(crate) struct Jobs(Mutex<Table>);

#[derive(Default)]
struct Table {
    /// A job leaves only once the history has its outcome.
    running: HashMap<String, Arc<Running>>,
    closed: bool,
}

pub(crate) struct Running {
    pub(crate) id: String,
    control: Control,
    log: JobLog,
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

    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.0).running.is_empty()
    }
}

impl Running {
    pub(crate) fn cancel(&self) {
        self.control.send(CANCEL);
    }

    pub(crate) async fn outcome(&self) -> Arc<Outcome> {
        self.log.outcome().await
    }
}

impl Agent {
    /// Blocks until the job is recorded. From then on it will get an outcome.
    pub(crate) fn submit(
        &self,
        job: Job,
        options: RunOptions,
        stdin: Option<Vec<u8>>,
    ) -> Result<Arc<Running>> {
        let (service, slot, id) = (self.service, self.take(Use::Job)?, new_job_id());
        let log = JobLog::new(service.history.folder(&id), service.settings.log_size);
        let running = Arc::new(Running { id: id.clone(), control: Control::default(), log });
        let provider = options.provider_id().to_owned();
        let entry = Unfinished { id, agent: self.name.to_string(), job: job.digest(), provider };
        match &mut *lock(&service.jobs.0) {
            Table { closed: true, .. } => return Err(stopping()),
            table => table.running.insert(entry.id.clone(), running.clone()),
        };
        let leave = |id: &str| drop(lock(&service.jobs.0).running.remove(id));
        service.history.begin_job(&entry).inspect_err(|_| leave(&entry.id))?;

        let accepted = running.clone();
        spawn_blocking(move || {
            let attachment = Attachment {
                stdin: stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _),
                stdout: running.log.writer(Stream::Stdout),
                stderr: running.log.writer(Stream::Stderr),
                control: running.control.clone(),
                ..Attachment::default()
            };
            let run = || service.engine.run_as(&entry.id, &job, &options, attachment);
            let outcome = catch_unwind(AssertUnwindSafe(run))
                .unwrap_or_else(|panic| service.lost(&entry, internal(panic)));
            let recorded = service.record(&entry, &outcome, running.log.end());
            // If the history failed, the outcome stays here for as long as the server runs.
            if recorded.is_ok() {
                leave(&entry.id);
            }
            drop(slot);
            running.log.finish(outcome);
            logs::trouble(recorded.and_then(|()| service.history.trim(&entry.agent)));
        });
        Ok(accepted)
    }

    /// Blocks.
    pub(crate) fn job(&self, id: &str) -> Result<Found> {
        // In this order, a job that ends meanwhile is found in one place or the other.
        let running = lock(&self.service.jobs.0).running.get(id).cloned();
        let record = self.service.history.record(&self.name, id)?.filter(Record::is_job);
        record.map(|record| Found { record, running }).ok_or_else(|| not_found(id))
    }

    /// Blocks. `None` while the job runs.
    pub(crate) fn job_outcome(&self, job: &Found) -> Result<Option<Arc<Outcome>>> {
        match &job.running {
            Some(running) => Ok(running.log.ended()),
            None => Ok(self.service.history.outcome(&job.record)?.map(Arc::new)),
        }
    }

    /// Blocks.
    pub(crate) fn job_output(
        &self,
        id: &str,
        cursor: u64,
        until: Until,
    ) -> Result<Box<dyn OutputReader>> {
        let job = self.job(id)?;
        let log = LogReader::new(self.service.history.folder(&job.record.id), cursor);
        Ok(Box::new(match &job.running {
            Some(running) => running.log.reader(log, until),
            None => {
                let outcome = self.job_outcome(&job)?.ok_or_else(|| not_found(id))?;
                JobReader::of_ended(log, job.record.output_end, outcome)
            }
        }))
    }
}

impl Service {
    /// Gives an outcome to each job that this server, or the last one, leaves without.
    pub(crate) fn settle_lost_jobs(&self) -> Result<()> {
        for entry in self.history.unfinished()? {
            let error = Error::new(
                code::JOB_LOST,
                "the server stopped before the job ended, and the job was killed",
                "submit it again if it is safe to repeat; it may have run in part or in whole",
            );
            let end = LogReader::new(self.history.folder(&entry.id), 0).last_cursor();
            self.record(&entry, &self.lost(&entry, error), end.unwrap_or(0))?;
        }
        Ok(())
    }

    fn lost(&self, entry: &Unfinished, error: Error) -> Outcome {
        let provenance = Provenance { provider: entry.provider.clone(), ..Provenance::default() };
        self.engine.notary().lost(entry.id.clone(), entry.job, provenance, error)
    }

    fn record(&self, entry: &Unfinished, outcome: &Outcome, output_end: u64) -> Result<()> {
        let (status, code) =
            (status_name(outcome.status), outcome.error.as_ref().map(|error| &error.code));
        tracing::info!(id = entry.id, agent = entry.agent, status, code, "job ended");
        self.metrics.count_job(&status);
        self.history.end_job(outcome, output_end)
    }
}

fn not_found(id: &str) -> Error {
    let message = format!("there is no job {:?}", &id[..id.floor_char_boundary(64)]);
    Error::new(code::JOB_NOT_FOUND, message, "list the jobs, and use one's id")
}
