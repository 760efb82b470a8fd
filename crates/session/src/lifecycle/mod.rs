//! The state machine of a sandbox, which jobs and sessions share.
//!
//! ```text
//! running ⇄ paused → stopping (SIGTERM, grace) → killing (SIGKILL) → stopped
//! ```
//!
//! It begins with a sandbox that its driver has created, and ends by freeing it. Removing a stopped session,
//! or starting a kept one again, is done to the record, since no process is left by then.
//!
//! It does no I/O but through its driver, and never blocks. Its owner polls [`Driver::event_sources`], calls
//! [`Lifecycle::take_events`] and [`Lifecycle::tick`], and sleeps no longer than [`Lifecycle::next_tick`].

mod clock;
mod commands;
mod meter;
mod pause;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use pinfold_model::units::format_millis;
use pinfold_model::{Bill, Error, Job, Limits, Result, Status, code};
use rustix::process::Signal;
use serde_json::Value;

use self::clock::Clock;
pub use self::clock::millis_rounded_up;
pub(crate) use self::commands::CommandPhase;
use self::commands::CommandState;
use self::meter::Meter;
use self::pause::PendingPause;
use self::timers::Deadline;
use crate::driver::{
    CommandNumber, Driver, DriverEvent, OperationId, SignalTarget, failure_status,
};

/// From SIGTERM to SIGKILL.
pub const GRACE: Duration = Duration::from_secs(10);

const SIGTERM: i32 = Signal::TERM.as_raw();
const SIGKILL: i32 = Signal::KILL.as_raw();

/// The number of a job's one command.
pub(crate) const JOB_COMMAND: CommandNumber = 1;

/// What the state machine holds a sandbox to.
#[derive(Debug, Clone, Copy, Default)]
pub struct RunLimits {
    /// A job's time limit, or a session's lifetime.
    pub lifetime: Duration,
    pub idle_timeout: Option<Duration>,
    pub bill: Option<Bill>,
    pub max_cpu_ms: Option<u64>,
    pub cpu_millicores: u64,
}

