//! The [`Driver`] for every delegating [`Backend`], which jobs and sessions share.
//!
//! A backend's calls block, some for minutes. Each runs on a thread of this driver's, and reaches the state
//! machine as an event, so a slow service never stalls a timer or another client.

mod command;
mod ports;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_engine::{Execution, HostPort, PortConnection};
use pinfold_model::{
    Error, Exec, OutboundRules, Provenance, Result, Status, TerminalSize, Usage, Vitals, code,
};
use pinfold_session::{
    AccessGrant, AccessKind, CommandNumber, CommandStreams, Completion, Driver, DriverEvent,
    EventQueue, GRACE, OperationId, SessionError, SignalTarget,
};
use serde::Serialize;
use serde_json::json;

use self::command::DelegatedCommand;
use self::ports::RemotePorts;
use crate::backend::{
    Backend, DelegatedProcess, DelegatedSandbox, FullSessions, InputSource, SIGTERM,
    merge_provenance,
};
use crate::cleanup::CleanupFile;
use crate::context::ProviderContext;

/// How many ended commands can still be cancelled, to end what they left. A session's record keeps as many.
const MAX_RELEASED_COMMANDS: usize = 1000;

pub(crate) struct DelegatedDriver {
    context: ProviderContext,
    workload: Workload,
    commands: BTreeMap<CommandNumber, DelegatedCommand>,
    events: Arc<EventQueue>,
    last_operation: OperationId,
    /// The service is giving the sandbox's processes their grace period.
    is_terminating: Arc<AtomicBool>,
}

enum Workload {
    /// A command that has been handed over already. Whoever did that deletes its sandbox.
    Job {
        process: Arc<dyn DelegatedProcess>,
        time_limit: Duration,
    },
    Session(Box<SessionSandbox>),
}

struct SessionSandbox {
    service: Service,
    cleanup: CleanupFile,
    keep_awake: Option<KeepAwake>,
    ports: Arc<RemotePorts>,
}

/// What a thread needs to act on a session's sandbox.
#[derive(Clone)]
struct Service {
    backend: Arc<dyn Backend>,
    sandbox: Arc<DelegatedSandbox>,
}

impl Service {
    /// Asks the service, which may take long.
    fn death(&self) -> Option<Error> {
        let error =
            || Error::new(code::SANDBOX_FAILED, "the sandbox was killed", "start another session");
        self.backend.has_died(&self.sandbox).then(error)
    }
}

impl DelegatedDriver {
    pub(crate) fn for_job(
        context: &ProviderContext,
        process: Arc<dyn DelegatedProcess>,
        time_limit: Duration,
    ) -> Result<Self> {
        Ok(Self::new(context, EventQueue::new()?, Workload::Job { process, time_limit }))
    }

    pub(crate) fn for_session(
        context: &ProviderContext,
        sandbox: DelegatedSandbox,
        cleanup: CleanupFile,
    ) -> Result<Self> {
        let events = EventQueue::new()?;
        let service = Service { backend: context.backend(), sandbox: Arc::new(sandbox) };
        let keep_awake = match context.settings.keep_awake() {
            // guard: idle-sandbox-is-kept-awake
            Some(interval) => Some(KeepAwake::start(service.clone(), events.clone(), interval)?),
            None => None,
        };
        let ports = RemotePorts::new(service.clone());
        let session = SessionSandbox { service, cleanup, keep_awake, ports };
        Ok(Self::new(context, events, Workload::Session(Box::new(session))))
    }

    fn new(context: &ProviderContext, events: Arc<EventQueue>, workload: Workload) -> Self {
        let context = context.clone();
        Self {
            context,
            workload,
            commands: BTreeMap::new(),
            events,
            last_operation: 0,
            is_terminating: Arc::default(),
        }
    }

    fn service(&self) -> Option<&Service> {
        match &self.workload {
            Workload::Job { .. } => None,
            Workload::Session(session) => Some(&session.service),
        }
    }

    /// Does `work` on a thread, and reports its result as an event.
    fn in_background<T: Serialize>(
        &mut self,
        work: impl FnOnce() -> Result<T> + Send + 'static,
    ) -> Completion<T> {
        self.last_operation += 1;
        let operation = self.last_operation;
        let events = self.events.clone();
        let started = spawn_thread(move || {
            events.push([DriverEvent::Completed(operation, work().map(|value| json!(value)))]);
        });
        started
            .map_or_else(|error| Completion::Done(Err(error)), |()| Completion::Pending(operation))
    }

