//! What ends or pauses a sandbox as time passes: its lifetime, its meter, its idle timeout and its deadline.

use std::time::{Duration, Instant};

use pinfold_engine::AtDeadline;
use pinfold_model::units::format_millis;
use pinfold_model::{Error, Status, code};

use super::{EndReason, GRACE, JOB_COMMAND, Lifecycle, RunKind, SIGTERM, SandboxState};
use crate::driver::Driver;

/// How often a job is checked for an OOM kill of one of its processes, which ends all of it.
const MEMORY_CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// How soon a driver that would not give up on a command is asked again.
const GIVE_UP_RETRY: Duration = Duration::from_millis(100);

/// A moment that a client has set, on the clock that stands still during a pause.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    /// The command time at which it was set, or at which it last paused the session.
    set_at: Duration,
    after: Duration,
    action: AtDeadline,
}

impl<D: Driver> Lifecycle<D> {
    pub(crate) fn set_deadline(&mut self, after: Duration, action: AtDeadline) {
        self.deadline = Some(Deadline { set_at: self.clock.command_time(), after, action });
    }

    /// Restarts the idle timeout.
    pub(crate) fn note_activity(&mut self) {
        self.last_active = Instant::now();
    }

    /// A session is not idle while a client uses its files, or owns it.
    pub(crate) fn set_in_use(&mut self, is_in_use: bool) {
        self.is_in_use = is_in_use;
    }

    /// Acts on every timer that is due.
    pub(crate) fn tick(&mut self) {
        self.enforce_lifetime();
        if !self.is_killing() && !self.is_stopped() {
            self.enforce_meter();
            self.enforce_memory();
        }
        self.enforce_idle_timeout();
        // guard: deadline-is-enforced
        self.enforce_deadline();
        self.escalate();
        self.tick_commands();
    }

    /// How long until [`Lifecycle::tick`] has something to do.
    pub(crate) fn next_tick(&self) -> Duration {
        let until = |time: Instant| time.saturating_duration_since(Instant::now());
        let final_deadline = self.limits.lifetime + GRACE;
        let own = match self.state {
            SandboxState::Stopped => return Duration::ZERO,
            SandboxState::Killing { give_up_at } => return until(give_up_at),
            SandboxState::Stopping { kill_at } => {
                until(kill_at).min(final_deadline.saturating_sub(self.lifetime_used()))
            }
            _ if self.has_own_timer => final_deadline.saturating_sub(self.lifetime_used()),
            _ => self.limits.lifetime.saturating_sub(self.lifetime_used()),
        };
        let others = [
            self.meter.as_ref().map(|_| self.meter_wait),
            (self.kind == RunKind::Job).then_some(MEMORY_CHECK_INTERVAL),
            self.idle_time_left(),
            self.deadline_time_left(),
            self.next_command_tick(),
        ];
        others.into_iter().flatten().fold(own, Duration::min)
    }

    /// Ends a sandbox whose lifetime has run out.
    pub(super) fn expire(&mut self) {
        // A sandbox with its own timer has sent SIGTERM already. Signal 0 only asks whether anything is left.
        self.terminate(self.lifetime_exceeded(), if self.has_own_timer { 0 } else { SIGTERM });
    }

    /// Whatever ends a sandbox after its lifetime has only come before the timer's news did.
    pub(super) fn unless_expired(&self, reason: EndReason) -> EndReason {
        if self.lifetime_used() >= self.limits.lifetime { self.lifetime_exceeded() } else { reason }
    }

    fn lifetime_exceeded(&self) -> EndReason {
        let what = if self.kind == RunKind::Job { "job" } else { "session" };
        EndReason::timed_out(what, self.limits.lifetime)
    }

    fn lifetime_used(&self) -> Duration {
        match self.kind {
            RunKind::Job => self.driver.run_time(JOB_COMMAND, self.clock.age()),
            RunKind::Session => self.clock.age(),
        }
    }

