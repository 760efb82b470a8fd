//! What the gate keeps about the connections that come from the host, and how it dials a port inside for one.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_sandbox::{INTERCEPTOR_PORT, family_of};
use rustix::io::Errno;
use rustix::net::{SocketType, connect};
use tokio::net::TcpStream;

use crate::state::inside::SocketPool;
use crate::state::slots::Slots;

const IPV6_INTERCEPTOR: SocketAddr =
    SocketAddr::new(IpAddr::V6(Ipv6Addr::LOCALHOST), INTERCEPTOR_PORT);

pub(crate) struct InboundState {
    /// They are apart from the job's own, so that callers cannot use those up.
    pub(crate) slots: Arc<Slots>,
    /// Where the gate itself listens inside. An address is added before its socket is made.
    pub(crate) gate_listeners: Mutex<BTreeSet<SocketAddr>>,
    /// The port that last answered only on `::1`, which is then tried first.
    ipv6_port: AtomicU16,
    activity: Mutex<Activity>,
}

#[derive(Default)]
struct Activity {
    open: usize,
    last_closed: Option<Instant>,
}

/// Counts a connection as open until it is dropped.
pub(crate) struct OpenConnection<'a>(&'a InboundState);

impl InboundState {
    pub(crate) fn new(max_connections: u64) -> Self {
        Self {
            slots: Slots::new(max_connections),
            gate_listeners: Mutex::default(),
            ipv6_port: AtomicU16::default(),
            activity: Mutex::default(),
        }
    }

    /// Connects to `port` on either loopback address, which also reaches a server that listens on every address.
    pub(crate) async fn dial(&self, pool: &SocketPool, port: u16) -> io::Result<TcpStream> {
        let ipv4 = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let ipv6 = SocketAddr::from((Ipv6Addr::LOCALHOST, port));
        if self.ipv6_port.load(Relaxed) == port
            && let Ok(stream) = self.dial_address(pool, ipv6).await
        {
            return Ok(stream);
        }
        match self.dial_address(pool, ipv4).await {
            Err(refused) if refused.kind() == ErrorKind::ConnectionRefused => {
                // On a machine with no IPv6 this fails in other ways, which say nothing about the port.
                let stream = self.dial_address(pool, ipv6).await.map_err(|_| refused)?;
                self.ipv6_port.store(port, Relaxed);
                Ok(stream)
            }
            result => result,
        }
    }

    async fn dial_address(&self, pool: &SocketPool, address: SocketAddr) -> io::Result<TcpStream> {
        let socket = pool.take(family_of(address.ip()), SocketType::STREAM)?;
        {
            // The lock keeps the gate from starting to listen there between the check and the SYN.
            let gate_listeners = self.gate_listeners.lock();
            // guard: callers-do-not-reach-the-gates-listeners
            if gate_listeners.contains(&address) || address == IPV6_INTERCEPTOR {
                return Err(ErrorKind::ConnectionRefused.into());
            }
            match connect(&socket, &address) {
                Ok(()) | Err(Errno::INPROGRESS) => {}
                Err(errno) => return Err(errno.into()),
            }
        }
        let stream = TcpStream::from_std(socket.into())?;
        // On loopback the handshake has nearly always been completed within `connect`.
        if stream.peer_addr().is_err() {
            stream.writable().await?;
            stream.take_error()?.map_or(Ok(()), Err)?;
        }
        // A socket that is given the very port that it dials connects to itself.
        if stream.local_addr()? == address {
            return Err(ErrorKind::ConnectionRefused.into());
        }
        // Without this option the connection still works, only with more delay.
        let _ = stream.set_nodelay(true);
        Ok(stream)
    }

    pub(crate) fn count_as_open(&self) -> OpenConnection<'_> {
        self.activity.lock().open += 1;
        OpenConnection(self)
    }

    /// How long no connection has been open. `None` if there has never been one.
    pub(crate) fn idle_for(&self) -> Option<Duration> {
        match *self.activity.lock() {
            Activity { open: 0, last_closed } => last_closed.map(|time| time.elapsed()),
            _ => Some(Duration::ZERO),
        }
    }
}

impl Drop for OpenConnection<'_> {
    fn drop(&mut self) {
        let mut activity = self.0.activity.lock();
        activity.open -= 1;
        activity.last_closed = Some(Instant::now());
    }
}
