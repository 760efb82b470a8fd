//! A supervisor's first work: it has its driver create the sandbox, and publishes the session's record.

use std::fs;
use std::io;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;

use pinfold_engine::{HostPort, Signer, already_running};
use pinfold_model::{Digest, Error, Limits, Provenance, Result, SessionInfo, SessionState};
use pinfold_state::{FileLock, State, now_unix};
use rustix::process::getpid;
use serde_json::Value;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use super::commands::CommandTable;
use super::process::{START_TIMEOUT, SessionPlan};
use super::{Supervisor, diagnostics};
use crate::driver::Driver;
use crate::error::session_removed;
use crate::lifecycle::{Lifecycle, RunKind, RunLimits};
use crate::listening::Listening;
use crate::record::{RECORD_VERSION, SessionDescription, SessionFolder, SessionRecord};

/// What a driver may use to create its sandbox.
pub struct LaunchContext<'a> {
    pub state: &'a State,
    pub plan: &'a SessionPlan,
}

/// A sandbox that has been created, and waits for commands.
pub struct LaunchedSandbox<D> {
    pub driver: D,
    /// As they were applied.
    pub limits: Limits,
    /// `IMAGE@DIGEST`, or `host`.
    pub image: String,
    pub image_digest: Option<Digest>,
    pub working_dir: String,
    pub provenance: Provenance,
    /// Stored in the record, for the driver's [`DriverClient`](crate::DriverClient).
    pub client_details: Value,
    /// [`Driver::finish`] may take any time, as an upload does, so `stop` must not take it for a hang.
    pub has_slow_teardown: bool,
}

/// The right to run a session.
enum StartClaim {
    /// The lock of a new folder.
    New(FileLock),
    /// A kept session reads as stopped until its sandbox is up, so its folder is not locked yet.
    Restart { _start_lock: FileLock, previous: Box<SessionInfo> },
}

impl<D: Driver> Supervisor<D> {
    pub(super) fn start(
        state: &State,
        parent_folder: &Path,
        plan: SessionPlan,
        ports: Vec<HostPort>,
        launch: impl FnOnce(&LaunchContext) -> Result<LaunchedSandbox<D>>,
    ) -> Result<Self> {
        let folder = SessionFolder::at(parent_folder, &plan.id).ok_or_else(|| {
            Error::io("create", parent_folder.join(&plan.id), io::ErrorKind::InvalidInput)
        })?;
        let is_restart = plan.is_restart();
        let claim = if is_restart {
            claim_restart(state, &folder)?
        } else {
            StartClaim::New(folder.create()?)
        };
        diagnostics::start(folder.run.path());
        let started = Self::launch(state, folder.clone(), plan, ports, claim, launch);
        if let Err(error) = &started {
            tracing::error!(code = error.code, "cannot start the session");
            if !is_restart {
                let _ = folder.run.remove();
            }
        }
        started
    }

