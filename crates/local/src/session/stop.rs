//! Ends a session from outside, with its supervisor's help or without.

use std::time::{Duration, Instant};
use std::{fs, thread};

use pinfold_engine::Session;
use pinfold_model::{Error, Result, code};
use rustix::event::PollFlags;
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};

use super::client::Client;
use super::launch::FLAG;
use super::protocol::{Request, ready_within};
use crate::ending::GRACE;

/// How long a supervisor has to say that it is stopping, before it is killed.
const ANSWER: Duration = Duration::from_secs(5);
/// The volumes' final sync may take half of this, and freeing a large scratch disk takes time too.
const TEARDOWN: Duration = Duration::from_secs(60);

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
        if self.ends_within(Duration::from_secs(1)) {
            return Ok(());
        }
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
