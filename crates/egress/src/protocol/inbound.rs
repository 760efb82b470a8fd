//! Carries connections from callers on the host to the sandbox's own servers.

use std::future::pending;
use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::{Error, Protocol, Result, code};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::net::{SendFlags, Shutdown, send, shutdown};
use tokio::io::Interest;
use tokio::net::{TcpListener, TcpStream, UnixStream};
use tokio::sync::watch;
use tokio::time::{sleep, timeout};

use crate::state::connection::ConnectionReset;
use crate::state::meter::RouteStats;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::state::slots::Slot;
use crate::transport::relay::{Relay, StreamSocket};
use crate::transport::socket::{accept, reset};

/// How long a caller waits for a connection that has ended to deliver its data, and give up its slot.
const SLOT_TIMEOUT: Duration = Duration::from_secs(2);
/// A dial waits only while the server's queue of connections is full.
const DIAL_TIMEOUT: Duration = Duration::from_secs(60);
/// How often a caller that has half-closed is checked for having left altogether.
const HANG_UP_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Debug, thiserror::Error)]
enum InboundError {
    #[error("nothing listens on it")]
    Closed,
    #[error("the sandbox is at its limit of inbound connections")]
    TooManyConnections,
    #[error("its server does not accept connections")]
    NotAccepted,
    #[error("cannot connect to it: {0}")]
    Dial(#[source] io::Error),
}

/// How the two sides of a Unix socket, which has no reset, tell each other that an end is clean.
pub trait CleanEnds: Send + Sync + 'static {
    /// Is called before the gate half-closes, and only if the server has.
    fn mark_clean(&self);

    /// Is called when the gate has read all of the caller's bytes. An error resets the server's side.
    fn check_peer_ended_cleanly(&self) -> io::Result<()>;
}

/// A caller that has no port on the host.
pub(crate) struct UnixCaller {
    pub(crate) socket: UnixStream,
    pub(crate) ends: Box<dyn CleanEnds>,
}

impl AsFd for UnixCaller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}

impl StreamSocket for UnixCaller {
    fn when_ready<T: Send>(
        &self,
        interest: Interest,
        attempt: impl FnMut() -> io::Result<T> + Send,
    ) -> impl Future<Output = io::Result<T>> + Send {
        self.socket.async_io(interest, attempt)
    }

    fn half_close(&self) {
        self.ends.mark_clean();
        let _ = shutdown(self, Shutdown::Write);
    }

    fn ended_cleanly(&self) -> bool {
        self.ends.check_peer_ended_cleanly().is_ok()
    }
}

/// Serves each connection to `listener` on a task of its own. All of that ends when the sender of `closed` is dropped.
pub(crate) async fn listen(
    gate: Arc<GateState>,
    listener: TcpListener,
    port: u16,
    closed: watch::Receiver<()>,
    shutdown: ShutdownSignal,
) {
    let until_closed = || {
        let mut closed = closed.clone();
        async move { drop(closed.changed().await) }
    };
    let serve = |caller: TcpStream| {
        let call = Call::admit(gate.clone(), port);
        let cut = until_closed();
        async move {
            let Ok(call) = call.await else { return reset(&caller) };
            tokio::spawn(async move {
                match call.dial().await {
                    Ok(server) => call.carry(server, &caller, cut).await,
                    // A caller must not take a closed port for a server with nothing to say.
                    Err(_) => reset(&caller),
                }
            });
        }
    };
    tokio::select! {
        biased;
        () = until_closed() => {}
        () = accept(listener, shutdown, serve) => {}
    }
}

/// Returns once the port has answered, and leaves the connection to a task of its own.
pub(crate) async fn connect(gate: Arc<GateState>, port: u16, caller: UnixCaller) -> Result<()> {
    let call = Call::admit(gate, port).await.map_err(|error| error.on(port))?;
    let server = call.dial().await.map_err(|error| error.on(port))?;
    tokio::spawn(async move { call.carry(server, &caller, pending()).await });
    Ok(())
}

