//! Gives each job one outcome, however it or its server ends.

use pinfold_engine::{First, LogReader, new_id};
use pinfold_model::{Error, Outcome, Provenance, Result, Truncated, code};

use super::Running;
use crate::history::{KeptOutcome, Unfinished, status_name};
use crate::service::Service;
use crate::{lock, logs};

impl Service {
    /// For the jobs that the last server left without an outcome.
    pub(crate) fn settle_lost_jobs(&self) -> Result<()> {
        for entry in self.history.unfinished()? {
            let end = LogReader::new(self.history.folder(&entry.id), 0).last_cursor();
            // One with a key may be another process's job, which this server only waited for.
            let outcome = match self.engine.ledger()?.first(&entry.id)? {
                First::Ended(outcome) => *outcome,
                First::Forgotten => self.lost(&entry, server_stopped()),
                First::Open => {
                    self.history.forget_job(&entry.id)?;
                    continue;
                }
            };
            self.record(&entry, outcome, end.unwrap_or(0));
        }
        Ok(())
    }

    /// For a job that the server will not wait for.
    pub(crate) fn abandon(&self, job: &Running) {
        self.settle(job, Err(server_stopped()));
    }

    /// Only the first call counts. An error makes the job lost.
    pub(super) fn settle(&self, job: &Running, ended: Result<Outcome>) {
        // Held throughout, so that a later call returns only once there is an outcome.
        let mut unsettled = lock(&job.slot);
        let Some(slot) = unsettled.take() else { return };
        let outcome = ended.unwrap_or_else(|error| match job.is_repeat {
            true => {
                self.engine.signer().refuse(new_id(), job.entry.job, &job.entry.provider, error)
            }
            false => self.lost(&job.entry, error),
        });
        // A repeat whose wait was cut short has an id of its own, and says nothing of the first job.
        let kept = match outcome.id == job.entry.id {
            true => self.record(&job.entry, outcome, job.log.end()),
            false => {
                logs::trouble(self.history.forget_job(job.id()));
                outcome.into()
            }
        };
        self.jobs.remove(job.id());
        drop(slot);
        job.log.finish(kept);
        logs::trouble(self.history.make_room(&job.entry.agent, job.id()));
    }

    fn lost(&self, entry: &Unfinished, error: Error) -> Outcome {
        let provenance = Provenance { provider: entry.provider.clone(), ..Provenance::default() };
        let signer = self.engine.signer();
        let lost = signer.lost(entry.id.clone(), entry.job, provenance, error);
        // Its empty streams must not pass for a job that printed nothing.
        let truncated = Truncated { stdout: true, stderr: true };
        signer.without_output(Outcome { truncated, ..lost })
    }

    fn record(&self, entry: &Unfinished, outcome: Outcome, output_end: u64) -> KeptOutcome {
        let (status, code) =
            (status_name(outcome.status), outcome.error.as_ref().map(|error| &error.code));
        tracing::info!(id = entry.id, agent = entry.agent, status, code, "job ended");
        self.metrics.count_job(&status);
        self.history.end_job(&entry.agent, outcome, output_end)
    }
}

fn server_stopped() -> Error {
    Error::new(
        code::JOB_LOST,
        "the server stopped before the job ended, and the job was killed",
        "submit it again if it is safe to repeat; it may have run in part or in whole",
    )
}
