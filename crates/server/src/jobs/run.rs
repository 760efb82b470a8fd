//! Takes an admitted job to its outcome. A running job has a thread of its own, outside the blocking pool, because it is
//! supervised in this process. `max_jobs` bounds those threads.

use std::io::Cursor;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::Duration;

use pinfold_engine::{Admission, Attachment, Notice, UnsignedJob};
use pinfold_model::{Error, Result, Stream, code};
use tokio::time::sleep;
use tracing::{Instrument, Span};

use super::RunningJob;
use super::artifacts::JobArtifacts;
use crate::failure::internal_error;
use crate::service::Service;

/// Approvals and other processes' jobs change only in the ledger, which has to be polled.
const LEDGER_POLL_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Debug, thiserror::Error)]
#[error("cannot start a thread for the job: {0}")]
struct JobThreadError(#[source] std::io::Error);

impl From<JobThreadError> for Error {
    fn from(error: JobThreadError) -> Self {
        let hint = "try again later; or the operator can raise the server's `ulimit -u`";
        Error::from_source(code::CAPACITY_EXCEEDED, error, hint)
    }
}

impl Service {
    /// Runs a job in the background. It gets its thread only once it has nothing more to wait for.
    pub(super) fn start_job(
        &'static self,
        job: Arc<RunningJob>,
        admission: Admission,
        stdin: Option<Vec<u8>>,
    ) {
        // guard: waiting-job-holds-no-thread
        let may_wait = admission.needs_approval() || admission.is_repeat();
        if !may_wait {
            return self.spawn_job_thread(job, admission, stdin);
        }
        let wait_and_run = async move {
            match self.wait_until_runnable(&job, admission).await {
                Ok(admission) => self.spawn_job_thread(job, admission, stdin),
                Err(error) => self.settle_job(&job, Err(error)),
            }
        };
        tokio::spawn(wait_and_run.in_current_span());
    }

    /// Returns when the job is approved, denied, timed out or cancelled, or when the job that it repeats has ended.
    /// The engine finds out which it was when the job runs, and does the same if the ledger cannot be read.
    #[tracing::instrument(level = "debug", skip_all)]
    async fn wait_until_runnable(
        &'static self,
        job: &RunningJob,
        mut admission: Admission,
    ) -> Result<Admission> {
        let agent = job.record.agent.as_str().into();
        loop {
            let poll = move || Ok((self.engine.must_wait(&admission).unwrap_or(false), admission));
            let must_wait;
            (must_wait, admission) = self.call_quick(&agent, poll).await?;
            if !must_wait || job.control.check_uncancelled().is_err() {
                return Ok(admission);
            }
            sleep(LEDGER_POLL_INTERVAL).await;
        }
    }

    fn spawn_job_thread(
        &'static self,
        job: Arc<RunningJob>,
        admission: Admission,
        stdin: Option<Vec<u8>>,
    ) {
        let span = tracing::debug_span!("job");
        let shared_job = job.clone();
        let run = move || span.in_scope(|| self.run_job(shared_job, admission, stdin));
        if let Err(error) = thread::Builder::new().name("job".into()).spawn(run) {
            self.refuse_job(&job, JobThreadError(error).into());
        }
    }

    /// Blocks until the job has ended. A large outcome may still be in the signing queue then.
    fn run_job(&'static self, job: Arc<RunningJob>, admission: Admission, stdin: Option<Vec<u8>>) {
        let unsigned = catch_panic(|| {
            let attachment = Attachment {
                stdin: stdin.map(|bytes| Box::new(Cursor::new(bytes)) as _),
                stdout: job.log.writer(Stream::Stdout),
                stderr: job.log.writer(Stream::Stderr),
                artifacts: Some(&JobArtifacts { history: &self.history, job: &job.record }),
                control: job.control.clone(),
                notify: &|notice| match notice {
                    Notice::Approved => job.awaits_approval.store(false, Relaxed),
                    Notice::Published(port) => job.ports.lock().push(port),
                    _ => {}
                },
                ..Attachment::default()
            };
            // guard: job-output-is-spooled-to-disk
            let spool_folder = Some(self.uploads_folder.as_path());
            self.engine.run_unsigned(admission, attachment, spool_folder)
        });

        let output_bytes = unsigned.as_ref().map_or(0, UnsignedJob::output_bytes);
        let span = Span::current();
        self.signing_queue.run(output_bytes, move || {
            let _entered = span.enter();
            let conclude = |unsigned| catch_panic(|| self.engine.conclude(unsigned, &|_| {}));
            self.settle_job(&job, unsigned.and_then(conclude));
        });
    }
}

/// A job must get an outcome even if a bug interrupts it. The panic's message has gone to stderr.
fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T> {
    catch_unwind(AssertUnwindSafe(work)).map_err(|_| internal_error())
}