/// One inbound connection. Its failures go into the gate's record.
struct Call {
    gate: Arc<GateState>,
    port: u16,
    stats: Arc<RouteStats>,
    slot: Slot,
}

impl Call {
    async fn admit(gate: Arc<GateState>, port: u16) -> Result<Self, InboundError> {
        let stats = gate.record.inbound(port);
        // guard: callers-have-slots-of-their-own
        let slots = &gate.inbound.slots;
        let Ok(Some(slot)) = timeout(SLOT_TIMEOUT, slots.take(Protocol::Tcp)).await else {
            stats.record_error(InboundError::TooManyConnections);
            return Err(InboundError::TooManyConnections);
        };
        Ok(Self { gate, port, stats, slot })
    }

    async fn dial(&self) -> Result<TcpStream, InboundError> {
        let dial = self.gate.inbound.dial(self.gate.inside(), self.port);
        let error = match timeout(DIAL_TIMEOUT, dial).await {
            Ok(Ok(server)) => {
                self.stats.connections.fetch_add(1, Relaxed);
                return Ok(server);
            }
            Ok(Err(error)) if error.kind() == ErrorKind::ConnectionRefused => InboundError::Closed,
            Ok(Err(error)) => InboundError::Dial(error),
            Err(_) => InboundError::NotAccepted,
        };
        self.stats.record_error(&error);
        self.slot.status.unread.store(false, Relaxed);
        Err(error)
    }

    /// Relays until both sides have finished, or until `cut`.
    async fn carry(
        self,
        server: TcpStream,
        caller: &impl StreamSocket,
        cut: impl Future<Output = ()>,
    ) {
        let Self { gate, stats, slot, .. } = &self;
        let _open = gate.inbound.count_as_open();
        let server = Arc::new(server);
        slot.attach(&server);
        let relay = Relay { throttle: &gate.throttle, stats, status: &slot.status };
        let finished = tokio::select! {
            biased;
            finished = relay.run(&*server, caller, &[]) => finished,
            () = cut => Err(ConnectionReset),
            () = slot.status.evicted() => Err(ConnectionReset),
            () = until_caller_has_left(caller, &server) => Ok(()),
        };
        slot.status.unread.store(false, Relaxed);
        if finished.is_err() {
            reset(&*server);
        }
    }
}

impl Drop for Call {
    /// A call is dropped while it is still sending only if the gate has stopped waiting for it.
    fn drop(&mut self) {
        if self.slot.status.is_sending() {
            self.stats.record_error("the sandbox ended before all of its reply could be delivered");
        }
    }
}

/// Resolves once the caller is gone and the server has all that it sent. The relay would wait for ever on a server
/// that neither writes nor closes, and the session would never be idle.
async fn until_caller_has_left(caller: &impl StreamSocket, server: &TcpStream) {
    // This interest is woken when the caller stops sending, and not by its data.
    let _ = caller.when_ready(Interest::PRIORITY, || Ok(())).await;
    loop {
        sleep(HANG_UP_CHECK_INTERVAL).await;
        let is_gone =
            poll(&mut [PollFd::new(caller, PollFlags::empty())], Some(&Timespec::default()));
        // An empty write fails once the relay has passed the caller's end on.
        if is_gone == Ok(1) && send(server, &[], SendFlags::NOSIGNAL).is_err() {
            return;
        }
    }
}

impl InboundError {
    fn on(self, port: u16) -> Error {
        let (code, hint) = match self {
            Self::Closed => {
                (code::PORT_CLOSED, "start a server on it, on 127.0.0.1 or on every address")
            }
            Self::NotAccepted => (code::PORT_CLOSED, "see whether the server is stuck"),
            Self::TooManyConnections => {
                (code::TOO_MANY_REQUESTS, "close some, or raise --connections")
            }
            Self::Dial(_) => (code::GATE_FAILED, "raise `ulimit -n` and `ulimit -u`"),
        };
        Error::new(code, format!("port {port} of the sandbox: {self}"), hint).with_source(self)
    }
}
