//! The one implementation of `Session`: a handle on a session, from any process.
//!
//! Every method is a [request](crate::SessionRequest). On the session's own machine the client takes short
//! cuts: it reads the record directly, writes input to a descriptor that the supervisor hands over, and packs
//! snapshots itself. So no client, however slow, can hold a supervisor up.

mod direct;
mod direct_streams;
mod files;
mod ports;
mod starts;
mod stop;
mod streams;

use std::io;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use pinfold_engine::{
    AtDeadline, CommandProcess, Files, FolderWatch, Forwarding, HostPort, Input, JsonInFile,
    Output, OutputReader, PortConnection, Session, SessionSpec, Until,
};
use pinfold_model::{
    CommandInfo, Error, Exec, ImageInfo, OutboundRules, Outcome, RegistryRef, Result, SessionInfo,
    TerminalSize, Vitals, code,
};
use serde::de::DeserializeOwned;

pub(crate) use self::direct::no_descriptor;
pub use self::direct::{Access, AccessHold, DirectSession, DriverClient};
use self::direct_streams::{DescriptorInput, LogFollower};
use self::files::StreamFiles;
pub use self::ports::PortStream;
use self::starts::UnreadStarts;
pub(crate) use self::stop::remove_damaged;
use self::streams::{StreamInput, StreamOutput, StreamWatch};
use crate::error::SessionError;
use crate::protocol::{Connection, SessionRequest, Versioned};

/// How long the other side may take over a request that waits for nothing.
pub(crate) const REQUEST_TIMEOUT: Duration = Duration::from_secs(90);
/// For a stop or a snapshot that another machine carries out.
const SLOW_REQUEST_TIMEOUT: Duration = Duration::from_secs(600);

/// Opens byte streams to whatever serves one session.
pub trait Connector: Send + Sync {
    /// Gives a connected stream socket of any family. [`bridge`](crate::bridge) makes one of any other stream.
    fn connect(&self) -> Result<OwnedFd>;

    /// Says why a stream broke.
    fn explain(&self, cause: io::Error) -> Error {
        SessionError::Disconnected(cause).into()
    }
}

pub struct SessionClient {
    id: String,
    agent: Option<String>,
    connector: Arc<dyn Connector>,
    /// For the short cuts, if the session's record is on this machine.
    direct: Option<Arc<DirectSession>>,
    unread_starts: UnreadStarts,
    /// An owner-bound session ends when this is closed.
    _owner: Option<Connection>,
}

impl SessionClient {
    /// A handle that does everything over `connector`'s streams.
    pub fn connect(connector: Arc<dyn Connector>) -> Result<Self> {
        let (info, _): (SessionInfo, _) = converse(&*connector, &SessionRequest::Info)?;
        Ok(Self { agent: info.agent, ..Self::with_id(info.id, connector) })
    }

    /// As [`SessionClient::connect`], but it asks nothing yet, and so does not know the session's agent.
    pub fn with_id(id: String, connector: Arc<dyn Connector>) -> Self {
        let unread_starts = UnreadStarts::default();
        Self { id, agent: None, connector, direct: None, unread_starts, _owner: None }
    }

    pub(crate) fn direct(session: DirectSession, owner: Option<Connection>) -> Self {
        let session = Arc::new(session);
        let info = &session.description().info;
        Self {
            id: info.id.clone(),
            agent: info.agent.clone(),
            connector: session.clone(),
            direct: Some(session),
            unread_starts: UnreadStarts::default(),
            _owner: owner,
        }
    }

    fn ask<T: DeserializeOwned>(&self, request: SessionRequest) -> Result<T> {
        converse(&*self.connector, &request).map(|(reply, _)| reply)
    }

    /// Opens one of the protocol's conversations.
    fn open(&self, request: SessionRequest) -> Result<Connection> {
        converse(&*self.connector, &request).map(|((), connection)| connection)
    }

    /// A supervisor knows only its live commands, so the record says whether one exists at all.
    fn known(&self, command: &str) -> Result<String> {
        if let Some(direct) = &self.direct {
            direct.command_number(command)?;
        }
        Ok(command.to_owned())
    }
}

impl Session for SessionClient {
    fn id(&self) -> &str {
        &self.id
    }

    fn agent(&self) -> Option<&str> {
        self.agent.as_deref()
    }

    fn info(&self) -> Result<SessionInfo> {
        match &self.direct {
            Some(direct) => direct.info(),
            None => self.ask(SessionRequest::Info),
        }
    }

