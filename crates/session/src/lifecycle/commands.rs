//! Each command's part of the state machine: its start, its timeout, its cancels and its final status.

use std::time::{Duration, Instant};

use pinfold_engine::Execution;
use pinfold_model::{Error, Exec, Result, TerminalSize, Unattested, code};
use rustix::process::Signal;

use super::{EndReason, GRACE, Lifecycle, RunKind, SIGKILL, SIGTERM, millis_rounded_up};
use crate::driver::{CommandNumber, CommandStreams, Completion, Driver, SignalTarget};
use crate::error::session_paused;

const MAX_RUNNING: usize = 256;
/// With those that have ended but left processes behind. A local sandbox's init can track no more.
const MAX_TRACKED: usize = 1024;
/// How often a process tree that is being ended is looked at.
const RECHECK_INTERVAL: Duration = Duration::from_millis(5);

#[derive(Debug, Clone)]
pub(crate) enum CommandPhase {
    /// It has yet to execute its program. It counts as running: its timeout holds, and it can be cancelled.
    Starting,
    Running,
    /// Its own process ended at this moment.
    Exited(Instant),
    /// It has no result.
    Failed(Error),
}

pub(super) struct CommandState {
    phase: CommandPhase,
    has_started: bool,
    has_terminal: bool,
    pid: Option<u32>,
    spawned: Instant,
    /// The sandbox's command time when it was spawned.
    spawned_at: Duration,
    timeout: Option<Duration>,
    /// Why it did not simply run to its end.
    interruption: Option<EndReason>,
    /// The command time at which what is left of its tree gets SIGKILL.
    kill_at: Option<Duration>,
    /// The signals of cancels that came while the session was frozen.
    deferred_cancels: Vec<i32>,
    is_concluded: bool,
}

impl CommandState {
    fn has_process(&self) -> bool {
        matches!(self.phase, CommandPhase::Starting | CommandPhase::Running)
    }

    /// Gives it this reason, unless it has one or has already run to its end.
    pub(super) fn interrupt(&mut self, reason: EndReason) {
        if self.has_process() {
            self.interruption.get_or_insert(reason);
        }
    }

    pub(super) fn set_ended(&mut self, failure: Option<Error>) {
        if self.has_process() {
            let exited = || CommandPhase::Exited(Instant::now());
            self.phase = failure.map_or_else(exited, CommandPhase::Failed);
            // Its timeout is over, which spares a server that it left in the background.
            self.timeout = None;
        }
    }
}

impl<D: Driver> Lifecycle<D> {
    /// Refuses one more command if the session is paused or has too many.
    pub(crate) fn check_can_spawn(&self) -> Result<()> {
        let message = if self.is_paused() {
            return Err(session_paused());
        } else if self.running_commands() >= MAX_RUNNING {
            format!("the session is running {MAX_RUNNING} commands")
        } else if self.commands.len() >= MAX_TRACKED {
            format!("{MAX_TRACKED} commands still have processes in the session")
        } else {
            return Ok(());
        };
        Err(Error::new(code::TOO_MANY_COMMANDS, message, "wait for some, or cancel them"))
    }

    pub(crate) fn spawn(&mut self, number: CommandNumber, exec: &Exec) -> Result<CommandStreams> {
        let spawned = Instant::now();
        let spawned_at = self.clock.command_time();
        let streams = self.driver.spawn(number, exec)?;
        let command = CommandState {
            phase: CommandPhase::Starting,
            has_started: false,
            has_terminal: exec.terminal.is_some(),
            pid: streams.pid,
            spawned,
            spawned_at,
            timeout: exec.timeout_ms.map(Duration::from_millis),
            interruption: None,
            kill_at: None,
            deferred_cancels: Vec::new(),
            is_concluded: false,
        };
        self.commands.insert(number, command);
        Ok(streams)
    }

    pub(crate) fn phase(&self, number: CommandNumber) -> Option<&CommandPhase> {
        self.commands.get(&number).map(|command| &command.phase)
    }

    /// Whether the command's own process is alive.
    pub(crate) fn is_alive(&self, number: CommandNumber) -> bool {
        self.commands.get(&number).is_some_and(CommandState::has_process)
    }

    /// `None` if the command could not execute its program, or the driver knows no process ids.
    pub(crate) fn pid(&self, number: CommandNumber) -> Option<u32> {
        self.commands
            .get(&number)
            .filter(|command| command.has_started || command.has_process())?
            .pid
    }

