//! What a supervisor does for its clients.

use std::collections::BTreeMap;
use std::io::Write;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::thread;
use std::time::{Duration, Instant};

use pinfold_engine::STARTER_GRACE;
use pinfold_model::{CommandInfo, EgressRule, Error, Result, Status, code};
use rustix::process::Signal;
use serde_json::{Value, json};

use super::command::Command;
use super::output::input_closed;
use super::protocol::{Connection, Request};
use super::starting::Unanswered;
use super::supervisor::{Deadline, Supervisor};
use crate::streams::{self, END_OF_FILE};
use crate::vitals;

/// A reply fits the socket's buffer unless it is a long job or outcome.
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);

/// A client that has stalled in a snapshot must not keep the session frozen.
const MAX_HOLD: Duration = Duration::from_secs(300);

/// A connected client.
pub(super) struct Peer {
    connection: Connection,
    /// Asked, and not yet answered.
    pending: Option<Request>,
    holds: Hold,
    /// The command whose output it reads.
    follows: Option<u32>,
    pub(super) unanswered: Option<Unanswered>,
    starter: Option<Starter>,
    gone: bool,
}

/// A client's claim that a command it has started wait for it.
struct Starter {
    command: u32,
    /// How far it has read.
    cursor: u64,
    /// When the claim ends, unless the client has begun to read by then.
    lapses: Option<Instant>,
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
        Self {
            connection,
            pending: None,
            holds,
            follows: None,
            unanswered: None,
            starter: None,
            gone: false,
        }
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

    /// Answers its request to start a command.
    pub(super) fn confirm_start(&mut self, command: u32, reply: Result<CommandInfo>) {
        self.gone |= self.connection.send(&reply, None).is_err();
        let lapses = Some(Instant::now() + STARTER_GRACE);
        self.starter = reply.is_ok().then_some(Starter { command, cursor: 0, lapses });
    }

    pub(super) fn reads(&self, command: u32) -> bool {
        self.follows == Some(command)
            || self.starter.as_ref().is_some_and(|own| own.command == command)
    }

    /// How long until something must be done about it, even if it stays silent.
    pub(super) fn next_tick(&self) -> Option<Duration> {
        let lapses = self.starter.as_ref().and_then(|starter| starter.lapses);
        let claim = lapses.map(|time| time.saturating_duration_since(Instant::now()));
        let answer = self.unanswered.as_ref().map(Unanswered::time_left);
        [self.hold_left(), claim, answer].into_iter().flatten().min()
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
        match self.listener.accept().and_then(|(socket, _)| Connection::new(socket, REPLY_TIMEOUT))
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
                let peer = &mut self.peers[index];
                peer.pending = peer.unanswered.is_none().then_some(request);
                continue;
            };
            let (value, fd) = match reply {
                Ok(Reply(value, fd)) => (Ok(value), fd),
                Err(error) => (Err(error), None),
            };
            let peer = &mut self.peers[index];
            peer.gone |= peer.connection.send(&value, fd.as_ref().map(AsFd::as_fd)).is_err();
        }
        self.note_starters();
    }

    fn note_starters(&mut self) {
        let (now, mut cursors) = (Instant::now(), BTreeMap::new());
        for peer in &mut self.peers {
            peer.starter
                .take_if(|starter| peer.gone || starter.lapses.is_some_and(|time| time <= now));
            cursors.extend(peer.starter.as_ref().map(|starter| (starter.command, starter.cursor)));
            cursors.extend(peer.unanswered.as_ref().map(|start| (start.number, 0)));
        }
        self.commands.set_starters(cursors);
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

    /// `None` if the request must wait, or is a start that [`Peer::confirm_start`] will answer.
    fn answer(&mut self, peer: usize, request: &Request) -> Option<Result<Reply>> {
        let done = |result: Result<()>| Some(result.map(|()| Reply::default()));
        match request {
            Request::Progress { command, past, until, is_starter } => {
                let (peer, starter) = (
                    &mut self.peers[peer],
                    Starter { command: *command, cursor: *past, lapses: None },
                );
                (peer.follows, peer.starter) = (Some(*command), is_starter.then_some(starter));
                let progress = match self.commands.live.get(command) {
                    Some(command) => Some(command.progress(*past, *until)?),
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
            Request::Start(exec) => {
                let started = self.start_command(exec, self.clock.now()?);
                started.map(|start| self.peers[peer].unanswered = Some(start)).err().map(Err)
            }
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
        let socket = self.sandbox.serve_files()?.map_err(|cause| {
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
