//! Makes TLS connections to real servers, which are verified against this machine's authorities.

use std::io;
use std::sync::{Arc, OnceLock};

use pinfold_model::Host;
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio_rustls::TlsConnector;
use tokio_rustls::client::TlsStream;

/// What rustls may hold for a receiver that is slow: one full record, and not its default of four.
pub(crate) const TLS_BUFFER_BYTES: usize = 16 << 10;

#[derive(Debug, thiserror::Error)]
#[error("this machine trusts no authority; check SSL_CERT_FILE, or install ca-certificates")]
struct NoTrustedRoots;

#[derive(Default)]
pub(crate) struct TlsClient {
    /// Made on first use, since reading the machine's authorities takes milliseconds. `None` if there are none.
    connector: OnceLock<Option<TlsConnector>>,
}

impl TlsClient {
    /// Fails unless the server proves that it is `host`. It is offered `protocols`.
    pub(crate) async fn connect<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        host: &Host,
        protocols: &[&[u8]],
        stream: S,
    ) -> io::Result<TlsStream<S>> {
        let connector = self.connector.get_or_init(|| {
            let roots = pinfold_net::machine_roots();
            (!roots.is_empty()).then(|| Arc::new(pinfold_net::tls_client(roots)).into())
        });
        // guard: server-is-verified-as-its-host
        let name = ServerName::try_from(host.to_string()).map_err(io::Error::other)?;
        let connector = connector.as_ref().ok_or_else(|| io::Error::other(NoTrustedRoots))?;
        connector
            .with_alpn(protocols.iter().map(|name| name.to_vec()).collect())
            .connect_with(name, stream, |tls| tls.set_buffer_limit(Some(TLS_BUFFER_BYTES)))
            .await
    }
}
