//! Answers the system calls that the seccomp filter cannot decide alone, and so suspends.
//!
//! | Calls | When | What the init does |
//! |---|---|---|
//! | `ptrace` and others that only `dev` allows | Under `strict` | Refuses them, and notes it in [`refusals`] |
//! | `openat2` | Beside a writable bind | Makes the call, unless it would create a setuid or setgid file |
//! | Calls with a setuid or setgid mode | Beside a writable bind, under `dev` | Makes the call, unless its file is in a bind |
//! | `setxattr` with the size of a file capability | Under `dev` | The same |
//!
//! A filter cannot follow a pointer. Looking at the arguments and then letting the call go on is not safe either,
//! since another thread can change them in between. So the init forks a [`helper`], which copies the arguments, checks
//! its copy, and makes the call itself.

mod attributes;
mod call;
mod caller;
mod create;
mod helper;
mod path;
mod refusals;

use self::call::SuspendedCall;
use self::path::PathBuffer;
pub use self::refusals::Refusals;
use crate::sys::{self, Pages, Result, nr};

const FLAG_NEW_LISTENER: usize = 1 << 3;
/// Linux 5.19 and later. Without it, a signal can restart a call whose file has been created already.
const FLAG_WAIT_KILLABLE: usize = 1 << 5;
const MAX_HELPERS: usize = 256;

pub struct Broker {
    /// Readable when a call is suspended. Whoever holds it can let calls go on, so each child of the init closes it.
    pub listener: i32,
    pub refusals: Refusals,
    /// Under `strict` this is 0, and every process is the init's user.
    root_capabilities: u32,
    helpers: [RunningHelper; MAX_HELPERS],
}

/// A free slot has pid 0.
#[derive(Clone, Copy)]
struct RunningHelper {
    pid: u32,
    call_id: u64,
}

impl Broker {
    /// Installs the sandbox's filter. There is no broker if the filter cannot have a listener: a process can have only
    /// one, and a container around Pinfold may have taken it.
    pub fn install(
        filter: &[u8],
        may_listen: bool,
        root_capabilities: u32,
    ) -> Result<Option<Self>> {
        let listen = |flags| sys::install_seccomp(filter, FLAG_NEW_LISTENER | flags);
        if may_listen && let Ok(listener) = listen(FLAG_WAIT_KILLABLE).or_else(|_| listen(0)) {
            let helpers = [RunningHelper { pid: 0, call_id: 0 }; MAX_HELPERS];
            let refusals = Refusals::new();
            return Ok(Some(Self { listener, refusals, root_capabilities, helpers }));
        }
        sys::install_seccomp(without_listener(filter)?.bytes(), 0).map(|_| None)
    }

    /// Deals with one suspended call, and never waits for the job.
    pub fn serve(&mut self, command_pids: &[u32]) {
        // It fails if a signal has interrupted the call meanwhile.
        let Ok(call) = SuspendedCall::receive(self.listener) else { return };
        let handled = if self.refusals.note(&call, command_pids) {
            Err(sys::EPERM)
        } else if self.is_helper(call.thread) {
            call.let_continue(self.listener);
            Ok(())
        } else if call.number() == nr::LANDLOCK_RESTRICT_SELF {
            mark_landlocked(call.thread).map(|()| call.let_continue(self.listener))
        } else {
            self.start_helper(&call)
        };
        if let Err(errno) = handled {
            call.fail(self.listener, errno);
        }
    }

    /// A helper's pid can be no other process's until the init has reaped it.
    fn is_helper(&self, thread: u32) -> bool {
        thread != 0 && self.helpers.iter().any(|helper| helper.pid == thread)
    }

    /// Must be told of every child that the init reaps.
    pub fn forget_child(&mut self, pid: u32, wait_status: u32) {
        let Some(helper) = self.helpers.iter_mut().find(|helper| helper.pid == pid) else { return };
        helper.pid = 0;
        // The caller of a helper that was killed would otherwise wait for ever.
        if wait_status != 0 {
            call::fail(self.listener, helper.call_id, sys::EIO);
        }
    }

    /// Any call on a file can block, so the init does not make it itself.
    fn start_helper(&mut self, call: &SuspendedCall) -> Result<()> {
        // On `ENOSYS`, callers of `openat2` fall back to `openat`. On `EAGAIN` they would try again.
        let (refused, busy) = match call.number() {
            nr::OPENAT2 => (sys::ENOSYS, sys::ENOSYS),
            _ => (sys::EPERM, sys::EAGAIN),
        };
        // guard: broker-spares-landlocked-processes
        if create::CALLS.contains(&call.number()) && is_landlocked(call.thread)? {
            return Err(refused);
        }
        let slot = self.helpers.iter_mut().find(|helper| helper.pid == 0).ok_or(busy)?;
        // Under Yama, only an ancestor of a process may open its memory.
        let memory = PathBuffer::of_thread(call.thread, b"mem")?.open(0).map_err(|_| refused)?;
        let pid = sys::fork();
        if pid == Ok(0) {
            helper::run(self.listener, memory, call, self.root_capabilities);
        }
        sys::close(memory);
        *slot = RunningHelper { pid: pid.map_err(|_| busy)?, call_id: call.id };
        Ok(())
    }
}

/// A copy of the filter that suspends no call. Each instruction that would carries the errno to give in its place, or
/// 0 if the call is to be allowed.
fn without_listener(filter: &[u8]) -> Result<Pages> {
    const RETURN: u16 = 0x06;
    const ALLOW: u32 = 0x7FFF_0000;
    const NOTIFY: u32 = 0x7FC0_0000;
    const FAIL_WITH: u32 = 0x0005_0000;
    let mut copy = Pages::new(filter.len())?;
    copy.bytes_mut().copy_from_slice(filter);
    for [code_low, code_high, _, _, operand @ ..] in copy.bytes_mut().as_chunks_mut::<8>().0 {
        let action = u32::from_ne_bytes(*operand);
        let errno = action & 0xFFFF;
        if u16::from_ne_bytes([*code_low, *code_high]) == RETURN && action - errno == NOTIFY {
            *operand = if errno == 0 { ALLOW } else { FAIL_WITH | errno }.to_ne_bytes();
        }
    }
    Ok(copy)
}

/// A helper is not bound by the Landlock rules that a process gives itself, so none may open or make a file for it.
/// The mark is a hard `RLIMIT_LOCKS` of 0: Linux ignores that limit, children inherit it, and nobody
/// can raise it again.
fn mark_landlocked(thread: u32) -> Result<()> {
    sys::set_limit(thread as usize, sys::RLIMIT_LOCKS, 0)
}

fn is_landlocked(thread: u32) -> Result<bool> {
    Ok(sys::hard_limit(thread as usize, sys::RLIMIT_LOCKS)? == 0)
}
