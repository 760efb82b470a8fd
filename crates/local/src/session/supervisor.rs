//! A session's supervisor: one thread that waits on the sandbox, the commands' streams and its clients.

use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::{UnixListener, UnixStream};
use std::time::{Duration, Instant};

use pinfold_egress::OpenGate;
use pinfold_engine::{AtDeadline, Ledger, ReservedFile, SessionSpec, Signer};
use pinfold_image::Image;
use pinfold_model::units::format_millis;
use pinfold_model::{Bill, Error, Status, code};
use pinfold_sandbox::{CgroupLimits, Event, Runtime, Sandbox};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::Signal;

use super::clock::Clock;
use super::commands::Commands;
use super::protocol::Scratch;
use super::record::{Folder, Record};
use super::requests::Peer;
use crate::attached::Attached;
use crate::command::Environment;
use crate::ending::{GRACE, lost_sandbox_error, out_of_memory_error, timed_out_error};
use crate::meter::{Meter, Spent};
use crate::prepare::Site;

/// After this long with nothing to do, memory is given back.
const QUIET: Duration = Duration::from_millis(500);

/// A rise in peak memory costs at once, so it is looked for at least this often.
const METER_CHECK: Duration = Duration::from_secs(1);

/// The order of the first fields is the order of a teardown that was cut short.
pub(super) struct Supervisor {
    pub(super) sandbox: Sandbox,
    pub(super) commands: Commands,
    pub(super) volumes: Attached,
    pub(super) gate: Option<OpenGate>,
    pub(super) site: Site,
    pub(super) image: Option<Image>,
    pub(super) signer: Signer,
    pub(super) spec: SessionSpec,
    pub(super) environment: Environment,
    pub(super) runtime: Runtime,
    pub(super) scratch: Scratch,
    pub(super) scratch_on_disk: bool,
    /// For each command's cgroup, where it can have one.
    pub(super) subgroups: Option<CgroupLimits>,
    pub(super) record: Record,
    pub(super) folder: Folder,
    pub(super) outcome_file: ReservedFile,
    pub(super) peers: Vec<Peer>,
    pub(super) clock: Clock,
    pub(super) paused: bool,
    pub(super) deadline: Option<Deadline>,
    /// Its creator is to settle its bill, and it ends if that leaves.
    pub(super) tethered: bool,
    pub(super) bill: Option<Bill>,
    pub(super) ledger: Ledger,
    pub(super) last_active: Instant,
    pub(super) closing: Option<Closing>,
    pub(super) listener: UnixListener,
    /// Readable once the supervisor itself has been told to end.
    pub(super) signals: UnixStream,
    pub(super) lock: File,
}

/// Why the session is ending, and when whatever still runs is killed.
pub(super) struct Closing {
    pub(super) status: Status,
    pub(super) error: Option<Error>,
    deadline: Instant,
}

/// It is `after` past `set_at`, on the commands' clock.
#[derive(Clone, Copy)]
pub(super) struct Deadline {
    pub(super) set_at: Duration,
    pub(super) after: Duration,
    pub(super) then: AtDeadline,
}

enum Source {
    Sandbox,
    Listener,
    Signals,
    Peer(usize),
    Output(u32, usize),
    ExecReport,
}

impl Supervisor {
    /// Returns when the session has ended.
    pub(super) fn serve(mut self) {
        let (mut buffer, mut quiet) = (Vec::new(), false);
        while self.closing.as_ref().is_none_or(|closing| Instant::now() < closing.deadline) {
            let timeout = self.next_tick().min(if quiet { Duration::MAX } else { QUIET });
            let ready = self.wait(timeout);
            quiet = ready.is_empty() && timeout >= QUIET;
            buffer.resize(if quiet { 0 } else { 64 << 10 }, 0);
            for source in ready {
                match source {
                    Source::Sandbox => self.take_events(),
                    Source::Listener => self.accept(),
                    Source::Signals => self.take_signal(),
                    Source::Peer(index) => self.peers[index].listen(),
                    Source::Output(number, index) => self.commands.pump(number, index, &mut buffer),
                    Source::ExecReport => {}
                }
            }
            self.advance_starts();
            self.tick();
            self.answer_peers();
            self.retire();
            if quiet {
                buffer.shrink_to_fit();
                pinfold_sandbox::release_idle_memory();
            }
        }
        self.finish();
    }

