//! Tracks every open connection, and which agent it counts against.
//!
//! A connection that has shown no key, and has not been admitted to a preview, is anonymous.
//! When there are too many of those, a new one pushes an old one out,
//! so that nobody can lock others out by holding connections open.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use parking_lot::Mutex;
use pinfold_auth::{ApiKeyInfo, ApiKeys};
use pinfold_model::Result;
use tokio::sync::watch;

use crate::previews::Admission;
use crate::quota::{Quota, QuotaPermit, over_limit};
use crate::service::Service;

#[derive(Default)]
pub(crate) struct ConnectionTable(Mutex<Connections>);

/// The maps are keyed by a connection's number, and a connection is in one of them.
#[derive(Default)]
struct Connections {
    last_number: u64,
    /// Numbers only grow, so this is in order of age.
    anonymous: BTreeMap<u64, ClientConnection>,
    authenticated: HashMap<u64, AuthenticatedConnection>,
    previews: HashMap<u64, PreviewConnection>,
}

/// Previews have quotas of their own, so their visitors cannot use up an agent's connections to the API.
struct PreviewConnection {
    connection: ClientConnection,
    /// That of its latest request.
    admission: Admission,
    _permit: QuotaPermit,
}

struct AuthenticatedConnection {
    connection: ClientConnection,
    /// The key of its latest request.
    key: ApiKeyInfo,
    _permit: QuotaPermit,
}

/// A handle on one client's connection.
#[derive(Clone)]
pub(crate) struct ClientConnection(Arc<ConnectionState>);

struct ConnectionState {
    number: u64,
    peer: SocketAddr,
    must_close: watch::Sender<bool>,
    on_response_lost: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

impl ConnectionTable {
    /// Registers a new connection, as an anonymous one.
    pub(super) fn insert(&self, peer: SocketAddr, max_anonymous: usize) -> ClientConnection {
        let mut connections = self.0.lock();
        connections.last_number += 1;
        let connection = ClientConnection(Arc::new(ConnectionState {
            number: connections.last_number,
            peer,
            must_close: watch::Sender::new(false),
            on_response_lost: Mutex::default(),
        }));
        connections.add_anonymous(connection.clone(), max_anonymous);
        connection
    }

    /// Stops counting a closing connection against its agent.
    pub(super) fn make_anonymous(&self, connection: &ClientConnection, max_anonymous: usize) {
        let mut connections = self.0.lock();
        let number = connection.0.number;
        if connections.authenticated.remove(&number).is_some()
            || connections.previews.remove(&number).is_some()
        {
            connections.add_anonymous(connection.clone(), max_anonymous);
        }
    }

    pub(super) fn remove(&self, connection: &ClientConnection) {
        self.0.lock().remove(connection.0.number);
    }

    pub(crate) fn preview_admissions(&self) -> HashSet<Admission> {
        self.0.lock().previews.values().map(|entry| entry.admission.clone()).collect()
    }

    pub(crate) fn close_previews(&self, admissions: &HashSet<Admission>) {
        for entry in self.0.lock().previews.values() {
            if admissions.contains(&entry.admission) {
                entry.connection.request_close();
            }
        }
    }

    pub(crate) fn authenticated_count(&self) -> usize {
        self.0.lock().authenticated.len()
    }

    /// Closes every connection whose key has been revoked.
    pub(crate) fn close_revoked(&self, keys: &ApiKeys) {
        let mut keys_in_use = HashMap::new();
        for entry in self.0.lock().authenticated.values() {
            keys_in_use.entry(entry.key.id.clone()).or_insert_with(|| entry.key.clone());
        }
        // Checking a key reads a file, so the table is not locked meanwhile.
        for key in keys_in_use.values() {
            // guard: revoked-key-is-disconnected
            if keys.is_revoked(key) {
                let connections = self.0.lock();
                for entry in connections.authenticated.values().filter(|entry| entry.key == *key) {
                    entry.connection.request_close();
                }
            }
        }
    }
}

impl Connections {
    fn remove(&mut self, number: u64) {
        self.anonymous.remove(&number);
        self.authenticated.remove(&number);
        self.previews.remove(&number);
    }

