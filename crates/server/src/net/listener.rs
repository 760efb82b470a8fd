//! Accepts connections, and serves HTTP/1.1 on each.

use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::time::Duration;

use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use pinfold_model::{Error, Result, code};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;

use super::socket::ClientSocket;
use super::{ClientConnection, TlsFiles};
use crate::Options;
use crate::host_router::HostRouter;
use crate::previews::KeptUpstream;
use crate::service::Service;

const MAX_HEADER_BYTES: usize = 64 << 10;
const BACKLOG: u32 = 4096;
/// `accept` fails when the process has no descriptor left, and would fail again at once.
const ACCEPT_RETRY_DELAY: Duration = Duration::from_millis(100);

pub(crate) struct Listener {
    tcp: TcpListener,
    pub(crate) address: SocketAddr,
    tls: Option<TlsAcceptor>,
}

#[derive(Debug, thiserror::Error)]
enum ListenError {
    #[error("cannot listen on {address}: {source}")]
    Bind { address: String, source: io::Error },
    #[error("on {0} without TLS, keys would cross the network unencrypted")]
    Unencrypted(SocketAddr),
}

impl From<ListenError> for Error {
    fn from(error: ListenError) -> Self {
        let (code, hint) = match error {
            ListenError::Bind { .. } => (
                code::LISTEN_FAILED,
                "give --listen a free port on this machine, as in 127.0.0.1:7420",
            ),
            ListenError::Unencrypted(_) => (
                code::INVALID_CONFIG,
                "give --tls-cert and --tls-key; or, if something in front does TLS, --behind-tls-proxy",
            ),
        };
        Error::from_source(code, error, hint)
    }
}

impl Listener {
    pub(crate) async fn bind(options: &Options) -> Result<Self> {
        let tls = options.tls.as_ref().map(TlsFiles::acceptor).transpose()?;
        let bind_failed = |source| ListenError::Bind { address: options.listen.clone(), source };
        let address = resolve(&options.listen).await.map_err(bind_failed)?;

        // guard: plain-http-only-on-loopback
        let is_encrypted = tls.is_some() || options.behind_tls_proxy;
        if !is_encrypted && !address.ip().to_canonical().is_loopback() {
            return Err(ListenError::Unencrypted(address).into());
        }

        let tcp = listen(address).map_err(bind_failed)?;
        let address = tcp.local_addr().map_err(bind_failed)?;
        Ok(Self { tcp, address, tls })
    }

    /// Logs the line by which others know that the server is up.
    pub(crate) fn announce(&self) {
        let address = self.address;
        let url = format!("{}://{address}", if self.tls.is_some() { "https" } else { "http" });
        tracing::info!(%address, url, version = env!("CARGO_PKG_VERSION"), "listening");
    }

    /// Dropping this future closes the port, and leaves the connections open.
    pub(crate) async fn accept_forever(self, service: &'static Service, router: HostRouter) {
        loop {
            let (stream, peer) = match self.tcp.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(ACCEPT_RETRY_DELAY).await;
                    continue;
                }
            };
            let connection =
                service.connections.insert(peer, service.settings.max_anonymous_connections);
            let socket = ClientSocket::new(stream, service, connection.clone(), self.tls.is_some());
            let tls = self.tls.clone();
            let router = router.clone();
            tokio::spawn(async move {
                tokio::select! {
                    () = serve_socket(socket, tls, service, router, &connection) => {}
                    () = connection.close_requested() => connection.report_broken(),
                }
            });
        }
    }
}

async fn resolve(host_and_port: &str) -> io::Result<SocketAddr> {
    lookup_host(host_and_port).await?.next().ok_or_else(|| io::ErrorKind::AddrNotAvailable.into())
}

fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(BACKLOG)
}

async fn serve_socket(
    socket: ClientSocket,
    tls: Option<TlsAcceptor>,
    service: &'static Service,
    router: HostRouter,
    connection: &ClientConnection,
) {
    let Some(tls) = tls else {
        return serve_http(socket, service, router, connection).await;
    };
    match timeout(service.settings.read_timeout, tls.accept(socket)).await {
        Ok(Ok(stream)) => serve_http(stream, service, router, connection).await,
        Ok(Err(error)) => tracing::debug!(%error, "a TLS handshake failed"),
        Err(_) => tracing::debug!("a TLS handshake timed out"),
    }
}

async fn serve_http(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    service: &'static Service,
    router: HostRouter,
    connection: &ClientConnection,
) {
    let kept_upstream = KeptUpstream::default();
    let handle_request = service_fn(|mut request: hyper::Request<Incoming>| {
        // A client sends its next request when it has read the last response.
        connection.confirm_response();
        request.extensions_mut().insert(connection.clone());
        router.clone().route(request, kept_upstream.clone())
    });
    // guard: request-headers-have-a-deadline
    let header_timeout = Some(service.settings.read_timeout);
    let http = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(header_timeout)
        .max_header_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), handle_request)
        .with_upgrades();

    let mut http = pin!(http);
    let result = tokio::select! {
        result = http.as_mut() => result,
        _ = service.stopping() => {
            http.as_mut().graceful_shutdown();
            http.await
        }
    };
    // The client closed the connection while part of a response was still in hyper's buffer.
    if result.is_err_and(|error| error.is_incomplete_message()) {
        connection.report_broken();
    }
}
