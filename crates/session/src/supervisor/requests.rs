//! What a supervisor does for its clients.

use std::os::fd::{AsFd, OwnedFd};
use std::time::Instant;

use pinfold_engine::{CommandProcess, HostPort, PortConnection};
use pinfold_model::{CommandInfo, Error, Exec, Result, code};
use pinfold_state::now_unix;
use rustix::process::Signal;
use serde::Serialize;
use serde_json::{Value, json};

use super::Supervisor;
use super::command::LiveCommand;
use super::peer::{Peer, PeerHold, PendingStart};
use crate::driver::{AccessKind, CommandNumber, Completion, Driver, OperationId};
use crate::error::{SessionError, input_closed, no_such_command, provider_cannot, session_paused};
use crate::lifecycle::CommandPhase;
use crate::listening::Listening;
use crate::protocol::{SessionRequest, ShortCut};
use crate::record::CommandStart;

pub(super) enum Answer {
    Reply(Value, Option<OwnedFd>),
    /// The request must wait, and is to be looked at again.
    NotYet,
    /// The reply is the result of this operation of the driver's.
    Pending(OperationId),
    /// The reply comes once it is known whether the command could be executed.
    Starting(PendingStart),
}

impl Answer {
    pub(super) const DONE: Self = Self::Reply(Value::Null, None);

    fn with(value: impl Serialize) -> Self {
        Self::Reply(json!(value), None)
    }

    fn after(completion: Completion<impl Serialize>) -> Result<Self> {
        match completion {
            Completion::Done(result) => result.map(Self::with),
            Completion::Pending(operation) => Ok(Self::Pending(operation)),
        }
    }
}

impl<D: Driver> Supervisor<D> {
    pub(super) fn answer_peers(&mut self) {
        self.drop_absent_peers();
        for index in 0..self.peers.len() {
            let Some(request) = self.peers[index].request.take() else { continue };
            let answer = self.answer(index, &request);
            let peer = &mut self.peers[index];
            match answer {
                Ok(Answer::Reply(value, fd)) => {
                    peer.reply(&Ok(value), fd.as_ref().map(AsFd::as_fd))
                }
                Ok(Answer::NotYet) => peer.request = Some(request),
                Ok(Answer::Pending(operation)) => peer.operation = Some(operation),
                Ok(Answer::Starting(start)) => peer.pending_start = Some(start),
                Err(error) => {
                    // Only the code is recorded, since a message can quote a command.
                    tracing::info!(code = error.code, "refused a request");
                    peer.reply(&Result::<()>::Err(error), None);
                }
            }
        }
        // A deadline can pause the session too. The pause holds even if the record cannot say so.
        let _ = self.record_pause();
        self.answer_completed_operations();
        self.commands
            .set_starters(self.peers.iter_mut().filter_map(Peer::starter_cursor).collect());
        self.lifecycle.set_in_use(self.peers.iter().any(|peer| peer.hold != PeerHold::Nothing));
    }

    /// Answers the clients whose commands have started or failed to, and those that have waited long enough.
    /// The session's other processes can put a start off, so the supervisor never waits for one.
    pub(super) fn answer_starts(&mut self) {
        for peer in &mut self.peers {
            let Some(start) = peer.pending_start.take() else { continue };
            let number = start.number;
            match self.lifecycle.phase(number) {
                Some(CommandPhase::Starting)
                    if !start.time_left().is_zero() && !self.lifecycle.is_stopped() =>
                {
                    peer.pending_start = Some(start);
                }
                // A refusal leaves no command behind.
                Some(CommandPhase::Failed(error)) => {
                    tracing::info!(code = error.code, "cannot start a command");
                    peer.reply(&Result::<()>::Err(error.clone()), None);
                    self.commands.discard(number);
                    self.lifecycle.release(number);
                }
                _ => {
                    let info = CommandInfo { pid: self.lifecycle.pid(number), ..start.info };
                    peer.confirm_start(number, info);
                }
            }
        }
    }

    fn drop_absent_peers(&mut self) {
        if self.is_abandoned() {
            self.lifecycle.stop(true);
        }
        let is_ending = self.lifecycle.is_ending();
        self.peers.retain(|peer| {
            let has_overstayed =
                peer.snapshot_time_left().is_some_and(|left| is_ending || left.is_zero());
            !peer.is_gone && !has_overstayed
        });
        self.apply_snapshot_holds();
    }

    fn apply_snapshot_holds(&mut self) {
        let is_held = self.peers.iter().any(|peer| peer.snapshot_time_left().is_some());
        self.lifecycle.set_held_for_snapshot(is_held);
    }

