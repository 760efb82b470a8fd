//! Ends a session from outside, with its supervisor's help or without.

use std::fs::{self, File};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use pinfold_engine::Session;
use pinfold_model::{Error, Result, code};
use rustix::event::PollFlags;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::client::Client;
use super::launch::FLAG;
use super::protocol::{Request, ready_within};
use super::record::{self, Folder};
use crate::ending::GRACE;

/// How long a supervisor has to say that it is stopping, before it is killed.
const ANSWER: Duration = Duration::from_secs(5);
/// Freeing a large scratch disk takes time.
const TEARDOWN: Duration = Duration::from_secs(60);
const HEARTBEAT_INTERVAL: Duration = Duration::from_millis(500);

/// Touches the session's folder until it is dropped. A final sync of volumes takes as long as its upload
/// does, and this tells every client that the silent supervisor is not hung.
pub(super) struct Heartbeat {
    _stop: mpsc::Sender<()>,
}

impl Heartbeat {
    pub(super) fn start(folder: &Folder) -> Self {
        let ((_stop, stopped), folder) = (mpsc::channel(), File::open(folder.path()));
        let _ = thread::Builder::new().spawn(move || {
            while stopped.recv_timeout(HEARTBEAT_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let _ = folder.as_ref().map(|folder| folder.set_modified(SystemTime::now()));
            }
        });
        Self { _stop }
    }
}

impl Client {
    /// Returns once the supervisor has gone.
    pub(super) fn end(&self, now: bool) -> Result<()> {
        let ask = || {
            let mut connection = self.connect().ok()?;
            connection.send(&Request::Stop { now }, None).ok()?;
            // If it closes the socket instead, it was ending already.
            if !matches!(connection.receive::<Result<()>>(ANSWER), Ok(None)) {
                ready_within(&connection, PollFlags::IN, GRACE + TEARDOWN);
            }
            Some(())
        };
        ask();
        let has_heartbeat = || record::age(self.folder.path()).is_some_and(|age| age < ANSWER);
        while !self.ends_within(Duration::from_secs(1)) {
            if !has_heartbeat() {
                return self.kill();
            }
        }
        Ok(())
    }

    fn kill(&self) -> Result<()> {
        self.kill_supervisor();
        if self.ends_within(TEARDOWN) {
            return Ok(());
        }
        let message = format!(
            "the session's supervisor, process {}, cannot be killed",
            self.record.supervisor
        );
        let hint = "stop it from the PID namespace that it was started in, or see the system log";
        Err(Error::new(code::SESSION_LOST, message, hint))
    }

    pub(super) fn ends_within(&self, time: Duration) -> bool {
        let start = Instant::now();
        while self.folder.is_live() {
            if start.elapsed() > time {
                return false;
            }
            thread::sleep(Duration::from_millis(1));
        }
        true
    }

    /// Its sandbox ends with it. The id is pinned first and checked second, so it cannot be reused.
    fn kill_supervisor(&self) -> Option<()> {
        let pid = self.record.supervisor;
        let process = pidfd_open(Pid::from_raw(pid)?, PidfdFlags::empty()).ok()?;
        let arguments = fs::read(format!("/proc/{pid}/cmdline")).ok()?;
        let expected = format!("{FLAG}\0{}\0", self.id());
        arguments
            .ends_with(expected.as_bytes())
            .then(|| pidfd_send_signal(process, Signal::KILL))?
            .ok()
    }
}
