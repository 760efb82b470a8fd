//! Admits a request that is written to `new`, and runs it on a thread of its own.
//!
//! A job is run to its end. An interactive session is only set up, and then belongs to its supervisor.

use std::collections::{HashMap, HashSet};
use std::io::{self, Write};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use pinfold_engine::{Admission, Attachment, Control, Notice, Order, SessionSpec};
use pinfold_model::{Error, Result, Stream, code};
use pinfold_state::{FileLock, new_id};
use rustix::process::Signal;
use serde_json::json;

use crate::record::{
    ContainerDescription, ContainerRecord, OutputLog, RECORD_VERSION, RunnerResult, Stage,
};
use crate::request::{ContainerKind, ContainerRequest};
use crate::status::ContainerState;
use crate::{Containers, json_line};

const CANCEL: Order = Order::Cancel(Signal::TERM.as_raw());
/// A request to stop can come from another process, so its marker file is polled.
const STOP_CHECK_INTERVAL: Duration = Duration::from_millis(50);
const EXPIRY_INTERVAL: Duration = Duration::from_secs(60);
/// How long a tree that closes waits for its cancelled jobs. A pull cannot be cancelled, and need not be waited for.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(45);

/// What one tree, with its clones, has under way.
#[derive(Default)]
pub(crate) struct Runners {
    /// By the runners' ids.
    running: Mutex<HashMap<String, Control>>,
    runner_ended: Condvar,
    /// The sessions that a thread is already stopping, so that a repeated `stop` does not start another.
    pub(crate) stopping: Mutex<HashSet<String>>,
    last_expiry: Mutex<Option<Instant>>,
}

/// Runs one request. It counts towards `max_jobs` until it is dropped.
struct Runner {
    tree: Containers,
    /// This is also the container's id, unless the request repeats an earlier one.
    id: String,
    control: Control,
}

/// An admitted request, with its record.
struct AdmittedRequest {
    admission: Admission,
    kind: ContainerKind,
    record: ContainerRecord,
    /// Shows that the runner is alive.
    record_lock: FileLock,
}

/// One of a request's two output streams.
struct StreamWriter<'a> {
    log: &'a Mutex<OutputLog>,
    stream: Stream,
}

#[derive(Debug, thiserror::Error)]
enum StartError {
    #[error("cannot start the request: its id is taken")]
    IdTaken,
    #[error("cannot start the request: {0}")]
    NoThread(#[source] io::Error),
}

impl From<StartError> for Error {
    fn from(error: StartError) -> Self {
        Self::from_source(code::INTERNAL, error, "try again, or raise `ulimit -u`")
    }
}

impl Runners {
    pub(crate) fn cancel_and_wait(&self) {
        let mut running = self.running.lock();
        for control in running.values() {
            control.send(CANCEL);
        }
        self.runner_ended.wait_while_for(
            &mut running,
            |running| !running.is_empty(),
            CLOSE_TIMEOUT,
        );
    }

    /// True at most once in each [`EXPIRY_INTERVAL`].
    fn is_expiry_due(&self) -> bool {
        let mut last_expiry = self.last_expiry.lock();
        let is_due = last_expiry.is_none_or(|time| time.elapsed() > EXPIRY_INTERVAL);
        if is_due {
            *last_expiry = Some(Instant::now());
        }
        is_due
    }
}

impl Containers {
    /// Answers once the request is admitted, before any approval, pull or clone.
    #[tracing::instrument(level = "debug", name = "submit_container", skip_all)]
    pub(crate) fn submit(&self, bytes: &[u8]) -> Result<Vec<u8>> {
        let request = ContainerRequest::parse(bytes)?;
        let kind = request.kind.clone();
        let spec = request.into_spec(self.caller()?, self.agent.clone())?;
        let runner = Runner::new(self)?;
        let request = self.admit(&runner.id, kind, &spec)?;

        let id = request.admission.id().to_owned();
        let mut state = ContainerState::InProgress(Stage::Provisioning);
        if request.admission.is_repeat() {
            self.repeat(runner, request)?;
            // The first request may have just created its record, and not yet described it.
            if let Ok(first) = self.container(&id) {
                state = first.state();
            }
        } else {
            runner.spawn(request)?;
        }
        let path = |name: &str| format!("/containers/sessions/{id}/{name}");
        Ok(json_line(&json!({
            "session_id": id,
            "status": state.name(),
            "status_path": path("status"),
            "output_path": path("output"),
            "result_path": path("result"),
            "exec_path": path("exec"),
            "files_path": path("files"),
        })))
    }

    /// The record is made before admission takes the idempotency key, so that a repeat always finds it.
    fn admit(&self, id: &str, kind: ContainerKind, spec: &SessionSpec) -> Result<AdmittedRequest> {
        let (record, record_lock) = self.create_record(id)?.ok_or(StartError::IdTaken)?;
        let description = ContainerDescription {
            version: RECORD_VERSION,
            kind: kind.clone(),
            provider: spec.options.provider_id().to_owned(),
            reserved_usd: 0,
        };
        let admission = record.folder.write_description(&description).and_then(|()| match kind {
            ContainerKind::Interactive => self.engine.admit_session(id, spec),
            _ => self.engine.admit(id, &spec.job, &spec.options),
        });
        let admission = admission.inspect_err(|_| remove_unused(&record))?;
        Ok(AdmittedRequest { admission, kind, record, record_lock })
    }

