//! Makes sockets in a sandbox's network namespace, with which the gate connects to the sandbox's servers.

use std::collections::HashMap;
use std::io;
use std::os::fd::OwnedFd;

use parking_lot::Mutex;
use pinfold_sandbox::NetworkNamespace;
use rustix::net::{AddressFamily, SocketType};

const MAX_BATCH: usize = 32;

/// Entering a namespace costs as much as twenty sockets, so they are made in batches. A batch starts at one socket
/// and doubles, so that a quiet sandbox holds few descriptors.
pub(crate) struct SocketPool {
    pub(crate) namespace: NetworkNamespace,
    batches: Mutex<HashMap<(AddressFamily, SocketType), Batch>>,
}

#[derive(Default)]
struct Batch {
    spare: Vec<OwnedFd>,
    size: usize,
}

impl SocketPool {
    pub(crate) fn new(namespace: NetworkNamespace) -> Self {
        Self { namespace, batches: Mutex::default() }
    }

    /// A new socket, which does not block.
    pub(crate) fn take(&self, family: AddressFamily, kind: SocketType) -> io::Result<OwnedFd> {
        let mut batches = self.batches.lock();
        let batch = batches.entry((family, kind)).or_default();
        loop {
            if let Some(socket) = batch.spare.pop() {
                return Ok(socket);
            }
            batch.size = (batch.size * 2).clamp(1, MAX_BATCH);
            batch.spare = self.namespace.open_sockets(family, kind, batch.size)?;
        }
    }
}
