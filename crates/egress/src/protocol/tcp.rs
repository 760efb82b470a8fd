//! Carries the job's TCP connections, and decides by rule and port how closely to inspect each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::{DenialReason, Host, Protocol};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::policy::git::{self, DetectedProtocol};
use crate::protocol::request::Scheme;
use crate::protocol::{http, tls};
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::state::routes::{Inspection, Route, RouteError, RouteKind};
use crate::state::shared::{GateState, RuleChanges};
use crate::state::slots::Slot;
use crate::transport::client_hello::{self, ClientHello, ClientHelloError};
use crate::transport::outside::OutsideStream;
use crate::transport::stream::GateStream;
use crate::transport::{relay, socket};

/// Git sends its first line whole. Another protocol may send less, and wait for an answer.
const DETECTION_TIMEOUT: Duration = Duration::from_secs(1);

/// How a connection is carried. Where the gate checks a name, it dials only once it has read that.
enum Handling {
    Relay(TcpStream),
    LookForGit(TcpStream),
    CheckServerName,
    ReadHttp,
    TerminateTls,
}

/// A connection that the gate has agreed to carry, and that lacks only the job's end.
pub(crate) struct PreparedConnection {
    gate: Arc<GateState>,
    route: Arc<Route>,
    slot: Slot,
    inspection: Inspection,
    handling: Handling,
    rule_changes: RuleChanges,
}

impl PreparedConnection {
    /// Gives `None` after a denial, which has been recorded.
    pub(crate) async fn take_slot(gate: &GateState, route: &Route) -> Option<Slot> {
        let slot = gate.slots.take(Protocol::Tcp).await;
        if slot.is_none() {
            gate.deny(route, DenialReason::TooManyConnections);
        }
        slot
    }

    /// Gives `None` after a denial or a failure, either of which has been recorded.
    pub(crate) async fn with_slot(
        gate: Arc<GateState>,
        route: Arc<Route>,
        slot: Slot,
    ) -> Option<Self> {
        let rule_changes = gate.rules.subscribe();
        let inspection = gate.check(&route).await.ok()?;
        let handling = Handling::choose(&gate, &route, &slot, inspection).await.ok()?;
        Some(Self { gate, route, slot, inspection, handling, rule_changes })
    }

    pub(crate) async fn serve(self, job: TcpStream) {
        let Self { gate, route, slot, inspection, handling, rule_changes } = self;
        let job = Arc::new(job);
        slot.attach(&job);
        let connection = Connection { gate, route, job, slot, inspection };
        let Connection { gate, route, job, slot, .. } = &connection;
        let denied = async {
            // guard: narrowed-rules-reset-connections
            gate.until_denied(rule_changes, route, slot).await;
        };
        let finished = tokio::select! {
            biased;
            () = denied => Err(ConnectionReset),
            () = connection.until_its_name_must_be_checked() => Err(ConnectionReset),
            () = slot.status.evicted() => Err(ConnectionReset),
            finished = connection.serve(handling) => finished,
            () = gate.until_peer_is_gone(route, job) => Ok(()),
        };
        slot.status.unread.store(false, Relaxed);
        slot.status.unwritten.store(false, Relaxed);
        if finished.is_err() {
            socket::reset(job);
        }
    }
}

impl Handling {
    async fn choose(
        gate: &GateState,
        route: &Route,
        slot: &Slot,
        inspection: Inspection,
    ) -> Result<Self, RouteError> {
        let is_outside = route.kind == RouteKind::Outside;
        let reading = match route.rule.port {
            80 if gate.proxy_for(route).is_some() => Some(Self::ReadHttp),
            _ if inspection == Inspection::None => None,
            _ if gate.config.has_secret_for(&route.rule) => Some(Self::TerminateTls),
            443 => Some(Self::CheckServerName),
            80 => Some(Self::ReadHttp),
            _ => None,
        };
        match reading {
            Some(handling) => {
                // An address that is off limits can be refused before anything is read.
                if matches!(route.rule.host, Host::Address(_)) {
                    gate.resolve(route).await?;
                }
                Ok(handling)
            }
            None if is_outside && gate.config.keep_git_local => {
                gate.connect(route, slot).await.map(Self::LookForGit)
            }
            None => gate.connect(route, slot).await.map(Self::Relay),
        }
    }
}

