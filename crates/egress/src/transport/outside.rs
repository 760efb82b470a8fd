//! A connection to a server whose HTTP the gate reads: counted, paced and, for a secret's host, in verified TLS.

use std::io;
use std::sync::Arc;

use tokio::io::{join, split};
use tokio::net::TcpStream;
use tokio::time::timeout;

use crate::state::connection::{Connection, HANDSHAKE_TIMEOUT};
use crate::state::routes::{Route, RouteError};
use crate::state::shared::GateState;
use crate::state::slots::Slot;
use crate::transport::stream::{AllowMissingCloseNotify, GateStream, Stream};

pub(crate) struct OutsideStream {
    pub(crate) stream: Box<dyn Stream>,
    /// The socket below `stream`.
    pub(crate) socket: Arc<TcpStream>,
    /// What the server chose by ALPN.
    pub(crate) protocol: Option<Vec<u8>>,
}

impl OutsideStream {
    pub(crate) fn plain(socket: TcpStream, connection: &Connection) -> Self {
        Self::metered(socket, &connection.gate, &connection.route, &connection.slot)
    }

    /// As [`Self::plain`], for a connection that need not come from a job.
    pub(crate) fn metered(
        socket: TcpStream,
        gate: &Arc<GateState>,
        route: &Arc<Route>,
        slot: &Slot,
    ) -> Self {
        let socket = Arc::new(socket);
        let stream = Box::new(GateStream::outside(socket.clone(), gate, route, slot));
        Self { stream, socket, protocol: None }
    }

    /// Dials `connection`'s destination, and offers it `protocols`.
    pub(crate) async fn secure(
        connection: &Connection,
        protocols: &[&[u8]],
    ) -> Result<Self, RouteError> {
        let plain = Self::plain(connection.connect().await?, connection);
        plain.start_tls(&connection.gate, &connection.route, protocols).await
    }

    pub(crate) async fn start_tls(
        self,
        gate: &GateState,
        route: &Route,
        protocols: &[&[u8]],
    ) -> Result<Self, RouteError> {
        let connecting = gate.tls_client.connect(&route.rule.host, protocols, self.stream);
        // TLS's state is large, and boxing it keeps it out of plain connections' futures.
        let connected = timeout(HANDSHAKE_TIMEOUT, Box::pin(connecting)).await;
        let tls = connected.unwrap_or(Err(io::ErrorKind::TimedOut.into())).map_err(|error| {
            route.stats.record_error(error);
            RouteError::Unreachable
        })?;
        let protocol = tls.get_ref().1.alpn_protocol().map(<[u8]>::to_vec);
        let (reader, writer) = split(tls);
        let stream = Box::new(join(AllowMissingCloseNotify(reader), writer));
        Ok(Self { stream, socket: self.socket, protocol })
    }
}