    /// A repeat has the first request's id, and usually needs nothing but that one's record. But the ledger may
    /// remember a job for longer than its record is kept. The record is then made again, from the ledger's outcome.
    fn repeat(&self, runner: Runner, request: AdmittedRequest) -> Result<()> {
        remove_unused(&request.record);
        match self.create_record(request.admission.id())? {
            Some((record, record_lock)) => {
                runner.spawn(AdmittedRequest { record, record_lock, ..request })
            }
            None => Ok(()),
        }
    }
}

fn remove_unused(record: &ContainerRecord) {
    if let Err(error) = record.folder.remove() {
        tracing::debug!(%error, "cannot remove an unused record");
    }
}

impl Runner {
    fn new(tree: &Containers) -> Result<Self> {
        let max_jobs = tree.engine.settings().server.max_jobs;
        let mut running = tree.runners.running.lock();
        if running.len() >= max_jobs {
            let message = format!("this tree is running {max_jobs} jobs");
            let hint =
                "wait for one; or the operator can raise `max_jobs` under [server] in config.toml";
            return Err(Error::new(code::TOO_MANY_REQUESTS, message, hint));
        }
        let runner = Self { tree: tree.clone(), id: new_id(), control: Control::default() };
        running.insert(runner.id.clone(), runner.control.clone());
        Ok(runner)
    }

    /// Completes the request's description with what admission has decided, and starts its thread.
    fn spawn(self, request: AdmittedRequest) -> Result<()> {
        if request.admission.needs_approval() {
            request.record.set_stage(Stage::AwaitingApproval);
        }
        request.record.folder.write_description(&ContainerDescription {
            version: RECORD_VERSION,
            kind: request.kind.clone(),
            provider: request.admission.provider_id().to_owned(),
            reserved_usd: request.admission.reserved_usd(),
        })?;
        let run_and_expire = move || {
            self.run(request);
            // A tree that is closing need not wait for the expiry.
            let tree = self.tree.clone();
            drop(self);
            if tree.runners.is_expiry_due() {
                tree.expire_records();
            }
        };
        thread::Builder::new().spawn(run_and_expire).map_err(StartError::NoThread)?;
        Ok(())
    }

    #[tracing::instrument(level = "debug", name = "run_container", skip_all, fields(id = request.admission.id()))]
    fn run(&self, request: AdmittedRequest) {
        let AdmittedRequest { admission, kind, record, record_lock } = request;
        let log = Mutex::new(record.output_log(self.tree.engine.settings().server.log_size));
        let result = self.cancel_on_stop_request(&record, || match kind {
            ContainerKind::Interactive => self.set_up_session(admission, &record, &log),
            _ => self.run_job(admission, &record, &log),
        });
        // The log is closed first, since its space may be needed for the result.
        drop(log);
        if let Err(error) = record.set_runner_result(&result) {
            tracing::debug!(%error, "cannot record a container's result, so it will read as lost");
        }
        drop(record_lock);
    }

    fn run_job(
        &self,
        admission: Admission,
        record: &ContainerRecord,
        log: &Mutex<OutputLog>,
    ) -> RunnerResult {
        let notify = |notice| match notice {
            Notice::Starting => record.set_stage(Stage::Running),
            other => record_progress(record, &other),
        };
        let artifacts = record.artifacts();
        let attachment =
            Attachment { artifacts: Some(&artifacts), ..self.attachment(log, &notify) };
        RunnerResult::Job(Box::new(self.tree.engine.run_admitted(admission, attachment)))
    }

    /// The stage never becomes `Running` here: a session counts as running once it takes commands, after this returns.
    fn set_up_session(
        &self,
        admission: Admission,
        record: &ContainerRecord,
        log: &Mutex<OutputLog>,
    ) -> RunnerResult {
        let results = Mutex::new(Vec::new());
        let failed_outcome = Mutex::new(None);
        let notify = |notice| match notice {
            Notice::CommandEnded(result) => results.lock().push(result),
            Notice::SetUpFailed(outcome) => *failed_outcome.lock() = Some(outcome),
            other => record_progress(record, &other),
        };
        let session = self.tree.engine.open_session(admission, self.attachment(log, &notify));
        // A stop that was requested as the set-up ended found neither a start to cancel nor a session to stop.
        if let Ok(session) = &session
            && record.is_stop_requested()
            && let Err(error) = session.stop(true)
        {
            tracing::debug!(code = error.code, "cannot stop a session that has just started");
        }
        RunnerResult::SetUp {
            results: results.into_inner(),
            error: session.err(),
            outcome: failed_outcome.into_inner(),
        }
    }

    fn attachment<'a>(
        &self,
        log: &'a Mutex<OutputLog>,
        notify: &'a (dyn Fn(Notice) + Sync),
    ) -> Attachment<'a> {
        Attachment {
            stdout: Box::new(StreamWriter { log, stream: Stream::Stdout }),
            stderr: Box::new(StreamWriter { log, stream: Stream::Stderr }),
            control: self.control.clone(),
            notify,
            ..Attachment::default()
        }
    }

    /// Runs `work`, while a second thread cancels it if anyone asks the container to stop.
    fn cancel_on_stop_request<T>(&self, record: &ContainerRecord, work: impl FnOnce() -> T) -> T {
        let (at_work, work_ended) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while work_ended.recv_timeout(STOP_CHECK_INTERVAL) == Err(RecvTimeoutError::Timeout)
                {
                    if record.is_stop_requested() {
                        return self.control.send(CANCEL);
                    }
                }
            });
            // Dropping the sender ends that thread, even if `work` panics.
            let _at_work = at_work;
            work()
        })
    }
}

impl Drop for Runner {
    fn drop(&mut self) {
        self.tree.runners.running.lock().remove(&self.id);
        self.tree.runners.runner_ended.notify_all();
    }
}

fn record_progress(record: &ContainerRecord, notice: &Notice) {
    match notice {
        Notice::Approved => record.set_stage(Stage::Provisioning),
        Notice::Cloning => record.set_stage(Stage::Cloning),
        _ => {}
    }
}

impl Write for StreamWriter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.log.lock().append(self.stream, bytes);
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
