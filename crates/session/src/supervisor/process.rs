//! Starts a supervisor process, and is that process's way in.
//!
//! A supervisor is this same program, run again with a flag. Its creator has admitted the session and decided
//! how it will run. The finished plan, secrets included, comes over a socket on the supervisor's standard
//! input and is never written down. The supervisor then asks for the socket of each published port in turn.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::os::unix::process::CommandExt;
use std::path::{self, Path, PathBuf};
use std::process::{self, Child, Stdio};
use std::time::Duration;
use std::{env, thread};

use pinfold_engine::{HostPort, ProviderRequest, SessionSpec, SessionStart, supervisor_program};
use pinfold_log::{LOG_VARIABLE, LogFilter};
use pinfold_model::{Bill, Error, Job, PublishedPort, Result, code};
use pinfold_state::State;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde::{Deserialize, Serialize};

use super::start::{LaunchContext, LaunchedSandbox};
use super::{Supervisor, diagnostics};
use crate::client::{REQUEST_TIMEOUT, no_descriptor};
use crate::driver::Driver;
use crate::error::SessionError;
use crate::protocol::frame::Frame;
use crate::protocol::{Connection, PROTOCOL_VERSION, Versioned};

/// A fork may have a large disk to copy.
pub(crate) const START_TIMEOUT: Duration = Duration::from_secs(600);

/// What a supervisor is told about its session, whatever its driver.
#[derive(Clone, Serialize, Deserialize)]
pub struct SessionPlan {
    pub id: String,
    /// For a kept session that is started again: the id of this run's outcome and ledger entry.
    pub(crate) run_id: Option<String>,
    pub spec: SessionSpec,
    pub bill: Option<Bill>,
    pub(crate) owner_bound: bool,
    pub(crate) forked_from: Option<String>,
    /// How much of one command's output its log keeps.
    pub(crate) log_bytes: u64,
    /// The published ports, as they were bound.
    #[serde(default)]
    pub(crate) ports: Vec<PublishedPort>,
}

impl SessionPlan {
    pub fn new(request: &ProviderRequest, start: SessionStart, log_bytes: u64) -> Result<Self> {
        let mut job = Job { command: None, ..request.job.clone() };
        // A fork or a later run may be started from any folder.
        for bind in &mut job.binds {
            let source = path::absolute(&bind.source);
            bind.source = source.map_err(|error| Error::io("bind", &bind.source, error))?;
        }
        let SessionStart { idle_timeout, keep, .. } = start;
        Ok(Self {
            id: start.restarts.unwrap_or(request.id).to_owned(),
            run_id: start.restarts.map(|_| request.id.to_owned()),
            spec: SessionSpec { job, options: request.options.clone(), idle_timeout, keep },
            bill: request.reservation.bill(),
            owner_bound: start.owner_bound,
            forked_from: start.parent.map(str::to_owned),
            log_bytes,
            ports: Vec::new(),
        })
    }

    /// Whether a kept session is being started again.
    pub fn is_restart(&self) -> bool {
        self.run_id.is_some()
    }
}

/// The one message that a supervisor gets from its creator.
#[derive(Serialize, Deserialize)]
struct StartMessage<S, D> {
    state_folder: PathBuf,
    /// The folder that holds the sessions' records.
    parent_folder: PathBuf,
    session: S,
    driver: D,
}

