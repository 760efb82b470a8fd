//! The [`Driver`] for a sandbox on this machine, which jobs and sessions share.

mod events;
mod failures;
mod launch;
mod ports;
mod report;
mod streams;
mod tree;
mod users;

use std::collections::{BTreeMap, VecDeque};
use std::fs::File;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use pinfold_egress::OpenGate;
use pinfold_engine::{Execution, HostPort, PortConnection};
use pinfold_image::{Image, LayerStack};
use pinfold_model::{
    Denied, Error, Exec, Job, Limits, OutboundRules, Provenance, Result, Status, TerminalSize,
    Usage, Vitals, code,
};
use pinfold_sandbox::{
    Cgroup, CgroupLimits, ExecReport, ProcessExit, RefusedCalls, Runtime, Sandbox,
};
use pinfold_session::{
    AccessGrant, AccessKind, CommandNumber, CommandStreams, Completion, Driver, DriverEvent,
    EventQueue, OperationId, SessionError, SignalTarget, millis_rounded_up,
};
use rustix::process::Signal;
use serde_json::{Value, json};

use self::failures::{lost_sandbox_error, out_of_memory_error};
use self::launch::Allocation;
pub(crate) use self::launch::ScratchLayout;
pub(crate) use self::report::{LeftScratch, SandboxReport};
use self::tree::CommandTree;
pub(crate) use self::users::SessionUsers;
use crate::account::Account;
use crate::attached::AttachedVolumes;
use crate::command::{Environment, Invocation};
use crate::prepare::check_runtime;

/// Only a process that is stuck in the kernel takes this long to freeze.
const FREEZE_TIMEOUT: Duration = Duration::from_secs(3);

/// The first fields are dropped in the order in which a teardown that was cut short must free them.
pub(crate) struct LocalDriver {
    sandbox: Sandbox,
    commands: BTreeMap<CommandNumber, LocalCommand>,
    volumes: AttachedVolumes,
    gate: OpenGate,
    allocation: Allocation,
    /// Keeps a session's image from being evicted.
    image_lease: Option<Image>,
    /// For explaining why a program was not found.
    image_files: LayerStack,
    workload: Workload,
    runtime: Runtime,
    limits: Limits,
    provenance: Provenance,
    is_scratch_on_disk: bool,
    events: VecDeque<DriverEvent>,
    /// The gate's answers to [`Driver::connect`], from the first such call on.
    gate_events: Option<Arc<EventQueue>>,
    last_operation: OperationId,
    /// The OOM kills that the cgroups of released commands had counted.
    released_oom_kills: u64,
}

enum Workload {
    Job {
        invocation: Invocation,
        /// What setting the sandbox up had used, which is not the job's.
        cpu_before: Option<Duration>,
        /// It is looked into only if the command failed.
        tried_network: bool,
    },
    Session {
        job: Box<Job>,
        environment: Box<Environment>,
        users: SessionUsers,
        /// For each command's own cgroup. Under gVisor there is none, since its processes are not the host's.
        command_limits: Option<CgroupLimits>,
        scratch: ScratchLayout,
    },
}

struct LocalCommand {
    /// Until its own process has ended.
    pid: Option<u32>,
    tree: CommandTree,
    /// The master side.
    terminal: Option<File>,
    /// Until it is known whether its program could be executed.
    starting: Option<(ExecReport, Invocation)>,
    ending: Option<ProcessExit>,
    /// Why its program could not be executed.
    exec_failure: Option<Error>,
    refused_calls: RefusedCalls,
    /// What the session had been denied when the command started.
    earlier_denials: Vec<Denied>,
}

impl LocalDriver {
    fn cgroup(&self) -> &Cgroup {
        &self.allocation.cgroup
    }

    fn is_job(&self) -> bool {
        matches!(self.workload, Workload::Job { .. })
    }

    /// The account of a user that a session's client has named. `None` is the sandbox's own user.
    fn account(&self, user: Option<&str>) -> Result<Option<Account>> {
        match (user, &self.workload, self.sandbox.root()) {
            (None, ..) => Ok(None),
            (Some(user), Workload::Session { job, users, .. }, Some(root)) => {
                users.find(user, job, root)
            }
            _ => Err(lost_sandbox_error()),
        }
    }

    /// All that the gate has denied so far.
    fn denials(&self) -> Vec<Denied> {
        self.gate.traffic().report.denied
    }

    /// A job that cannot start for want of memory fails in many ways, and only its cgroup knows why.
    fn blame_memory(&self, error: Error) -> Error {
        self.is_job().then(|| self.out_of_memory()).flatten().unwrap_or(error)
    }

    fn signal_tree(&mut self, number: CommandNumber, signal: Signal) {
        let Some(command) = self.commands.get(&number) else { return };
        // Until it has executed its program, its process may not have joined the tree.
        if let Some(pid) = command.pid.filter(|_| command.starting.is_some()) {
            self.sandbox.signal_group(pid, Signal::KILL.as_raw());
        }
        command.tree.signal(&mut self.sandbox, signal);
        // An interactive shell ignores SIGTERM.
        if command.terminal.is_some() && signal == Signal::TERM {
            command.tree.signal(&mut self.sandbox, Signal::HUP);
        }
    }

