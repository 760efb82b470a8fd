//! A live sandbox, as its supervisor sees it.

use std::collections::VecDeque;
use std::fs;
use std::io;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pinfold_model::{Error, Result};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;

use crate::launch::{self, Launched, ServeFuse};
use crate::wire::{self, Header};
use crate::{Cgroup, ExecReport, Plan, ScratchUsage, background, channel};

/// Dropping it kills everything inside.
pub struct Sandbox {
    launched: Launched,
    /// Events that came while an answer was awaited.
    backlog: VecDeque<Header>,
}

/// How a command's processes are told from the others.
#[derive(Clone, Copy, Default)]
pub struct Tree<'a> {
    /// From [`Cgroup::subgroup`].
    pub cgroup: Option<&'a Cgroup>,
    /// For [`Sandbox::signal_marked`].
    pub mark: Option<NonZeroU32>,
}

/// No string may hold a NUL.
pub struct Command<'a> {
    /// The files to try in turn, as a search of `PATH` would.
    pub paths: &'a [String],
    pub arguments: &'a [String],
    /// `NAME=VALUE`
    pub variables: &'a [String],
    /// Made if it is missing and the job's user may make it. So is `home`.
    pub working_dir: &'a str,
    pub home: &'a str,
}

pub enum Stdio<'a> {
    Descriptors([BorrowedFd<'a>; 3]),
    Terminal { rows: u16, columns: u16 },
}

pub struct Started {
    /// Inside the sandbox.
    pub pid: u32,
    /// The master side, for [`Stdio::Terminal`].
    pub terminal: Option<OwnedFd>,
    pub exec: ExecReport,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exited(i32),
    Signalled(i32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The command with this pid has ended. Processes that it started may live on.
    Ended(u32, Ending),
    /// The time given to [`Sandbox::start_clock`] has run out.
    TimeUp,
    /// Only the init is left.
    Empty,
    /// The init has ended, and everything else with it.
    Lost,
}

/// What the kernel counted for the sandbox's processes, without the help of a cgroup.
#[derive(Debug, Clone, Copy)]
pub struct Totals {
    pub cpu: Duration,
    pub disk_written_bytes: u64,
}

impl Sandbox {
    pub fn launch(plan: &Plan, cgroup: &Cgroup, serve: &mut ServeFuse) -> Result<Self> {
        launch::launch(plan, cgroup, serve)
            .map(|launched| Self { launched, backlog: VecDeque::new() })
    }

    /// The plan's sockets, in its order.
    pub fn take_sockets(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.launched.sockets)
    }

    /// Returns once the command has a process, which may yet fail to execute its program.
    pub fn spawn(
        &mut self,
        command: &Command,
        stdio: Stdio,
        tree: Tree,
    ) -> Result<io::Result<Started>> {
        let lists = [command.paths, command.arguments, command.variables];
        let strings = lists.into_iter().flatten().map(String::as_str);
        let strings = [command.working_dir, command.home].into_iter().chain(strings);
        let body: Vec<u8> = strings.flat_map(|text| text.bytes().chain([0])).collect();
        let (fds, size) = match &stdio {
            Stdio::Descriptors(fds) => (&fds[..], 0),
            Stdio::Terminal { rows, columns } => {
                (&[][..], u32::from(*rows.max(&1)) << 16 | u32::from(*columns))
            }
        };
        let [paths, arguments, variables] = lists.map(|list| list.len() as u32);
        let mark = tree.mark.map_or(0, NonZeroU32::get);
        let order = Header::with(wire::SPAWN, [paths, arguments, variables, size, mark]);
        let doors = match tree.cgroup.map(Cgroup::doors).transpose() {
            Ok(doors) => doors.unwrap_or_default(),
            Err(error) => return Ok(Err(io::Error::other(error))),
        };
        let (report, reporter) = match io::pipe() {
            Ok(ends) => ends,
            Err(cause) => return Ok(Err(cause)),
        };
        let fds = [reporter.as_fd()].into_iter().chain(fds.iter().copied());
        let fds: Vec<_> = fds.chain(doors.iter().map(AsFd::as_fd)).collect();
        let started = self.start(order, &fds, &body)?;
        Ok(started.map(|(pid, terminal)| Started { pid, terminal, exec: ExecReport(report) }))
    }

    /// Starts a file agent, and gives the socket for a [`FileAgent`](crate::FileAgent).
    pub fn serve_files(&mut self) -> Result<io::Result<OwnedFd>> {
        let (ours, theirs) = match UnixStream::pair() {
            Ok(pair) => pair,
            Err(cause) => return Ok(Err(cause)),
        };
        let started = self.start(Header::new(wire::SERVE_FILES, 0, 0), &[theirs.as_fd()], &[])?;
        Ok(started.map(|_| ours.into()))
    }

    /// The top of the scratch filesystem, if the plan lends it. The job controls all that is below.
    pub fn scratch(&self) -> Option<BorrowedFd<'_>> {
        self.launched.scratch.as_ref().map(AsFd::as_fd)
    }

    /// Gives the new process's id, and the descriptor that came with it.
    fn start(
        &mut self,
        order: Header,
        fds: &[BorrowedFd],
        body: &[u8],
    ) -> Result<io::Result<(u32, Option<OwnedFd>)>> {
        let (reply, fd) = self.ask(order, fds, body)?;
        match reply.kind {
            wire::STARTED => Ok(Ok((reply.values[0], fd))),
            wire::NOT_STARTED => Ok(Err(io::Error::from_raw_os_error(reply.values[1] as i32))),
            _ => Err(self.launched.lost(Errno::PROTO)),
        }
    }

    /// An error means that the sandbox is gone.
    fn ask(
        &mut self,
        order: Header,
        fds: &[BorrowedFd],
        body: &[u8],
    ) -> Result<(Header, Option<OwnedFd>)> {
        let control = self.launched.control.as_fd();
        let reply = channel::send(control, order, fds, body).and_then(|()| {
            loop {
                match channel::receive(control)? {
                    (
                        event @ Header { kind: wire::EXITED | wire::EMPTY | wire::TIME_UP, .. },
                        _,
                    ) => self.backlog.push_back(event),
                    reply => break Ok(reply),
                }
            }
        });
        reply.map_err(|errno| self.launched.lost(errno))
    }

    /// Signals the process group of a command that is still running.
    pub fn signal_group(&self, pid: u32, signal: i32) {
        self.launched.tell(Header::new(wire::SIGNAL_GROUP, signal as u32, pid), &[], &[]);
    }

    /// Says whether there was any such process. Signal 0 only asks that.
    pub fn signal_marked(&mut self, mark: NonZeroU32, signal: i32) -> bool {
        let order = Header::new(wire::SIGNAL_MARKED, signal as u32, mark.get());
        self.ask(order, &[], &[])
            .is_ok_and(|(reply, _)| reply.kind == wire::SIGNALLED && reply.values[0] > 0)
    }

    /// Signals every process but the init. If the init has died, [`Event::Lost`] is on its way.
    pub fn signal_all(&self, signal: i32) {
        self.launched.tell(Header::new(wire::SIGNAL_ALL, signal as u32, 0), &[], &[]);
    }

    /// After `limit` every process gets SIGTERM, and after `grace` more the sandbox ends.
    pub fn start_clock(&self, limit: Duration, grace: Duration) {
        let order =
            Header::new(wire::START_CLOCK, limit.as_millis() as u32, grace.as_millis() as u32);
        self.launched.tell(order, &[], &[]);
    }

    /// Whether [`Sandbox::next_event`] has an event within `time`. Ask before polling the descriptor.
    pub fn has_event_within(&self, time: Duration) -> bool {
        let time = Timespec::try_from(time).ok();
        !self.backlog.is_empty()
            || poll(&mut [PollFd::new(self, PollFlags::IN)], time.as_ref()) == Ok(1)
    }

    /// Waits for an event. It also gives the clock at the event.
    pub fn next_event(&mut self) -> (Event, Option<Duration>) {
        let next = self.backlog.pop_front();
        let Some(Header { kind, values: [clock, status, pid, ..], .. }) =
            next.or_else(|| Some(channel::receive(self.as_fd()).ok()?.0))
        else {
            return (Event::Lost, None);
        };
        let event = match (kind, status as i32) {
            (wire::EXITED, status) if libc::WIFSIGNALED(status) => {
                Event::Ended(pid, Ending::Signalled(libc::WTERMSIG(status)))
            }
            (wire::EXITED, status) => Event::Ended(pid, Ending::Exited(libc::WEXITSTATUS(status))),
            (wire::TIME_UP, _) => Event::TimeUp,
            (wire::EMPTY, _) => Event::Empty,
            _ => Event::Lost,
        };
        (event, Some(Duration::from_millis(clock.into())))
    }

    /// Whether anything was sent where there is no route, or to a closed UDP port, as a DNS query is.
    pub fn tried_network(&self) -> bool {
        let counters = fs::read_to_string(format!("/proc/{}/net/snmp", self.launched.child.pid))
            .unwrap_or_default();
        let lines: Vec<_> = counters.lines().collect();
        let mut pairs = lines
            .as_chunks()
            .0
            .iter()
            .flat_map(|[names, values]| names.split(' ').zip(values.split(' ')));
        pairs.any(|(name, value)| matches!(name, "OutNoRoutes" | "NoPorts") && value != "0")
    }

    /// Whether the host failed to store something that the job wrote to scratch.
    pub fn lost_scratch_data(&self) -> bool {
        self.launched.storage.has_lost_data()
    }

    /// Why the sandbox was killed, if that was for passing a watched limit on its scratch.
    pub fn scratch_limit_error(&self) -> Option<Error> {
        self.launched.storage.limit_error().map(Error::from)
    }

    /// How full scratch is, if the plan lends it.
    pub fn scratch_usage(&self) -> Option<ScratchUsage> {
        self.launched.storage.usage(self.scratch()?)
    }

    /// Kills whatever still runs, calls `while_mounted`, and frees the sandbox's mounts and scratch.
    pub fn finish(mut self, cgroup: &Cgroup, while_mounted: impl FnOnce()) -> Option<Totals> {
        self.launched.hold_mounts();
        let _ = self.launched.control.shutdown(std::net::Shutdown::Write);
        if !self.launched.child.exits_within(Duration::from_millis(200)) {
            cgroup.lift_cpu_limit();
            self.launched.child.exits_within(Duration::from_secs(1));
        }
        let usage = self.launched.child.reap();
        while_mounted();
        let mounts = self.launched.mounts.take();
        self.launched.scratch = None;
        // A job that used its scratch has given the space back by the time that this returns.
        if let Some(disk) = std::mem::take(&mut self.launched.storage).release() {
            background::close(mounts.map(OwnedFd::from).into_iter().chain([disk]).collect());
        }
        let usage = usage?;
        let time =
            |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        let cpu = time(usage.ru_utime) + time(usage.ru_stime);
        Some(Totals { cpu, disk_written_bytes: usage.ru_oublock as u64 * 512 })
    }
}

impl AsFd for Sandbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.launched.control.as_fd()
    }
}
