//! A client that is connected to a supervisor, and what it holds or waits for.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::time::{Duration, Instant};

use pinfold_engine::STARTER_GRACE;
use pinfold_model::{CommandInfo, Result};
use serde::Serialize;

use crate::client::no_descriptor;
use crate::driver::{CommandNumber, OperationId};
use crate::listening::Listening;
use crate::protocol::{Connection, SessionRequest, parse_request};

/// A reply fits the socket's buffer unless it is a long job or outcome.
const REPLY_TIMEOUT: Duration = Duration::from_secs(1);
/// A client that has stalled in a snapshot must not keep the session frozen.
const MAX_SNAPSHOT_HOLD: Duration = Duration::from_secs(300);
/// After this long a client is told that its command runs, and any failure to start goes into the outcome.
const START_REPLY_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) struct Peer {
    /// The ports that it forwards. They close before its connection does, which is how it learns of that.
    pub(super) forwards: Vec<Listening>,
    connection: Connection,
    /// A request that cannot be answered yet, and is looked at again after every event.
    pub(super) request: Option<SessionRequest>,
    /// The driver's operation whose result is this client's reply.
    pub(super) operation: Option<OperationId>,
    pub(super) pending_start: Option<PendingStart>,
    pub(super) hold: PeerHold,
    /// The command whose output it reads.
    follows: Option<CommandNumber>,
    starter: Option<StarterClaim>,
    pub(super) is_gone: bool,
}

/// What a client keeps for as long as it is connected.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum PeerHold {
    Nothing,
    Files,
    /// An owner-bound session ends when this client leaves.
    Owner,
    /// The commands have been frozen for it since this moment.
    Snapshot(Instant),
}

/// A command that a client has asked for, and has not been told about yet.
pub(super) struct PendingStart {
    pub(super) number: CommandNumber,
    pub(super) info: CommandInfo,
    pub(super) since: Instant,
}

impl PendingStart {
    pub(super) fn time_left(&self) -> Duration {
        START_REPLY_TIMEOUT.saturating_sub(self.since.elapsed())
    }
}

/// A client's claim that a command it has started wait for it.
struct StarterClaim {
    command: CommandNumber,
    /// How far it has read.
    cursor: u64,
    /// When the claim ends, unless the client has begun to read by then.
    expires: Option<Instant>,
}

impl Peer {
    pub(super) fn new(connection: Connection, hold: PeerHold) -> Self {
        Self {
            forwards: Vec::new(),
            connection,
            request: None,
            operation: None,
            pending_start: None,
            hold,
            follows: None,
            starter: None,
            is_gone: false,
        }
    }

    pub(super) fn accept(socket: UnixStream) -> io::Result<Self> {
        let mut peer = Self::new(Connection::new(socket, REPLY_TIMEOUT)?, PeerHold::Nothing);
        peer.receive();
        Ok(peer)
    }

    /// Takes its next request, if all of that has come.
    pub(super) fn receive(&mut self) {
        match self.connection.receive_frame(Duration::ZERO) {
            Ok(None) => {}
            Ok(Some(frame)) => match parse_request(&frame) {
                Ok(request) => self.request = Some(request),
                Err(error) => self.reply(&Result::<()>::Err(error), None),
            },
            Err(_) => self.is_gone = true,
        }
    }

    /// The next descriptor that came with its request.
    pub(super) fn take_descriptor(&mut self) -> Result<OwnedFd> {
        self.connection.take_descriptor().ok_or_else(no_descriptor)
    }

    pub(super) fn reply(&mut self, reply: &Result<impl Serialize>, descriptor: Option<BorrowedFd>) {
        self.is_gone |=
            self.connection.send_with_descriptors(reply, descriptor.as_slice()).is_err();
    }

    /// Tells it that its command runs. The command then waits a while for it to begin reading.
    pub(super) fn confirm_start(&mut self, command: CommandNumber, info: CommandInfo) {
        self.reply(&Ok(info), None);
        // guard: unread-command-waits-only-a-while
        let expires = Some(Instant::now() + STARTER_GRACE);
        self.starter = Some(StarterClaim { command, cursor: 0, expires });
    }

    pub(super) fn follow(&mut self, command: CommandNumber, cursor: u64, is_starter: bool) {
        self.follows = Some(command);
        self.starter = is_starter.then_some(StarterClaim { command, cursor, expires: None });
    }

    /// The command that must wait for this client, and how far the client has read.
    pub(super) fn starter_cursor(&mut self) -> Option<(CommandNumber, u64)> {
        if let Some(start) = &self.pending_start {
            return Some((start.number, 0));
        }
        let has_expired =
            |claim: &StarterClaim| claim.expires.is_some_and(|time| time <= Instant::now());
        self.starter.take_if(|claim| self.is_gone || has_expired(claim));
        self.starter.as_ref().map(|claim| (claim.command, claim.cursor))
    }

    pub(super) fn reads(&self, command: CommandNumber) -> bool {
        self.follows == Some(command)
            || self.starter.as_ref().is_some_and(|claim| claim.command == command)
    }

    pub(super) fn is_present_owner(&self) -> bool {
        self.hold == PeerHold::Owner && !self.is_gone
    }

    /// For how much longer it may keep the commands frozen.
    pub(super) fn snapshot_time_left(&self) -> Option<Duration> {
        let PeerHold::Snapshot(since) = self.hold else { return None };
        Some(MAX_SNAPSHOT_HOLD.saturating_sub(since.elapsed()))
    }

    /// Tells the client at once that what it held is over.
    pub(super) fn disconnect(&mut self) {
        self.connection.hang_up();
        self.hold = PeerHold::Nothing;
        self.is_gone = true;
    }

    /// How long until something must be done about it, even if it stays silent.
    pub(super) fn next_tick(&self) -> Option<Duration> {
        let claim_expires = self.starter.as_ref().and_then(|claim| claim.expires);
        let waits = [
            self.snapshot_time_left(),
            claim_expires.map(|time| time.saturating_duration_since(Instant::now())),
            self.pending_start.as_ref().map(PendingStart::time_left),
        ];
        waits.into_iter().flatten().min()
    }
}

impl AsFd for Peer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.connection.as_fd()
    }
}