    fn signal_sandbox(&mut self, signal: i32) {
        let is_kill = signal == Signal::KILL.as_raw();
        if is_kill && self.is_job() {
            // A job's teardown follows at once, and kills everything even if the job has starved the init.
            return self.report_all_killed();
        }
        if is_kill {
            self.volumes.hurry();
            // Even dying takes CPU time.
            self.command_cgroups().chain([self.cgroup()]).for_each(Cgroup::lift_cpu_limit);
        }
        self.sandbox.signal_all(signal);
        if !is_kill && !self.is_job() {
            // An interactive shell ignores SIGTERM.
            for command in self.commands.values().filter(|command| command.terminal.is_some()) {
                command.tree.signal(&mut self.sandbox, Signal::HUP);
            }
        }
    }

    /// The init is in none of these, so it keeps the time and serves files while they are frozen.
    fn command_cgroups(&self) -> impl Iterator<Item = &Cgroup> {
        self.commands.values().filter_map(|command| command.tree.cgroup())
    }

    fn freezers(&self) -> impl Iterator<Item = &Cgroup> {
        self.command_cgroups().filter(|cgroup| cgroup.can_freeze())
    }

    fn freeze(&self) -> Result<()> {
        let refuse = |cause: &str, hint| {
            let message = format!("the session cannot be paused: {cause}");
            Err(Error::new(code::LIMIT_UNENFORCEABLE, message, hint))
        };
        if self.runtime == Runtime::Runsc {
            return refuse("runsc hides its processes from the freezer", "use another runtime");
        }
        if !self.cgroup().can_freeze() {
            let hint = "run `pinfold doctor` to see what this machine lacks";
            return refuse("no cgroup can freeze it", hint);
        }
        self.freezers().for_each(|cgroup| cgroup.set_frozen(true));
        let started = Instant::now();
        while !self.freezers().all(Cgroup::is_frozen) {
            if started.elapsed() > FREEZE_TIMEOUT {
                return refuse("a process is busy in the kernel", "try again");
            }
            thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }
}

impl Driver for LocalDriver {
    type Report = SandboxReport;

    /// Only a process that is stuck in the kernel takes longer.
    const KILL_TIMEOUT: Duration = Duration::from_secs(5);

    fn start_timer(&mut self, lifetime: Duration, grace: Duration) -> bool {
        self.sandbox.start_clock(lifetime, grace);
        true
    }

    fn spawn(&mut self, number: CommandNumber, exec: &Exec) -> Result<CommandStreams> {
        let (invocation, tree, earlier_denials) = match &self.workload {
            Workload::Job { invocation, .. } => {
                (invocation.clone(), CommandTree::whole_sandbox(), Vec::new())
            }
            Workload::Session { job, environment, command_limits, .. } => {
                let has_terminal = exec.terminal.is_some();
                check_runtime(self.runtime, has_terminal, false)?;
                let account = self.account(exec.user.as_deref())?;
                let invocation =
                    environment.invocation(&exec.within(job), account.as_ref(), has_terminal)?;
                let tree = CommandTree::new(number, self.cgroup(), command_limits.as_ref())?;
                (invocation, tree, self.denials())
            }
        };
        let spawned =
            streams::spawn(&mut self.sandbox, &invocation.command(), exec.terminal, tree.entry());
        let spawned = spawned.map_err(|error| self.blame_memory(error))?;
        let command = LocalCommand {
            pid: spawned.streams.pid,
            tree,
            terminal: spawned.terminal,
            starting: Some((spawned.exec_report, invocation)),
            ending: None,
            exec_failure: None,
            refused_calls: RefusedCalls::default(),
            earlier_denials,
        };
        self.commands.insert(number, command);
        Ok(spawned.streams)
    }

    fn signal(&mut self, target: SignalTarget, signal: i32) -> Completion {
        match target {
            SignalTarget::ProcessGroup(number) => {
                if let Some(pid) = self.commands.get(&number).and_then(|command| command.pid) {
                    self.sandbox.signal_group(pid, signal);
                }
            }
            SignalTarget::ProcessTree(number) => {
                // The state machine lets through only the signals that have names.
                if let Some(signal) = Signal::from_named_raw(signal) {
                    self.signal_tree(number, signal);
                }
            }
            SignalTarget::Sandbox => self.signal_sandbox(signal),
        }
        Completion::OK
    }

    fn resize(&mut self, number: CommandNumber, size: TerminalSize) -> Completion {
        if let Some(LocalCommand { terminal: Some(terminal), .. }) = self.commands.get(&number) {
            streams::resize(terminal, size);
        }
        Completion::OK
    }

    fn has_processes(&mut self, number: CommandNumber) -> bool {
        self.commands.get(&number).is_some_and(|command| {
            command.starting.is_some() || !command.tree.is_empty(&mut self.sandbox)
        })
    }

