//! What a supervisor does for its clients.

use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::now_unix;
use pinfold_model::{CommandInfo, EgressRule, Error, Exec, Result, Status, code};
use pinfold_sandbox::{Ending, NotStarted};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::command::{Command, Run};
use super::output::input_closed;
use super::protocol::{Connection, Request};
use super::record::Begun;
use super::supervisor::{Deadline, Supervisor};
use super::tree::ProcessTree;
use crate::ending::not_started;
use crate::prepare::check_runtime;
use crate::streams::{self, END_OF_FILE};
use crate::vitals;

/// A reply fits the socket's buffer unless it is a long job or outcome.
const REPLY_PATIENCE: Duration = Duration::from_secs(1);

/// A client that has stalled in a snapshot must not keep the session frozen.
const MAX_HOLD: Duration = Duration::from_secs(300);

/// A connected client.
pub(super) struct Peer {
    connection: Connection,
    /// Asked, and not yet answered.
    pending: Option<Request>,
    holds: Hold,
    /// The command whose output it reads.
    pub(super) follows: Option<u32>,
    gone: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Hold {
    Nothing,
    Files,
    Tether,
    /// Since then.
    Scratch(Instant),
}

#[derive(Default)]
struct Reply(Value, Option<OwnedFd>);

impl Peer {
    fn new(connection: Connection, holds: Hold) -> Self {
        Self { connection, pending: None, holds, follows: None, gone: false }
    }

    pub(super) fn listen(&mut self) {
        match self.connection.receive(Duration::ZERO) {
            Ok(request) => self.pending = request.or(self.pending.take()),
            Err(_) => self.gone = true,
        }
    }

    /// For how much longer it may keep the commands frozen.
    pub(super) fn hold_left(&self) -> Option<Duration> {
        let Hold::Scratch(since) = self.holds else { return None };
        Some(MAX_HOLD.saturating_sub(since.elapsed()))
    }

    pub(super) fn is_at_work(&self) -> bool {
        self.holds != Hold::Nothing
    }
}

impl AsFd for Peer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}

impl Supervisor {
    pub(super) fn tether_to(&mut self, creator: Connection) {
        self.peers.extend(self.tethered.then(|| Peer::new(creator, Hold::Tether)));
    }

    pub(super) fn is_abandoned(&self) -> bool {
        self.tethered && !self.peers.iter().any(|peer| peer.holds == Hold::Tether && !peer.gone)
    }

    pub(super) fn accept(&mut self) {
        match self.listener.accept().and_then(|(socket, _)| Connection::new(socket, REPLY_PATIENCE))
        {
            Ok(connection) => {
                let mut peer = Peer::new(connection, Hold::Nothing);
                peer.listen();
                self.peers.push(peer);
            }
            // Out of descriptors, most likely. The listener stays readable, so do not spin.
            Err(_) => thread::sleep(Duration::from_millis(10)),
        }
    }

    pub(super) fn answer_peers(&mut self) {
        self.drop_absent_peers();
        for index in 0..self.peers.len() {
            let Some(request) = self.peers[index].pending.take() else { continue };
            let Some(reply) = self.answer(index, &request) else {
                self.peers[index].pending = Some(request);
                continue;
            };
            let (value, fd) = match reply {
                Ok(Reply(value, fd)) => (Ok(value), fd),
                Err(error) => (Err(error), None),
            };
            let peer = &mut self.peers[index];
            peer.gone |= peer.connection.send(&value, fd.as_ref().map(AsFd::as_fd)).is_err();
        }
    }

    fn drop_absent_peers(&mut self) {
        if self.is_abandoned() {
            self.stop(true);
        }
        let ending = self.closing.is_some();
        self.peers.retain(|peer| {
            !peer.gone && peer.hold_left().is_none_or(|left| !ending && !left.is_zero())
        });
        self.apply_freeze();
    }

