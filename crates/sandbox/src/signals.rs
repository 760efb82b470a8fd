//! The signal state of this process, which neither `std` nor `rustix` exposes safely.

use std::{mem, ptr};

/// Whether the caller asked for `signal` to be ignored, as `nohup` does.
pub fn is_signal_ignored(signal: i32) -> bool {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action) == 0
            && action.sa_sigaction == libc::SIG_IGN
    }
}

/// Runs `work` with every signal blocked in this thread.
pub(crate) fn while_blocked<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: all zeros is a valid `sigset_t`, and both sets outlive the calls.
    let previous = unsafe {
        let (mut all, mut previous) = (mem::zeroed(), mem::zeroed());
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    let result = work();
    // SAFETY: `previous` is the mask that the kernel gave above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, ptr::null_mut()) };
    result
}