impl Connection {
    /// Under `--internet`, a job may ask a web server for any of its hosts. Such a connection must not outlast that,
    /// even if a rule still lists the host that it dialled.
    async fn until_its_name_must_be_checked(&self) {
        let is_web =
            self.route.kind == RouteKind::Outside && [80, 443].contains(&self.route.rule.port);
        // guard: unchecked-connections-end-with-the-internet
        let is_unchecked = is_web && self.inspection != Inspection::MatchHost;
        if !is_unchecked {
            return std::future::pending().await;
        }
        // This fails only without a sender, and the gate has that.
        let _ = self.gate.rules.subscribe().wait_for(|rules| !rules.internet).await;
    }

    /// The futures for HTTP and TLS are large. They are boxed so that a relayed connection does not pay for them.
    async fn serve(&self, handling: Handling) -> Result<(), ConnectionReset> {
        match handling {
            Handling::Relay(outside) => relay::run(self, &outside, &[]).await,
            Handling::LookForGit(outside) => Box::pin(self.look_for_git(outside)).await,
            Handling::CheckServerName => {
                let hello = Box::pin(self.read_client_hello()).await?;
                relay::run(self, &Box::pin(self.connect()).await?, &hello.raw).await
            }
            Handling::ReadHttp => {
                let job = GateStream::inside(&self.job, Vec::new());
                Box::pin(http::serve(self, job, Scheme::Plain, None)).await
            }
            Handling::TerminateTls => {
                let hello = Box::pin(self.read_client_hello()).await?;
                Box::pin(tls::terminate(self, hello)).await
            }
        }
    }

    /// The ClientHello, if it names a host that this connection may reach.
    async fn read_client_hello(&self) -> Result<ClientHello, ConnectionReset> {
        // guard: client-hello-has-a-time-limit
        let time_limit = HANDSHAKE_TIMEOUT;
        let read = timeout(time_limit, client_hello::read(&self.job))
            .await
            .unwrap_or(Err(ClientHelloError::Malformed));
        match read {
            // guard: server-name-must-match
            Ok(hello) if self.permits_hello(&hello) => return Ok(hello),
            Ok(_) => self.deny(DenialReason::WrongServerName),
            Err(ClientHelloError::Malformed) => self.deny(DenialReason::Malformed),
            Err(ClientHelloError::NothingSent) => {}
        }
        Err(ConnectionReset)
    }

    fn permits_hello(&self, hello: &ClientHello) -> bool {
        match hello.server_name.as_deref().map(str::parse) {
            Some(name) => name.is_ok_and(|name| self.permits_name(&name)),
            // A client that connects to an address sends no name.
            None => {
                self.inspection != Inspection::MatchHost
                    || matches!(self.route.rule.host, Host::Address(_))
            }
        }
    }

    /// Either side may speak first on an unknown port, so both are watched.
    async fn look_for_git(&self, outside: TcpStream) -> Result<(), ConnectionReset> {
        let (detected, first_bytes) = detect_protocol(&self.job, &outside).await;
        match detected {
            DetectedProtocol::Git => {
                self.deny(DenialReason::GitRemote);
                Err(ConnectionReset)
            }
            DetectedProtocol::Http => {
                let job = GateStream::inside(&self.job, first_bytes);
                let outside = OutsideStream::plain(outside, self);
                http::serve(self, job, Scheme::Plain, Some(Ok(outside))).await
            }
            DetectedProtocol::Other | DetectedProtocol::Unfinished => {
                relay::run(self, &outside, &first_bytes).await
            }
        }
    }
}

/// Waits for either side to speak. Also gives what was read from the job.
async fn detect_protocol(job: &TcpStream, outside: &TcpStream) -> (DetectedProtocol, Vec<u8>) {
    let mut first_bytes = Vec::new();
    let mut banner = [0; 4];
    tokio::select! {
        true = socket::read_more(job, &mut first_bytes) => {}
        _ = outside.peek(&mut banner) => {
            let detected = if banner == *b"SSH-" { DetectedProtocol::Git } else { DetectedProtocol::Other };
            return (detected, first_bytes);
        }
    }
    let detected = timeout(DETECTION_TIMEOUT, async {
        while git::classify(&first_bytes) == DetectedProtocol::Unfinished {
            if !socket::read_more(job, &mut first_bytes).await {
                return DetectedProtocol::Other;
            }
        }
        git::classify(&first_bytes)
    });
    (detected.await.unwrap_or(DetectedProtocol::Unfinished), first_bytes)
}
