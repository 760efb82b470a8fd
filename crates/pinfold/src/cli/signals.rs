//! Turns signals to Pinfold into orders to its job.

use std::time::Duration;
use std::{process, thread};

use pinfold::{Control, Order};
use pinfold_sandbox::is_signal_ignored;
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH};
use signal_hook::iterator::Signals;

use super::terminal;

/// Past the job's grace period and teardown, only a reader that never reads keeps Pinfold alive.
const GIVE_UP: Duration = Duration::from_secs(20);

/// If this fails, a signal ends Pinfold, and the job with it.
pub(super) fn forward(control: Control) {
    let wanted = [SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGWINCH]
        .into_iter()
        .filter(|signal| !is_signal_ignored(*signal));
    let Ok(mut signals) = Signals::new(wanted) else { return };
    thread::spawn(move || {
        for signal in signals.forever() {
            if signal == SIGWINCH {
                control.send(Order::Resize(terminal::size()));
                continue;
            }
            control.send(Order::Cancel(signal));
            thread::spawn(move || {
                thread::sleep(GIVE_UP);
                process::exit(128 + signal)
            });
        }
    });
}