    fn event_sources(&self) -> Vec<BorrowedFd<'_>> {
        let starting = self.commands.values().filter_map(|command| command.starting.as_ref());
        let reports = starting.map(|(report, _)| report.as_fd());
        let sandbox = [self.sandbox.as_fd()].into_iter().chain(self.sandbox.cpu_review_timer());
        let gate_events = self.gate_events.iter().map(|events| events.as_fd());
        reports.chain(sandbox).chain(gate_events).chain(self.gate.wake_sources()).collect()
    }

    fn next_event(&mut self, timeout: Duration) -> Option<DriverEvent> {
        self.sandbox.review_cpus(&self.allocation.cgroup);
        self.gate.wake_if_needed();
        self.events.extend(self.gate_events.as_ref().and_then(|events| events.pop(Duration::ZERO)));
        if self.events.is_empty() {
            self.collect_events(timeout);
        }
        self.events.pop_front()
    }

    fn usage(&self, age: Duration) -> Usage {
        let counters = self.cgroup().usage();
        let cpu_before = match self.workload {
            Workload::Job { cpu_before, .. } => cpu_before.unwrap_or_default(),
            Workload::Session { .. } => Duration::ZERO,
        };
        let cpu = counters.cpu_micros.map(Duration::from_micros);
        Usage {
            // If this were rounded up, prepaid time would run out just before the time limit.
            duration_ms: Some(age.as_millis() as u64),
            cpu_ms: cpu.map(|cpu| millis_rounded_up(cpu.saturating_sub(cpu_before))),
            peak_memory_bytes: counters.peak_memory_bytes,
            // guard: traffic-is-metered
            egress_bytes: Some(self.gate.egress_bytes()),
            ..Usage::default()
        }
    }

    fn out_of_memory(&self) -> Option<Error> {
        let was_hit = self.cgroup().oom_kills() > Some(0);
        was_hit.then(|| out_of_memory_error(&self.limits, self.cgroup()))
    }

    fn report(&mut self, number: CommandNumber) -> Result<Execution> {
        self.report_command(number)
    }

    fn release(&mut self, number: CommandNumber) {
        if let Some(command) = self.commands.remove(&number) {
            self.released_oom_kills += command.tree.oom_kills();
        }
    }

    fn finish(self, status: Status) -> SandboxReport {
        self.tear_down(status)
    }

    fn set_frozen(&mut self, frozen: bool) -> Completion {
        if frozen {
            // guard: pause-freezes-the-commands
            let result = self.freeze();
            return Completion::Done(result);
        }
        self.freezers().for_each(|cgroup| cgroup.set_frozen(false));
        Completion::OK
    }

    fn vitals(&mut self, age: Duration) -> Completion<Vitals> {
        let cgroup = self.cgroup();
        Completion::Done(Ok(Vitals {
            age_ms: millis_rounded_up(age),
            cpu_ms: cgroup.cpu_time().map(millis_rounded_up),
            memory_bytes: cgroup.memory_bytes(),
            cache_bytes: cgroup.cache_bytes(),
            disk_used_bytes: self.sandbox.scratch_usage().map(|usage| usage.used_bytes),
            network: self.gate.traffic().report,
        }))
    }

    fn set_network_rules(&mut self, rules: OutboundRules) -> Completion {
        let checked = check_runtime(self.runtime, false, !rules.allows_nothing());
        Completion::Done(checked.and_then(|()| self.gate.set_rules(&rules)))
    }

    fn connect(&mut self, port: u16, caller: PortConnection) -> Completion {
        let started = self.start_connecting(port, caller);
        started.map_or_else(|error| Completion::Done(Err(error)), Completion::Pending)
    }

    fn listen(&mut self, port: HostPort) -> Result<Box<dyn Send>> {
        self.start_listening(port)
    }

    fn ports_idle_for(&self) -> Option<Duration> {
        self.gate.inbound_idle_for()
    }

    fn grant_access(&mut self, kind: AccessKind) -> Result<AccessGrant> {
        match (&kind, &self.workload, self.sandbox.scratch()) {
            (AccessKind::Files | AccessKind::FilesAs(_), ..) => {
                // guard: files-have-the-chosen-users-rights
                let account = self.account(kind.user())?;
                let user = account.as_ref().map(|account| &account.user);
                let socket =
                    self.sandbox.serve_files(user)?.map_err(failures::no_file_agent_error)?;
                Ok(AccessGrant { details: Value::Null, descriptor: Some(socket) })
            }
            (AccessKind::Scratch, Workload::Session { scratch, .. }, Some(top)) => {
                let top = top.try_clone_to_owned().map_err(SessionError::Streams)?;
                Ok(AccessGrant { details: json!(scratch), descriptor: Some(top) })
            }
            (AccessKind::Scratch, ..) => Err(lost_sandbox_error()),
        }
    }

    fn release_idle_memory(&mut self) {
        pinfold_sandbox::release_idle_memory();
    }
}
