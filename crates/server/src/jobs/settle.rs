//! Gives each job exactly one outcome, however the job or its server ends.

use pinfold_engine::{FirstRequest, JobIdentity, LogReader};
use pinfold_model::{Digest, Error, Outcome, Provenance, Result, Truncated, code};
use pinfold_state::new_id;

use super::RunningJob;
use crate::history::{StoredOutcome, UnfinishedJob, status_name};
use crate::logs;
use crate::service::Service;

impl Service {
    /// Gives an outcome to each job that the previous server left without one.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(crate) fn settle_lost_jobs(&self) -> Result<()> {
        for job in self.history.unfinished_jobs()? {
            // A job with an idempotency key may be another process's, which the previous server only waited for.
            let outcome = match self.engine.ledger()?.first(&job.id)? {
                FirstRequest::Ended(outcome) => *outcome,
                FirstRequest::Forgotten => self.lost_outcome(&job, server_stopped()),
                FirstRequest::Open => {
                    self.history.forget_unfinished_job(&job.id)?;
                    continue;
                }
            };
            let log = LogReader::new(self.history.job_folder(&job.id), 0);
            self.record_outcome(&job, outcome, log.last_cursor().unwrap_or(0));
        }
        Ok(())
    }

    /// Declares a job lost, because the server is stopping and will not wait for it.
    pub(crate) fn abandon_job(&self, job: &RunningJob) {
        self.settle_job(job, Err(server_stopped()));
    }

    /// Ends a job that has not run.
    pub(super) fn refuse_job(&self, job: &RunningJob, error: Error) {
        let outcome = self.refusal(job, job.id().to_owned(), error);
        self.settle_job(job, Ok(outcome));
    }

    /// Records a job's outcome and wakes its clients. An error makes it a lost job. Only the first call counts.
    #[tracing::instrument(level = "debug", skip_all)]
    pub(super) fn settle_job(&self, job: &RunningJob, result: Result<Outcome>) {
        // The lock is held throughout, so that a second call returns only once there is an outcome.
        let mut unsettled = job.permit.lock();
        let Some(permit) = unsettled.take() else { return };

        let outcome = match result {
            Ok(outcome) => outcome,
            Err(error) if job.is_repeat => self.refusal(job, new_id(), error),
            Err(error) => self.lost_outcome(&job.record, error),
        };
        let stored = if outcome.id == job.id() {
            self.record_outcome(&job.record, outcome, job.log.end())
        } else {
            // This is a repeat whose wait was cut short. Its outcome says nothing about the first job, which has the id.
            logs::log_error(self.history.forget_unfinished_job(job.id()));
            outcome.into()
        };
        self.jobs.remove(job.id());
        // The permit is freed first, so that a client that sees the outcome can submit its next job at once.
        drop(permit);
        job.log.finish(stored);
        logs::log_error(self.history.make_room_for(&job.record.agent, job.id()));
    }

    /// Puts a build's `RUN` or download in the history, as a job that has ended.
    pub(crate) fn record_build_step(&self, agent: &str, outcome: &Outcome) {
        // The identity only serves to sign an outcome for a job that is lost, and this one has its outcome.
        let digest = outcome.receipt.as_ref().map_or(Digest::of([]), |receipt| receipt.job_digest);
        let job = UnfinishedJob {
            id: outcome.id.clone(),
            agent: agent.to_owned(),
            identity: JobIdentity {
                digest,
                name: outcome.name.clone(),
                labels: outcome.labels.clone(),
                profile: outcome.profile,
            },
            provider: outcome.provenance.provider.clone(),
        };
        logs::log_error(self.history.record_job_start(&job).and_then(|()| {
            self.record_outcome(&job, outcome.clone(), 0);
            self.history.make_room_for(agent, &job.id)
        }));
    }

    fn refusal(&self, job: &RunningJob, id: String, error: Error) -> Outcome {
        let UnfinishedJob { identity, provider, .. } = &job.record;
        self.engine.signer().refuse(id, identity.clone(), provider, error)
    }

    fn lost_outcome(&self, job: &UnfinishedJob, error: Error) -> Outcome {
        let signer = self.engine.signer();
        let provenance = Provenance { provider: job.provider.clone(), ..Provenance::default() };
        let mut outcome = signer.lost(job.id.clone(), job.identity.clone(), provenance, error);
        // Its empty streams must not pass for those of a job that printed nothing.
        outcome.truncated = Truncated { stdout: true, stderr: true };
        signer.without_output(outcome)
    }

    fn record_outcome(
        &self,
        job: &UnfinishedJob,
        outcome: Outcome,
        output_end: u64,
    ) -> StoredOutcome {
        let status = status_name(outcome.status);
        let code = outcome.error.as_ref().map(|error| &error.code);
        tracing::info!(id = job.id, agent = job.agent, status, code, "job ended");
        self.metrics.count_job(&status);
        self.history.record_job_end(&job.agent, outcome, output_end)
    }
}

fn server_stopped() -> Error {
    Error::new(
        code::JOB_LOST,
        "the server stopped before the job ended, and the job was killed",
        "submit it again if it is safe to repeat; it may have run in part or in whole",
    )
}
