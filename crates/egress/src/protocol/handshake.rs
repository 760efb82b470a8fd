//! Takes a job's TCP connections, and answers each only once the gate knows whether it can carry it.
//!
//! The sandbox's kernel leaves each intercepted SYN unanswered, and gives the gate a copy. The gate decides, and dials.
//! Then it either refuses the SYN, or injects it again for its listener to accept. So the job's `connect` fails where a
//! direct one would, which is what scripts that wait for a port rely on.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use pinfold_model::Protocol;
use tokio::net::{TcpListener, TcpStream, UdpSocket};
use tokio::sync::{Semaphore, oneshot};
use tokio::time::{sleep, timeout};

use crate::protocol::dns::{DNS_ADDRESS, DnsServer};
use crate::protocol::tcp::PreparedConnection;
use crate::state::routes::Route;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::transport::packets::{Endpoints, Injector, Syn};
use crate::transport::socket::{self, accept, next_packet};

/// How many SYNs may wait besides those that have a slot. More are dropped, and TCP sends them again.
const MAX_WAITING_SYNS: usize = 4096;
/// An injected SYN is accepted at once, unless the job has given up on it meanwhile.
const ACCEPT_TIMEOUT: Duration = Duration::from_secs(2);
/// The pauses before each repeat of the report that there is no network, since the kernel may ignore one.
const NO_NETWORK_REPEATS: [Duration; 3] =
    [Duration::from_millis(1), Duration::from_millis(10), Duration::from_millis(100)];

/// Where a connection leads.
enum Target {
    Dns,
    Route(Arc<Route>),
}

impl Target {
    /// Gives `None` after a denial, which has been recorded.
    fn find(gate: &GateState, destination: SocketAddr) -> Option<Self> {
        if destination == DNS_ADDRESS {
            return Some(Self::Dns);
        }
        gate.admit(destination, Protocol::Tcp).map(Self::Route)
    }
}

/// Why a held SYN leads to no connection.
enum Unopened {
    Refused,
    /// Another connection took its slot. If the job is still waiting, it sends the SYN again.
    Evicted,
}

pub(crate) struct HeldSyns {
    gate: Arc<GateState>,
    dns: Arc<DnsServer>,
    injector: Arc<Injector>,
    /// For each SYN that is being answered, the way to its task.
    waiting: Mutex<HashMap<Endpoints, oneshot::Sender<TcpStream>>>,
    permits: Arc<Semaphore>,
}

impl HeldSyns {
    pub(crate) fn new(
        gate: Arc<GateState>,
        dns: Arc<DnsServer>,
        injector: Arc<Injector>,
    ) -> Arc<Self> {
        let permits = MAX_WAITING_SYNS.saturating_add(gate.config.max_connections as usize);
        let permits = Arc::new(Semaphore::new(permits.min(Semaphore::MAX_PERMITS)));
        Arc::new(Self { gate, dns, injector, waiting: Mutex::default(), permits })
    }

    /// Serves an interceptor's TCP sockets.
    pub(crate) async fn serve(
        self: Arc<Self>,
        syns: UdpSocket,
        listener: TcpListener,
        mut shutdown: ShutdownSignal,
    ) {
        let accept_all = accept(listener, shutdown.clone(), |job| {
            self.hand_over(job);
            std::future::ready(())
        });
        let answer_all = async {
            let receive = || Syn::receive(syns.as_fd());
            while let Some(syn) = next_packet(&syns, &mut shutdown, receive).await {
                self.answer(syn, &shutdown);
            }
        };
        tokio::join!(accept_all, answer_all);
        // The job has ended, so no other connection can come.
        self.waiting.lock().clear();
    }

    fn hand_over(&self, job: TcpStream) {
        let addresses = job.peer_addr().ok().zip(job.local_addr().ok());
        let endpoints = addresses.map(|(job, destination)| Endpoints { job, destination });
        let task = endpoints.and_then(|endpoints| self.waiting.lock().remove(&endpoints));
        let unwanted = match task {
            Some(task) => task.send(job).err(),
            None => Some(job),
        };
        if let Some(job) = unwanted {
            socket::reset(&job);
        }
    }

