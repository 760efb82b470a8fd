//! Keeps a port of the host open for a sandbox.

use std::net::TcpListener;

use pinfold_engine::HostPort;
use pinfold_model::Result;
use rustix::net::{Shutdown, shutdown};

use crate::driver::Driver;
use crate::error::SessionError;

/// Dropping it closes the port, and cuts the connections that came through it. So keep it until
/// [`Driver::finish`] has delivered their last data.
pub struct Listening {
    listener: TcpListener,
    _driver_hold: Box<dyn Send>,
}

impl Listening {
    pub fn start(driver: &mut impl Driver, port: HostPort) -> Result<Self> {
        let listener = port.listener.try_clone().map_err(SessionError::Streams)?;
        Ok(Self { listener, _driver_hold: driver.listen(port)? })
    }

    pub fn start_all(driver: &mut impl Driver, ports: Vec<HostPort>) -> Result<Vec<Self>> {
        ports.into_iter().map(|port| Self::start(driver, port)).collect()
    }
}

impl Drop for Listening {
    /// On Linux this frees the port at once, although another thread or a new child may have a copy of the socket.
    fn drop(&mut self) {
        let _ = shutdown(&self.listener, Shutdown::Read);
    }
}