    /// `now` skips the grace period, or what is left of it.
    pub(super) fn stop(&mut self, now: bool) {
        self.close(Status::Completed, None, if now { Duration::ZERO } else { GRACE });
    }

    fn close(&mut self, status: Status, error: Option<Error>, grace: Duration) {
        let deadline = Instant::now() + grace;
        if let Some(closing) = &mut self.closing {
            closing.deadline = closing.deadline.min(deadline);
            return;
        }
        let for_commands = if status == Status::Completed { Status::Cancelled } else { status };
        for command in self.commands.live.values_mut() {
            command.condemn(for_commands, error.clone());
        }
        self.closing = Some(Closing { status, error, deadline });
        // At the end of the lifetime, the init has sent SIGTERM already.
        if !grace.is_zero() && self.clock.age() < self.lifetime() {
            self.sandbox.signal_all(Signal::TERM.as_raw());
        } else {
            self.sandbox.signal_all(0);
        }
        let _ = self.set_paused(false);
        // An interactive shell ignores SIGTERM.
        for command in self.commands.live.values().filter(|command| command.terminal.is_some()) {
            command.tree.signal(&mut self.sandbox, Signal::HUP);
        }
    }

    fn lifetime(&self) -> Duration {
        Duration::from_millis(self.record.info.limits.max_duration_ms)
    }

    fn expire(&mut self) {
        let error = timed_out_error("session", self.record.info.limits.max_duration_ms);
        self.close(Status::TimedOut, Some(error), GRACE);
    }

    fn wait(&self, time: Duration) -> Vec<Source> {
        if self.sandbox.has_event_within(Duration::ZERO) {
            return vec![Source::Sandbox];
        }
        let mut sources: Vec<(Source, BorrowedFd)> = vec![
            (Source::Sandbox, self.sandbox.as_fd()),
            (Source::Listener, self.listener.as_fd()),
            (Source::Signals, self.signals.as_fd()),
        ];
        sources.extend(
            self.peers.iter().enumerate().map(|(index, peer)| (Source::Peer(index), peer.as_fd())),
        );
        for (number, command) in &self.commands.live {
            sources.extend(
                command.starting.iter().map(|own| (Source::ExecReport, own.report.as_fd())),
            );
            if self.commands.must_wait(command) {
                continue;
            }
            let open = command
                .outputs
                .iter()
                .enumerate()
                .filter_map(|(index, file)| Some((index, file.as_ref()?)));
            sources
                .extend(open.map(|(index, file)| (Source::Output(*number, index), file.as_fd())));
        }
        let mut fds: Vec<_> =
            sources.iter().map(|(_, fd)| PollFd::from_borrowed_fd(*fd, PollFlags::IN)).collect();
        let _ = poll(&mut fds, Timespec::try_from(time).ok().as_ref());
        let ready = sources.into_iter().zip(fds).filter(|(_, fd)| !fd.revents().is_empty());
        ready.map(|((source, _), _)| source).collect()
    }

    pub(super) fn take_events(&mut self) {
        while self.sandbox.has_event_within(Duration::ZERO) {
            match self.sandbox.next_event().0 {
                Event::Ended(pid, ending) => self.commands.exited(pid, ending),
                Event::TimeUp => self.expire(),
                Event::Empty if self.closing.is_some() && !self.commands.any_process() => {
                    self.stop(true)
                }
                Event::Empty => {}
                Event::Lost => return self.lose(),
            }
        }
    }

    pub(super) fn lose(&mut self) {
        let (limits, cgroup) = (&self.record.info.limits, &self.site.cgroup);
        let (status, error) = match self.oom_kills_outside_commands() {
            0 => (Status::Failed, lost_sandbox_error()),
            _ => (Status::FailedOom, out_of_memory_error(limits, cgroup)),
        };
        self.close(status, Some(error), Duration::ZERO);
    }

