//! Listens on the host for a sandbox's ports. That comes first, so that a port that is taken costs no download.

use std::io::{self, ErrorKind};
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::{Error, Job, PublishedPort, Result, code};
use socket2::{Domain, Socket, TcpKeepalive, Type};

use crate::{Notice, Provider};

/// Connections wait here while the sandbox starts. The kernel may lower it.
const BACKLOG: i32 = 4096;
/// After this much silence the kernel checks that a caller is still there. One that has vanished would otherwise keep
/// its session from ever being idle.
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);

/// A socket that listens on the host, and the port inside that its connections are for.
#[derive(Debug)]
pub struct HostPort {
    pub listener: TcpListener,
    /// It has the host port that was picked, in place of 0.
    pub mapping: PublishedPort,
}

impl HostPort {
    pub fn bind(wanted: PublishedPort) -> Result<Self> {
        let bound = listen(wanted.host).and_then(|listener| Self::new(listener, wanted.port));
        bound.map_err(|cause| bind_error(wanted.host, cause))
    }

    /// Fixed ports are bound first, so that none of them is picked for a 0. The order given is kept.
    pub fn bind_all(wanted: &[PublishedPort]) -> Result<Vec<Self>> {
        let mut order = Vec::from_iter(wanted.iter().enumerate());
        order.sort_by_key(|(_, wanted)| wanted.host.port() == 0);
        let bound = order.into_iter().map(|(index, wanted)| Ok((index, Self::bind(*wanted)?)));
        let mut bound = bound.collect::<Result<Vec<_>>>()?;
        bound.sort_by_key(|(index, _)| *index);
        Ok(bound.into_iter().map(|(_, port)| port).collect())
    }

    /// For a socket that is listening already.
    pub fn new(listener: TcpListener, port: u16) -> io::Result<Self> {
        Ok(Self { mapping: PublishedPort { host: listener.local_addr()?, port }, listener })
    }
}

/// The ports that a request publishes, until its provider takes them.
#[derive(Clone, Default)]
pub struct HostPorts(Arc<Mutex<Vec<HostPort>>>);

impl HostPorts {
    /// Binds nothing for a provider that cannot carry connections from this machine. That one judges the job itself.
    pub(crate) fn bind(job: &Job, provider: &dyn Provider) -> Result<Self> {
        if !provider.sessions().is_some_and(|sessions| sessions.has_ports()) {
            return Ok(Self::default());
        }
        Ok(Self(Arc::new(HostPort::bind_all(&job.network.publish)?.into())))
    }

    pub fn is_empty(&self) -> bool {
        self.0.lock().is_empty()
    }

    /// For a provider that is about to start the sandbox. This tells the caller where the ports are.
    pub fn take(&self, notify: &dyn Fn(Notice)) -> Vec<HostPort> {
        let ports = std::mem::take(&mut *self.0.lock());
        ports.iter().for_each(|port| notify(Notice::Published(port.mapping)));
        ports
    }
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = Socket::new(Domain::for_address(address), Type::STREAM, None)?;
    // Without this, a port could not be published again for a minute after its last connection.
    socket.set_reuse_address(true)?;
    if address.is_ipv6() {
        // `[::]` opens only what it names, and leaves `0.0.0.0` to be published beside it.
        socket.set_only_v6(true)?;
    }
    // Each connection inherits these two.
    socket.set_tcp_nodelay(true)?;
    socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER))?;
    socket.bind(&address.into())?;
    socket.listen(BACKLOG)?;
    socket.set_nonblocking(true)?;
    Ok(socket.into())
}

fn bind_error(address: SocketAddr, cause: io::Error) -> Error {
    let (code, reason, hint) = match cause.kind() {
        ErrorKind::AddrInUse => (
            code::PORT_TAKEN,
            "the port is taken".to_owned(),
            "stop what listens there, choose another host port, or give 0 to have one picked",
        ),
        ErrorKind::PermissionDenied => (
            code::INVALID_JOB,
            "only root may listen on so low a port".to_owned(),
            "choose a host port from 1024 up, or give 0 to have one picked",
        ),
        ErrorKind::AddrNotAvailable | ErrorKind::InvalidInput => (
            code::INVALID_JOB,
            "that is not one of this machine's addresses".to_owned(),
            "leave the address out for 127.0.0.1, or give 0.0.0.0 for all of them",
        ),
        _ => (code::IO, cause.to_string(), "try another address, or raise `ulimit -n`"),
    };
    Error::new(code, format!("cannot listen on {address}: {reason}"), hint).with_source(cause)
}
