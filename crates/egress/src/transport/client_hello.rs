//! Reads a TLS ClientHello, however it is split, and keeps its bytes to be sent on.

use rustls::server::Acceptor;
use tokio::net::TcpStream;

use crate::transport::socket;

/// A real ClientHello is under 3 KiB.
const MAX_HELLO_BYTES: usize = 32 << 10;

pub(crate) struct ClientHello {
    pub(crate) raw: Vec<u8>,
    pub(crate) server_name: Option<String>,
    /// The protocols that it offers by ALPN.
    protocols: Vec<Vec<u8>>,
}

impl ClientHello {
    pub(crate) fn offers(&self, protocol: &[u8]) -> bool {
        self.protocols.iter().any(|offered| offered == protocol)
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum ClientHelloError {
    /// The job only checked whether the port is open.
    NothingSent,
    Malformed,
}

pub(crate) async fn read(job: &TcpStream) -> Result<ClientHello, ClientHelloError> {
    let mut acceptor = Box::<Acceptor>::default();
    let mut raw = Vec::new();
    while raw.len() < MAX_HELLO_BYTES {
        let start = raw.len();
        if !socket::read_more(job, &mut raw).await {
            return Err(if raw.is_empty() {
                ClientHelloError::NothingSent
            } else {
                ClientHelloError::Malformed
            });
        }
        let mut unparsed = &raw[start..];
        while !unparsed.is_empty() {
            acceptor.read_tls(&mut unparsed).map_err(|_| ClientHelloError::Malformed)?;
            if let Some(accepted) = acceptor.accept().map_err(|_| ClientHelloError::Malformed)? {
                let hello = accepted.client_hello();
                let server_name = hello.server_name().map(str::to_owned);
                let protocols = hello.alpn().into_iter().flatten().map(<[u8]>::to_vec).collect();
                return Ok(ClientHello { raw, server_name, protocols });
            }
        }
    }
    Err(ClientHelloError::Malformed)
}
