//! One TCP connection from the job, with all that a handler needs to serve it.

use std::sync::Arc;
use std::time::Duration;

use pinfold_model::DenialReason;
use tokio::net::TcpStream;

use crate::state::routes::Route;
use crate::state::shared::GateState;
use crate::state::slots::Slot;

/// How long a job may take over a TLS handshake, or the start of a request.
pub(crate) const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);

/// One connection from the job.
pub(crate) struct Connection {
    pub(crate) gate: Arc<GateState>,
    pub(crate) route: Arc<Route>,
    pub(crate) job: Arc<TcpStream>,
    pub(crate) slot: Slot,
}

impl Connection {
    /// Records a denial on this connection's route.
    pub(crate) fn deny(&self, reason: DenialReason) {
        self.gate.deny(&self.route, reason);
    }
}

impl Drop for Connection {
    /// It is still sending only if the gate is closing on it.
    fn drop(&mut self) {
        if self.slot.status.is_sending() {
            self.route
                .stats
                .record_error("the job ended before all that it had written could be delivered");
        }
    }
}