    fn answer_completed_operations(&mut self) {
        for (operation, mut result) in self.lifecycle.take_completed() {
            if let Some((_, change)) = self.pending_rules.take_if(|(id, _)| *id == operation) {
                result = self.conclude_rule_change(change, result);
            }
            // A closed port is no fault, and a caller may try one again and again.
            if let Some(error) =
                result.as_ref().err().filter(|error| error.code != code::PORT_CLOSED)
            {
                tracing::warn!(code = error.code, "an operation of the driver's failed");
            }
            for peer in self.peers.iter_mut().filter(|peer| peer.operation == Some(operation)) {
                peer.operation = None;
                peer.reply(&result, None);
            }
        }
    }

    fn answer(&mut self, peer: usize, request: &SessionRequest) -> Result<Answer> {
        // Looking at a session does not keep it from being idle.
        match *request {
            SessionRequest::ShortCut(ShortCut::Progress { command, past, until, is_starter }) => {
                self.peers[peer].follow(command, past, is_starter);
                return Ok(match self.commands.live.get(&command) {
                    Some(live) => live.progress(past, until).map_or(Answer::NotYet, Answer::with),
                    None => Answer::DONE,
                });
            }
            SessionRequest::Spec => return Ok(Answer::with(&self.spec)),
            SessionRequest::Vitals => {
                let age = self.lifecycle.age();
                return Answer::after(self.lifecycle.driver.vitals(age));
            }
            _ => {}
        }
        self.lifecycle.take_events();
        self.lifecycle.note_activity();
        if let SessionRequest::ShortCut(ShortCut::BeginStop { now }) = request {
            self.lifecycle.stop(*now);
            return Ok(Answer::DONE);
        }
        if self.lifecycle.is_ending() {
            return Err(Error::new(code::SESSION_ENDED, "the session is ending", "start another"));
        }
        self.carry_out(peer, request)
    }

    fn carry_out(&mut self, peer: usize, request: &SessionRequest) -> Result<Answer> {
        match request {
            SessionRequest::Start(exec) => self.start_command(exec),
            SessionRequest::Processes => self.processes().map(Answer::with),
            SessionRequest::CloseInput { command } => {
                if let Some(command) = self.commands.live.get_mut(&parse_number(command)?) {
                    command.close_input();
                }
                Ok(Answer::DONE)
            }
            SessionRequest::Signal { command, signal } => {
                Answer::after(self.lifecycle.signal(parse_number(command)?, *signal)?)
            }
            SessionRequest::Cancel { command, signal } => {
                self.cancel(parse_number(command)?, *signal)
            }
            SessionRequest::Resize { command, size } => {
                Answer::after(self.lifecycle.resize(parse_number(command)?, *size)?)
            }
            SessionRequest::SetDeadline { after, action } => {
                self.lifecycle.set_deadline(*after, *action);
                Ok(Answer::DONE)
            }
            SessionRequest::SetNetworkRules(rules) => self.set_network_rules(rules),
            SessionRequest::DetachFromOwner => self.detach_from_owner(),
            SessionRequest::Pause => self.pause(),
            SessionRequest::Resume => self.resume(),
            SessionRequest::ShortCut(ShortCut::InputDescriptor { command }) => {
                let command =
                    self.commands.live.get(command).filter(|_| self.lifecycle.is_alive(*command));
                let input = command.and_then(|command| command.input.as_ref());
                let input = input.ok_or_else(input_closed)?.try_clone();
                Ok(Answer::Reply(Value::Null, Some(input.map_err(SessionError::Streams)?.into())))
            }
            SessionRequest::ShortCut(ShortCut::Access(kind)) => self.grant_access(peer, kind),
            SessionRequest::ShortCut(ShortCut::Connect { port }) => self.connect(peer, *port),
            SessionRequest::ShortCut(ShortCut::Forward { port }) => self.forward(peer, *port),
            _ => {
                let message = "a supervisor leaves that request to clients that read its record";
                Err(Error::new(code::UNSUPPORTED, message, "send it to a server for the session"))
            }
        }
    }

