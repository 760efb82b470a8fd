//! PID 1 of every sandbox: it starts commands, keeps the time, passes on signals and reaps.
//!
//! It takes requests only from its socket. It handles no signal, so the kernel drops any that the job
//! sends, and it is not dumpable, so the job cannot open its memory or descriptors. When the socket
//! closes, as it does however the supervisor dies, the sandbox ends.

#![no_std]
#![no_main]
#![no_builtins]

mod broker;
mod channel;
mod files;
mod marks;
mod overwrite;
mod privileges;
mod runtime;
mod spawn;
mod sys;
mod tracees;
#[allow(dead_code, reason = "the launcher's messages are defined there too")]
#[path = "../src/wire.rs"]
mod wire;

use broker::Broker;
use channel::{Message, report};
use spawn::SpawnRequest;
use sys::{Result, nr};
use wire::{CONTROL_FD, Report, Request};

/// How many started commands may be alive at once.
const MAX_COMMANDS: usize = 1024;
const MAX_OPEN_FILES: u64 = 65_536;

fn main(socket_is_stdin: bool) -> ! {
    // Any failure ends the sandbox, which the supervisor sees as the socket closing.
    let _ = serve(socket_is_stdin);
    // The kernel would kill these too, but only reaped children count towards resource usage.
    // guard: init-kills-all-when-it-ends
    let _ = sys::signal_all(sys::SIGKILL);
    while sys::wait_any(0).is_ok() {}
    sys::exit(0)
}

fn serve(socket_is_stdin: bool) -> Result<()> {
    // guard: init-is-not-dumpable
    sys::call_with_numbers(nr::PRCTL, [sys::PR_SET_DUMPABLE, 0])?;
    if socket_is_stdin {
        sys::duplicate(0, CONTROL_FD, 0)?;
    }
    let child_signals = sys::reset_signals_and_watch_children()?;
    let mut configuration = Message::receive()?;
    let scratch_lock = Some(configuration.take_descriptor()).filter(|fd| *fd >= 0);
    let configured = configure(configuration);
    report(Report::Configured { errno: configured.as_ref().err().copied().unwrap_or(0) })?;

    let mut init = Init {
        command_pids: [0; MAX_COMMANDS],
        clock_start_ms: 0,
        deadline_ms: u64::MAX,
        grace_ms: None,
        broker: configured?,
        scratch_lock,
    };
    loop {
        let time_left_ms = init.deadline_ms.saturating_sub(sys::now_ms());
        if time_left_ms == 0 {
            // The first deadline brings SIGTERM, and the second ends the sandbox.
            let Some(grace_ms) = init.grace_ms.take() else { return Ok(()) };
            init.deadline_ms += grace_ms;
            let (clock_low, clock_high) = init.clock();
            report(Report::TimeUp { clock_low, clock_high })?;
            signal_and_continue_all(sys::SIGTERM);
            continue;
        }
        let listener = init.broker.as_ref().map_or(-1, |broker| broker.listener);
        let [has_request, has_child_exited, has_suspended_call] =
            sys::poll([CONTROL_FD, child_signals, listener], time_left_ms)?;
        if has_child_exited {
            sys::read(child_signals, &mut [0; 128])?;
            init.reap()?;
        }
        // This comes after the reaping, so that finished helpers do not use up the job's processes.
        if has_suspended_call && let Some(broker) = &mut init.broker {
            broker.serve(&init.command_pids);
        }
        if has_request {
            init.handle(Message::receive()?)?;
        }
    }
}

/// Sets the limits and the seccomp filter that every command inherits.
fn configure(message: Message) -> Result<Option<Broker>> {
    let Some(Request::Configure { process_limit, use_broker, root_capabilities }) =
        Request::decode(message.header)
    else {
        return Err(sys::EINVAL);
    };
    sys::call_with_numbers(nr::UMASK, [0o022])?;
    sys::set_limit(0, sys::RLIMIT_CORE, 0)?;
    cap_limit(sys::RLIMIT_NOFILE, MAX_OPEN_FILES)?;
    if process_limit > 0 {
        cap_limit(sys::RLIMIT_NPROC, process_limit.into())?;
    }
    if root_capabilities == 0 {
        sys::call_with_numbers(nr::PRCTL, [sys::PR_SET_NO_NEW_PRIVS, 1])?;
    } else {
        // guard: dev-root-has-few-capabilities
        privileges::limit_bounding_set(root_capabilities)?;
    }
    // guard: seccomp-is-installed
    Broker::install(message.body(), use_broker == 1, root_capabilities)
}

