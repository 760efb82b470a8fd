//! A running sandbox, as its supervisor sees it.

use std::collections::VecDeque;
use std::io;
use std::net::Shutdown;
use std::num::NonZeroU32;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::Duration;

use pinfold_model::{Error, Profile, Result, code};
use rustix::io::Errno;

use crate::affinity::Affinity;
use crate::launch::{self, Launched, ServeFuse};
use crate::network::SandboxNetwork;
use crate::scratch::Scratch;
use crate::wait::is_readable_within;
use crate::wire::{CPU_MASK_BYTES, DEV_ONLY_CALLS, Report, Request};
use crate::{
    Cgroup, EndedSandbox, ExecReport, Plan, Runtime, ScratchUsage, User, channel, kernel_file,
};

/// How long the init gets to exit before its CPU limit is lifted, and how long after that before it is killed.
const EXIT_TIMEOUT: Duration = Duration::from_millis(200);
const UNTHROTTLED_EXIT_TIMEOUT: Duration = Duration::from_secs(1);

/// Dropping it kills everything inside. Its descriptor is readable when the init has sent an event.
pub struct Sandbox {
    launched: Launched,
    scratch: Scratch,
    profile: Profile,
    default_user: User,
    affinity: Option<Affinity>,
    /// Events that arrived while a reply was awaited.
    backlog: VecDeque<Report>,
}

/// How a command's processes are told apart from those of other commands.
#[derive(Clone, Copy, Default)]
pub struct ProcessTree<'a> {
    /// From [`Cgroup::subgroup`].
    pub cgroup: Option<&'a Cgroup>,
    /// For [`Sandbox::signal_marked`], where there are no cgroups.
    pub mark: Option<NonZeroU32>,
}

/// A command to run in a sandbox. No string may hold a NUL.
pub struct SandboxCommand<'a> {
    /// The files to try in turn, as a search of `PATH` would.
    pub paths: &'a [String],
    pub arguments: &'a [String],
    /// Each is `NAME=VALUE`.
    pub variables: &'a [String],
    /// Made if it is missing and the job's user may make it. So is `home`.
    pub working_dir: &'a str,
    pub home: &'a str,
    /// Under `dev`, replaces the plan's user.
    pub user: Option<&'a User>,
}

impl SandboxCommand<'_> {
    /// Appends the strings of a [`Request::Spawn`] to its body.
    fn encode(&self, body: &mut Vec<u8>) {
        let lists = self.paths.iter().chain(self.arguments).chain(self.variables);
        for text in [self.working_dir, self.home].into_iter().chain(lists.map(String::as_str)) {
            body.extend(text.as_bytes());
            body.push(0);
        }
    }

    /// Whether the variable that decides the command's character set names UTF-8.
    fn has_utf8_locale(&self) -> bool {
        let value_of = |prefix: &str| {
            let value = self.variables.iter().find_map(|variable| variable.strip_prefix(prefix));
            value.filter(|value| !value.is_empty())
        };
        let locale = ["LC_ALL=", "LC_CTYPE=", "LANG="].into_iter().find_map(value_of);
        locale.is_some_and(|locale| locale.to_lowercase().replace('-', "").contains("utf8"))
    }
}

