//! A gate's life: planned, opened on the sandbox's sockets, and closed.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};
use std::time::Duration;

use pinfold_model::{EgressRule, Error, GATE_ADDRESS, GateSocket, NetworkReport, Result, code};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use tokio::net::{TcpListener, UdpSocket};
use tokio::runtime::{self, Runtime};
use tokio::sync::watch::{self as signal, Receiver, Sender};
use tokio::task::JoinSet;
use tokio::time::sleep;

use crate::authority::{Authority, SavedAuthority};
use crate::context::Context;
use crate::slots::RECHECK;
use crate::{Config, connection, dns, secrets, udp, watch};

const DNS: SocketAddr = SocketAddr::new(IpAddr::V4(GATE_ADDRESS), 53);
/// Once the job has ended, how long its data may stand still before it is given up.
const STALL: Duration = Duration::from_secs(2);

pub struct Gate(Arc<Context>);

#[derive(Serialize, Deserialize)]
struct SavedGate {
    config: Config,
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
        let context =
            Context::new(saved.config, saved.authority).map_err(serde::de::Error::custom)?;
        Ok(Self(Arc::new(context)))
    }
}

#[derive(Default)]
pub struct Traffic {
    pub egress_bytes: u64,
    pub report: NetworkReport,
}

/// Dropping it closes the gate.
pub struct OpenGate {
    context: Arc<Context>,
    /// Says that the job has ended, and how long its last data may take.
    ended: Sender<Duration>,
    thread: JoinHandle<()>,
}

/// Resolves once the job has ended. A task then takes what is still queued on its socket, and returns.
#[derive(Clone)]
pub(crate) struct Closing(Receiver<Duration>);

impl Closing {
    pub(crate) async fn wait(&mut self) {
        let _ = self.0.changed().await;
    }
}

impl Gate {
    /// Refuses rules that can never be honoured. Nothing is looked up yet.
    pub fn plan(mut config: Config) -> Result<Self> {
        config.secrets.iter_mut().try_for_each(secrets::prepare)?;
        Context::new(config, None).map(|context| Self(Arc::new(context)))
    }

    /// The sockets that [`Gate::open`] needs, bound and listening in the sandbox's namespace.
    pub fn sockets(&self) -> Vec<GateSocket> {
        let own = [GateSocket::Udp(DNS), GateSocket::Tcp(DNS), GateSocket::Syn, GateSocket::Icmp];
        let own = own.into_iter().filter(|_| self.has_rules());
        self.0.routes.iter().map(|route| route.socket()).chain(own).collect()
    }

    /// Whether it answers DNS, at [`GATE_ADDRESS`], rather than only leading to a model server.
    pub fn has_rules(&self) -> bool {
        !self.0.config.rules.is_empty()
    }

    /// The certificate, in PEM, that the job must trust for its secrets' hosts.
    pub fn authority(&self) -> Option<&str> {
        self.0.authority.as_ref().map(|authority| authority.pem.as_str())
    }

    pub fn open(self, sockets: Vec<OwnedFd>) -> Result<OpenGate> {
        self.start(sockets).map_err(|cause| {
            Error::new(
                code::GATE_FAILED,
                format!("cannot start the network gate: {cause}"),
                "raise `ulimit -n` and `ulimit -u`",
            )
        })
    }

    fn start(self, sockets: Vec<OwnedFd>) -> io::Result<OpenGate> {
        let runtime = runtime::Builder::new_current_thread().enable_all().build()?;
        let (ended, closing) = signal::channel(Duration::ZERO);
        let tasks = self.spawn(&runtime, sockets, Closing(closing.clone()))?;
        let context = self.0.clone();
        let serve = async move {
            let mut closing = Closing(closing);
            closing.wait().await;
            let timeout = *closing.0.borrow();
            let _ = tokio::time::timeout(timeout, drain(&context, tasks)).await;
        };
        let thread =
            thread::Builder::new().name("gate".into()).spawn(move || runtime.block_on(serve))?;
        Ok(OpenGate { context: self.0, ended, thread })
    }

    fn spawn(
        &self,
        runtime: &Runtime,
        sockets: Vec<OwnedFd>,
        closing: Closing,
    ) -> io::Result<JoinSet<()>> {
        let (_entered, mut tasks) = (runtime.enter(), JoinSet::new());
        for (index, (kind, fd)) in self.sockets().into_iter().zip(sockets).enumerate() {
            let (context, closing) = (self.0.clone(), closing.clone());
            let listener = |fd: OwnedFd| TcpListener::from_std(fd.into());
            let datagrams = |fd: OwnedFd| UdpSocket::from_std(fd.into());
            match (kind, self.0.routes.get(index).cloned()) {
                (GateSocket::Tcp(_), Some(route)) => {
                    tasks.spawn(connection::listen(context, route, listener(fd)?, closing))
                }
                (GateSocket::Udp(_), Some(route)) => {
                    tasks.spawn(udp::serve(context, route, datagrams(fd)?, closing))
                }
                (GateSocket::Syn | GateSocket::Icmp, _) => {
                    tasks.spawn(watch::serve(context, datagrams(fd)?, closing))
                }
                (GateSocket::Udp(_), None) => {
                    tasks.spawn(dns::serve_udp(context, datagrams(fd)?, closing))
                }
                (GateSocket::Tcp(_), None) => {
                    tasks.spawn(dns::serve_tcp(context, listener(fd)?, closing))
                }
            };
        }
        Ok(tasks)
    }
}

/// Waits for what the job wrote before it ended, for as long as that keeps moving.
async fn drain(context: &Context, mut tasks: JoinSet<()>) {
    let delivered = async {
        while tasks.join_next().await.is_some() {}
        while !context.slots.is_empty() {
            sleep(RECHECK).await;
            if !context.slots.any_sending() {
                break;
            }
        }
    };
    let stalled = async {
        let (sent, mut before) = (
            || context.routes.iter().map(|route| route.tally.sent.load(Relaxed)).sum::<u64>(),
            None,
        );
        while before.replace(sent()) != before {
            sleep(STALL).await;
        }
    };
    tokio::select! {
        biased;
        () = delivered => {}
        () = stalled => {}
    }
}

impl OpenGate {
    /// So far.
    pub fn traffic(&self) -> Traffic {
        self.context.traffic()
    }

    /// Shuts every other route, with its connections, until a later call lists it again. A gate's
    /// sockets are made with the sandbox, so no rule can be added.
    pub fn allow_only(&self, rules: &[EgressRule]) -> Result<()> {
        if let Some(new) = rules.iter().find(|rule| !self.context.config.rules.contains(rule)) {
            return Err(new.cannot_be_added());
        }
        for route in self.context.routes.iter().filter(|route| route.inference.is_none()) {
            route.shut.send_replace(!rules.contains(&route.rule));
        }
        Ok(())
    }

    /// Call this once the job has ended. Its last data has `timeout` to get out, and then every
    /// connection is closed, before the bytes are counted.
    pub fn close(self, timeout: Duration) -> Traffic {
        self.ended.send_replace(timeout);
        let _ = self.thread.join();
        self.context.traffic()
    }
}