    /// As [`Self::in_background`], for a call to one command's process.
    fn call_process(
        &mut self,
        number: CommandNumber,
        call: impl FnOnce(&dyn DelegatedProcess) -> Result<()> + Send + 'static,
    ) -> Completion {
        match self.commands.get(&number).map(DelegatedCommand::process) {
            Some(Some(process)) => self.in_background(move || call(&*process)),
            Some(None) => {
                Completion::Done(Err(self.context.unavailable("the command has not started")))
            }
            None => Completion::OK,
        }
    }

    /// As [`Self::in_background`], for what only some services can do. `action` completes "the provider cannot".
    fn call_service<T: Serialize>(
        &mut self,
        action: &str,
        call: impl FnOnce(&dyn FullSessions, &DelegatedSandbox) -> Result<T> + Send + 'static,
    ) -> Completion<T> {
        let unsupported = self.context.unsupported(action);
        let Some(Service { backend, sandbox }) = self.service().cloned() else {
            return Completion::Done(Err(unsupported));
        };
        self.in_background(move || call(backend.full_sessions().ok_or(unsupported)?, &sandbox))
    }

    fn has_full_sessions(&self) -> bool {
        self.service().is_some_and(|service| service.backend.full_sessions().is_some())
    }

    fn ports(&self) -> Result<Arc<RemotePorts>> {
        match &self.workload {
            Workload::Session(session) if self.has_full_sessions() => Ok(session.ports.clone()),
            _ => Err(self.context.unsupported("reach a session's ports")),
        }
    }

    /// Has the service stop the sandbox, which also reaches what ended commands have left behind.
    fn terminate(&mut self) -> Completion {
        self.is_terminating.store(true, SeqCst);
        let is_terminating = self.is_terminating.clone();
        let events = self.events.clone();
        self.call_service("stop a session", move |service, sandbox| {
            let result = service.terminate(sandbox);
            is_terminating.store(false, SeqCst);
            events.push([DriverEvent::Empty { age: None }]);
            result
        })
    }

    /// Ends the session if `error` is another Pinfold's word that it has ended there. A command that is still being
    /// followed, or a stop that is under way, is left to deliver its outcome.
    fn end_if_ended_there(&self, error: &Error) {
        let has_ended = [code::SESSION_ENDED, code::SESSION_NOT_FOUND].contains(&&*error.code);
        let is_busy = self.has_running_command() || self.is_terminating.load(SeqCst);
        if has_ended && !is_busy && self.has_full_sessions() {
            let message = format!("the session has ended at {}", self.context.id);
            let error = Error::new(code::SANDBOX_FAILED, message, "start another session");
            self.events.push([DriverEvent::Lost(error)]);
        }
    }

    fn has_running_command(&self) -> bool {
        self.commands.values().any(|command| !command.has_ended())
    }
}

impl Driver for DelegatedDriver {
    type Report = Execution;

    const KILL_TIMEOUT: Duration = GRACE;
    /// The sandbox's own `kill` judges the real-time signals.
    const MAX_SIGNAL: i32 = 64;

    fn spawn(&mut self, number: CommandNumber, exec: &Exec) -> Result<CommandStreams> {
        let (command, mut streams) = DelegatedCommand::new(number, &self.context, &self.events)?;
        match &self.workload {
            Workload::Job { process, .. } => {
                let process = process.clone();
                command.follow(move || Ok(process), || None)?;
            }
            Workload::Session(session) => {
                let Service { backend, sandbox } = session.service.clone();
                backend.check_user(&sandbox, exec.user.as_deref())?;
                let mut input: InputSource = None;
                if exec.stdin || exec.terminal.is_some() {
                    let (reader, writer) = io::pipe().map_err(SessionError::Streams)?;
                    input = Some(Box::new(reader));
                    streams.input = Some(OwnedFd::from(writer).into());
                    streams.input_is_terminal = exec.terminal.is_some();
                }
                let service = session.service.clone();
                let exec = exec.clone();
                command.follow(
                    move || backend.start(&sandbox, &exec, input),
                    move || service.death(),
                )?;
            }
        }
        self.commands.insert(number, command);
        Ok(streams)
    }

