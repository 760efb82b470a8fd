//! The signal state of this process, which neither `std` nor `rustix` exposes safely.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::{mem, ptr};

use parking_lot::Mutex;

static DEFERRED_STOP_COUNT: Mutex<usize> = Mutex::new(0);
static IS_STOP_PENDING: AtomicBool = AtomicBool::new(false);

/// Whether the caller asked for `signal` to be ignored, as `nohup` does.
pub fn is_signal_ignored(signal: i32) -> bool {
    handler(signal) == libc::SIG_IGN
}

fn handler(signal: i32) -> libc::sighandler_t {
    // SAFETY: all zeros is a valid `sigaction`, and with no new action the call only reads.
    unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        libc::sigaction(signal, ptr::null(), &mut action);
        action.sa_sigaction
    }
}

/// Puts off Ctrl-Z until it is dropped.
///
/// A thread in `vfork` cannot stop until its clone executes a program, and the clone waits for the supervisor's
/// thread. If that thread stopped, the process would neither stop nor go on, and its terminal would hang.
pub(crate) struct DeferredStop(());

extern "C" fn record_stop(_: i32) {
    IS_STOP_PENDING.store(true, SeqCst);
}

impl DeferredStop {
    pub(crate) fn new() -> Self {
        let mut count = DEFERRED_STOP_COUNT.lock();
        *count += 1;
        if handler(libc::SIGTSTP) == libc::SIG_DFL {
            // SAFETY: the handler only stores to an atomic.
            unsafe { libc::signal(libc::SIGTSTP, record_stop as *const () as usize) };
        }
        Self(())
    }
}

impl Drop for DeferredStop {
    fn drop(&mut self) {
        let mut count = DEFERRED_STOP_COUNT.lock();
        *count -= 1;
        if *count == 0 && handler(libc::SIGTSTP) == record_stop as *const () as usize {
            // SAFETY: neither call touches this program's memory.
            unsafe {
                libc::signal(libc::SIGTSTP, libc::SIG_DFL);
                if IS_STOP_PENDING.swap(false, SeqCst) {
                    libc::raise(libc::SIGTSTP);
                }
            }
        }
    }
}

/// Runs `work` with every signal blocked in this thread.
pub(crate) fn while_blocked<T>(work: impl FnOnce() -> T) -> T {
    // SAFETY: all zeros is a valid `sigset_t`, and both sets outlive the calls.
    let previous = unsafe {
        let mut all = mem::zeroed();
        let mut previous = mem::zeroed();
        libc::sigfillset(&mut all);
        libc::pthread_sigmask(libc::SIG_SETMASK, &all, &mut previous);
        previous
    };
    let result = work();
    // SAFETY: `previous` is the mask that the kernel gave above.
    unsafe { libc::pthread_sigmask(libc::SIG_SETMASK, &previous, ptr::null_mut()) };
    result
}