    /// How long ago the command's own process ended. `None` until then, and while its tree is being ended.
    pub(crate) fn ended_for(&self, number: CommandNumber) -> Option<Duration> {
        let command = self.commands.get(&number).filter(|command| command.kill_at.is_none())?;
        match command.phase {
            CommandPhase::Starting | CommandPhase::Running => None,
            CommandPhase::Exited(time) => Some(time.elapsed()),
            CommandPhase::Failed(_) => Some(Duration::MAX),
        }
    }

    /// Signals the command's process group.
    pub(crate) fn signal(&mut self, number: CommandNumber, signal: i32) -> Result<Completion> {
        if self.is_paused() {
            return Err(session_paused());
        }
        check_signal::<D>(signal)?;
        self.running_command(number)?;
        Ok(self.driver.signal(SignalTarget::ProcessGroup(number), signal))
    }

    /// Signals every process that the command started, and kills them after the grace period or at the
    /// next cancel. A frozen session does that when it thaws.
    pub(crate) fn cancel(&mut self, number: CommandNumber, signal: i32) -> Result<Completion> {
        check_signal::<D>(signal)?;
        if let Some(command) = self.commands.get_mut(&number) {
            command.interrupt(EndReason::CANCELLED);
            if self.clock.is_frozen() {
                // The second cancel kills, so any more would only take memory.
                if command.deferred_cancels.len() < 2 {
                    command.deferred_cancels.push(signal);
                }
                return Ok(Completion::OK);
            }
        }
        Ok(self.end_tree(number, signal))
    }

    pub(crate) fn resize(
        &mut self,
        number: CommandNumber,
        size: TerminalSize,
    ) -> Result<Completion> {
        if !self.running_command(number)?.has_terminal {
            let hint = "start it with -t, or with \"terminal\"";
            return Err(Error::new(code::NO_TERMINAL, "the command has no terminal", hint));
        }
        Ok(self.driver.resize(number, size))
    }

    /// Gives the command its final status. An error means that it has no result.
    pub(crate) fn conclude(&mut self, number: CommandNumber) -> Result<Execution> {
        self.note_activity();
        let command = self.commands.get_mut(&number).ok_or_else(command_ended)?;
        command.is_concluded = true;
        let own_duration = match &command.phase {
            CommandPhase::Failed(error) => return Err(error.clone()),
            CommandPhase::Exited(time) => *time - command.spawned,
            CommandPhase::Starting | CommandPhase::Running => command.spawned.elapsed(),
        };
        let duration = self.duration.filter(|_| self.kind == RunKind::Job).unwrap_or(own_duration);
        let report = self.driver.report(number);
        let mut execution = match command.interruption.take() {
            Some(reason) => interrupted(report, reason)?,
            None => report?,
        };
        execution.usage.duration_ms.get_or_insert(millis_rounded_up(duration));
        if execution.exit_code.is_none() {
            // Nobody has confirmed that it stopped, and only deleting its sandbox makes sure.
            let message = "a command could not be stopped, so its sandbox was deleted";
            let error = Error::new(code::SANDBOX_FAILED, message, "start another session");
            self.kill(EndReason::failure(error));
        }
        Ok(execution)
    }

    /// Forgets a command of which nothing is left.
    pub(crate) fn release(&mut self, number: CommandNumber) {
        self.commands.remove(&number);
        self.driver.release(number);
    }

    /// How many have no outcome yet.
    pub(super) fn running_commands(&self) -> usize {
        self.commands.values().filter(|command| !command.is_concluded).count()
    }

    /// Whether any command's own process is alive.
    pub(super) fn has_command_process(&self) -> bool {
        self.commands.values().any(CommandState::has_process)
    }

    pub(super) fn on_started(&mut self, number: CommandNumber) {
        if let Some(command) = self.commands.get_mut(&number).filter(|state| state.has_process()) {
            command.phase = CommandPhase::Running;
            command.has_started = true;
            command.pid = command.pid.or(self.driver.pid(number));
        }
    }

    /// Does what the kernel would do for a process that wrote to a closed pipe.
    pub(super) fn on_reader_left(&mut self, number: CommandNumber) {
        if self.commands.get(&number).is_none_or(|command| command.interruption.is_some()) {
            return;
        }
        match self.kind {
            RunKind::Job => self.cancel_job(Signal::PIPE.as_raw()),
            RunKind::Session => drop(self.cancel(number, Signal::PIPE.as_raw())),
        }
    }

