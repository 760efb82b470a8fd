//! The client's side of connections to a session's ports.

use std::io;
use std::net::Shutdown;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use pinfold_engine::{Forwarding, HostPort, PortConnection};
use pinfold_model::{Error, Result, code};
use rustix::event::PollFlags;
use tokio::runtime;

use super::{SessionClient, exchange_with_descriptors, open_connection};
use crate::error::SessionError;
use crate::poll::is_ready_within;
use crate::protocol::port::{self, CarriedSocket};
use crate::protocol::{SessionRequest, ShortCut};

/// How long a supervisor may take to close the ports of a client that is leaving.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(2);

/// A connection to a port inside, which is reached over a stream of the protocol.
pub struct PortStream {
    stream: OwnedFd,
    inbox: Vec<u8>,
}

impl PortStream {
    /// Joins it to a caller, and returns when the connection has ended.
    pub async fn carry(self, socket: CarriedSocket) -> io::Result<()> {
        port::carry(port::register(self.stream)?, self.inbox, socket).await
    }
}

impl SessionClient {
    /// For a client whose session is on another machine, and which has a runtime to carry the connection.
    pub fn open_port(&self, port: u16) -> Result<PortStream> {
        let (stream, inbox) = self.open(SessionRequest::Connect { port })?.into_parts();
        Ok(PortStream { stream, inbox })
    }

    pub(super) fn connect_to_port(&self, port: u16) -> Result<PortConnection> {
        let (ours, theirs) = PortConnection::pair().map_err(SessionError::Streams)?;
        if self.direct.is_some() {
            let mut connection = open_connection(&*self.connector)?;
            let request = SessionRequest::ShortCut(ShortCut::Connect { port });
            let sockets = theirs.descriptors();
            exchange_with_descriptors::<()>(&*self.connector, &mut connection, &request, &sockets)?;
        } else {
            carry_on_a_thread(self.open_port(port)?, theirs.into())
                .map_err(SessionError::Streams)?;
        }
        Ok(ours)
    }

    pub(super) fn forward_ports(&self, ports: Vec<HostPort>) -> Result<Box<dyn Forwarding>> {
        if self.direct.is_none() {
            let message = "only a supervisor on this machine can take over a listening socket";
            return Err(Error::new(
                code::UNSUPPORTED,
                message,
                "connect to the port for each caller",
            ));
        }
        let mut connection = open_connection(&*self.connector)?;
        for HostPort { listener, mapping } in ports {
            let request = SessionRequest::ShortCut(ShortCut::Forward { port: mapping.port });
            let socket = [listener.as_fd()];
            exchange_with_descriptors::<()>(&*self.connector, &mut connection, &request, &socket)?;
        }
        Ok(Box::new(SupervisorForwarding(connection.into_parts().0.into())))
    }
}

fn carry_on_a_thread(stream: PortStream, socket: CarriedSocket) -> io::Result<()> {
    thread::Builder::new().name("port".into()).spawn(move || {
        runtime::Builder::new_current_thread().enable_all().build()?.block_on(stream.carry(socket))
    })?;
    Ok(())
}

/// The supervisor says nothing more on this connection. It closes the ports, and then the connection.
struct SupervisorForwarding(UnixStream);

impl Forwarding for SupervisorForwarding {
    fn ended(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Drop for SupervisorForwarding {
    fn drop(&mut self) {
        let _ = self.0.shutdown(Shutdown::Write);
        is_ready_within(&self.0, PollFlags::IN, CLOSE_TIMEOUT);
    }
}