    /// `None` if the request must wait.
    fn answer(&mut self, peer: usize, request: &Request) -> Option<Result<Reply>> {
        let done = |result: Result<()>| Some(result.map(|()| Reply::default()));
        match request {
            Request::Progress { command, past, until } => {
                self.peers[peer].follows = Some(*command);
                let progress = match self.commands.live.get_mut(command) {
                    Some(command) => {
                        command.read_to = command.read_to.max(*past);
                        Some(command.progress(*past, *until)?)
                    }
                    None => None,
                };
                return Some(Ok(Reply(json!(progress), None)));
            }
            Request::Spec => return Some(Ok(Reply(json!(self.spec), None))),
            Request::Vitals => {
                let (gate, age) = (self.gate.as_ref(), self.clock.age());
                let vitals = vitals::read(&self.sandbox, &self.site.cgroup, gate, age);
                return Some(Ok(Reply(json!(vitals), None)));
            }
            _ => {}
        }
        self.take_events();
        self.last_active = Instant::now();
        match request {
            Request::Stop { now } => {
                self.stop(*now);
                done(Ok(()))
            }
            _ if self.closing.is_some() => {
                done(Err(Error::new(code::SESSION_ENDED, "the session is ending", "start another")))
            }
            Request::Start(_) | Request::Signal { .. } if self.paused => done(Err(Error::new(
                code::SESSION_PAUSED,
                "the session is paused",
                "resume it first",
            ))),
            // While a snapshot is taken there is no clock, and this waits.
            Request::Start(exec) => Some(
                self.start_command(exec, self.clock.now()?).map(|info| Reply(json!(info), None)),
            ),
            Request::Cancel { command, signal } => done(self.cancel(*command, *signal)),
            Request::Signal { command, signal } => done(self.signal(*command, *signal)),
            Request::Input { command } => {
                let input =
                    self.commands.live.get(command).and_then(|command| command.input.as_ref());
                Some(
                    input
                        .ok_or_else(input_closed)
                        .and_then(|input| lend(input.as_fd(), Value::Null)),
                )
            }
            Request::CloseInput { command } => {
                match self.commands.live.get_mut(command) {
                    // A terminal has no write end to close.
                    Some(Command { terminal: Some(terminal), .. }) => {
                        drop(terminal.write(&[END_OF_FILE]))
                    }
                    Some(command) => command.input = None,
                    None => {}
                }
                done(Ok(()))
            }
            Request::Resize { command, size } => {
                done(self.running(*command).and_then(|(command, _)| {
                    let hint = "start it with -t, or with \"terminal\"";
                    let none =
                        || Error::new(code::NO_TERMINAL, "the command has no terminal", hint);
                    command
                        .terminal
                        .as_ref()
                        .map(|terminal| streams::resize(terminal, *size))
                        .ok_or_else(none)
                }))
            }
            Request::Processes => Some(Ok(Reply(json!(self.commands.processes()), None))),
            Request::Deadline { after, then } => {
                self.deadline =
                    Some(Deadline { set_at: self.clock.thawed_for(), after: *after, then: *then });
                done(Ok(()))
            }
            Request::AllowOnly(rules) => done(self.allow_only(rules)),
            Request::Files => Some(self.serve_files(peer)),
            Request::Keep => done(self.folder.set_tethered(false).map(|()| {
                self.tethered = false;
                self.peers.iter_mut().for_each(|peer| peer.gone |= peer.holds == Hold::Tether);
            })),
            Request::Pause => done(self.pause()),
            Request::Resume => {
                for peer in self.peers.iter_mut().filter(|peer| peer.hold_left().is_some()) {
                    peer.connection.hang_up();
                    (peer.holds, peer.gone) = (Hold::Nothing, true);
                }
                done(self.set_paused(false))
            }
            Request::Scratch => Some(self.lend_scratch(peer)),
            Request::Progress { .. } | Request::Spec | Request::Vitals => None,
        }
    }

