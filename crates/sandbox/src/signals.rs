//! The signal state of this process, which neither `std` nor `rustix` exposes safely.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Mutex, PoisonError};
use std::{mem, ptr};

static STOP_DELAYS: Mutex<usize> = Mutex::new(0);
static IS_STOP_DUE: AtomicBool = AtomicBool::new(false);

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

/// Puts Ctrl-Z off until it is dropped. A thread in `vfork` cannot stop, so were the thread that its
/// clone waits for to stop, the process would neither stop nor go on, and its terminal would hang.
pub(crate) struct StopDelay(());

extern "C" fn note_stop(_: i32) {
    IS_STOP_DUE.store(true, SeqCst);
}

impl StopDelay {
    pub(crate) fn new() -> Self {
        let mut delays = STOP_DELAYS.lock().unwrap_or_else(PoisonError::into_inner);
        *delays += 1;
        if handler(libc::SIGTSTP) == libc::SIG_DFL {
            // SAFETY: the handler only stores to an atomic.
            unsafe { libc::signal(libc::SIGTSTP, note_stop as *const () as usize) };
        }
        Self(())
    }
}

impl Drop for StopDelay {
    fn drop(&mut self) {
        let mut delays = STOP_DELAYS.lock().unwrap_or_else(PoisonError::into_inner);
        *delays -= 1;
        if *delays == 0 && handler(libc::SIGTSTP) == note_stop as *const () as usize {
            // SAFETY: neither call touches this program's memory.
            unsafe {
                libc::signal(libc::SIGTSTP, libc::SIG_DFL);
                if IS_STOP_DUE.swap(false, SeqCst) {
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
