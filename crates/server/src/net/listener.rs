//! Accepts connections, and speaks HTTP/1.1 on each.

use std::io;
use std::pin::pin;
use std::time::Duration;

use axum::Router;
use hyper::body::Incoming;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use pinfold_model::{Error, Result, code};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, lookup_host};
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tower_service::Service as _;

use super::socket::Socket;
use super::{Link, TlsFiles};
use crate::Options;
use crate::service::Service;

const MAX_HEADER_BYTES: usize = 64 << 10;
const BACKLOG: u32 = 4096;

pub(crate) struct Listener {
    tcp: TcpListener,
    tls: Option<TlsAcceptor>,
}

impl Listener {
    pub(crate) async fn bind(options: &Options) -> Result<Self> {
        let tls = options.tls.as_ref().map(TlsFiles::acceptor).transpose()?;
        let failed = |error: io::Error| {
            let message = format!("cannot listen on {}: {error}", options.listen);
            let hint = "give --listen a free port on this machine, as in 127.0.0.1:7420";
            Error::new(code::LISTEN_FAILED, message, hint)
        };
        let first = lookup_host(&options.listen).await.map_err(failed)?.next();
        let address = first.ok_or_else(|| failed(io::ErrorKind::AddrNotAvailable.into()))?;
        let is_protected = tls.is_some() || options.behind_tls_proxy;
        if !is_protected && !address.ip().to_canonical().is_loopback() {
            return Err(Error::new(
                code::INVALID_CONFIG,
                format!("on {address} without TLS, keys would cross the network unencrypted"),
                "give --tls-cert and --tls-key; or, if something in front does TLS, --behind-tls-proxy",
            ));
        }
        let bind = || {
            let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
            socket.set_reuseaddr(true)?;
            socket.bind(address)?;
            io::Result::Ok((socket.local_addr()?, socket.listen(BACKLOG)?))
        };
        let (address, tcp) = bind().map_err(failed)?;
        let url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
        tracing::info!(%address, url, version = env!("CARGO_PKG_VERSION"), "listening");
        Ok(Self { tcp, tls })
    }

    /// Never returns. Dropping it closes the port, and leaves the connections open.
    pub(crate) async fn accept(self, service: &'static Service, router: Router) {
        loop {
            let (stream, peer) = match self.tcp.accept().await {
                Ok(accepted) => accepted,
                Err(error) => {
                    tracing::error!(%error, "cannot accept a connection");
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
            };
            let link = service.links.open(peer, service.settings.max_anonymous_connections);
            let socket = Socket::new(stream, service, link.clone());
            let (tls, router) = (self.tls.clone(), router.clone());
            tokio::spawn(async move {
                let talk = async {
                    let Some(tls) = tls else { return speak(socket, service, router, &link).await };
                    if let Ok(Ok(secured)) =
                        timeout(service.settings.read_timeout, tls.accept(socket)).await
                    {
                        speak(secured, service, router, &link).await;
                    }
                };
                tokio::select! {
                    () = talk => {}
                    () = link.until_cut() => {}
                }
            });
        }
    }
}

async fn speak(
    stream: impl AsyncRead + AsyncWrite + Send + Unpin + 'static,
    service: &'static Service,
    router: Router,
    link: &Link,
) {
    let answer = service_fn(|mut request: hyper::Request<Incoming>| {
        request.extensions_mut().insert(link.clone());
        router.clone().call(request)
    });
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(service.settings.read_timeout)
        .max_header_size(MAX_HEADER_BYTES)
        .serve_connection(TokioIo::new(stream), answer)
        .with_upgrades();
    let (mut connection, mut leaving) = (pin!(connection), service.leaving.subscribe());
    tokio::select! {
        _ = connection.as_mut() => return,
        _ = leaving.wait_for(|leaving| *leaving) => connection.as_mut().graceful_shutdown(),
    }
    let _ = connection.await;
}
