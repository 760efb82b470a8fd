//! A gate's life: planned, opened on the sandbox's sockets, and closed.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pinfold_model::{EgressRule, Error, GATE_ADDRESS, GateSocket, Result, code};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{self, Runtime};
use tokio::sync::watch::{self, Sender};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::policy::config::GateConfig;
use crate::policy::secrets;
use crate::protocol::{dns, tcp, udp, unlisted};
use crate::state::authority::{Authority, SavedAuthority};
use crate::state::shared::{GateState, Traffic};
use crate::state::shutdown::ShutdownSignal;
use crate::state::slots::POLL_INTERVAL;

const DNS_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(GATE_ADDRESS), 53);
/// Once the job has ended, how long its data may stand still before it is given up.
const STALL_TIMEOUT: Duration = Duration::from_secs(2);

/// A gate that is planned and not yet open.
///
/// It can be serialised for a supervisor. That form holds the secrets and the authority's key, so it must never be
/// written to a file.
pub struct Gate(Arc<GateState>);

#[derive(Serialize, Deserialize)]
struct SavedGate {
    config: GateConfig,
    authority: Option<SavedAuthority>,
}

impl Serialize for Gate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let authority = self.0.authority.as_ref().map(Authority::save);
        SavedGate { config: self.0.config.clone(), authority }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Gate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let saved = SavedGate::deserialize(deserializer)?;
        let gate =
            GateState::new(saved.config, saved.authority).map_err(serde::de::Error::custom)?;
        Ok(Self(Arc::new(gate)))
    }
}

#[derive(Debug, thiserror::Error)]
#[error("cannot start the network gate: {0}")]
struct StartError(#[source] io::Error);

/// Dropping it closes the gate.
pub struct OpenGate {
    gate: Arc<GateState>,
    /// Tells the gate's thread that the job has ended, and how long its last data may take.
    shutdown: Sender<Duration>,
    thread: JoinHandle<()>,
}

impl Gate {
    /// Refuses rules that can never be honoured. Nothing is looked up yet.
    #[tracing::instrument(name = "plan_gate", level = "debug", skip_all)]
    pub fn plan(mut config: GateConfig) -> Result<Self> {
        for secret in &mut config.secrets {
            secrets::prepare(secret)?;
        }
        Ok(Self(Arc::new(GateState::new(config, None)?)))
    }

    /// The sockets that [`Gate::open`] needs, bound and listening in the sandbox's namespace.
    pub fn sockets(&self) -> Vec<GateSocket> {
        let mut sockets: Vec<_> = self.0.routes.iter().map(|route| route.socket()).collect();
        if self.has_rules() {
            sockets.extend([
                GateSocket::Udp(DNS_ADDRESS),
                GateSocket::Tcp(DNS_ADDRESS),
                GateSocket::Syn,
                GateSocket::Icmp,
            ]);
        }
        sockets
    }

    /// Whether it answers DNS, at [`GATE_ADDRESS`], rather than only leading to a model server.
    pub fn has_rules(&self) -> bool {
        !self.0.config.rules.is_empty()
    }

    /// The certificate, in PEM, that the job must trust for its secrets' hosts.
    pub fn authority(&self) -> Option<&str> {
        self.0.authority.as_ref().map(|authority| authority.certificate_pem.as_str())
    }

    /// Starts the thread that serves `sockets`, which are those of [`Gate::sockets`] in the same order.
    #[tracing::instrument(name = "open_gate", level = "debug", skip_all)]
    pub fn open(self, sockets: Vec<OwnedFd>) -> Result<OpenGate> {
        self.start(sockets).map_err(|source| {
            Error::from_source(
                code::GATE_FAILED,
                StartError(source),
                "raise `ulimit -n` and `ulimit -u`",
            )
        })
    }

    fn start(self, sockets: Vec<OwnedFd>) -> io::Result<OpenGate> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (shutdown_sender, receiver) = watch::channel(Duration::ZERO);
        let mut shutdown = ShutdownSignal(receiver);
        let tasks = self.spawn_servers(&runtime, sockets, shutdown.clone())?;
        let gate = self.0.clone();
        let serve = async move {
            shutdown.wait().await;
            if tokio::time::timeout(shutdown.drain_timeout(), drain(&gate, tasks)).await.is_err() {
                tracing::debug!("gave up on the last data of the job");
            }
        };
        let thread =
            thread::Builder::new().name("gate".into()).spawn(move || runtime.block_on(serve))?;
        Ok(OpenGate { gate: self.0, shutdown: shutdown_sender, thread })
    }

    /// Starts a task for each socket.
    fn spawn_servers(
        &self,
        runtime: &Runtime,
        sockets: Vec<OwnedFd>,
        shutdown: ShutdownSignal,
    ) -> io::Result<JoinSet<()>> {
        let _entered = runtime.enter();
        let mut tasks = JoinSet::new();
        for (index, (kind, fd)) in self.sockets().into_iter().zip(sockets).enumerate() {
            let gate = self.0.clone();
            let shutdown = shutdown.clone();
            let listener = |fd: OwnedFd| TcpListener::from_std(fd.into());
            let datagrams = |fd: OwnedFd| UdpSocket::from_std(fd.into());
            // The routes' sockets come first, so a TCP or UDP socket with no route is for DNS.
            let route = self.0.routes.get(index).cloned();
            match (kind, route) {
                (GateSocket::Tcp(_), Some(route)) => {
                    tasks.spawn(tcp::listen(gate, route, listener(fd)?, shutdown))
                }
                (GateSocket::Udp(_), Some(route)) => {
                    tasks.spawn(udp::serve(gate, route, datagrams(fd)?, shutdown))
                }
                (GateSocket::Syn | GateSocket::Icmp, _) => {
                    tasks.spawn(unlisted::serve(gate, datagrams(fd)?, shutdown))
                }
                (GateSocket::Udp(_), None) => {
                    tasks.spawn(dns::serve_udp(gate, datagrams(fd)?, shutdown))
                }
                (GateSocket::Tcp(_), None) => {
                    tasks.spawn(dns::serve_tcp(gate, listener(fd)?, shutdown))
                }
            };
        }
        Ok(tasks)
    }
}

