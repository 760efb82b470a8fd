//! Turns signals to Pinfold into orders to its job.

use std::fs::File;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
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

/// Past the job's grace period, teardown and final sync, only a blocked terminal or socket keeps Pinfold alive.
const GIVE_UP: Duration = Duration::from_secs(50);

static CANCELLED: AtomicBool = AtomicBool::new(false);

pub(super) fn cancelled() -> bool {
    CANCELLED.load(Relaxed)
}

/// A shell abandons a loop or script after Ctrl-C only if the command died of it. So if the job did,
/// and the signal could have come from the keyboard, Pinfold does too.
pub(super) fn repeat_interrupt(ended_by: Option<i32>) {
    let in_foreground =
        || File::open("/dev/tty").is_ok_and(|terminal| tcgetpgrp(terminal) == Ok(getpgrp()));
    if ended_by == Some(SIGINT) && cancelled() && in_foreground() {
        let _ = emulate_default_handler(SIGINT);
    }
}

/// If this fails, a signal ends Pinfold, and the job with it.
pub(super) fn forward(control: Control) {
    forward_only(&[SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH], control);
}

/// Starts by sending the present size.
pub(super) fn forward_resizes(control: Control) {
    control.send(Order::Resize(terminal::size()));
    forward_only(&[SIGWINCH], control);
}

fn forward_only(signals: &[i32], control: Control) {
    let wanted = signals.iter().filter(|signal| !is_signal_ignored(**signal));
    let Ok(mut signals) = Signals::new(wanted) else { return };
    thread::spawn(move || {
        for signal in signals.forever() {
            if signal == SIGWINCH {
                control.send(Order::Resize(terminal::size()));
                continue;
            }
            CANCELLED.store(true, Relaxed);
            control.send(Order::Cancel(signal));
            thread::spawn(move || {
                thread::sleep(GIVE_UP);
                process::exit(128 + signal)
            });
        }
    });
}