    fn start_command(&mut self, exec: &Exec) -> Result<Answer> {
        self.lifecycle.check_can_spawn()?;
        // A snapshot is being taken, and a new command would change the files.
        if self.lifecycle.is_frozen() {
            return Ok(Answer::NotYet);
        }
        let job = exec.within(&self.spec.job);
        job.admit_session()?;
        let (number, log) = self.commands.allocate();
        let info = CommandInfo {
            id: number.to_string(),
            command: exec.command.clone(),
            terminal: exec.terminal.is_some(),
            started_unix: now_unix(),
            status: None,
            exit_code: None,
            pid: None,
        };
        let start = CommandStart { info, job_digest: job.digest() };
        // Nothing runs that is not on record.
        let spawned = self.folder.record_start(number, &start).and_then(|entry_bytes| {
            let streams = self.lifecycle.spawn(number, exec)?;
            Ok(LiveCommand::new(exec, start.job_digest, streams, log, entry_bytes))
        });
        let command = spawned.inspect_err(|_| self.commands.discard(number))?;
        self.commands.live.insert(number, command);
        Ok(Answer::Starting(PendingStart { number, info: start.info, since: Instant::now() }))
    }

    fn processes(&self) -> Result<Vec<CommandProcess>> {
        let mut processes = Vec::new();
        for (number, command) in &self.commands.live {
            if let Some(unsettled) = &command.unsettled
                && self.lifecycle.is_alive(*number)
            {
                let pid = self.lifecycle.pid(*number);
                // A command that is on its way to another machine has no process yet.
                let phase = self.lifecycle.phase(*number);
                if pid.is_none() && matches!(phase, Some(CommandPhase::Starting)) {
                    continue;
                }
                processes.push(CommandProcess {
                    command: number.to_string(),
                    pid: pid.ok_or_else(|| provider_cannot("list processes"))?,
                    exec: unsettled.exec.clone(),
                    cursor: command.log.head(),
                });
            }
        }
        Ok(processes)
    }

    fn cancel(&mut self, number: CommandNumber, signal: i32) -> Result<Answer> {
        let completion = self.lifecycle.cancel(number, signal)?;
        // Its reader has left. A program that ignores the signal learns that from its next write.
        if signal == Signal::PIPE.as_raw()
            && let Some(command) = self.commands.live.get_mut(&number)
        {
            command.close_stdout();
        }
        Answer::after(completion)
    }

    fn connect(&mut self, peer: usize, port: u16) -> Result<Answer> {
        let peer = &mut self.peers[peer];
        let caller =
            PortConnection::from_descriptors(peer.take_descriptor()?, peer.take_descriptor()?);
        // The kernel would accept the connection for a frozen server, and the caller would wait in silence.
        if self.lifecycle.is_paused() {
            return Err(session_paused());
        }
        Answer::after(self.lifecycle.driver.connect(port, caller))
    }

    fn forward(&mut self, peer: usize, port: u16) -> Result<Answer> {
        let peer = &mut self.peers[peer];
        let port = HostPort::new(peer.take_descriptor()?.into(), port);
        let port = port.map_err(SessionError::Streams)?;
        peer.forwards.push(Listening::start(&mut self.lifecycle.driver, port)?);
        Ok(Answer::DONE)
    }

    fn detach_from_owner(&mut self) -> Result<Answer> {
        self.folder.set_owner_bound(false)?;
        if self.spec.keep {
            // A marker that came back after a power cut would have the session removed.
            self.folder.run.sync()?;
        }
        self.is_owner_bound = false;
        for owner in self.peers.iter_mut().filter(|peer| peer.hold == PeerHold::Owner) {
            owner.disconnect();
        }
        Ok(Answer::DONE)
    }

    fn pause(&mut self) -> Result<Answer> {
        let answer = Answer::after(self.lifecycle.set_paused(true))?;
        // A session that is listed as running must not be paused.
        self.record_pause().inspect_err(|_| drop(self.lifecycle.set_paused(false)))?;
        Ok(answer)
    }

    /// Resuming also thaws a session that is held for a snapshot, which then fails.
    fn resume(&mut self) -> Result<Answer> {
        for holder in self.peers.iter_mut().filter(|peer| peer.snapshot_time_left().is_some()) {
            holder.disconnect();
        }
        self.apply_snapshot_holds();
        let answer = Answer::after(self.lifecycle.set_paused(false))?;
        self.record_pause()?;
        Ok(answer)
    }

    fn grant_access(&mut self, peer: usize, kind: &AccessKind) -> Result<Answer> {
        let grant = self.lifecycle.driver.grant_access(kind.clone())?;
        self.peers[peer].hold = match kind {
            AccessKind::Files | AccessKind::FilesAs(_) => PeerHold::Files,
            AccessKind::Scratch => PeerHold::Snapshot(Instant::now()),
        };
        self.apply_snapshot_holds();
        Ok(Answer::Reply(grant.details, grant.descriptor))
    }
}

fn parse_number(command: &str) -> Result<CommandNumber> {
    command.parse().map_err(|_| no_such_command(command))
}