    fn spec(&self) -> Result<SessionSpec> {
        match &self.direct {
            Some(direct) if direct.record.is_kept() => direct.record.folder.stored_spec(),
            _ => self.ask(SessionRequest::Spec),
        }
    }

    fn vitals(&self) -> Result<Vitals> {
        self.ask(SessionRequest::Vitals)
    }

    fn diagnostics(&self) -> Result<String> {
        let direct = self.direct.as_ref().ok_or_else(|| {
            let message = "a supervisor's diagnostics stay on its own machine";
            Error::new(code::UNSUPPORTED, message, "ask there")
        })?;
        direct.diagnostics()
    }

    fn start(&self, exec: &Exec) -> Result<CommandInfo> {
        let (command, connection): (CommandInfo, _) =
            converse(&*self.connector, &SessionRequest::Start(exec.clone()))?;
        self.unread_starts.add(&command.id, connection);
        Ok(command)
    }

    fn processes(&self) -> Result<Vec<CommandProcess>> {
        self.ask(SessionRequest::Processes)
    }

    fn commands(&self) -> Result<Vec<CommandInfo>> {
        match &self.direct {
            Some(direct) => direct.commands(),
            None => self.ask(SessionRequest::Commands),
        }
    }

    fn command(&self, command: &str) -> Result<CommandInfo> {
        match &self.direct {
            Some(direct) => direct.command(command),
            None => self.ask(SessionRequest::Command { command: command.to_owned() }),
        }
    }

    fn outcome(&self, command: &str) -> Result<Option<Outcome>> {
        match &self.direct {
            Some(direct) => direct.outcome(command),
            None => self.ask(SessionRequest::Outcome { command: command.to_owned() }),
        }
    }

    fn outcome_json(&self, command: &str) -> Result<Option<JsonInFile>> {
        let Some(direct) = &self.direct else { return Ok(None) };
        let (_, entry) = direct.command_entry(command)?;
        entry.into_outcome_json().map_err(|error| Error::io("read", "a command's outcome", error))
    }

    fn wait(&self, command: &str, timeout: Duration) -> Result<Option<Outcome>> {
        // Whoever waits only for the end holds no output back.
        drop(self.unread_starts.take_connection(command));
        let started = Instant::now();
        let mut outcome = self.outcome(command)?;
        if outcome.is_none() {
            let mut reader = self.open_output(command, u64::MAX, Until::Ended, false)?;
            if let Some(Output::End(end)) =
                reader.next(timeout.saturating_sub(started.elapsed()))?
            {
                outcome = end.map(|outcome| *outcome);
            }
        }
        if outcome.is_some() {
            self.unread_starts.claim(command);
        }
        Ok(outcome)
    }

    fn output(&self, command: &str, cursor: u64, until: Until) -> Result<Box<dyn OutputReader>> {
        // guard: command-waits-for-its-starter
        let is_starter = until != Until::Now && self.unread_starts.claim(command);
        self.open_output(command, cursor, until, is_starter)
    }

    fn input(&self, command: &str) -> Result<Box<dyn Input>> {
        if let Some(direct) = &self.direct {
            return Ok(Box::new(DescriptorInput::open(direct, command)?));
        }
        let connection = self.open(SessionRequest::Input { command: command.to_owned() })?;
        Ok(Box::new(StreamInput::new(self.connector.clone(), connection)))
    }

    fn close_input(&self, command: &str) -> Result<()> {
        self.ask(SessionRequest::CloseInput { command: self.known(command)? })
    }

    fn signal(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(SessionRequest::Signal { command: self.known(command)?, signal })
    }

    fn cancel(&self, command: &str, signal: i32) -> Result<()> {
        self.ask(SessionRequest::Cancel { command: self.known(command)?, signal })
    }

    fn resize(&self, command: &str, size: TerminalSize) -> Result<()> {
        self.ask(SessionRequest::Resize { command: self.known(command)?, size })
    }

    fn files_as(&self, user: Option<&str>) -> Result<Box<dyn Files>> {
        match &self.direct {
            Some(direct) => direct.driver.files(direct, user),
            None => Ok(Box::new(StreamFiles::open(self.connector.clone(), user)?)),
        }
    }