    #[tracing::instrument(name = "start_session", level = "debug", skip_all)]
    fn launch(
        state: &State,
        folder: SessionFolder,
        plan: SessionPlan,
        ports: Vec<HostPort>,
        claim: StartClaim,
        launch: impl FnOnce(&LaunchContext) -> Result<LaunchedSandbox<D>>,
    ) -> Result<Self> {
        let signer = Signer::open(state)?;
        let mut sandbox = launch(&LaunchContext { state, plan: &plan })?;
        let published_ports = Listening::start_all(&mut sandbox.driver, ports)?;
        let commands = CommandTable::open(folder.clone(), plan.log_bytes)?;
        let mut description = describe(&plan, &sandbox);
        description.first_command = commands.next_number();
        let run_limits = RunLimits {
            idle_timeout: plan.spec.idle_timeout,
            ..RunLimits::new(&plan.spec.job, &sandbox.limits, plan.bill)
        };
        let lifecycle = Lifecycle::start(sandbox.driver, RunKind::Session, run_limits);

        // Clients that find the lock held must find the socket too.
        let (listener, signals) =
            listen(&folder).map_err(|error| Error::io("listen in", folder.run.path(), error))?;
        if plan.is_restart() {
            folder.set_paused(false)?;
            folder.prune_earlier_runs();
        }
        folder.set_owner_bound(plan.owner_bound)?;
        if plan.spec.keep {
            folder.store_spec(&plan.spec)?;
        }
        let outcome_file = folder.run.reserve_outcome(&description.outcome_file())?;
        let (lock, _start_lock) = match claim {
            StartClaim::New(lock) => (lock, None),
            StartClaim::Restart { _start_lock, previous } => {
                description.info.created_unix = previous.created_unix;
                description.info.forked_from = previous.forked_from;
                (folder.run.lock()?, Some(_start_lock))
            }
        };
        folder.write_description(&description)?;
        tracing::info!(run = description.run_id(), "the session is running");
        Ok(Self {
            lifecycle,
            published_ports,
            commands,
            state: state.clone(),
            signer,
            folder,
            description,
            first_rules: plan.spec.job.outbound_rules(),
            spec: plan.spec,
            bill: plan.bill,
            is_owner_bound: plan.owner_bound,
            is_unannounced: false,
            has_slow_teardown: sandbox.has_slow_teardown,
            is_recorded_as_paused: false,
            pending_rules: None,
            outcome_file,
            peers: Vec::new(),
            listener,
            signals,
            lock,
        })
    }
}

/// Of two starts at once, the second waits here, and then finds the session running.
fn claim_restart(state: &State, folder: &SessionFolder) -> Result<StartClaim> {
    let start_lock = folder.lock_for_start(START_TIMEOUT)?;
    let record = SessionRecord::open(state, folder.clone())?;
    let record = record.ok_or_else(|| session_removed(folder.run.id()))?;
    // guard: running-session-is-not-started-again
    if record.is_running() {
        return Err(already_running(record.id()));
    }
    // The previous run must have its outcome before its description is replaced.
    record.final_outcome(|| {})?;
    Ok(StartClaim::Restart { _start_lock: start_lock, previous: Box::new(record.description.info) })
}

fn describe<D>(plan: &SessionPlan, sandbox: &LaunchedSandbox<D>) -> SessionDescription {
    let job = &plan.spec.job;
    let now = now_unix();
    let info = SessionInfo {
        id: plan.id.clone(),
        name: job.name.clone(),
        labels: job.labels.clone(),
        provider: sandbox.provenance.provider.clone(),
        agent: plan.spec.options.agent.clone(),
        task_id: job.task_id.clone(),
        state: SessionState::Running,
        keep: plan.spec.keep,
        image: sandbox.image.clone(),
        profile: job.profile,
        limits: sandbox.limits,
        working_dir: sandbox.working_dir.clone(),
        created_unix: now,
        expires_unix: now + sandbox.limits.max_duration_ms.div_ceil(1000),
        idle_timeout_ms: plan.spec.idle_timeout.map(|timeout| timeout.as_millis() as u64),
        forked_from: plan.forked_from.clone(),
        ports: plan.ports.clone(),
        outcome: None,
    };
    SessionDescription {
        version: RECORD_VERSION,
        info,
        supervisor: Some(getpid().as_raw_pid()),
        job_digest: job.digest(),
        image_digest: sandbox.image_digest,
        provenance: sandbox.provenance.clone(),
        run_id: plan.run_id.clone(),
        first_command: 0,
        driver: sandbox.client_details.clone(),
    }
}

/// Gives the clients' socket, and one that becomes readable when this process is told to end.
fn listen(folder: &SessionFolder) -> io::Result<(UnixListener, UnixStream)> {
    let listener = folder.with_socket_path(|path| {
        // An earlier run has left its socket.
        let _ = fs::remove_file(path);
        UnixListener::bind(path)
    })?;
    listener.set_nonblocking(true)?;
    let (signals, signal_writer) = UnixStream::pair()?;
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::low_level::pipe::register(signal, signal_writer.try_clone()?)?;
    }
    Ok((listener, signals))
}
