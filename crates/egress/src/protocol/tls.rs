//! Terminates TLS for a secret's host, so that the gate can put the secret into each request.
//!
//! Both sides speak the same version of HTTP: the one that they would have agreed on without the gate.

use tokio::time::timeout;
use tokio_rustls::server::TlsStream;

use crate::protocol::request::Scheme;
use crate::protocol::{http, http2};
use crate::state::authority::{Authority, HTTP1, HTTP2};
use crate::state::connection::{Connection, ConnectionReset, HANDSHAKE_TIMEOUT};
use crate::state::tls_client::TLS_BUFFER_BYTES;
use crate::transport::client_hello::ClientHello;
use crate::transport::outside::OutsideStream;
use crate::transport::stream::GateStream;

pub(crate) async fn terminate(
    connection: &Connection,
    hello: ClientHello,
) -> Result<(), ConnectionReset> {
    let authority = connection.gate.authority.as_ref().ok_or(ConnectionReset)?;
    let offered = [HTTP2, HTTP1[0]].into_iter().filter(|protocol| hello.offers(protocol));
    let offered = Vec::from_iter(offered);
    let server = match offered[..] {
        [HTTP2, ..] => Some(OutsideStream::secure(connection, &offered).await),
        _ => None,
    };
    let is_http2_only = offered == [HTTP2];
    match server {
        // A server with no ALPN may still speak HTTP/2, and such a client would try.
        Some(Ok(server)) if is_http2_only || server.protocol.as_deref() == Some(HTTP2) => {
            let job = accept(connection, authority, hello, &[HTTP2]).await?;
            Box::pin(http2::serve(connection, job, server)).await
        }
        Some(Err(_)) if is_http2_only => Err(ConnectionReset),
        server => {
            let job = accept(connection, authority, hello, &HTTP1).await?;
            Box::pin(http::serve(connection, job, Scheme::Tls, server)).await
        }
    }
}

async fn accept(
    connection: &Connection,
    authority: &Authority,
    hello: ClientHello,
    protocols: &[&[u8]],
) -> Result<Box<TlsStream<GateStream>>, ConnectionReset> {
    let route = &connection.route;
    let acceptor = authority.acceptor(&route.rule.host, protocols).map_err(|error| {
        route.stats.record_error(error);
        ConnectionReset
    })?;
    let stream = GateStream::inside(&connection.job, hello.raw);
    let accepting =
        acceptor.accept_with(stream, |tls| tls.set_buffer_limit(Some(TLS_BUFFER_BYTES)));
    let accepted = timeout(HANDSHAKE_TIMEOUT, Box::pin(accepting)).await;
    accepted.map_err(|_| ConnectionReset)?.map(Box::new).map_err(|error| {
        route.stats.record_error(format_args!(
            "the job's client must speak HTTP and trust /etc/pinfold/ca.crt: {error}"
        ));
        ConnectionReset
    })
}
