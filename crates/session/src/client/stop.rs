//! Stops and removes a session on this machine, with its supervisor's help or without.

use std::io::{self, Write};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_model::{Error, Outcome, Result, code};
use rustix::event::PollFlags;
use rustix::process::{Pid, Signal};
use serde_json::json;

use super::REQUEST_TIMEOUT;
use super::direct::{DirectSession, DriverClient, connect_without_waiting};
use crate::lifecycle::GRACE;
use crate::poll::is_ready_within;
use crate::protocol::{Connection, SessionRequest, ShortCut, Versioned};
use crate::record::{KEPT_SCRATCH, RecordFormat, SessionFolder, SessionRecord};
use crate::supervisor::START_TIMEOUT;

/// A supervisor that shows no sign of life for this long is killed.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(5);
/// Freeing a large scratch disk takes time.
const TEARDOWN_TIMEOUT: Duration = Duration::from_secs(60);

impl DirectSession {
    #[tracing::instrument(level = "debug", skip_all, fields(session = self.record.id(), now))]
    pub(super) fn stop(&self, now: bool) -> Result<Outcome> {
        let run = self.record.latest()?;
        if run.is_running() {
            if let Err(error) = self.ask_to_stop(now) {
                tracing::debug!(%error, "the supervisor did not take the request to stop");
            }
            await_end(&run)?;
        }
        self.final_outcome(&run)
    }

    #[tracing::instrument(level = "debug", skip_all, fields(session = self.record.id()))]
    pub(super) fn remove(&self) -> Result<()> {
        let folder = &self.record.folder;
        let is_kept = self.record.is_kept();
        let _no_start_meanwhile =
            is_kept.then(|| folder.lock_for_start(START_TIMEOUT)).transpose()?;
        self.stop(true)?;
        if is_kept {
            remove_kept_files(folder, &*self.driver)?;
        }
        folder.run.remove()
    }

    /// Returns once the supervisor has closed its socket, or has been silent for too long.
    fn ask_to_stop(&self, now: bool) -> io::Result<()> {
        let socket = self.connect_socket()?;
        if self.record.format != RecordFormat::Current {
            return ask_version_1_to_stop(socket, &self.record, now);
        }
        ask_supervisor_to_stop(socket, now)
    }
}

/// Removes a session whose description cannot be read, by what its folder alone shows.
#[tracing::instrument(level = "debug", skip_all, fields(session = folder.run.id()))]
pub(crate) fn remove_damaged(folder: &SessionFolder, driver: &dyn DriverClient) -> Result<()> {
    let _no_start_meanwhile = folder.lock_for_start(START_TIMEOUT)?;
    if folder.run.is_live() {
        let socket = folder.with_socket_path(connect_without_waiting);
        if let Err(error) = socket.and_then(|socket| ask_supervisor_to_stop(socket, true)) {
            tracing::debug!(%error, "the supervisor did not take the request to stop");
        }
    }
    // The lock comes free only when the supervisor has ended.
    let _stopped = folder.run.lock()?;
    driver.clean_up_after_supervisor();
    if folder.holds_kept_session() {
        remove_kept_files(folder, driver)?;
    }
    folder.run.remove()
}

fn remove_kept_files(folder: &SessionFolder, driver: &dyn DriverClient) -> Result<()> {
    // A removal that is cut short must not leave a session that starts again without its files.
    folder.run.remove_description()?;
    folder.run.sync()?;
    driver.remove_kept(folder.run.id(), &folder.run.path().join(KEPT_SCRATCH))
}

fn ask_supervisor_to_stop(socket: UnixStream, now: bool) -> io::Result<()> {
    let mut connection = Connection::new(socket, REQUEST_TIMEOUT)?;
    connection.send(&Versioned::new(SessionRequest::ShortCut(ShortCut::BeginStop { now })))?;
    connection.expect::<Result<()>>(ANSWER_TIMEOUT)?.map_err(io::Error::other)?;
    is_ready_within(&connection, PollFlags::IN, GRACE + TEARDOWN_TIMEOUT);
    Ok(())
}

