//! A live sandbox, as its supervisor sees it.

use std::fs::{self, File};
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use pinfold_model::Result;
use rustix::io::Errno;

use crate::launch::{self, Launched};
use crate::scratch::Disk;
use crate::wire::{self, Header};
use crate::{Cgroup, Plan, background, channel};

/// Dropping it kills everything inside.
pub struct Sandbox(Launched);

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
    /// The master side, for [`Stdio::Terminal`].
    pub terminal: Option<OwnedFd>,
}

#[derive(Debug)]
pub enum NotStarted {
    Setup(io::Error),
    WorkingDir(io::Error),
    Exec(io::Error),
    /// The program exists, but the loader or interpreter that it names does not.
    Interpreter,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Ending {
    Exited(i32),
    Signalled(i32),
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Event {
    /// The command has ended. Processes that it started may live on.
    Ended(Ending),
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
    pub fn launch(plan: &Plan, cgroup: &Cgroup) -> Result<Self> {
        launch::launch(plan, cgroup).map(Self)
    }

    /// The plan's sockets, in its order.
    pub fn take_sockets(&mut self) -> Vec<OwnedFd> {
        std::mem::take(&mut self.0.sockets)
    }

    pub fn spawn(
        &mut self,
        command: &Command,
        stdio: Stdio,
    ) -> Result<Result<Started, NotStarted>> {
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
        let order =
            Header { kind: wire::SPAWN, length: 0, values: [paths, arguments, variables, size] };

        let reply = channel::send(self.as_fd(), order, fds, &body)
            .and_then(|()| channel::receive(self.as_fd()));
        let (Header { kind, values: [stage, errno, ..], .. }, terminal) =
            reply.map_err(|errno| self.0.lost(errno))?;
        let cause = io::Error::from_raw_os_error(errno as i32);
        Ok(match (kind, stage) {
            (wire::STARTED, _) => Ok(Started { terminal }),
            (wire::NOT_STARTED, wire::STAGE_SETUP) => Err(NotStarted::Setup(cause)),
            (wire::NOT_STARTED, wire::STAGE_CHDIR) => Err(NotStarted::WorkingDir(cause)),
            (wire::NOT_STARTED, wire::STAGE_EXEC) => Err(NotStarted::Exec(cause)),
            (wire::NOT_STARTED, wire::STAGE_INTERPRETER) => Err(NotStarted::Interpreter),
            _ => return Err(self.0.lost(Errno::PROTO)),
        })
    }

    /// Signals every process but the init. If the init has died, [`Event::Lost`] is on its way.
    pub fn signal_all(&self, signal: i32) {
        self.0.tell(Header::new(wire::SIGNAL_ALL, signal as u32, 0), &[], &[]);
    }

    /// After `limit` every process gets SIGTERM, and after `grace` more the sandbox ends.
    pub fn start_clock(&self, limit: Duration, grace: Duration) {
        let order =
            Header::new(wire::START_CLOCK, limit.as_millis() as u32, grace.as_millis() as u32);
        self.0.tell(order, &[], &[]);
    }

    /// Call this when the sandbox's descriptor is readable. It also gives the clock at the event.
    pub fn next_event(&self) -> (Event, Option<Duration>) {
        let Ok((Header { kind, values: [clock, status, ..], .. }, _)) =
            channel::receive(self.as_fd())
        else {
            return (Event::Lost, None);
        };
        let event = match (kind, status as i32) {
            (wire::EXITED, status) if libc::WIFSIGNALED(status) => {
                Event::Ended(Ending::Signalled(libc::WTERMSIG(status)))
            }
            (wire::EXITED, status) => Event::Ended(Ending::Exited(libc::WEXITSTATUS(status))),
            (wire::TIME_UP, _) => Event::TimeUp,
            (wire::EMPTY, _) => Event::Empty,
            _ => Event::Lost,
        };
        (event, Some(Duration::from_millis(clock.into())))
    }

    /// Whether anything was sent where there is no route, or to a closed UDP port, as a DNS query is.
    pub fn tried_network(&self) -> bool {
        let counters =
            fs::read_to_string(format!("/proc/{}/net/snmp", self.0.child.pid)).unwrap_or_default();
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
        self.0.disk.as_ref().is_some_and(Disk::has_failed)
    }

    /// Kills whatever still runs, and frees the sandbox's mounts and scratch.
    pub fn finish(mut self, cgroup: &Cgroup) -> Option<Totals> {
        let mounts = File::open(format!("/proc/{}/ns/mnt", self.0.child.pid)).ok();
        let _ = self.0.control.shutdown(std::net::Shutdown::Write);
        if !self.0.child.exits_within(Duration::from_millis(200)) {
            // Even dying takes CPU time.
            cgroup.lift_cpu_limit();
            self.0.child.exits_within(Duration::from_secs(1));
        }
        let usage = self.0.child.reap();
        // A job that used its scratch has given the space back by the time that this returns.
        if let Some(disk) = self.0.disk.take().and_then(Disk::release) {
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
        self.0.control.as_fd()
    }
}