    fn add_anonymous(&mut self, connection: ClientConnection, max_anonymous: usize) {
        // guard: anonymous-connections-are-limited
        if self.anonymous.len() >= max_anonymous {
            self.evict_anonymous();
        }
        self.anonymous.insert(connection.0.number, connection);
    }

    /// Closes the oldest anonymous connection from the address that has the most.
    fn evict_anonymous(&mut self) {
        let mut counts = HashMap::<IpAddr, usize>::new();
        for connection in self.anonymous.values() {
            *counts.entry(connection.peer().ip()).or_default() += 1;
        }
        // `max_by_key` gives the last of equal elements, which in reverse order is the oldest.
        let newest_first = self.anonymous.values().rev();
        let victim = newest_first.max_by_key(|connection| counts[&connection.peer().ip()]);
        if let Some(victim) = victim.cloned() {
            self.anonymous.remove(&victim.0.number);
            victim.request_close();
        }
    }
}

impl ClientConnection {
    pub(crate) fn peer(&self) -> SocketAddr {
        self.0.peer
    }

    /// Counts the connection against this key's agent, until it shows another key, as a proxy's connection may.
    pub(crate) fn assign_to(&self, service: &'static Service, key: &ApiKeyInfo) -> Result<()> {
        let number = self.0.number;
        let max_total = service.settings.max_total_connections;
        let mut connections = service.connections.0.lock();
        // guard: total-connections-are-limited
        let is_full = connections.authenticated.len() >= max_total;
        match connections.authenticated.get_mut(&number) {
            Some(entry) if entry.key.agent == key.agent => {
                entry.key.clone_from(key);
                return Ok(());
            }
            None if is_full => {
                let setting = "max_total_connections";
                return Err(over_limit("the server", max_total, "connections", setting));
            }
            _ => {}
        }

        let entry = AuthenticatedConnection {
            connection: self.clone(),
            key: key.clone(),
            _permit: service.quotas.acquire(&key.agent.as_str().into(), Quota::Connection)?,
        };
        connections.remove(number);
        connections.authenticated.insert(number, entry);
        Ok(())
    }

    /// Counts the connection against the previews of the session's owner, until it is used for something else.
    pub(crate) fn assign_to_preview(
        &self,
        service: &'static Service,
        admission: &Admission,
    ) -> Result<()> {
        let number = self.0.number;
        let mut connections = service.connections.0.lock();
        if let Some(entry) = connections.previews.get_mut(&number)
            && entry.admission.agent == admission.agent
            && entry.admission.quota() == admission.quota()
        {
            entry.admission.clone_from(admission);
            return Ok(());
        }
        // No agent has the empty name, so it stands for the operator.
        let owner = admission.agent.as_deref().unwrap_or_default().into();
        let entry = PreviewConnection {
            connection: self.clone(),
            admission: admission.clone(),
            _permit: service.quotas.acquire(&owner, admission.quota())?,
        };
        connections.remove(number);
        connections.previews.insert(number, entry);
        Ok(())
    }

    /// Completes when the connection has been evicted, or its key or token revoked. Whoever owns the socket, also after an
    /// upgrade, must then drop it.
    pub(crate) async fn close_requested(&self) {
        // The sender lives as long as `self`, so this cannot fail.
        let _ = self.0.must_close.subscribe().wait_for(|must_close| *must_close).await;
    }

    fn request_close(&self) {
        self.0.must_close.send_replace(true);
    }

    /// Has `callback` called if the connection breaks before the client's next request.
    ///
    /// The end of a response that has been "sent" may still lie in buffers. A client that closes its socket without
    /// reading it resets the connection, and that is the only sign of the loss.
    pub(crate) fn on_response_lost(&self, callback: impl FnOnce() + Send + 'static) {
        *self.0.on_response_lost.lock() = Some(Box::new(callback));
    }

    pub(super) fn has_unconfirmed_response(&self) -> bool {
        self.0.on_response_lost.lock().is_some()
    }

    /// Takes the latest response to have arrived.
    pub(super) fn confirm_response(&self) {
        *self.0.on_response_lost.lock() = None;
    }

    pub(super) fn report_broken(&self) {
        let callback = self.0.on_response_lost.lock().take();
        if let Some(callback) = callback {
            // guard: reset-connection-undoes-a-fetch
            callback();
        }
    }
}