    fn take_signal(&mut self) {
        let _ = rustix::io::read(&self.signals, &mut [0; 16]);
        self.stop(self.closing.is_some());
    }

    fn is_idle(&self) -> bool {
        !self.paused && !self.commands.any_running() && !self.peers.iter().any(Peer::is_at_work)
    }

    fn idle_left(&self) -> Option<Duration> {
        let limit = self.spec.idle_timeout.filter(|_| self.is_idle())?;
        Some(limit.saturating_sub(self.last_active.elapsed()))
    }

    fn next_tick(&self) -> Duration {
        let own = match &self.closing {
            Some(closing) => closing.deadline.saturating_duration_since(Instant::now()),
            // The init says when time is up. This is for one that the job has starved.
            None => (self.lifetime() + GRACE)
                .saturating_sub(self.clock.age())
                .min(self.idle_left().unwrap_or(Duration::MAX)),
        };
        let commands = self.clock.now().and_then(|now| self.commands.next_tick(now));
        let funded = self.funded_for().map(|left| left.unwrap_or_default().min(METER_CHECK));
        self.peers
            .iter()
            .filter_map(Peer::next_tick)
            .chain(self.deadline_left())
            .chain(commands)
            .chain(funded)
            .fold(own, Duration::min)
    }

    fn meter(&self) -> Option<Meter> {
        Meter::of(self.bill, &self.spec.job, &self.record.info.limits)
    }

    /// `None` if it is not metered.
    fn funded_for(&self) -> Option<Result<Duration, Spent>> {
        self.meter().map(|meter| {
            meter.with_traffic(self.gate.as_ref()).time_left(&self.site.cgroup, self.clock.age())
        })
    }

    fn tick(&mut self) {
        if let Some((meter, Err(spent))) = self.meter().zip(self.funded_for()) {
            if self.clock.age() >= self.lifetime() {
                self.expire();
            }
            let (status, error) = meter.verdict(spent);
            self.close(status, error, Duration::ZERO);
        }
        if self.clock.age() >= self.lifetime() + GRACE {
            self.expire();
            self.stop(true);
        }
        if !self.is_idle() {
            self.last_active = Instant::now();
        } else if self.idle_left().is_some_and(|left| left.is_zero()) && !self.rest() {
            let limit = format_millis(self.record.info.idle_timeout_ms.unwrap_or(0));
            let message = format!("the session was idle for {limit}");
            self.close(
                Status::TimedOut,
                Some(Error::new(code::TIMED_OUT, message, "raise --idle-timeout")),
                GRACE,
            );
        }
        self.keep_deadline();
        let Some(now) = self.clock.now() else { return };
        let live = self.commands.live.iter_mut();
        let due = live.filter_map(|(number, command)| {
            command.tick(&mut self.sandbox, now).then_some(*number)
        });
        for number in due.collect::<Vec<_>>() {
            self.settle(number);
        }
    }

    fn deadline_left(&self) -> Option<Duration> {
        let (deadline, now) =
            self.deadline.zip(self.clock.now()).filter(|_| self.closing.is_none())?;
        Some(deadline.after.saturating_sub(now - deadline.set_at))
    }

    /// Says whether it was paused, as its deadline may ask. Whoever resumes it gives it as long again.
    fn rest(&mut self) -> bool {
        let rests = self.deadline.is_some_and(|own| own.then == AtDeadline::Pause)
            && self.closing.is_none()
            && self.pause().is_ok();
        self.deadline.iter_mut().for_each(|own| own.set_at = self.clock.thawed_for());
        rests
    }

    fn keep_deadline(&mut self) {
        if self.deadline_left().is_some_and(|left| left.is_zero()) && !self.rest() {
            let message = "the session reached its deadline";
            let error = Error::new(code::TIMED_OUT, message, "set a later one before it passes");
            self.close(Status::TimedOut, Some(error), Duration::ZERO);
        }
    }

    fn retire(&mut self) {
        if self.clock.now().is_some() {
            let followed = |number| self.peers.iter().any(|peer| peer.reads(number));
            self.commands.retire(&mut self.sandbox, &followed);
        }
    }
}
