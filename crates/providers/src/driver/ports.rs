//! Carries connections from this machine to the ports of a session at another Pinfold.

use std::future::pending;
use std::io;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_engine::{HostPort, PortConnection};
use pinfold_model::{Error, Result, code};
use pinfold_session::{CarriedSocket, SessionError};
use tokio::net::TcpListener;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, watch};
use tokio::time::sleep;

use super::Service;
use crate::remote::runtime;

/// The other machine has its own bound. This one keeps callers from using up this process.
const MAX_CONNECTIONS: usize = 256;
const ACCEPT_RETRY_INTERVAL: Duration = Duration::from_millis(50);
/// Once the session has ended, how long its last replies may take to reach their callers.
const DRAIN_TIMEOUT: Duration = Duration::from_secs(2);

/// One session's inbound connections.
pub(super) struct RemotePorts {
    service: Service,
    slots: Arc<Semaphore>,
    last_closed: Mutex<Option<Instant>>,
}

impl RemotePorts {
    pub(super) fn new(service: Service) -> Arc<Self> {
        let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
        Arc::new(Self { service, slots, last_closed: Mutex::default() })
    }

    /// See [`Driver::ports_idle_for`](pinfold_session::Driver::ports_idle_for).
    pub(super) fn idle_for(&self) -> Option<Duration> {
        if self.is_in_use() {
            return Some(Duration::ZERO);
        }
        self.last_closed.lock().map(|time| time.elapsed())
    }

    pub(super) fn drain(&self) {
        let started = Instant::now();
        while self.is_in_use() && started.elapsed() < DRAIN_TIMEOUT {
            thread::sleep(Duration::from_millis(5));
        }
    }

    /// Blocks until the port has answered.
    pub(super) fn connect(self: Arc<Self>, port: u16, caller: PortConnection) -> Result<()> {
        let slot = self.slots.clone().try_acquire_owned().map_err(|_| {
            let message = format!("the session has {MAX_CONNECTIONS} inbound connections open");
            Error::new(code::TOO_MANY_REQUESTS, message, "close some")
        })?;
        self.dial(port, caller.into(), slot, pending())
    }

    /// Accepts connections until the result is dropped, which also cuts them.
    pub(super) fn listen(self: Arc<Self>, port: HostPort) -> io::Result<Box<dyn Send>> {
        let runtime = runtime()?;
        let _entered = runtime.enter();
        let listener = TcpListener::from_std(port.listener)?;
        let (hold, mut dropped) = watch::channel(());
        let accept = self.accept(listener, port.mapping.port, dropped.clone());
        runtime.spawn(async move {
            tokio::select! {
                () = accept => {}
                _ = dropped.changed() => {}
            }
        });
        Ok(Box::new(hold))
    }

    async fn accept(
        self: Arc<Self>,
        listener: TcpListener,
        port: u16,
        dropped: watch::Receiver<()>,
    ) {
        loop {
            let accepted = listener.accept().await.and_then(|(caller, _)| caller.into_std());
            let Ok(caller) = accepted else {
                sleep(ACCEPT_RETRY_INTERVAL).await;
                continue;
            };
            // A caller that is turned away gets a reset, and not an empty reply.
            let caller = CarriedSocket::from(caller);
            let Ok(slot) = self.slots.clone().try_acquire_owned() else { continue };
            let (ports, mut dropped) = (self.clone(), dropped.clone());
            let cut = async move { drop(dropped.changed().await) };
            tokio::task::spawn_blocking(move || {
                if let Err(error) = ports.dial(port, caller, slot, cut) {
                    tracing::debug!(port, code = error.code, "cannot carry a connection");
                }
            });
        }
    }

    /// Blocks until the port has answered. A task then carries the connection to its end, or until `cut`.
    fn dial(
        self: Arc<Self>,
        port: u16,
        socket: CarriedSocket,
        slot: OwnedSemaphorePermit,
        cut: impl Future<Output = ()> + Send + 'static,
    ) -> Result<()> {
        let Service { backend, sandbox } = &self.service;
        let unsupported = || backend.context().unsupported("reach a session's ports");
        let stream = backend.full_sessions().ok_or_else(unsupported)?.open_port(sandbox, port)?;
        runtime().map_err(SessionError::Streams)?.spawn(async move {
            tokio::select! {
                _ = stream.carry(socket) => {}
                () = cut => {}
            }
            *self.last_closed.lock() = Some(Instant::now());
            drop(slot);
        });
        Ok(())
    }

    fn is_in_use(&self) -> bool {
        self.slots.available_permits() < MAX_CONNECTIONS
    }
}