    fn signal(&mut self, target: SignalTarget, signal: i32) -> Completion {
        match target {
            SignalTarget::ProcessGroup(number) => {
                self.call_process(number, move |process| process.signal(signal, false))
            }
            SignalTarget::ProcessTree(number) => match self.commands.get(&number) {
                Some(command) if !command.has_ended() => Completion::Done(command.stop(signal)),
                _ => self.call_process(number, move |process| process.signal(signal, true)),
            },
            // guard: remote-stop-reaches-background-processes
            SignalTarget::Sandbox if signal == SIGTERM && self.has_full_sessions() => {
                self.terminate()
            }
            // What ended commands have left behind goes when the sandbox is deleted.
            SignalTarget::Sandbox => {
                if !self.has_running_command() {
                    self.events.push([DriverEvent::Empty { age: None }]);
                }
                let mut running = self.commands.values().filter(|command| !command.has_ended());
                Completion::Done(running.try_for_each(|command| command.stop(signal)))
            }
        }
    }

    fn resize(&mut self, number: CommandNumber, size: TerminalSize) -> Completion {
        self.call_process(number, move |process| process.resize(size))
    }

    /// A service says nothing about the processes that a command has left behind.
    fn has_processes(&mut self, number: CommandNumber) -> bool {
        self.commands.get(&number).is_some_and(|command| !command.has_ended())
    }

