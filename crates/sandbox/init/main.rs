//! PID 1 of every sandbox: it starts commands, passes on signals and reaps.
//!
//! It takes orders only from its socket. It handles no signal, so the kernel drops any that the job
//! sends, and it is not dumpable, so the job cannot open its memory or descriptors. When the socket
//! closes, as it does however the supervisor dies, the sandbox ends.

#![no_std]
#![no_main]
#![no_builtins]

mod channel;
mod runtime;
mod spawn;
mod sys;
#[allow(dead_code, reason = "the launcher's messages are defined there too")]
#[path = "../src/wire.rs"]
mod wire;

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
    let settings = Message::receive()?;
    let deadline = sys::seconds() + u64::from(settings.header.values[0]);
    let confined = confine(&settings);
    send(Header::new(wire::READY, confined.err().unwrap_or(0), 0), None)?;
    confined?;
    drop(settings);

    let mut commands = [0; MAX_COMMANDS];
    // The supervisor keeps the time. This deadline only matters if the supervisor is stopped.
    while let Some(left) = deadline.checked_sub(sys::seconds()) {
        let [order, child] = sys::poll([CONTROL_FD, children], left + 1)?;
        if child {
            sys::read(children, &mut [0; 128])?;
            reap(&mut commands)?;
        }
        if order {
            obey(Message::receive()?, &mut commands)?;
        }
    }
    Ok(())
}

/// Sets what every command inherits.
fn confine(settings: &Message) -> Result<()> {
    sys::plain(nr::UMASK, [0o022])?;
    sys::set_limit(sys::RLIMIT_CORE, 0)?;
    sys::set_limit(sys::RLIMIT_NOFILE, sys::hard_limit(sys::RLIMIT_NOFILE)?.min(MAX_OPEN_FILES))?;
    if let processes @ 1.. = u64::from(settings.header.values[1]) {
        sys::set_limit(sys::RLIMIT_NPROC, sys::hard_limit(sys::RLIMIT_NPROC)?.min(processes))?;
    }
    sys::plain(nr::PRCTL, [sys::PR_SET_NO_NEW_PRIVS, 1])?;
    sys::install_seccomp(settings.body())
}

fn obey(message: Message, commands: &mut [u32]) -> Result<()> {
    match message.header.kind {
        wire::SPAWN => match commands.iter_mut().find(|pid| **pid == 0) {
            Some(slot) => spawn::start(&message).map(|pid| *slot = pid),
            None => send(Header::new(wire::NOT_STARTED, wire::STAGE_SETUP, sys::EAGAIN), None),
        },
        wire::SIGNAL_ALL => {
            // Both fail harmlessly if nothing is left. A stopped process could not act on the first.
            let _ = sys::signal_all(message.header.values[0] as usize);
            let _ = sys::signal_all(sys::SIGCONT);
            Ok(())
        }
        _ => Err(sys::EINVAL),
    }
}

fn reap(commands: &mut [u32]) -> Result<()> {
    loop {
        match sys::wait_any(sys::WNOHANG) {
            Ok((0, _)) => return Ok(()),
            Ok((pid, status)) => {
                if let Some(slot) = commands.iter_mut().find(|slot| **slot == pid) {
                    *slot = 0;
                    send(Header::new(wire::EXITED, pid, status), None)?;
                }
            }
            Err(_) => return send(Header::new(wire::EMPTY, 0, 0), None),
        }
    }
}
