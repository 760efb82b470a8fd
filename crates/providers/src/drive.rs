//! Carries a delegated command's output, and stops it when its time, its money or its caller says so.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::{Control, Execution, Order};
use pinfold_model::units::format_millis;
use pinfold_model::{Bill, Error, Result, Status, Stream, Unattested, Usage, code};
use rustix::process::Signal;

use crate::backend::Process;
use crate::link::Link;
use crate::lock;

/// From the first signal to SIGKILL, and from that to giving up.
pub(crate) const GRACE: Duration = Duration::from_secs(10);
pub(crate) const TERM: i32 = Signal::TERM.as_raw();
pub(crate) const KILL: i32 = Signal::KILL.as_raw();
const TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// "job" or "command".
    pub(crate) what: &'static str,
    pub(crate) limit_ms: u64,
    pub(crate) bill: Option<Bill>,
}

/// Why the command is being stopped, and how far that has got.
struct Stop {
    status: Status,
    error: Option<Error>,
    signal: i32,
    since: Instant,
    is_sent: bool,
}

#[derive(Default)]
struct Watch {
    stop: Option<Stop>,
    /// Why no signal can be sent at all.
    obstacle: Option<Error>,
}

enum Event {
    Data(Stream, Vec<u8>),
    End(Box<Result<Execution>>),
}

/// Without an exit code, the command could not be stopped, and only deleting its sandbox will.
pub(crate) fn drive(
    link: &Link,
    process: Arc<dyn Process>,
    bounds: Bounds,
    control: &Control,
    sink: &mut dyn FnMut(Stream, &[u8]) -> io::Result<()>,
) -> Result<Execution> {
    let (start, (sender, events), followed) =
        (Instant::now(), mpsc::sync_channel(16), process.clone());
    // Never joined, since a service may never answer.
    thread::spawn(move || {
        let ended = followed
            .follow(&mut |stream, bytes| drop(sender.send(Event::Data(stream, bytes.to_vec()))));
        sender.send(Event::End(ended.into()))
    });
    let (watch, (done, is_done)) = (Arc::new(Mutex::new(Watch::default())), mpsc::channel::<()>());
    let (watched, orders) = (watch.clone(), control.clone());
    // Apart from the output, whose reader may be slow.
    thread::spawn(move || {
        while is_done.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
            look(&watched, &*process, bounds, &orders, start.elapsed());
        }
    });
    let mut has_reader = true;
    let ended = loop {
        match events.recv_timeout(TICK) {
            Ok(Event::Data(stream, bytes)) => {
                let offered = Instant::now();
                if sink(stream, &bytes).is_err() && std::mem::take(&mut has_reader) {
                    control.send(Order::Cancel(Signal::PIPE.as_raw()));
                }
                // A killed command's end comes after its output, so a slow reader does not make it overdue.
                if let Some(stop) = lock(&watch).stop.as_mut().filter(|stop| stop.signal == KILL)
                    && offered.elapsed() > TICK
                {
                    stop.since += offered.max(stop.since).elapsed();
                }
            }
            Ok(Event::End(ended)) => break *ended,
            Err(RecvTimeoutError::Disconnected) => break Err(link.lost("its client failed")),
            Err(RecvTimeoutError::Timeout) => {}
        }
        let watch = lock(&watch);
        let is_overdue = watch
            .stop
            .as_ref()
            .is_some_and(|stop| stop.signal == KILL && stop.since.elapsed() > GRACE);
        if let Some(error) = &watch.obstacle {
            return Err(link.lost(&format!("Pinfold stopped waiting for a result, and {error}")));
        }
        if is_overdue {
            break Err(link.lost("the command did not stop"));
        }
    };
    drop(done);
    let stop = lock(&watch).stop.take();
    let mut ran = conclude(ended, stop)?;
    ran.usage.duration_ms.get_or_insert(start.elapsed().as_micros().div_ceil(1000) as u64);
    Ok(ran)
}

fn look(
    watch: &Mutex<Watch>,
    process: &dyn Process,
    bounds: Bounds,
    control: &Control,
    age: Duration,
) {
    let mut causes = Vec::new();
    while let Some(order) = control.next_order() {
        match order {
            Order::Cancel(signal) => causes.push((Status::Cancelled, None, signal)),
            Order::Resize(size) => drop(process.resize(size)),
            _ => {}
        }
    }
    let mut seen = lock(watch);
    if seen.stop.is_none() && process.run_time(age).as_millis() >= bounds.limit_ms.into() {
        causes.push((Status::TimedOut, Some(timed_out(bounds.what, bounds.limit_ms)), TERM));
    }
    let is_killed = seen.stop.as_ref().is_some_and(|stop| stop.signal == KILL);
    causes.extend(
        spent(bounds.bill, process.paid_time(age, Duration::from_millis(bounds.limit_ms)))
            .filter(|_| !is_killed)
            .map(|error| (Status::Cancelled, Some(error), KILL)),
    );
    let mut is_harder = seen.stop.as_ref().is_some_and(|stop| stop.since.elapsed() > GRACE);
    for (status, error, signal) in causes {
        is_harder |= seen.stop.is_some();
        seen.stop.get_or_insert(Stop {
            status,
            error,
            signal,
            since: Instant::now(),
            is_sent: false,
        });
    }
    let Some(stop) = &mut seen.stop else { return };
    if is_harder && stop.signal != KILL {
        (stop.signal, stop.since, stop.is_sent) = (KILL, Instant::now(), false);
    }
    let (signal, false) = (stop.signal, stop.is_sent) else { return };
    drop(seen);
    // Any other failure is tried again, since the command may not have started yet.
    match (process.signal(signal, true), &mut *lock(watch)) {
        (Ok(()), Watch { stop: Some(stop), .. }) => stop.is_sent = true,
        (Err(error), watch) if error.code == code::UNSUPPORTED => watch.obstacle = Some(error),
        _ => {}
    }
}

fn conclude(ended: Result<Execution>, stop: Option<Stop>) -> Result<Execution> {
    let Some(Stop { status, error, signal, .. }) = stop else { return ended };
    let ran = ended.or_else(|error| {
        let mut unknown = Execution { error: Some(error.clone()), ..Execution::default() };
        unknown.provenance.unattested.push(Unattested::Stdout);
        if error.code == code::DELEGATION_FAILED { Ok(unknown) } else { Err(error) }
    })?;
    let signal = ran.signal.or(Some(signal).filter(|signal| ran.exit_code == Some(128 + signal)));
    // Nobody has confirmed the stop of one that has no exit code.
    let error = error.or(ran.error.filter(|_| ran.exit_code.is_none()));
    Ok(Execution { status, error, signal, ..ran })
}

/// Nothing is measured, so a sandbox costs what its limits could.
pub(crate) fn spent(bill: Option<Bill>, age: Duration) -> Option<Error> {
    let so_far = Usage { duration_ms: Some(age.as_millis() as u64), ..Usage::default() };
    bill.filter(|bill| bill.needs_watching() && bill.time_left(&so_far).is_none())
        .map(|bill| bill.exhausted())
}

pub(crate) fn timed_out(what: &str, limit_ms: u64) -> Error {
    let message = format!("the {what} ran past its time limit of {}", format_millis(limit_ms));
    Error::new(code::TIMED_OUT, message, "raise --timeout")
}