pub enum Stdio<'a> {
    /// Standard input, output and error.
    Descriptors([BorrowedFd<'a>; 3]),
    Terminal {
        rows: u16,
        columns: u16,
    },
}

pub struct SpawnedCommand {
    /// In the sandbox's PID namespace.
    pub pid: u32,
    /// The master side, for [`Stdio::Terminal`].
    pub terminal: Option<OwnedFd>,
    pub exec: ExecReport,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum ProcessExit {
    Exited(i32),
    Signalled(i32),
}

impl ProcessExit {
    fn from_wait_status(status: i32) -> Self {
        if libc::WIFSIGNALED(status) {
            Self::Signalled(libc::WTERMSIG(status))
        } else {
            Self::Exited(libc::WEXITSTATUS(status))
        }
    }
}

/// A set of the system calls that `strict` refuses and `dev` allows.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct RefusedCalls(u32);

impl RefusedCalls {
    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn names(self) -> Vec<&'static str> {
        let calls = DEV_ONLY_CALLS.into_iter().enumerate();
        calls.filter(|(bit, _)| self.0 & (1 << bit) != 0).map(|(_, name)| name).collect()
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SandboxEvent {
    /// Comes just before the end of the command with this pid, if a call has been refused. `stray_calls` came from
    /// processes that can no longer be traced to any command.
    Refused { pid: u32, calls: RefusedCalls, stray_calls: RefusedCalls },
    /// The command with this pid has ended. Processes that it started may live on.
    Ended(u32, ProcessExit),
    /// The time given to [`Sandbox::start_clock`] has run out.
    TimeUp,
    /// Only the init is left.
    Empty,
    /// The init has ended, and everything else with it.
    Lost,
}

/// What the kernel counted for the sandbox's processes, without the help of a cgroup.
#[derive(Debug, Clone, Copy)]
pub struct ProcessUsage {
    pub cpu: Duration,
    pub disk_written_bytes: u64,
}

impl From<libc::rusage> for ProcessUsage {
    fn from(usage: libc::rusage) -> Self {
        let duration =
            |time: libc::timeval| Duration::new(time.tv_sec as u64, time.tv_usec as u32 * 1000);
        Self {
            cpu: duration(usage.ru_utime) + duration(usage.ru_stime),
            disk_written_bytes: usage.ru_oublock as u64 * 512,
        }
    }
}

/// A process that the init has forked.
struct Forked {
    pid: u32,
    terminal: Option<OwnedFd>,
}

impl Sandbox {
    /// Returns once the init is confined and waiting for a command.
    pub fn launch(plan: &Plan, cgroup: &Cgroup, serve_fuse: &mut ServeFuse) -> Result<Self> {
        // gVisor's CPUs are not the host's.
        let affinity =
            if plan.runtime == Runtime::Runsc { Ok(None) } else { Affinity::new(cgroup) };
        let affinity = affinity.map_err(|error| {
            let message = format!("cannot make a timer: {error}");
            Error::new(code::SANDBOX_FAILED, message, "raise Pinfold's limit on open files")
        })?;
        let (launched, scratch) = launch::launch(plan, cgroup, serve_fuse)?;
        let (profile, default_user) = (plan.profile, plan.user.clone());
        Ok(Self { launched, scratch, profile, default_user, affinity, backlog: VecDeque::new() })
    }

    /// Only the first call gives it.
    pub fn take_network(&mut self) -> Option<SandboxNetwork> {
        SandboxNetwork::from_descriptors(std::mem::take(&mut self.launched.network_descriptors))
    }

    /// Returns once the command has a process, which may yet fail to execute its program. The outer error means that
    /// the sandbox is gone, and the inner one that only this command could not be started.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn spawn(
        &mut self,
        command: &SandboxCommand,
        stdio: Stdio,
        tree: ProcessTree,
    ) -> Result<io::Result<SpawnedCommand>> {
        let cgroup_descriptors = match tree.cgroup.map(Cgroup::join_descriptors) {
            None => Vec::new(),
            Some(Ok(descriptors)) => descriptors,
            Some(Err(error)) => return Ok(Err(io::Error::other(error))),
        };
        let (report_reader, report_writer) = match io::pipe() {
            Ok(ends) => ends,
            Err(error) => return Ok(Err(error)),
        };
        let mut fds = vec![report_writer.as_fd()];
        let mut terminal_size = 0;
        match stdio {
            Stdio::Descriptors(streams) => fds.extend(streams),
            // There is at least one row, since a size of 0 means no terminal.
            Stdio::Terminal { rows, columns } => {
                terminal_size = u32::from(rows.max(1)) << 16 | u32::from(columns);
            }
        }
        fds.extend(cgroup_descriptors.iter().map(AsFd::as_fd));
        let request = Request::Spawn {
            path_count: command.paths.len() as u32,
            argument_count: command.arguments.len() as u32,
            variable_count: command.variables.len() as u32,
            terminal_size,
            mark: tree.mark.map_or(0, NonZeroU32::get),
        };
        let cpu_mask = self.affinity.as_mut().map(Affinity::mask_for_command);
        let mut body = cpu_mask.unwrap_or([0; CPU_MASK_BYTES]).to_vec();
        body.push(command.has_utf8_locale().into());
        body.extend(self.credentials(command.user));
        command.encode(&mut body);
        let forked = self.fork(request, &fds, &body)?;
        let exec = ExecReport(report_reader);
        Ok(forked.map(|Forked { pid, terminal }| SpawnedCommand { pid, terminal, exec }))
    }

    /// Starts a file agent, and gives the socket for a [`FileAgent`](crate::FileAgent). The user and the errors are
    /// as for [`Sandbox::spawn`].
    pub fn serve_files(&mut self, user: Option<&User>) -> Result<io::Result<OwnedFd>> {
        let (client_end, agent_end) = match UnixStream::pair() {
            Ok(pair) => pair,
            Err(error) => return Ok(Err(error)),
        };
        let credentials = self.credentials(user);
        let forked = self.fork(Request::ServeFiles, &[agent_end.as_fd()], &credentials)?;
        Ok(forked.map(|_| client_end.into()))
    }

    /// Encodes [`Credentials`](crate::wire::Credentials). A strict sandbox's init is its one user already.
    fn credentials(&self, user: Option<&User>) -> Vec<u8> {
        let mut words = vec![0];
        if self.profile == Profile::Dev {
            let User { uid, gid, groups } = user.unwrap_or(&self.default_user);
            let capabilities = if *uid == 0 { self.profile.capability_mask() } else { 0 };
            words.extend([uid, gid, &capabilities].into_iter().chain(groups));
            words[0] = words.len() as u32 - 1;
        }
        words.into_iter().flat_map(u32::to_ne_bytes).collect()
    }

    fn fork(
        &mut self,
        request: Request,
        fds: &[BorrowedFd],
        body: &[u8],
    ) -> Result<io::Result<Forked>> {
        match self.call(request, fds, body)? {
            (Report::Started { pid }, terminal) => Ok(Ok(Forked { pid, terminal })),
            (Report::NotStarted { errno, .. }, _) => {
                Ok(Err(io::Error::from_raw_os_error(errno as i32)))
            }
            _ => Err(self.launched.abandon(Errno::PROTO).into()),
        }
    }

    /// Sends a request and waits for its reply. An error means that the sandbox is gone.
    fn call(
        &mut self,
        request: Request,
        fds: &[BorrowedFd],
        body: &[u8],
    ) -> Result<(Report, Option<OwnedFd>)> {
        let mut exchange = || {
            channel::send(self.launched.control.as_fd(), request, fds, body)?;
            loop {
                let (report, fd) = self.launched.receive()?;
                match report {
                    Report::Refused { .. }
                    | Report::Exited { .. }
                    | Report::Empty { .. }
                    | Report::TimeUp { .. } => {
                        self.backlog.push_back(report);
                    }
                    _ => return Ok((report, fd)),
                }
            }
        };
        exchange().map_err(|errno| self.launched.abandon(errno).into())
    }

    /// Signals the process group of a command that is still running.
    pub fn signal_group(&self, pid: u32, signal: i32) {
        self.launched.send(Request::SignalGroup { signal: signal as u32, pid }, &[], &[]);
    }

    /// Signals the processes that have `mark`, and says whether there were any. Signal 0 only asks that.
    pub fn signal_marked(&mut self, mark: NonZeroU32, signal: i32) -> bool {
        let request = Request::SignalMarked { signal: signal as u32, mark: mark.get() };
        matches!(self.call(request, &[], &[]), Ok((Report::Signalled { count: 1.. }, _)))
    }

    /// Signals every process but the init. If the init has died, [`SandboxEvent::Lost`] is on its way.
    pub fn signal_all(&self, signal: i32) {
        self.launched.send(Request::SignalAll { signal: signal as u32 }, &[], &[]);
    }

    /// After `limit` every process gets SIGTERM, and after `grace` more the sandbox ends.
    pub fn start_clock(&self, limit: Duration, grace: Duration) {
        let (limit_low, limit_high) = crate::wire::split(limit.as_millis() as u64);
        let request =
            Request::StartClock { limit_low, limit_high, grace_ms: grace.as_millis() as u32 };
        self.launched.send(request, &[], &[]);
    }

    /// Whether [`Sandbox::next_event`] has an event within `timeout`. Call this before polling the descriptor, which
    /// does not show events that have been received already.
    pub fn has_event_within(&self, timeout: Duration) -> bool {
        !self.backlog.is_empty() || is_readable_within(self.as_fd(), timeout)
    }

    /// Waits for an event. Also gives its time, counted from [`Sandbox::start_clock`].
    pub fn next_event(&mut self) -> (SandboxEvent, Option<Duration>) {
        let report = match self.backlog.pop_front() {
            Some(report) => Ok(report),
            None => self.launched.receive().map(|(report, _)| report),
        };
        let (event, low, high) = match report {
            Ok(Report::Exited { clock_low, clock_high, wait_status, pid }) => (
                SandboxEvent::Ended(pid, ProcessExit::from_wait_status(wait_status as i32)),
                clock_low,
                clock_high,
            ),
            Ok(Report::TimeUp { clock_low, clock_high }) => {
                (SandboxEvent::TimeUp, clock_low, clock_high)
            }
            Ok(Report::Empty { clock_low, clock_high }) => {
                (SandboxEvent::Empty, clock_low, clock_high)
            }
            Ok(Report::Refused { pid, calls, stray_calls }) => {
                let [calls, stray_calls] = [calls, stray_calls].map(RefusedCalls);
                return (SandboxEvent::Refused { pid, calls, stray_calls }, None);
            }
            _ => return (SandboxEvent::Lost, None),
        };
        (event, Some(Duration::from_millis(crate::wire::join(low, high))))
    }

    /// A descriptor that is readable when [`Sandbox::review_cpus`] has work to do.
    pub fn cpu_review_timer(&self) -> Option<BorrowedFd<'_>> {
        self.affinity.as_ref().map(AsFd::as_fd)
    }

    /// Moves the commands to an idle CPU if they are sharing a busy one. Until that is due, it makes no system call.
    pub fn review_cpus(&mut self, cgroup: &Cgroup) {
        if let Some(affinity) = &mut self.affinity {
            affinity.review(cgroup);
        }
    }

    /// Whether anything was sent where there is no route, or to a closed UDP port, as a DNS query is.
    pub fn tried_network(&self) -> bool {
        let path = format!("/proc/{}/net/snmp", self.launched.child.pid);
        let counters = kernel_file::read(path).unwrap_or_default();
        // Each protocol has a line of names, and then a line of values.
        let lines: Vec<_> = counters.lines().collect();
        lines.as_chunks().0.iter().any(|[names, values]| {
            let mut counters = names.split(' ').zip(values.split(' '));
            counters.any(|(name, value)| matches!(name, "OutNoRoutes" | "NoPorts") && value != "0")
        })
    }

    /// The top folder of scratch, if the plan lends it. The job controls all that is below.
    pub fn scratch(&self) -> Option<BorrowedFd<'_>> {
        self.launched.scratch_top.as_ref().map(AsFd::as_fd)
    }

    /// The sandbox's root folder, if the plan lends it. The job may control all that is below.
    pub fn root(&self) -> Option<BorrowedFd<'_>> {
        self.launched.root.as_ref().map(AsFd::as_fd)
    }

    /// How full scratch is, if the plan lends it.
    pub fn scratch_usage(&self) -> Option<ScratchUsage> {
        self.scratch.usage(self.scratch()?)
    }

    /// Whether the host failed to store something that the job wrote to scratch.
    pub fn lost_scratch_data(&self) -> bool {
        self.scratch.has_lost_data()
    }

    /// Writes kept scratch through to the host's disk. Dropping an [`EndedSandbox`] does so too, but can only log a failure,
    /// so call this before reporting how a session ended.
    #[tracing::instrument(level = "debug", skip_all)]
    pub fn sync_scratch(&self) -> Result<()> {
        Ok(self.scratch.sync()?)
    }

    /// Checks a watched limit on scratch now. Call this at the sandbox's end, which may come between two measurements.
    pub fn measure_scratch(&self) {
        self.scratch.measure();
    }

    /// Why the sandbox was killed, if that was for passing a watched limit on its scratch.
    pub fn scratch_limit_error(&self) -> Option<Error> {
        self.scratch.limit_error().map(Error::from)
    }

    /// Explains `exit` if that is from the limit on each file of watched scratch. A shell passes its child's signal on
    /// as an exit code.
    pub fn file_size_error(&self, exit: ProcessExit) -> Option<Error> {
        let endings =
            [ProcessExit::Signalled(libc::SIGXFSZ), ProcessExit::Exited(128 + libc::SIGXFSZ)];
        endings.contains(&exit).then(|| self.scratch.file_size_error())?.map(Error::from)
    }

    /// Kills whatever still runs.
    #[tracing::instrument(name = "teardown", level = "debug", skip_all)]
    pub fn finish(self, cgroup: &Cgroup) -> EndedSandbox {
        let Self { mut launched, scratch, .. } = self;
        launched.hold_mount_namespace();
        // The init kills everything and exits when its socket closes. If this fails, it has gone already.
        let _ = launched.control.shutdown(Shutdown::Write);
        if !launched.child.exits_within(EXIT_TIMEOUT) {
            cgroup.lift_cpu_limit();
            launched.child.exits_within(UNTHROTTLED_EXIT_TIMEOUT);
        }
        let usage = launched.child.kill_and_reap().map(ProcessUsage::from);
        EndedSandbox::new(launched, scratch, usage)
    }
}

impl AsFd for Sandbox {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.launched.control.as_fd()
    }
}