    fn enforce_lifetime(&mut self) {
        let used = self.lifetime_used();
        if used < self.limits.lifetime {
            return;
        }
        // If this process was stopped, the news that the command ended in time may be waiting.
        self.take_events();
        if !self.has_own_timer {
            self.expire();
        }
        // For a sandbox with its own timer, this is in case the job has starved that.
        if used >= self.limits.lifetime + GRACE {
            self.kill(self.lifetime_exceeded());
        }
    }

    fn enforce_meter(&mut self) {
        let Some(meter) = &self.meter else { return };
        match meter.time_left(&self.driver.usage(self.clock.age())) {
            Ok(wait) => self.meter_wait = wait,
            Err(reason) => self.kill(self.unless_expired(reason)),
        }
    }

    /// In a session, an OOM kill is the affair of the command that it hit.
    fn enforce_memory(&mut self) {
        if self.kind == RunKind::Job
            && let Some(error) = self.driver.out_of_memory()
            && !(self.take_events() && self.is_stopped())
        {
            self.kill(EndReason::failure(error));
        }
    }

    fn is_idle(&self) -> bool {
        self.state == SandboxState::Running
            && self.pending_pause.is_none()
            && !self.is_in_use
            && self.running_commands() == 0
    }

    fn idle_time_left(&self) -> Option<Duration> {
        // guard: idle-session-ends
        let timeout = self.limits.idle_timeout.filter(|_| self.is_idle());
        let timeout = timeout?;
        // An open connection restarts the timeout each time that this is asked, so its end needs no event.
        let ports_idle_for = self.driver.ports_idle_for().unwrap_or(Duration::MAX);
        Some(timeout.saturating_sub(self.last_active.elapsed().min(ports_idle_for)))
    }

    fn enforce_idle_timeout(&mut self) {
        if !self.is_idle() {
            self.note_activity();
        } else if self.idle_time_left() == Some(Duration::ZERO) {
            let timeout_ms = self.limits.idle_timeout.unwrap_or_default().as_millis() as u64;
            let message = format!("the session was idle for {}", format_millis(timeout_ms));
            let error = Error::new(code::TIMED_OUT, message, "raise --idle-timeout");
            let reason = EndReason::with_error(Status::TimedOut, error);
            if !self.pause_if_deadline_asks(&reason) {
                self.terminate(reason, SIGTERM);
            }
        }
    }

    fn deadline_time_left(&self) -> Option<Duration> {
        if self.is_ending() || self.clock.is_frozen() || self.pending_pause.is_some() {
            return None;
        }
        let Deadline { set_at, after, .. } = self.deadline?;
        Some(after.saturating_sub(self.clock.command_time() - set_at))
    }

    fn enforce_deadline(&mut self) {
        if self.deadline_time_left() == Some(Duration::ZERO) {
            let message = "the session reached its deadline";
            let error = Error::new(code::TIMED_OUT, message, "set a later one before it passes");
            let reason = EndReason::with_error(Status::TimedOut, error);
            if !self.pause_if_deadline_asks(&reason) {
                self.kill(reason);
            }
        }
    }

    /// Says whether the session is being paused in place of being ended for `reason`. Whoever resumes it
    /// gives it as long again.
    fn pause_if_deadline_asks(&mut self, reason: &EndReason) -> bool {
        let Some(Deadline { after, action: AtDeadline::Pause, .. }) = self.deadline else {
            return false;
        };
        let is_pausing = self.pause_or_end(reason);
        self.set_deadline(after, AtDeadline::Pause);
        is_pausing
    }

    /// Goes from stopping to killing, and from killing to stopped, when their time is up.
    fn escalate(&mut self) {
        match self.state {
            SandboxState::Stopping { kill_at } if Instant::now() >= kill_at => {
                self.kill(EndReason::STOPPED);
            }
            SandboxState::Killing { give_up_at } if Instant::now() >= give_up_at => {
                if self.give_up_on_commands() {
                    tracing::info!("a command has outlasted SIGKILL");
                    self.set_stopped(None);
                } else {
                    let give_up_at = Instant::now() + GIVE_UP_RETRY;
                    self.state = SandboxState::Killing { give_up_at };
                }
            }
            _ => {}
        }
    }
}
