//! Hands inbound connections to the gate.

use std::io;

use pinfold_egress::CleanEnds;
use pinfold_engine::{EndMarker, HostPort, PortConnection};
use pinfold_model::Result;
use pinfold_session::{DriverEvent, EventQueue, OperationId};
use serde_json::Value;

use super::LocalDriver;
use crate::prepare::check_runtime;

/// The gate does not depend on the engine, so it knows an [`EndMarker`] only by this trait.
struct CallerEnds(EndMarker);

impl CleanEnds for CallerEnds {
    fn mark_clean(&self) {
        self.0.mark_clean();
    }

    fn check_peer_ended_cleanly(&self) -> io::Result<()> {
        self.0.check_peer_ended_cleanly()
    }
}

impl LocalDriver {
    /// The gate dials on its own thread, and its answer comes back as an event.
    pub(super) fn start_connecting(
        &mut self,
        port: u16,
        caller: PortConnection,
    ) -> Result<OperationId> {
        check_runtime(self.runtime, false, true)?;
        let events = match &self.gate_events {
            Some(events) => events.clone(),
            None => self.gate_events.insert(EventQueue::new()?).clone(),
        };
        self.last_operation += 1;
        let operation = self.last_operation;
        let (socket, marker) = caller.into_parts();
        self.gate.connect(port, socket, CallerEnds(marker), move |result| {
            events.push([DriverEvent::Completed(operation, result.map(|()| Value::Null))]);
        })?;
        Ok(operation)
    }

    pub(super) fn start_listening(&mut self, port: HostPort) -> Result<Box<dyn Send>> {
        check_runtime(self.runtime, false, true)?;
        Ok(Box::new(self.gate.listen(port.listener, port.mapping.port)?))
    }
}