    fn event_sources(&self) -> Vec<BorrowedFd<'_>> {
        vec![self.events.as_fd()]
    }

    fn next_event(&mut self, timeout: Duration) -> Option<DriverEvent> {
        let event = self.events.pop(timeout)?;
        if let DriverEvent::Exited { command, .. } | DriverEvent::Failed(command, _) = &event {
            if let Some(command) = self.commands.get(command) {
                command.set_ended();
            }
            if !self.has_running_command() && !self.is_terminating.load(SeqCst) {
                self.events.push([DriverEvent::Empty { age: None }]);
            }
        }
        if let DriverEvent::Failed(_, error) | DriverEvent::Completed(_, Err(error)) = &event {
            self.end_if_ended_there(error);
        }
        Some(event)
    }

    fn pid(&self, number: CommandNumber) -> Option<u32> {
        self.commands.get(&number)?.process()?.pid()
    }

    fn run_time(&self, number: CommandNumber, elapsed: Duration) -> Duration {
        let process = match &self.workload {
            Workload::Job { process, .. } => Some(process.clone()),
            Workload::Session(_) => self.commands.get(&number).and_then(DelegatedCommand::process),
        };
        process.map_or(elapsed, |process| process.run_time(elapsed))
    }

    /// Nothing is measured, so a sandbox costs what its limits could.
    fn usage(&self, age: Duration) -> Usage {
        let billed = match &self.workload {
            Workload::Job { process, time_limit } => process.paid_time(age, *time_limit),
            Workload::Session(_) => age,
        };
        Usage { duration_ms: Some(billed.as_millis() as u64), ..Usage::default() }
    }

    fn give_up_on(&mut self, number: CommandNumber) -> bool {
        let Some(command) = self.commands.get(&number).filter(|command| !command.has_ended())
        else {
            return true;
        };
        if command.was_held_up_by_reader_within(Self::KILL_TIMEOUT) {
            return false;
        }
        self.events.push([DriverEvent::Exited { command: number, age: None }]);
        true
    }

    fn report(&mut self, number: CommandNumber) -> Result<Execution> {
        let result = self.commands.get(&number).and_then(DelegatedCommand::take_result);
        let result = result.unwrap_or_else(|| Err(self.context.lost("the command did not stop")));
        let Some(service) = self.service() else { return result };
        let planned = service.sandbox.provenance.clone();
        let execution = result?;
        Ok(Execution { provenance: merge_provenance(execution.provenance, planned), ..execution })
    }

    fn release(&mut self, _number: CommandNumber) {
        let mut ended = self.commands.iter().filter(|(_, command)| command.is_reported());
        if let Some((&oldest, _)) = ended.next()
            && ended.count() >= MAX_RELEASED_COMMANDS
        {
            self.commands.remove(&oldest);
        }
    }

    fn finish(self, status: Status) -> Execution {
        self.commands.values().for_each(DelegatedCommand::close_streams);
        let Workload::Session(session) = self.workload else { return Execution::default() };
        let SessionSandbox { service, cleanup, keep_awake, ports } = *session;
        if let Some(keep_awake) = keep_awake {
            keep_awake.stop();
        }
        // A session whose sandbox has vanished unnoticed must not end as completed.
        let error = (status == Status::Completed).then(|| service.death()).flatten();
        let deleted = cleanup.delete_sandbox(&*service.backend).unwrap_or_else(|error| {
            tracing::warn!(
                code = error.code,
                "the sandbox is not deleted yet, and will be tried again"
            );
            None
        });
        ports.drain();
        let mut execution = Execution { error, ..Execution::default() };
        let mut reported = Provenance::default();
        if let Some(outcome) = deleted {
            execution.usage = outcome.usage;
            execution.network = outcome.network;
            if let Some(receipt) = outcome.receipt {
                execution.cgroup_snapshot = receipt.cgroup_snapshot;
            }
            reported = outcome.provenance;
        }
        execution.provenance = merge_provenance(reported, service.sandbox.provenance.clone());
        execution
    }

    fn set_frozen(&mut self, frozen: bool) -> Completion {
        match self.service().cloned() {
            Some(Service { backend, sandbox }) => {
                self.in_background(move || backend.set_paused(&sandbox, frozen))
            }
            None => Completion::Done(Err(self.context.unsupported("pause a job"))),
        }
    }

    fn vitals(&mut self, _age: Duration) -> Completion<Vitals> {
        self.call_service("give live figures", |service, sandbox| service.vitals(sandbox))
    }

    fn set_network_rules(&mut self, rules: OutboundRules) -> Completion {
        self.call_service("change a session's network", move |service, sandbox| {
            service.set_network_rules(sandbox, &rules)
        })
    }

    fn connect(&mut self, port: u16, caller: PortConnection) -> Completion {
        match self.ports() {
            Ok(ports) => self.in_background(move || ports.connect(port, caller)),
            Err(error) => Completion::Done(Err(error)),
        }
    }

    fn listen(&mut self, port: HostPort) -> Result<Box<dyn Send>> {
        Ok(self.ports()?.listen(port).map_err(SessionError::Streams)?)
    }

    fn ports_idle_for(&self) -> Option<Duration> {
        self.ports().ok()?.idle_for()
    }

    /// A client uses the files straight at the service, so it needs nothing from here.
    fn grant_access(&mut self, kind: AccessKind) -> Result<AccessGrant> {
        match kind {
            AccessKind::Files | AccessKind::FilesAs(_) => Ok(AccessGrant::default()),
            AccessKind::Scratch => Err(self.context.unsupported("make a snapshot")),
        }
    }
}

/// A thread that asks now and then whether the sandbox is alive. That counts as use of it, so it does not go to sleep.
struct KeepAwake {
    /// The thread holds the lock while it asks.
    is_stopped: Arc<Mutex<bool>>,
}

impl KeepAwake {
    fn start(service: Service, events: Arc<EventQueue>, interval: Duration) -> Result<Self> {
        let is_stopped = Arc::new(Mutex::new(false));
        let shared = is_stopped.clone();
        spawn_thread(move || {
            loop {
                thread::sleep(interval);
                let is_stopped = shared.lock();
                if *is_stopped {
                    return;
                }
                events.push(service.death().map(DriverEvent::Lost));
            }
        })?;
        Ok(Self { is_stopped })
    }

    /// Waits for a request that is under way. Cloudflare starts a new container for one that arrives after the
    /// sandbox has been deleted, and nobody would delete that.
    fn stop(self) {
        *self.is_stopped.lock() = true;
    }
}

/// The thread is never joined, since a service may never answer.
pub(crate) fn spawn_thread(work: impl FnOnce() + Send + 'static) -> Result<()> {
    thread::Builder::new().spawn(work).map(drop).map_err(|cause| {
        Error::new(
            code::SANDBOX_FAILED,
            format!("cannot start a thread: {cause}"),
            "raise `ulimit -u`",
        )
        .with_source(cause)
    })
}
