//! PID 1 of every sandbox: it starts commands, keeps the time, passes on signals and reaps.
//!
//! It takes orders only from its socket. It handles no signal, so the kernel drops any that the job
//! sends, and it is not dumpable, so the job cannot open its memory or descriptors. When the socket
//! closes, as it does however the supervisor dies, the sandbox ends.

#![no_std]
#![no_main]
#![no_builtins]

mod broker;
mod channel;
mod files;
mod marks;
mod runtime;
mod spawn;
mod sys;
#[allow(dead_code, reason = "the launcher's messages are defined there too")]
#[path = "../src/wire.rs"]
mod wire;

use broker::Broker;
use channel::{Message, send};
use sys::{Result, nr};
use wire::{CONTROL_FD, Header};

/// How many started commands may be alive at once.
const MAX_COMMANDS: usize = 1024;
const MAX_OPEN_FILES: u64 = 65_536;

fn main(socket_is_stdin: bool) -> ! {
    // Any failure ends the sandbox, which the supervisor sees as the socket closing.
    let _ = serve(socket_is_stdin);
    // The kernel would kill these too, but only reaped children count towards resource usage.
    let _ = sys::signal_all(sys::SIGKILL);
    while sys::wait_any(0).is_ok() {}
    sys::exit(0)
}

fn serve(socket_is_stdin: bool) -> Result<()> {
    sys::plain(nr::PRCTL, [sys::PR_SET_DUMPABLE, 0])?;
    if socket_is_stdin {
        sys::plain(nr::DUP3, [0, CONTROL_FD as usize, 0])?;
    }
    let children = sys::reset_signals_and_watch_children()?;
    let mut settings = Message::receive()?;
    // A descriptor that comes with the settings holds the lock on kept scratch. It stays open until the init exits.
    settings.fds[0] = -1;
    let confined = confine(&settings);
    send(Header::new(wire::READY, *confined.as_ref().err().unwrap_or(&0), 0), None)?;
    let broker = confined?;
    drop(settings);

    let mut init =
        Init { commands: [0; MAX_COMMANDS], start: 0, deadline: u64::MAX, grace: None, broker };
    loop {
        let left = init.deadline.saturating_sub(sys::millis());
        if left == 0 {
            let Some(grace) = init.grace.take() else { return Ok(()) };
            init.deadline += grace;
            init.report(wire::TIME_UP, 0, 0)?;
            signal_all(sys::SIGTERM);
            continue;
        }
        let calls = init.broker.as_ref().map_or(-1, |broker| broker.events);
        let [order, child, call] = sys::poll([CONTROL_FD, children, calls], left)?;
        if child {
            sys::read(children, &mut [0; 128])?;
            init.reap()?;
        }
        // After the reaping, so that finished helpers do not use up the job's processes.
        if call {
            init.broker.iter().try_for_each(Broker::serve)?;
        }
        if order {
            init.obey(Message::receive()?)?;
        }
    }
}

/// Sets what every command inherits.
fn confine(settings: &Message) -> Result<Option<Broker>> {
    sys::plain(nr::UMASK, [0o022])?;
    sys::set_limit(0, sys::RLIMIT_CORE, 0)?;
    sys::set_limit(
        0,
        sys::RLIMIT_NOFILE,
        sys::hard_limit(0, sys::RLIMIT_NOFILE)?.min(MAX_OPEN_FILES),
    )?;
    if let processes @ 1.. = u64::from(settings.header.values[0]) {
        sys::set_limit(
            0,
            sys::RLIMIT_NPROC,
            sys::hard_limit(0, sys::RLIMIT_NPROC)?.min(processes),
        )?;
    }
    sys::plain(nr::PRCTL, [sys::PR_SET_NO_NEW_PRIVS, 1])?;
    sys::install_seccomp(settings.body(), 0)?;
    (settings.header.values[1] == 1).then(Broker::open).transpose()
}

/// Both calls fail harmlessly if nothing is left. A stopped process could not act on the first.
fn signal_all(signal: usize) {
    let _ = sys::signal_all(signal);
    let _ = sys::signal_all(sys::SIGCONT);
}

struct Init {
    /// The pids of started commands, and 0 for free places.
    commands: [u32; MAX_COMMANDS],
    start: u64,
    deadline: u64,
    /// Until the first deadline has passed, how long after it the second comes.
    grace: Option<u64>,
    broker: Option<Broker>,
}

impl Init {
    fn obey(&mut self, message: Message) -> Result<()> {
        let [first, second, ..] = message.header.values;
        match message.header.kind {
            wire::SPAWN => match self.commands.iter_mut().find(|pid| **pid == 0) {
                Some(slot) => *slot = spawn::start(&message, self.broker.as_ref())?,
                None => send(Header::new(wire::NOT_STARTED, wire::STAGE_SETUP, sys::EAGAIN), None)?,
            },
            wire::SIGNAL_ALL => {
                signal_all(first as usize);
                // Says so if there was nothing to signal.
                self.reap()?;
            }
            // Once the command has been reaped, its id may be anyone's.
            wire::SIGNAL_GROUP if second > 1 && self.commands.contains(&second) => {
                let kill = |target| sys::plain(nr::KILL, [target, first as usize]);
                // A command that is still starting may have no group yet.
                let _ = kill((second as usize).wrapping_neg()).or_else(|_| kill(second as usize));
            }
            wire::SIGNAL_GROUP => {}
            wire::SIGNAL_MARKED => {
                let count = marks::signal(second, first as usize).unwrap_or(0);
                send(Header::new(wire::SIGNALLED, count, 0), None)?;
            }
            wire::SERVE_FILES => files::start(&message, self.broker.is_some())?,
            wire::START_CLOCK => {
                self.start = sys::millis();
                (self.deadline, self.grace) = (self.start + u64::from(first), Some(second.into()));
            }
            _ => return Err(sys::EINVAL),
        }
        Ok(())
    }

    fn reap(&mut self) -> Result<()> {
        loop {
            match sys::wait_any(sys::WNOHANG) {
                Ok((0, _)) => return Ok(()),
                Ok((pid, status)) => {
                    if let Some(slot) = self.commands.iter_mut().find(|slot| **slot == pid) {
                        *slot = 0;
                        self.report(wire::EXITED, status, pid)?;
                    }
                }
                Err(_) => return self.report(wire::EMPTY, 0, 0),
            }
        }
    }

    /// The clock is rounded up, so that a short command does not seem to take no time.
    fn report(&self, kind: u32, status: u32, pid: u32) -> Result<()> {
        send(Header::with(kind, [(sys::millis() - self.start + 1) as u32, status, pid]), None)
    }
}
