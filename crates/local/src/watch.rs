//! Waits for a running job: for its end, its time limit, an OOM kill, the end of its funds or an order.

use std::fs::File;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_egress::OpenGate;
use pinfold_engine::{Control, Order};
use pinfold_model::{Error, Result, code};
use pinfold_sandbox::{Cgroup, Ending, Event, Sandbox};
use rustix::event::{EventfdFlags, PollFd, PollFlags, Timespec, eventfd, poll};
use rustix::io::retry_on_intr;

use crate::ending::{GRACE, KILLED};
use crate::meter::{Meter, Spent};
use crate::{streams, vitals};

/// How often the cgroup is asked whether it has killed something.
const OOM_CHECK: Duration = Duration::from_millis(100);

/// Why the job did not simply run to its end.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Interruption {
    TimedOut,
    Cancelled,
    OutOfMemory,
    Spent(Spent),
    Lost,
}

pub(crate) struct Watched {
    pub(crate) ending: Ending,
    pub(crate) interruption: Option<Interruption>,
    pub(crate) duration: Duration,
}

/// A descriptor that becomes readable when an order is sent.
pub(crate) fn doorbell(control: &Control) -> Result<Arc<OwnedFd>> {
    let bell = eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK).map(Arc::new).map_err(
        |errno| {
            Error::new(
                code::SANDBOX_FAILED,
                format!("cannot make an eventfd: {errno}"),
                "raise `ulimit -n`",
            )
        },
    )?;
    let ringer = Arc::downgrade(&bell);
    control.on_order(move || {
        let _ = ringer.upgrade().map(|bell| rustix::io::write(bell, &1u64.to_ne_bytes()));
    });
    Ok(bell)
}

pub(crate) struct Watch<'a> {
    pub(crate) sandbox: &'a mut Sandbox,
    pub(crate) cgroup: &'a Cgroup,
    pub(crate) gate: Option<&'a OpenGate>,
    pub(crate) control: &'a Control,
    pub(crate) bell: &'a OwnedFd,
    pub(crate) terminal: Option<File>,
    pub(crate) meter: Option<Meter>,
}

impl Watch<'_> {
    /// Returns when whatever is left should be killed.
    ///
    /// The init's clock is believed, since this process may have been stopped meanwhile. The deadline
    /// here is for an init that the job has starved.
    pub(crate) fn until_end(&mut self, start: Instant, limit: Duration) -> Watched {
        let (mut ending, mut interruption, mut deadline) = (KILLED, None, start + limit + GRACE);
        let late_or = |other| if start.elapsed() >= limit { Interruption::TimedOut } else { other };
        let clock = loop {
            let funded = self
                .meter
                .map(|meter| meter.with_traffic(self.gate).time_left(self.cgroup, start.elapsed()));
            let funded = match funded.unwrap_or(Ok(OOM_CHECK)) {
                Ok(time) => time,
                Err(spent) => {
                    interruption.get_or_insert(late_or(Interruption::Spent(spent)));
                    break None;
                }
            };
            let (event, clock) = self.wait(deadline.min(Instant::now() + funded)).unzip();
            match event {
                Some(Event::Ended(_, end)) => {
                    ending = end;
                    // After an interruption, the command's children get the grace period too.
                    if interruption.is_none() {
                        break clock;
                    }
                }
                Some(Event::TimeUp) => interruption = interruption.or(Some(Interruption::TimedOut)),
                Some(Event::Empty) => break clock,
                None if self.cgroup.oom_kills().is_some_and(|kills| kills > 0) => {
                    interruption.get_or_insert(Interruption::OutOfMemory);
                    break None;
                }
                None if Instant::now() < deadline => match self.next_cancel(start) {
                    Some(_) if interruption.is_some() => break None,
                    Some(signal) => {
                        self.sandbox.signal_all(signal);
                        (interruption, deadline) =
                            (Some(Interruption::Cancelled), deadline.min(Instant::now() + GRACE));
                    }
                    None => {}
                },
                Some(Event::Lost) | None => {
                    interruption.get_or_insert(late_or(Interruption::Lost));
                    break None;
                }
            }
        };
        Watched {
            ending,
            interruption,
            duration: clock.flatten().unwrap_or(start.elapsed().min(limit + GRACE)),
        }
    }

    /// Waits for an event, an order, the deadline or the next memory check.
    fn wait(&mut self, deadline: Instant) -> Option<(Event, Option<Duration>)> {
        let time =
            Timespec::try_from(deadline.saturating_duration_since(Instant::now()).min(OOM_CHECK))
                .ok();
        let mut fds =
            [PollFd::new(&*self.sandbox, PollFlags::IN), PollFd::new(self.bell, PollFlags::IN)];
        retry_on_intr(|| poll(&mut fds, time.as_ref())).ok()?;
        let ready = !fds[0].revents().is_empty();
        ready.then(|| self.sandbox.next_event())
    }

    /// Carries out orders up to the first cancel, and gives its signal.
    fn next_cancel(&self, start: Instant) -> Option<i32> {
        let _ = rustix::io::read(self.bell, &mut [0; 8]);
        let read = || Some(vitals::read(self.sandbox, self.cgroup, self.gate, start.elapsed()));
        self.control.answer_vitals(read);
        loop {
            match self.control.next_order()? {
                Order::Cancel(signal) => return Some(signal),
                Order::Resize(size) => {
                    self.terminal.iter().for_each(|terminal| streams::resize(terminal, size))
                }
                _ => {}
            }
        }
    }
}