/// Waits for what the job wrote before it ended, for as long as that keeps moving.
async fn drain(gate: &GateState, mut tasks: JoinSet<()>) {
    let delivered = async {
        while tasks.join_next().await.is_some() {}
        while !gate.slots.is_empty() {
            sleep(POLL_INTERVAL).await;
            if !gate.slots.any_sending() {
                break;
            }
        }
    };
    let stalled = async {
        let total_sent =
            || gate.routes.iter().map(|route| route.stats.sent.load(Relaxed)).sum::<u64>();
        loop {
            let sent_before = total_sent();
            sleep(STALL_TIMEOUT).await;
            if total_sent() == sent_before {
                break;
            }
        }
    };
    tokio::select! {
        biased;
        () = delivered => {}
        () = stalled => {}
    }
}

impl OpenGate {
    /// The traffic so far.
    pub fn traffic(&self) -> Traffic {
        self.gate.traffic()
    }

    /// Disables every other route, and resets its connections, until a later call lists it again. A gate's
    /// sockets are made with the sandbox, so no rule can be added.
    pub fn allow_only(&self, rules: &[EgressRule]) -> Result<()> {
        if let Some(new) = rules.iter().find(|rule| !self.gate.config.rules.contains(rule)) {
            return Err(new.cannot_be_added());
        }
        for route in self.gate.routes.iter().filter(|route| route.inference.is_none()) {
            // guard: unlisted-route-is-disabled
            let is_disabled = !rules.contains(&route.rule);
            route.disabled.send_replace(is_disabled);
        }
        Ok(())
    }

    /// Call this once the job has ended. Its last data has `timeout` to get out, and then every
    /// connection is closed, before the bytes are counted.
    #[tracing::instrument(name = "close_gate", level = "debug", skip_all)]
    pub fn close(self, timeout: Duration) -> Traffic {
        self.shutdown.send_replace(timeout);
        if self.thread.join().is_err() {
            tracing::debug!("the gate's thread panicked");
        }
        self.gate.traffic()
    }
}
