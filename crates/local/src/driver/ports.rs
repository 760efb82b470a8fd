//! Hands inbound connections to the gate.

use std::os::fd::OwnedFd;

use pinfold_engine::HostPort;
use pinfold_model::Result;
use pinfold_session::{DriverEvent, EventQueue, OperationId};
use serde_json::Value;

use super::LocalDriver;
use crate::prepare::check_runtime;

impl LocalDriver {
    /// The gate dials on its own thread, and its answer comes back as an event.
    pub(super) fn start_connecting(&mut self, port: u16, socket: OwnedFd) -> Result<OperationId> {
        check_runtime(self.runtime, false, true)?;
        let events = match &self.gate_events {
            Some(events) => events.clone(),
            None => self.gate_events.insert(EventQueue::new()?).clone(),
        };
        self.last_operation += 1;
        let operation = self.last_operation;
        self.gate.connect(port, socket.into(), move |result| {
            events.push([DriverEvent::Completed(operation, result.map(|()| Value::Null))]);
        })?;
        Ok(operation)
    }

    pub(super) fn start_listening(&mut self, port: HostPort) -> Result<Box<dyn Send>> {
        check_runtime(self.runtime, false, true)?;
        Ok(Box::new(self.gate.listen(port.listener, port.mapping.port)?))
    }
}