/// Sets a soft and a hard limit to `cap`, or to the hard limit if that is lower already.
fn cap_limit(resource: usize, cap: u64) -> Result<()> {
    sys::set_limit(0, resource, sys::hard_limit(0, resource)?.min(cap))
}

/// A stopped process could not act on the signal, hence SIGCONT. Both calls fail harmlessly if nothing is left.
fn signal_and_continue_all(signal: usize) {
    let _ = sys::signal_all(signal);
    let _ = sys::signal_all(sys::SIGCONT);
}

struct Init {
    /// A free slot holds 0.
    command_pids: [u32; MAX_COMMANDS],
    clock_start_ms: u64,
    deadline_ms: u64,
    /// Until the first deadline has passed, how long after it the second comes.
    grace_ms: Option<u64>,
    broker: Option<Broker>,
    /// Holds the lock on kept scratch until the init exits. It carries a writable file of the host's, so each
    /// child closes it before the job or a client can take that child over.
    scratch_lock: Option<i32>,
}

impl Init {
    fn handle(&mut self, message: Message) -> Result<()> {
        match Request::decode(message.header).ok_or(sys::EINVAL)? {
            Request::Spawn { path_count, argument_count, variable_count, terminal_size, mark } => {
                self.spawn(&SpawnRequest {
                    message: &message,
                    path_count: path_count as usize,
                    argument_count: argument_count as usize,
                    variable_count: variable_count as usize,
                    terminal_size,
                    mark,
                    has_broker: self.broker.is_some(),
                })
            }
            Request::SignalAll { signal } => {
                signal_and_continue_all(signal as usize);
                // If there was nothing to signal, this reports that the sandbox is empty.
                self.reap()
            }
            Request::SignalGroup { signal, pid } => {
                self.signal_group(pid, signal as usize);
                Ok(())
            }
            Request::SignalMarked { signal, mark } => report(Report::Signalled {
                count: marks::signal(mark, signal as usize).unwrap_or(0),
            }),
            Request::ServeFiles => files::start(&message, self.broker.is_some(), self.scratch_lock),
            Request::StartClock { limit_low, limit_high, grace_ms } => {
                self.clock_start_ms = sys::now_ms();
                self.deadline_ms = self.clock_start_ms + wire::join(limit_low, limit_high);
                self.grace_ms = Some(grace_ms.into());
                Ok(())
            }
            Request::Configure { .. } | Request::Proceed => Err(sys::EINVAL),
        }
    }

    fn spawn(&mut self, request: &SpawnRequest) -> Result<()> {
        let Some(free_slot) = self.command_pids.iter_mut().find(|pid| **pid == 0) else {
            return report(Report::NotStarted { stage: wire::STAGE_SETUP, errno: sys::EAGAIN });
        };
        *free_slot = spawn::start(request, self.scratch_lock)?.unwrap_or(0);
        Ok(())
    }

    fn signal_group(&self, pid: u32, signal: usize) {
        // Once the command has been reaped, its id may be any other process's.
        if pid <= 1 || !self.command_pids.contains(&pid) {
            return;
        }
        let process = pid as usize;
        let group = process.wrapping_neg();
        // A command that is still starting may have no group yet.
        if sys::call_with_numbers(nr::KILL, [group, signal]).is_err() {
            let _ = sys::call_with_numbers(nr::KILL, [process, signal]);
        }
    }

    /// Reaps every child that has exited, and reports those that were commands.
    fn reap(&mut self) -> Result<()> {
        loop {
            let Ok((pid, wait_status)) = sys::wait_any(sys::WNOHANG) else {
                let (clock_low, clock_high) = self.clock();
                return report(Report::Empty { clock_low, clock_high });
            };
            if pid == 0 {
                return Ok(());
            }
            if tracees::release_if_stopped(pid, wait_status) {
                continue;
            }
            if let Some(broker) = &mut self.broker {
                broker.forget_child(pid, wait_status);
            }
            if let Some(slot) = self.command_pids.iter().position(|command| *command == pid) {
                self.command_pids[slot] = 0;
                if let Some(broker) = &mut self.broker
                    && let Some(refused) = broker.refusals.take_report(slot, pid)
                {
                    report(refused)?;
                }
                let (clock_low, clock_high) = self.clock();
                report(Report::Exited { clock_low, clock_high, wait_status, pid })?;
            }
        }
    }

    /// In milliseconds, rounded up so that a short command does not seem to take no time.
    fn clock(&self) -> (u32, u32) {
        wire::split(sys::now_ms() - self.clock_start_ms + 1)
    }
}
