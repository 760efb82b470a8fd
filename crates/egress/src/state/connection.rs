//! One TCP connection from the job, with all that a handler needs to serve it.

use std::sync::Arc;
use std::time::Duration;

use pinfold_model::{DenialReason, Host};
use tokio::net::TcpStream;

use crate::state::routes::{Inspection, Route, RouteError};
use crate::state::shared::GateState;
use crate::state::slots::Slot;

/// How long a job may take over a TLS handshake, or the start of a request.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// Ends a connection with a reset, so that the job cannot take it for a clean end. Any denial or failure to reach
/// the server has been recorded by then.
#[derive(Debug)]
pub(crate) struct ConnectionReset;

impl From<RouteError> for ConnectionReset {
    fn from(_: RouteError) -> Self {
        Self
    }
}

/// One connection from the job.
pub(crate) struct Connection {
    pub(crate) gate: Arc<GateState>,
    pub(crate) route: Arc<Route>,
    /// The gate's end of the job's socket.
    pub(crate) job: Arc<TcpStream>,
    pub(crate) slot: Slot,
    pub(crate) inspection: Inspection,
}

impl Connection {
    /// Dials this connection's destination.
    pub(crate) async fn connect(&self) -> Result<TcpStream, RouteError> {
        self.gate.connect(&self.route, &self.slot).await
    }

    /// Whether the job may ask the server for `name`, in a TLS handshake or a `Host` header.
    pub(crate) fn permits_name(&self, name: &Host) -> bool {
        match self.inspection {
            Inspection::None => true,
            // guard: denied-name-cannot-be-asked-for
            Inspection::Screen => !self.gate.rules().deny(name),
            Inspection::MatchHost => *name == self.route.rule.host,
        }
    }

    /// Records a denial on this connection's route.
    pub(crate) fn deny(&self, reason: DenialReason) {
        self.gate.deny(&self.route, reason);
    }
}

impl Drop for Connection {
    /// A connection is dropped while it is still sending only if the gate has stopped waiting for it.
    fn drop(&mut self) {
        if self.slot.status.is_sending() {
            self.route
                .stats
                .record_error("the job ended before all that it had written could be delivered");
        }
    }
}