/// A local supervisor of version 1 took a line of JSON, and a delegated one took JSON after its length.
fn ask_version_1_to_stop(mut socket: UnixStream, run: &SessionRecord, now: bool) -> io::Result<()> {
    if run.format == RecordFormat::LocalV1 {
        socket.write_all(format!("{}\n", json!({"stop": {"now": now}})).as_bytes())?;
    } else {
        let request = json!({"Stop": {"now": now}}).to_string();
        socket.write_all(&[&(request.len() as u32).to_be_bytes(), request.as_bytes()].concat())?;
    }
    if !is_ready_within(&socket, PollFlags::IN, ANSWER_TIMEOUT) {
        return Err(io::ErrorKind::TimedOut.into());
    }
    ends_within(run, GRACE + TEARDOWN_TIMEOUT);
    Ok(())
}

/// Waits for a supervisor that shows that it is at work, and kills any other. Its sandbox ends with it.
fn await_end(run: &SessionRecord) -> Result<()> {
    while !ends_within(run, Duration::from_secs(1)) {
        // guard: stop-spares-a-supervisor-at-work
        let has_heartbeat = run.folder.run.age("").is_some_and(|age| age < ANSWER_TIMEOUT);
        if !has_heartbeat {
            return kill_supervisor(run);
        }
    }
    Ok(())
}

fn kill_supervisor(run: &SessionRecord) -> Result<()> {
    let Some(pid) = run.description.supervisor.and_then(Pid::from_raw) else {
        let hint = "try again, or kill the `pinfold` process that has the session's id, which deletes the sandbox";
        return Err(Error::new(
            code::SESSION_LOST,
            "the session's supervisor does not answer",
            hint,
        ));
    };
    // guard: stop-kills-a-hung-supervisor
    if let Err(error) = kill_if_supervisor(pid, run.id()) {
        tracing::debug!(%error, "cannot kill the supervisor");
    }
    if ends_within(run, TEARDOWN_TIMEOUT) {
        return Ok(());
    }
    let message =
        format!("the session's supervisor, process {}, cannot be killed", pid.as_raw_pid());
    let hint = "stop it from the PID namespace that it was started in, or see the system log";
    Err(Error::new(code::SESSION_LOST, message, hint))
}

pub(super) fn ends_within(run: &SessionRecord, timeout: Duration) -> bool {
    let started = Instant::now();
    while run.is_running() {
        if started.elapsed() > timeout {
            return false;
        }
        thread::sleep(Duration::from_millis(1));
    }
    true
}

/// The id may be another PID namespace's. It is pinned first and checked second, so it cannot be reused between.
#[cfg(target_os = "linux")]
fn kill_if_supervisor(pid: Pid, session: &str) -> io::Result<()> {
    use rustix::process::{PidfdFlags, pidfd_open, pidfd_send_signal};
    let process = pidfd_open(pid, PidfdFlags::empty())?;
    let command_line = std::fs::read(format!("/proc/{}/cmdline", pid.as_raw_pid()))?;
    let arguments: Vec<_> = command_line.split(|byte| *byte == 0).collect();
    match arguments[..] {
        [_, flag, id, b""] if flag.starts_with(b"--supervise-") && id == session.as_bytes() => {
            Ok(pidfd_send_signal(process, Signal::KILL)?)
        }
        _ => Err(io::Error::other("the process is not the session's supervisor")),
    }
}

/// With no PID namespaces, the id is the supervisor's for as long as the session's lock is held.
#[cfg(not(target_os = "linux"))]
fn kill_if_supervisor(pid: Pid, _session: &str) -> io::Result<()> {
    Ok(rustix::process::kill_process(pid, Signal::KILL)?)
}
