//! Forwards the signals that Pinfold receives to its job, as requests to cancel or to resize the terminal.

use std::fs::File;
use std::sync::atomic::{AtomicBool, AtomicI32, Ordering::Relaxed};
use std::time::Duration;
use std::{process, thread};

use pinfold::{Control, Order};
use rustix::process::getpgrp;
use rustix::termios::tcgetpgrp;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;
use signal_hook::low_level::emulate_default_handler;

use super::platform::is_signal_ignored;
use super::terminal;

/// How long after a cancelling signal Pinfold exits regardless. This is longer than the job's grace period,
/// teardown and final sync together, so by then only a blocked terminal or socket can be holding it up.
const FORCED_EXIT_DELAY: Duration = Duration::from_secs(50);

/// How long a cancelled build that has nothing to clean up may go on waiting, as for a registry that does not answer.
const IDLE_BUILD_EXIT_DELAY: Duration = Duration::from_secs(2);

/// Whether a build is under way that has yet to download a layer or start a step.
static IS_BUILD_IDLE: AtomicBool = AtomicBool::new(false);
/// The signal that last asked for the job to be cancelled, or 0.
static CANCELLED_BY: AtomicI32 = AtomicI32::new(0);

/// Whether a signal has asked for the job to be cancelled.
pub(super) fn cancelled() -> bool {
    cancelled_by().is_some()
}

pub(super) fn cancelled_by() -> Option<i32> {
    Some(CANCELLED_BY.load(Relaxed)).filter(|signal| *signal != 0)
}

/// Makes Pinfold die of SIGINT if its job did, and the signal could have come from the keyboard. A shell
/// abandons a loop or script after Ctrl-C only if the command died of that signal.
pub(super) fn repeat_interrupt(ended_by: Option<i32>) {
    let in_foreground =
        || File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()));
    if ended_by == Some(SIGINT) && cancelled() && in_foreground() {
        let _ = emulate_default_handler(SIGINT);
    }
}

/// From now on, signals cancel the job or resize its terminal.
pub(super) fn forward(control: Control) {
    forward_only(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH], control);
}

/// From now on, signals cancel the build.
#[cfg(local)]
pub(super) fn forward_to_build(control: Control) {
    IS_BUILD_IDLE.store(true, Relaxed);
    forward_only(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM], control);
}

/// From now on, a cancelled build gets the time to remove its sandboxes and files.
#[cfg(local)]
pub(super) fn note_build_has_work() {
    IS_BUILD_IDLE.store(false, Relaxed);
}

/// Sends the terminal's size now, and whenever it changes. Other signals still end Pinfold.
pub(super) fn forward_resizes(control: Control) {
    control.send(Order::Resize(terminal::size()));
    forward_only(&[SIGWINCH], control);
}

fn forward_only(signals: &[i32], control: Control) {
    // Signals that the caller had ignored, as `nohup` does, stay ignored.
    let wanted = signals.iter().filter(|signal| !is_signal_ignored(**signal));
    let mut signals = match Signals::new(wanted) {
        Ok(signals) => signals,
        Err(error) => {
            tracing::debug!(%error, "cannot catch signals, so one will end Pinfold and its job");
            return;
        }
    };
    thread::spawn(move || {
        for signal in signals.forever() {
            if signal == SIGWINCH {
                control.send(Order::Resize(terminal::size()));
                continue;
            }
            CANCELLED_BY.store(signal, Relaxed);
            control.send(Order::Cancel(signal));
            thread::spawn(move || {
                thread::sleep(IDLE_BUILD_EXIT_DELAY);
                if IS_BUILD_IDLE.load(Relaxed) {
                    repeat_interrupt(Some(signal));
                } else {
                    thread::sleep(FORCED_EXIT_DELAY - IDLE_BUILD_EXIT_DELAY);
                }
                process::exit(128 + signal)
            });
        }
    });
}
