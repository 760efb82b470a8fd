//! Lets go of a child that has made the init its tracer, with `PTRACE_TRACEME`.

use crate::sys::{self, nr};

const STOPPED: u32 = 0x7F;
const SIGTRAP: u32 = 5;
const SI_USER: i32 = 0;
const PTRACE_DETACH: usize = 17;
const PTRACE_GETSIGINFO: usize = 0x4202;

/// Gives whether `wait_status` is that of a stop, and so not of an exit. The child then goes on as if it had never been
/// traced, with the signal that stopped it.
pub fn release_if_stopped(pid: u32, wait_status: u32) -> bool {
    if wait_status & 0xFF != STOPPED {
        return false;
    }
    let signal = match (wait_status >> 8) & 0xFF {
        SIGTRAP if is_trap_after_exec(pid) => 0,
        signal => signal,
    };
    // This fails only if the child has been killed meanwhile.
    let _ = sys::call_with_numbers(nr::PTRACE, [PTRACE_DETACH, pid as usize, 0, signal as usize]);
    true
}

/// Linux tells a tracer of an exec with a `SIGTRAP` that looks as if `kill` had sent it. A breakpoint's does not.
fn is_trap_after_exec(pid: u32) -> bool {
    const CODE_INDEX: usize = 2;
    let mut info = [0i32; 32];
    let arguments = [PTRACE_GETSIGINFO, pid as usize, 0, &raw mut info as usize];
    // SAFETY: the kernel writes one `siginfo_t`, which is 128 bytes.
    unsafe { sys::call(nr::PTRACE, arguments) }.is_ok() && info[CODE_INDEX] == SI_USER
}