    fn answer(self: &Arc<Self>, syn: Syn, shutdown: &ShutdownSignal) {
        // TCP repeats a SYN for as long as it is held.
        if self.waiting.lock().contains_key(&syn.endpoints) {
            return;
        }
        let Ok(permit) = self.permits.clone().try_acquire_owned() else { return };
        let this = self.clone();
        match Target::find(&self.gate, syn.endpoints.destination) {
            Some(target) => {
                let (sender, accepted) = oneshot::channel();
                self.waiting.lock().insert(syn.endpoints, sender);
                let shutdown = shutdown.clone();
                tokio::spawn(async move {
                    let opened = Box::pin(this.open(syn, target, accepted, shutdown)).await;
                    drop(permit);
                    match opened {
                        Some((Some(prepared), job)) => prepared.serve(job).await,
                        Some((None, job)) => this.dns.serve_stream(job),
                        None => {}
                    }
                });
            }
            None if self.gate.rules().allow_nothing() && self.gate.peers.is_none() => {
                self.injector.report_no_network(&syn);
                tokio::spawn(async move {
                    for pause in NO_NETWORK_REPEATS {
                        sleep(pause).await;
                        this.injector.report_no_network(&syn);
                    }
                    drop(permit);
                });
            }
            None => self.injector.refuse(&syn),
        }
    }

    /// Gives the job's end of the connection, with the other end unless it is for DNS.
    async fn open(
        &self,
        syn: Syn,
        target: Target,
        accepted: oneshot::Receiver<TcpStream>,
        mut shutdown: ShutdownSignal,
    ) -> Option<(Option<PreparedConnection>, TcpStream)> {
        let prepared = match target {
            Target::Dns => Ok(None),
            Target::Route(route) => tokio::select! {
                biased;
                prepared = self.prepare(route) => prepared.map(Some),
                () = shutdown.wait() => Err(Unopened::Refused),
            },
        };
        let prepared = prepared.map_err(|unopened| {
            self.waiting.lock().remove(&syn.endpoints);
            if matches!(unopened, Unopened::Refused) {
                self.injector.refuse(&syn);
            }
        });
        let prepared = prepared.ok()?;
        self.injector.release(&syn);
        let Ok(job) = timeout(ACCEPT_TIMEOUT, accepted).await else {
            self.waiting.lock().remove(&syn.endpoints);
            return None;
        };
        Some((prepared, job.ok()?))
    }

    async fn prepare(&self, route: Arc<Route>) -> Result<PreparedConnection, Unopened> {
        let slot = PreparedConnection::take_slot(&self.gate, &route).await;
        let slot = slot.ok_or(Unopened::Refused)?;
        let status = slot.status.clone();
        *status.dial_start.lock() = Some(Instant::now());
        let prepared = tokio::select! {
            biased;
            () = status.evicted() => return Err(Unopened::Evicted),
            prepared = PreparedConnection::with_slot(self.gate.clone(), route, slot) => prepared,
        };
        *status.dial_start.lock() = None;
        prepared.ok_or(Unopened::Refused)
    }
}

/// Serves a listener at one fixed address. The kernel has accepted each connection already, so a refusal is a reset.
pub(crate) async fn serve_fixed(
    gate: Arc<GateState>,
    dns: Arc<DnsServer>,
    listener: TcpListener,
    shutdown: ShutdownSignal,
) {
    let (gate, dns) = (&gate, &dns);
    let serve = |job: TcpStream| async move {
        let target = job.local_addr().ok().and_then(|address| Target::find(gate, address));
        let route = match target {
            Some(Target::Route(route)) => route,
            Some(Target::Dns) => return dns.serve_stream(job),
            None => return socket::reset(&job),
        };
        // Taking the slot here holds further connections in the kernel's queue while the gate makes room.
        let Some(slot) = PreparedConnection::take_slot(gate, &route).await else {
            return socket::reset(&job);
        };
        let gate = gate.clone();
        tokio::spawn(async move {
            match PreparedConnection::with_slot(gate, route, slot).await {
                Some(prepared) => prepared.serve(job).await,
                None => socket::reset(&job),
            }
        });
    };
    accept(listener, shutdown, serve).await;
}
