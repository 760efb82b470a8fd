//! The state machine's rules, against a scripted driver.

use std::collections::VecDeque;
use std::fs::File;
use std::os::fd::BorrowedFd;

use pinfold_engine::{AtDeadline, Execution};
use pinfold_model::{Exec, TerminalSize, Usage};

use super::*;
use crate::driver::{AccessGrant, AccessKind, CommandStreams, Completion, exit_report};

/// Does nothing but note its signals. Freezing is always pending, as at a slow service.
#[derive(Default)]
struct ScriptedDriver {
    events: VecDeque<DriverEvent>,
    signals: Vec<(SignalTarget, i32)>,
    freezes: Vec<bool>,
    has_processes: bool,
}

impl Driver for ScriptedDriver {
    type Report = Execution;
    const KILL_TIMEOUT: Duration = Duration::ZERO;

    fn spawn(&mut self, command: CommandNumber, _: &Exec) -> Result<CommandStreams> {
        self.events.push_back(DriverEvent::Started(command));
        self.has_processes = true;
        let stdout = File::open("/dev/null").unwrap();
        Ok(CommandStreams {
            pid: None,
            input: None,
            input_is_terminal: false,
            stdout,
            stderr: None,
        })
    }

    fn signal(&mut self, target: SignalTarget, signal: i32) -> Completion {
        self.signals.push((target, signal));
        Completion::OK
    }

    fn resize(&mut self, _: CommandNumber, _: TerminalSize) -> Completion {
        Completion::OK
    }

    fn has_processes(&mut self, _: CommandNumber) -> bool {
        self.has_processes
    }

    fn event_sources(&self) -> Vec<BorrowedFd<'_>> {
        Vec::new()
    }

    fn next_event(&mut self, _: Duration) -> Option<DriverEvent> {
        self.events.pop_front()
    }

    fn usage(&self, _: Duration) -> Usage {
        Usage::default()
    }

    fn report(&mut self, _: CommandNumber) -> Result<Execution> {
        Ok(exit_report(0, None))
    }

    fn release(&mut self, _: CommandNumber) {}

    fn finish(self, _: Status) -> Execution {
        Execution::default()
    }

    fn set_frozen(&mut self, frozen: bool) -> Completion {
        self.freezes.push(frozen);
        Completion::Pending(self.freezes.len() as OperationId)
    }

    fn grant_access(&mut self, _: AccessKind) -> Result<AccessGrant> {
        Ok(AccessGrant::default())
    }
}

/// With command 1 running.
fn start(kind: RunKind, lifetime: Duration) -> Lifecycle<ScriptedDriver> {
    let limits = RunLimits { lifetime, ..RunLimits::default() };
    let mut lifecycle = Lifecycle::start(ScriptedDriver::default(), kind, limits);
    lifecycle.spawn(1, &Exec::new(["true"])).unwrap();
    lifecycle.take_events();
    lifecycle
}

fn session() -> Lifecycle<ScriptedDriver> {
    start(RunKind::Session, Duration::from_hours(1))
}

fn report(lifecycle: &mut Lifecycle<ScriptedDriver>, event: DriverEvent) {
    lifecycle.driver.events.push_back(event);
    lifecycle.take_events();
}

const EXITED: DriverEvent = DriverEvent::Exited { command: 1, age: None };

#[test]
fn a_job_ends_with_its_command_and_a_session_does_not() {
    for (kind, is_stopped) in [(RunKind::Job, true), (RunKind::Session, false)] {
        let mut lifecycle = start(kind, Duration::from_hours(1));
        report(&mut lifecycle, EXITED);
        assert_eq!(lifecycle.is_stopped(), is_stopped);
        assert_eq!(lifecycle.conclude(1).unwrap().status, Status::Completed);
    }
}

#[test]
fn the_first_reason_stands_and_a_later_one_only_hurries() {
    let mut job = start(RunKind::Job, Duration::ZERO);
    job.tick();
    job.cancel_job(2);
    let sandbox = SignalTarget::Sandbox;
    assert_eq!(job.driver.signals, [(sandbox, SIGTERM), (sandbox, SIGKILL)]);
    report(&mut job, EXITED);
    assert_eq!(job.conclude(1).unwrap().status, Status::TimedOut, "though it exited with 0");
}

#[test]
fn a_cancelled_jobs_children_get_the_grace_period_too() {
    let mut job = start(RunKind::Job, Duration::from_hours(1));
    job.cancel_job(2);
    report(&mut job, EXITED);
    assert!(!job.is_stopped());
    report(&mut job, DriverEvent::Empty { age: None });
    assert!(job.is_stopped());
}

#[test]
fn a_stopped_session_has_completed_but_its_commands_have_not() {
    let mut session = session();
    session.stop(true);
    report(&mut session, EXITED);
    assert_eq!(session.conclude(1).unwrap().status, Status::Cancelled);
    assert_eq!(session.finish(None).status, Status::Completed);
}

#[test]
fn a_command_that_will_not_die_does_not_keep_its_session() {
    let mut session = session();
    session.stop(true);
    assert!(!session.is_stopped());
    session.tick();
    assert!(session.is_stopped());
}

#[test]
fn a_slow_pause_takes_effect_when_the_driver_says_so_and_holds_cancels_back() {
    let mut session = session();
    assert!(matches!(session.set_paused(true), Completion::Pending(1)));
    assert!(!session.is_paused());
    report(&mut session, DriverEvent::Completed(1, Ok(Value::Null)));
    assert_eq!(session.check_can_spawn().unwrap_err().code, code::SESSION_PAUSED);
    session.cancel(1, SIGTERM).unwrap();
    session.tick();
    assert_eq!(session.driver.signals, []);

    session.set_paused(false);
    report(&mut session, DriverEvent::Completed(2, Ok(Value::Null)));
    session.tick();
    assert_eq!(session.driver.signals, [(SignalTarget::ProcessTree(1), SIGTERM)]);
}

#[test]
fn a_pause_that_completes_after_a_stop_is_undone() {
    let mut session = session();
    session.set_paused(true);
    session.stop(false);
    report(&mut session, DriverEvent::Completed(1, Ok(Value::Null)));
    assert_eq!(session.driver.freezes, [true, false]);
}

#[test]
fn a_session_that_cannot_be_paused_at_its_deadline_ends() {
    let mut session = session();
    session.set_deadline(Duration::ZERO, AtDeadline::Pause);
    session.tick();
    assert!(!session.is_ending());
    let refusal = Error::new(code::UNSUPPORTED, "no freezer", "none");
    report(&mut session, DriverEvent::Completed(1, Err(refusal)));
    assert!(session.is_killing());
    assert_eq!(session.finish(None).status, Status::TimedOut);
}