    /// Says whether the driver agrees to wait for none of the commands that are still alive.
    pub(super) fn give_up_on_commands(&mut self) -> bool {
        let mut alive = self.commands.iter().filter(|(_, command)| command.has_process());
        alive.all(|(number, _)| self.driver.give_up_on(*number))
    }

    pub(super) fn tick_commands(&mut self) {
        if self.clock.is_frozen() || self.is_stopped() {
            return;
        }
        let due = self.commands.iter().filter(|(number, command)| {
            command.kill_at.is_some()
                || self.command_tick(**number, command) == Some(Duration::ZERO)
        });
        for number in due.map(|(number, _)| *number).collect::<Vec<_>>() {
            self.tick_command(number);
        }
    }

    pub(super) fn next_command_tick(&self) -> Option<Duration> {
        if self.clock.is_frozen() {
            return None;
        }
        self.commands
            .iter()
            .filter_map(|(number, command)| self.command_tick(*number, command))
            .min()
    }

    /// How long until the command needs attention, if it ever will.
    fn command_tick(&self, number: CommandNumber, command: &CommandState) -> Option<Duration> {
        if !command.deferred_cancels.is_empty() {
            return Some(Duration::ZERO);
        }
        if command.kill_at.is_some() {
            return Some(RECHECK_INTERVAL);
        }
        let timeout = command.timeout?;
        let elapsed = self.clock.command_time() - command.spawned_at;
        Some(timeout.saturating_sub(self.driver.run_time(number, elapsed)))
    }

    fn tick_command(&mut self, number: CommandNumber) {
        let Some(command) = self.commands.get_mut(&number) else { return };
        let cancels = std::mem::take(&mut command.deferred_cancels);
        if !cancels.is_empty() {
            for signal in cancels {
                self.end_tree(number, signal);
            }
        } else if let Some(kill_at) = command.kill_at {
            let now = self.clock.command_time();
            let is_stuck = now > kill_at + D::KILL_TIMEOUT;
            if !self.driver.has_processes(number) || is_stuck && self.driver.give_up_on(number) {
                command.kill_at = None;
            } else if now >= kill_at {
                // It is sent again and again, since a process may have forked meanwhile.
                self.driver.signal(SignalTarget::ProcessTree(number), SIGKILL);
            }
        } else if let Some(timeout) = command.timeout {
            command.interrupt(EndReason::timed_out("command", timeout));
            self.end_tree(number, SIGTERM);
        }
    }

    /// Signals a command's tree, and kills it after the grace period, or now if it was told to end before.
    fn end_tree(&mut self, number: CommandNumber, signal: i32) -> Completion {
        if let Some(command) = self.commands.get_mut(&number) {
            let now = self.clock.command_time();
            command.kill_at = Some(command.kill_at.map_or(now + GRACE, |earlier| earlier.min(now)));
            command.timeout = None;
        }
        self.driver.signal(SignalTarget::ProcessTree(number), signal)
    }

    fn running_command(&self, number: CommandNumber) -> Result<&CommandState> {
        self.commands.get(&number).filter(|command| command.has_process()).ok_or_else(command_ended)
    }
}

/// The result of a command that the state machine ended. Its reason overrides what the driver saw.
fn interrupted(report: Result<Execution>, reason: EndReason) -> Result<Execution> {
    let execution = match report {
        Ok(execution) => execution,
        // It may have run, but neither its exit code nor all of its output is known.
        Err(error) if error.code == code::DELEGATION_FAILED => {
            let mut unknown = Execution { error: Some(error), ..Execution::default() };
            unknown.provenance.unattested.push(Unattested::Stdout);
            unknown
        }
        Err(error) => return Err(error),
    };
    let unconfirmed = execution.error.filter(|_| execution.exit_code.is_none());
    Ok(Execution { status: reason.status, error: reason.error.or(unconfirmed), ..execution })
}

fn command_ended() -> Error {
    let hint = "cancel it to end the processes that it left behind";
    Error::new(code::COMMAND_ENDED, "the command has ended", hint)
}

fn check_signal<D: Driver>(signal: i32) -> Result<()> {
    if (1..=D::MAX_SIGNAL).contains(&signal) {
        return Ok(());
    }
    let hint = format!("use a number from 1 to {}", D::MAX_SIGNAL);
    Err(Error::new(code::INVALID_SIGNAL, format!("{signal} is not a signal"), hint))
}