    fn start_command(&mut self, exec: &Exec, now: Duration) -> Result<CommandInfo> {
        let (job, terminal) = (exec.within(&self.spec.job), exec.terminal.is_some());
        job.admit_session()?;
        check_runtime(self.runtime, terminal, false)?;
        let invocation = self.environment.invocation(&job, terminal)?;
        let (number, log) = self.commands.next()?;
        let tree = ProcessTree::new(
            number,
            self.subgroups.as_ref().map(|limits| (&self.site.cgroup, limits)),
        )?;
        let info = CommandInfo {
            id: number.to_string(),
            command: exec.command.clone(),
            terminal,
            started_unix: now_unix(),
            status: None,
            exit_code: None,
            pid: None,
        };
        let begun = Begun { info, job_digest: job.digest() };
        let mut run = Run::new(exec.clone(), begun.job_digest, self.denials(), now);

        // Nothing runs that is not on record.
        let started = self.folder.append(number, &[json!(begun)]).and_then(|entry_bytes| {
            let spawned = streams::spawn(
                &mut self.sandbox,
                &invocation.command(),
                exec.terminal,
                tree.entry(),
            );
            let streams = match spawned? {
                Ok(streams) => Some(streams),
                Err(reason) => {
                    let (exit_code, error) = not_started(reason, &invocation)?;
                    run.exit = Some((Ending::Exited(exit_code), Instant::now()));
                    run.verdict = Some((Status::Failed, Some(error)));
                    None
                }
            };
            Ok((entry_bytes, streams))
        });
        let (entry_bytes, streams) = started.inspect_err(|_| self.folder.remove_command(number))?;
        let mut command = Command::new(run, tree, log, streams);
        command.entry_bytes = entry_bytes;
        command.input.take_if(|_| !exec.stdin && !terminal);
        let info = CommandInfo { pid: command.pid, ..begun.info };
        self.commands.live.insert(number, command);
        Ok(info)
    }

    /// The command, and its pid.
    fn running(&self, number: u32) -> Result<(&Command, u32)> {
        let command = self.commands.live.get(&number);
        command.and_then(|command| Some((command, command.pid?))).ok_or_else(|| {
            let hint = "cancel it to end the processes that it left behind";
            Error::new(code::COMMAND_ENDED, "the command has ended", hint)
        })
    }

    fn signal(&self, number: u32, signal: i32) -> Result<()> {
        let (signal, (_, pid)) = (known(signal)?, self.running(number)?);
        self.sandbox.signal_group(pid, signal.as_raw());
        Ok(())
    }

    fn cancel(&mut self, number: u32, signal: i32) -> Result<()> {
        let signal = known(signal)?;
        if let Some(command) = self.commands.live.get_mut(&number) {
            command.condemn(Status::Cancelled, None);
            command.cancels.push(signal);
        }
        Ok(())
    }

    /// Later commands' receipts, and forks, have the narrower list too.
    fn allow_only(&mut self, rules: &[EgressRule]) -> Result<()> {
        let mut job = self.spec.job.clone();
        job.network.egress_rules = rules.to_vec();
        match &self.gate {
            Some(gate) => gate.allow_only(&job.egress_rules())?,
            None => rules.first().map_or(Ok(()), |rule| Err(rule.cannot_be_added()))?,
        }
        self.spec.job = job;
        Ok(())
    }

    fn serve_files(&mut self, peer: usize) -> Result<Reply> {
        let socket = self.sandbox.serve_files()?.map_err(|reason| {
            let cause = match reason {
                NotStarted::Setup(cause) => cause.to_string(),
                other => format!("{other:?}"),
            };
            let message = format!("cannot start the session's process for files: {cause}");
            Error::new(code::TOO_MANY_COMMANDS, message, "cancel some commands, or raise --pids")
        })?;
        self.peers[peer].holds = Hold::Files;
        Ok(Reply(Value::Null, Some(socket)))
    }

    fn lend_scratch(&mut self, peer: usize) -> Result<Reply> {
        let top = self.sandbox.scratch().ok_or_else(crate::ending::lost_sandbox_error)?;
        let reply = lend(top, json!(self.scratch))?;
        self.peers[peer].holds = Hold::Scratch(Instant::now());
        self.apply_freeze();
        // Where they cannot be frozen, the files are read as they change.
        self.await_freeze();
        Ok(reply)
    }
}

fn lend(fd: BorrowedFd, value: Value) -> Result<Reply> {
    fd.try_clone_to_owned().map(|fd| Reply(value, Some(fd))).map_err(streams::failed)
}

fn known(signal: i32) -> Result<Signal> {
    Signal::from_named_raw(signal).ok_or_else(|| {
        Error::new(
            code::INVALID_SIGNAL,
            format!("{signal} is not a signal"),
            "use a number from 1 to 31",
        )
    })
}