impl RunLimits {
    pub fn new(job: &Job, limits: &Limits, bill: Option<Bill>) -> Self {
        // guard: time-limit-is-the-jobs
        let lifetime = Duration::from_millis(limits.max_duration_ms);
        Self {
            lifetime,
            idle_timeout: None,
            bill,
            max_cpu_ms: job.resources.max_cpu_ms,
            cpu_millicores: limits.cpu_millicores,
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum RunKind {
    /// The sandbox ends with its one command.
    Job,
    Session,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum SandboxState {
    Running,
    Paused,
    /// Its processes have been signalled, and have until `kill_at` to end.
    Stopping {
        kill_at: Instant,
    },
    /// Its commands' exits are awaited, so that their outcomes have all of their output and usage.
    Killing {
        give_up_at: Instant,
    },
    Stopped,
}

/// Why a sandbox or a command was ended. The first reason stands.
#[derive(Debug, Clone)]
pub(crate) struct EndReason {
    status: Status,
    error: Option<Error>,
}

impl EndReason {
    const STOPPED: Self = Self { status: Status::Completed, error: None };
    const CANCELLED: Self = Self { status: Status::Cancelled, error: None };

    fn with_error(status: Status, error: Error) -> Self {
        Self { status, error: Some(error) }
    }

    fn failure(error: Error) -> Self {
        Self::with_error(failure_status(&error), error)
    }

    /// `what` is "job", "command" or "session".
    fn timed_out(what: &str, limit: Duration) -> Self {
        let limit = format_millis(limit.as_millis() as u64);
        let message = format!("the {what} ran past its time limit of {limit}");
        Self::with_error(Status::TimedOut, Error::new(code::TIMED_OUT, message, "raise --timeout"))
    }
}

pub(crate) struct Lifecycle<D> {
    pub(crate) driver: D,
    kind: RunKind,
    state: SandboxState,
    /// Set from the moment that it begins to stop.
    end_reason: Option<EndReason>,
    /// How long it ran, once that is known. Waiting for killed processes does not count.
    duration: Option<Duration>,
    limits: RunLimits,
    clock: Clock,
    /// The sandbox keeps the time too. See [`Driver::start_timer`].
    has_own_timer: bool,
    meter: Option<Meter>,
    /// How long the meter could be left when it was last read.
    meter_wait: Duration,
    commands: BTreeMap<CommandNumber, CommandState>,
    deadline: Option<Deadline>,
    last_active: Instant,
    /// A client is using its files, or owns it.
    is_in_use: bool,
    is_held_for_snapshot: bool,
    pending_pause: Option<PendingPause>,
    /// The driver's answers that the owner has yet to collect.
    completed: Vec<(OperationId, Result<Value>)>,
}

/// A sandbox that has been freed.
pub(crate) struct FinishedSandbox<R> {
    pub(crate) status: Status,
    pub(crate) error: Option<Error>,
    pub(crate) duration: Duration,
    pub(crate) report: R,
}

impl<D: Driver> Lifecycle<D> {
    /// Takes a sandbox from created to running, which starts its clocks.
    pub(crate) fn start(mut driver: D, kind: RunKind, limits: RunLimits) -> Self {
        let clock = Clock::start();
        // guard: time-limit-has-a-grace-period
        let grace = GRACE;
        let has_own_timer = driver.start_timer(limits.lifetime, grace);
        Self {
            driver,
            kind,
            state: SandboxState::Running,
            end_reason: None,
            duration: None,
            limits,
            clock,
            has_own_timer,
            meter: Meter::new(&limits),
            meter_wait: Duration::ZERO,
            commands: BTreeMap::new(),
            deadline: None,
            last_active: Instant::now(),
            is_in_use: false,
            is_held_for_snapshot: false,
            pending_pause: None,
            completed: Vec::new(),
        }
    }

    pub(crate) fn age(&self) -> Duration {
        self.clock.age()
    }

    /// Whether it has begun to stop, or has stopped.
    pub(crate) fn is_ending(&self) -> bool {
        !matches!(self.state, SandboxState::Running | SandboxState::Paused)
    }

    pub(crate) fn is_killing(&self) -> bool {
        matches!(self.state, SandboxState::Killing { .. })
    }

    pub(crate) fn is_stopped(&self) -> bool {
        self.state == SandboxState::Stopped
    }

    /// Acts on the driver's next event, and says whether there was one within `timeout`.
    pub(crate) fn take_event(&mut self, timeout: Duration) -> bool {
        if self.is_stopped() {
            return false;
        }
        let Some(event) = self.driver.next_event(timeout) else { return false };
        match event {
            DriverEvent::Started(command) => self.on_started(command),
            DriverEvent::Exited { command, age } => self.on_process_ended(command, None, age),
            DriverEvent::Failed(command, error) => {
                self.on_process_ended(command, Some(error), None);
            }
            DriverEvent::ReaderLeft(command) => self.on_reader_left(command),
            // guard: lifetime-ends-the-sandbox
            DriverEvent::TimeUp => self.expire(),
            DriverEvent::Empty { age } if self.is_ending() && !self.has_command_process() => {
                self.set_stopped(age);
            }
            DriverEvent::Empty { .. } => {}
            DriverEvent::Lost(error) => {
                self.set_end_reason(self.unless_expired(EndReason::failure(error)));
                self.set_stopped(None);
            }
            DriverEvent::Completed(operation, result) => {
                self.on_pause_completed(operation, &result);
                self.completed.push((operation, result));
            }
        }
        true
    }

    /// Acts on every event that has come, and says whether there were any.
    pub(crate) fn take_events(&mut self) -> bool {
        let mut had_any = false;
        while self.take_event(Duration::ZERO) {
            had_any = true;
        }
        had_any
    }

    pub(crate) fn take_completed(&mut self) -> Vec<(OperationId, Result<Value>)> {
        std::mem::take(&mut self.completed)
    }

    /// Stops a session because someone asked. `now` skips the grace period, or what is left of it.
    pub(crate) fn stop(&mut self, now: bool) {
        if now {
            self.kill(EndReason::STOPPED);
        } else {
            self.terminate(EndReason::STOPPED, SIGTERM);
        }
    }

    /// Sends `signal` to all of a job's processes, or kills them if they have been told to end before.
    pub(crate) fn cancel_job(&mut self, signal: i32) {
        if self.is_ending() {
            self.kill(EndReason::CANCELLED);
        } else {
            self.terminate(EndReason::CANCELLED, signal);
        }
    }

    /// Frees a sandbox that has stopped. `status` is a job's, and a session has only its own.
    pub(crate) fn finish(self, status: Option<Status>) -> FinishedSandbox<D::Report> {
        let duration = self.duration.unwrap_or_else(|| self.clock.age());
        let reason = self.end_reason.unwrap_or(EndReason::STOPPED);
        let status = status.unwrap_or(reason.status);
        let report = self.driver.finish(status);
        FinishedSandbox { status, error: reason.error, duration, report }
    }

    /// Signals every process, and starts the grace period.
    fn terminate(&mut self, reason: EndReason, signal: i32) {
        if self.is_ending() {
            return;
        }
        self.set_end_reason(reason);
        self.state = SandboxState::Stopping { kill_at: Instant::now() + GRACE };
        self.apply_freeze();
        self.driver.signal(SignalTarget::Sandbox, signal);
    }

    /// Kills every command now. Processes that they left in the background go when the sandbox is freed.
    fn kill(&mut self, reason: EndReason) {
        if self.is_killing() || self.is_stopped() {
            return;
        }
        self.set_end_reason(reason);
        self.note_duration(None);
        self.state = SandboxState::Killing { give_up_at: Instant::now() + D::KILL_TIMEOUT };
        self.apply_freeze();
        if self.has_command_process() {
            self.driver.signal(SignalTarget::Sandbox, SIGKILL);
        } else {
            self.set_stopped(None);
        }
    }

    fn set_end_reason(&mut self, reason: EndReason) {
        if self.end_reason.is_some() {
            return;
        }
        let code = reason.error.as_ref().map(|error| error.code.as_str());
        tracing::info!(status = ?reason.status, code, "the sandbox is stopping");
        // A session that is stopped has completed, but the commands that it cuts short have not.
        let for_commands =
            if reason.status == Status::Completed { EndReason::CANCELLED } else { reason.clone() };
        for command in self.commands.values_mut() {
            command.interrupt(for_commands.clone());
        }
        self.end_reason = Some(reason);
    }

    fn set_stopped(&mut self, sandbox_age: Option<Duration>) {
        self.note_duration(sandbox_age);
        self.state = SandboxState::Stopped;
        self.apply_freeze();
    }

    /// A job believes the sandbox's own clock, since this process may have been stopped meanwhile.
    fn note_duration(&mut self, sandbox_age: Option<Duration>) {
        let duration = match (self.kind, sandbox_age) {
            (RunKind::Job, Some(age)) => age,
            (RunKind::Job, None) if self.has_own_timer => {
                self.clock.age().min(self.limits.lifetime + GRACE)
            }
            _ => self.clock.age(),
        };
        self.duration.get_or_insert(duration);
    }

    fn on_process_ended(
        &mut self,
        command: CommandNumber,
        failure: Option<Error>,
        sandbox_age: Option<Duration>,
    ) {
        if let Some(command) = self.commands.get_mut(&command) {
            command.set_ended(failure);
        }
        let is_last = match self.state {
            SandboxState::Running => self.kind == RunKind::Job,
            SandboxState::Killing { .. } => !self.has_command_process(),
            // The processes that the command started get the grace period too.
            _ => false,
        };
        if is_last {
            self.set_stopped(sandbox_age);
        }
    }
}
