//! Accepts the job's TCP connections, and decides by rule and port how closely to inspect each.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use pinfold_model::DenialReason;
use rustix::net::sockopt;
use tokio::net::{TcpListener, TcpStream};
use tokio::time::timeout;

use crate::policy::git::{self, DetectedProtocol};
use crate::protocol::http::{self, Scheme};
use crate::state::authority::TLS_BUFFER_BYTES;
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::state::routes::Route;
use crate::state::shared::GateState;
use crate::state::shutdown::ShutdownSignal;
use crate::transport::client_hello::{self, ClientHelloError};
use crate::transport::relay;
use crate::transport::socket::{self, accept};
use crate::transport::stream::GateStream;

/// Git sends its first line whole. Another protocol may send less, and wait for an answer.
const DETECTION_TIMEOUT: Duration = Duration::from_secs(1);

/// Serves each connection to `route` on a task of its own.
pub(crate) async fn listen(
    gate: Arc<GateState>,
    route: Arc<Route>,
    listener: TcpListener,
    shutdown: ShutdownSignal,
) {
    // Each connection inherits this.
    let _ = sockopt::set_tcp_nodelay(&listener, true);
    let gate = &gate;
    let route = &route;
    let serve = |job| async move {
        let job = Arc::new(job);
        if gate.deny_if_disabled(route) {
            return socket::reset(&job);
        }
        let Some(slot) = gate.slots.take(Some(&job)).await else {
            gate.deny(route, DenialReason::TooManyConnections);
            return socket::reset(&job);
        };
        let connection = Connection { gate: gate.clone(), route: route.clone(), job, slot };
        tokio::spawn(connection.serve_to_end());
    };
    accept(listener, shutdown, serve).await;
}

impl Connection {
    async fn serve_to_end(self) {
        let disabled = async {
            // guard: disabled-route-resets-connections
            self.route.until_disabled().await;
        };
        let finished = tokio::select! {
            biased;
            () = disabled => Err(ConnectionReset),
            () = self.slot.status.evicted() => Err(ConnectionReset),
            finished = self.serve() => finished,
        };
        self.slot.status.unread.store(false, Relaxed);
        self.slot.status.unwritten.store(false, Relaxed);
        if finished.is_err() {
            socket::reset(&self.job);
        }
    }

    /// The futures for HTTP and TLS are large. They are boxed so that a relayed connection does not pay for them.
    async fn serve(&self) -> Result<(), ConnectionReset> {
        let config = &self.gate.config;
        let rule = &self.route.rule;
        if self.route.inference.is_some() {
            return self.relay(&[]).await;
        }
        if config.secrets.iter().any(|secret| secret.destination == *rule) {
            return Box::pin(self.terminate_tls()).await;
        }
        match rule.port {
            443 => self.relay(&self.read_client_hello().await?).await,
            80 => {
                let job = GateStream::inside(&self.job, Vec::new());
                Box::pin(http::serve(self, job, Scheme::Plain, None)).await
            }
            _ if config.keep_git_local => Box::pin(self.look_for_git()).await,
            _ => self.relay(&[]).await,
        }
    }

    /// `first_bytes` is what has already been read from the job.
    async fn relay(&self, first_bytes: &[u8]) -> Result<(), ConnectionReset> {
        let outside = self.gate.connect(&self.route).await?;
        relay::run(self, &outside, first_bytes).await
    }

    /// The raw ClientHello, if it names the listed host.
    async fn read_client_hello(&self) -> Result<Vec<u8>, ConnectionReset> {
        // guard: client-hello-has-a-time-limit
        let time_limit = HANDSHAKE_TIMEOUT;
        let read = timeout(time_limit, client_hello::read(&self.job))
            .await
            .unwrap_or(Err(ClientHelloError::Malformed));
        match read {
            // guard: server-name-must-match
            Ok(hello) if hello.is_for(&self.route.rule.host) => return Ok(hello.raw),
            Ok(_) => self.deny(DenialReason::WrongServerName),
            Err(ClientHelloError::Malformed) => self.deny(DenialReason::Malformed),
            Err(ClientHelloError::NothingSent) => {}
        }
        Err(ConnectionReset)
    }

    /// For a secret's host: the gate is the TLS server, so that it can put the secret into each request.
    async fn terminate_tls(&self) -> Result<(), ConnectionReset> {
        let stream = GateStream::inside(&self.job, self.read_client_hello().await?);
        let authority = self.gate.authority.as_ref().ok_or(ConnectionReset)?;
        let acceptor = authority.acceptor(&self.route.rule.host).map_err(|error| {
            self.route.stats.record_error(error);
            ConnectionReset
        })?;
        let accept =
            acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(TLS_BUFFER_BYTES)));
        match timeout(HANDSHAKE_TIMEOUT, accept).await.map_err(|_| ConnectionReset)? {
            Ok(stream) => http::serve(self, stream, Scheme::Tls, None).await,
            Err(error) => {
                self.route.stats.record_error(format_args!(
                    "the job's client must speak HTTP/1.1 and trust /etc/pinfold/ca.crt: {error}"
                ));
                Err(ConnectionReset)
            }
        }
    }

    /// Either side may speak first on an unknown port, so both are watched.
    async fn look_for_git(&self) -> Result<(), ConnectionReset> {
        let outside = self.gate.connect(&self.route).await?;
        let (detected, first_bytes) = detect_protocol(&self.job, &outside).await;
        match detected {
            DetectedProtocol::Git => {
                self.deny(DenialReason::GitRemote);
                Err(ConnectionReset)
            }
            DetectedProtocol::Http => {
                let job = GateStream::inside(&self.job, first_bytes);
                http::serve(self, job, Scheme::Plain, Some(outside)).await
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