    fn watch_as(
        &self,
        user: Option<&str>,
        folder: &Path,
        recursive: bool,
    ) -> Result<Box<dyn FolderWatch>> {
        if let Some(direct) = &self.direct {
            return direct.driver.watch(direct, user, folder, recursive);
        }
        let folder = folder.into();
        let connection = self.open(match user {
            Some(user) => SessionRequest::WatchAs { user: user.to_owned(), folder, recursive },
            None => SessionRequest::Watch { folder, recursive },
        })?;
        Ok(Box::new(StreamWatch::new(self.connector.clone(), connection)))
    }

    fn set_deadline(&self, after: Duration, action: AtDeadline) -> Result<()> {
        self.ask(SessionRequest::SetDeadline { after, action })
    }

    fn set_network_rules(&self, rules: &OutboundRules) -> Result<()> {
        self.ask(SessionRequest::SetNetworkRules(rules.clone()))
    }

    fn connect(&self, port: u16) -> Result<PortConnection> {
        self.connect_to_port(port)
    }

    fn forward(&self, ports: Vec<HostPort>) -> Result<Box<dyn Forwarding>> {
        self.forward_ports(ports)
    }

    fn detach_from_owner(&self) -> Result<()> {
        self.ask(SessionRequest::DetachFromOwner)
    }

    fn pause(&self) -> Result<()> {
        self.ask(SessionRequest::Pause)
    }

    fn resume(&self) -> Result<()> {
        self.ask(SessionRequest::Resume)
    }

    fn snapshot(&self, name: Option<&RegistryRef>) -> Result<ImageInfo> {
        match &self.direct {
            Some(direct) => direct.driver.snapshot(direct, name),
            None => self.ask(SessionRequest::Snapshot { name: name.map(ToString::to_string) }),
        }
    }

    fn stop(&self, now: bool) -> Result<Outcome> {
        match &self.direct {
            Some(direct) => direct.stop(now),
            None => self.ask(SessionRequest::Stop { now }),
        }
    }

    fn remove(&self) -> Result<()> {
        match &self.direct {
            Some(direct) => direct.remove(),
            None => self.ask(SessionRequest::Remove),
        }
    }
}

impl SessionClient {
    /// A starter goes on with the connection that started the command, which leaves no moment at which the
    /// command waits for nobody.
    fn open_output(
        &self,
        command: &str,
        cursor: u64,
        until: Until,
        is_starter: bool,
    ) -> Result<Box<dyn OutputReader>> {
        let connection = is_starter.then(|| self.unread_starts.take_connection(command)).flatten();
        if let Some(direct) = &self.direct {
            let mut follower = LogFollower::open(direct, command, cursor, until)?;
            if is_starter {
                follower.become_starter(connection);
            }
            return Ok(Box::new(follower));
        }
        let mut connection = connection.map_or_else(|| open_connection(&*self.connector), Ok)?;
        let request = SessionRequest::Output { command: command.to_owned(), cursor, until };
        exchange::<()>(&*self.connector, &mut connection, &request)?;
        Ok(Box::new(StreamOutput::new(self.connector.clone(), connection)))
    }
}

fn open_connection(connector: &dyn Connector) -> Result<Connection> {
    Connection::new(connector.connect()?, REQUEST_TIMEOUT).map_err(|cause| connector.explain(cause))
}

/// Asks on a new connection, and gives that too, since some requests last as long as it does.
fn converse<T: DeserializeOwned>(
    connector: &dyn Connector,
    request: &SessionRequest,
) -> Result<(T, Connection)> {
    let mut connection = open_connection(connector)?;
    Ok((exchange(connector, &mut connection, request)?, connection))
}

fn exchange<T: DeserializeOwned>(
    connector: &dyn Connector,
    connection: &mut Connection,
    request: &SessionRequest,
) -> Result<T> {
    exchange_with_descriptors(connector, connection, request, &[])
}

fn exchange_with_descriptors<T: DeserializeOwned>(
    connector: &dyn Connector,
    connection: &mut Connection,
    request: &SessionRequest,
    descriptors: &[BorrowedFd],
) -> Result<T> {
    let timeout = match request {
        SessionRequest::Stop { .. } | SessionRequest::Remove | SessionRequest::Snapshot { .. } => {
            SLOW_REQUEST_TIMEOUT
        }
        _ => REQUEST_TIMEOUT,
    };
    let sent = connection.send_with_descriptors(&Versioned::new(request), descriptors);
    let reply = sent.and_then(|()| connection.expect(timeout));
    reply.map_err(|cause| connector.explain(cause))?
}