/// Runs this program again as a helper that outlives its creator, with no output streams.
pub fn spawn_helper(arguments: &[&OsStr], stdin: Stdio) -> io::Result<Child> {
    let mut command = process::Command::new(supervisor_program());
    command.arg0("pinfold").args(arguments).env(LOG_VARIABLE, LogFilter::current().to_string());
    command.stdin(stdin).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

/// Returns once the session takes requests, with the connection that an owner-bound session lives by.
pub(crate) fn start_supervisor(
    flag: &str,
    state: &State,
    parent_folder: &Path,
    session: &SessionPlan,
    ports: Vec<HostPort>,
    driver: &impl Serialize,
) -> Result<Connection> {
    let mappings = ports.iter().map(|port| port.mapping).collect();
    let session = &SessionPlan { ports: mappings, ..session.clone() };
    let state_folder = state.home().to_owned();
    let parent_folder = parent_folder.to_owned();
    let message = Versioned::new(StartMessage { state_folder, parent_folder, session, driver });
    let start = || {
        let (ours, theirs) = UnixStream::pair()?;
        let arguments = [flag.as_ref(), session.id.as_ref()];
        let mut child = spawn_helper(&arguments, OwnedFd::from(theirs).into())?;
        let mut connection = Connection::new(ours, REQUEST_TIMEOUT)?;
        let reply = connection.send(&message).and_then(|()| send_ports(&mut connection, ports));
        // A supervisor that forked has left a child that exited at once. Any other is reaped when it ends.
        if matches!(child.try_wait(), Ok(None)) {
            thread::Builder::new().spawn(move || child.wait())?;
        }
        reply.map(|reply: Result<()>| reply.map(|()| connection))
    };
    start().map_err(|source| SessionError::SupervisorStart {
        program: supervisor_program().to_owned(),
        source,
    })?
}

/// Gives the supervisor's last word on its start.
fn send_ports(supervisor: &mut Connection, ports: Vec<HostPort>) -> io::Result<Result<()>> {
    for port in ports {
        if let Err(error) = supervisor.expect::<Result<()>>(START_TIMEOUT)? {
            return Ok(Err(error));
        }
        supervisor.send_with_descriptors(&(), &[port.listener.as_fd()])?;
    }
    supervisor.expect(START_TIMEOUT)
}

/// A connection holds only one message's descriptors, so each is asked for.
fn receive_port(creator: &mut Connection, mapping: PublishedPort) -> Result<HostPort> {
    let asked = creator.send(&Result::<()>::Ok(()));
    asked
        .and_then(|()| creator.expect::<()>(REQUEST_TIMEOUT))
        .map_err(SessionError::Disconnected)?;
    Ok(HostPort { listener: creator.take_descriptor().ok_or_else(no_descriptor)?.into(), mapping })
}

/// The whole life of a supervisor process, which must already be out of reach of its creator's terminal.
/// `launch` creates the sandbox from the driver's part of the plan.
pub fn supervise<P: DeserializeOwned, D: Driver>(
    launch: impl FnOnce(&LaunchContext, P) -> Result<LaunchedSandbox<D>>,
) -> io::Result<()> {
    let socket = io::stdin().as_fd().try_clone_to_owned()?;
    rustix::stdio::dup2_stdin(File::open("/dev/null")?)?;
    let mut creator = Connection::new(socket, REQUEST_TIMEOUT)?;
    let frame = creator.receive_frame(REQUEST_TIMEOUT)?.ok_or(ErrorKind::TimedOut)?;
    let started = parse_start_message(frame).and_then(|message| {
        let StartMessage { state_folder, parent_folder, session, driver } = message;
        let state = State::open(&state_folder)?;
        let ports = session.ports.iter().map(|mapping| receive_port(&mut creator, *mapping));
        let ports = ports.collect::<Result<_>>()?;
        Supervisor::start(&state, &parent_folder, session, ports, |context| launch(context, driver))
    });
    let mut supervisor = match started {
        Ok(supervisor) => supervisor,
        Err(error) => return creator.send(&Result::<()>::Err(error)),
    };
    // The supervisor must not keep its creator's folder busy.
    let _ = env::set_current_dir("/");
    let is_announced = creator.send(&Result::<()>::Ok(())).is_ok();
    supervisor.attach_creator(creator, is_announced);
    diagnostics::set_serving(true);
    supervisor.serve();
    Ok(())
}

fn parse_start_message<P: DeserializeOwned>(frame: Frame) -> Result<StartMessage<SessionPlan, P>> {
    let another_release = || {
        let message = "the `pinfold` that is to supervise the session is of another release";
        Error::new(code::UNSUPPORTED, message, "call `pinfold::init()` first in `main`")
    };
    // The parser's error is left out, since it can quote a secret.
    match frame.parse::<Versioned<IgnoredAny>>() {
        Ok(Versioned { version: PROTOCOL_VERSION, .. }) => {
            frame.parse().map(|Versioned { request, .. }| request).map_err(|_| another_release())
        }
        _ => Err(another_release()),
    }
}
