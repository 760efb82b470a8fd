//! Connections to a session at another Pinfold: HTTP requests that are upgraded to the session protocol.

use std::io;
use std::os::fd::OwnedFd;
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::{Error, Result, code};
use pinfold_session::{Connector, SessionClient, UPGRADE_PROTOCOL, bridge};
use reqwest::header::{CONNECTION, UPGRADE};
use reqwest::{Client, RequestBuilder, StatusCode};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::time::timeout;
use url::Url;

use super::Remote;
use crate::http::{Retry, ServiceError};

const UPGRADE_TIMEOUT: Duration = Duration::from_secs(30);
const RETRY_DELAYS_MS: [u64; 4] = [50, 200, 800, 3200];
const MAX_REFUSAL_BYTES: usize = 64 << 10;

#[derive(Debug, thiserror::Error)]
pub(super) enum ConnectionError {
    /// Nothing was asked of the session. A later try may work.
    #[error(transparent)]
    Unreachable(Error),
    /// Nothing was asked of the session.
    #[error(transparent)]
    Refused(Error),
    /// The other side may have acted on the request.
    #[error("the connection to the session broke: {0}")]
    Broke(#[source] io::Error),
    #[error("it did not answer in time")]
    TimedOut,
    #[error("cannot carry a connection to it: {0}")]
    Bridge(#[source] io::Error),
}

/// Opens the connections to one session.
struct SessionConnector {
    remote: Remote,
    url: Url,
}

/// What came of a request to upgrade.
enum Upgrade {
    Accepted(OwnedFd),
    Refused(http::Response<Vec<u8>>),
}

impl Remote {
    /// A handle on the session `id` there. Pass its errors through [`Remote::forward`].
    pub(super) fn session(&self, id: &str) -> Result<SessionClient> {
        let connector = SessionConnector { remote: self.clone(), url: self.protocol_url(id)? };
        Ok(SessionClient::with_id(id.to_owned(), Arc::new(connector)))
    }

    /// Makes one request of the session `id`.
    pub(super) fn ask<T>(&self, id: &str, ask: impl Fn(&SessionClient) -> Result<T>) -> Result<T> {
        let session = self.session(id)?;
        self.call(|| ask(&session))
    }

    /// Makes a call of the session protocol, and repeats it while the other server is too busy to act on it.
    pub(super) fn call<T>(&self, mut call: impl FnMut() -> Result<T>) -> Result<T> {
        let is_busy = |error: &Error| {
            error.code == code::TOO_MANY_REQUESTS && connection_error(error).is_none()
        };
        retry(&mut call, is_busy).map_err(|error| self.forward(error))
    }

    /// Presents an error that came over a connection as this provider's. Only one that arose here has a source.
    pub(super) fn forward(&self, error: Error) -> Error {
        match std::error::Error::source(&error) {
            Some(_) => error,
            None => self.context.forward_error(&error),
        }
    }

    /// Refuses a server that lacks the protocol's route. One that has it says that there is no such session.
    pub(super) fn check_speaks_protocol(&self) -> Result<()> {
        let url = self.protocol_url(&"0".repeat(32))?;
        let response = self.http.request(reqwest::Method::GET, &url, Retry::Always, |get| get)?;
        match self.http.check_status(response) {
            Err(error) if error.code == code::SESSION_NOT_FOUND => Ok(()),
            Err(error) if error.code == code::ROUTE_NOT_FOUND => {
                let message =
                    format!("{} runs a Pinfold that is too old for sessions", self.context.id);
                let hint = "upgrade Pinfold on that server; jobs of one command work meanwhile";
                Err(Error::new(code::UNSUPPORTED, message, hint).with_source(error))
            }
            Err(error) => Err(error),
            Ok(_) => Err(self.context.unavailable("it is no Pinfold")),
        }
    }

    fn protocol_url(&self, id: &str) -> Result<Url> {
        self.http.url(&format!("/v1/sessions/{id}/protocol"))
    }

    /// Only reqwest's async client can upgrade. It is set up as the blocking one is, for TLS and proxies.
    fn upgrading_client(&self, url: &Url) -> Result<Client> {
        let mut cached = self.upgrading_client.lock();
        if let Some(client) = &*cached {
            return Ok(client.clone());
        }
        let client = pinfold_net::http_client(url).http1_only().build();
        let client = client.map_err(|error| self.transport_error(error))?;
        Ok(cached.insert(client).clone())
    }

    fn transport_error(&self, error: reqwest::Error) -> Error {
        self.context.unavailable_from(ServiceError::from(error))
    }
}

impl Connector for SessionConnector {
    #[tracing::instrument(name = "connect_to_remote_session", level = "debug", skip_all)]
    fn connect(&self) -> Result<OwnedFd> {
        let may_pass = |error: &Error| {
            matches!(connection_error(error), Some(ConnectionError::Unreachable(_)))
        };
        retry(|| self.connect_once(), may_pass)
    }

    fn explain(&self, cause: io::Error) -> Error {
        self.remote.context.unavailable_from(ConnectionError::Broke(cause))
    }
}

impl SessionConnector {
    fn connect_once(&self) -> Result<OwnedFd> {
        let Remote { context, http, .. } = &self.remote;
        let refused = |error: Error| error.clone().with_source(ConnectionError::Refused(error));
        let unreachable =
            |error: Error| error.clone().with_source(ConnectionError::Unreachable(error));

        let key = context.key(true).map_err(refused)?.unwrap_or_default();
        let request = self.remote.upgrading_client(&self.url)?.get(self.url.clone());
        let request = request
            .bearer_auth(key)
            .header(CONNECTION, "upgrade")
            .header(UPGRADE, UPGRADE_PROTOCOL);
        let runtime =
            runtime().map_err(|cause| context.unavailable_from(ConnectionError::Bridge(cause)))?;

        // The caller may itself be on a runtime's thread, where `block_on` would panic.
        let (sender, receiver) = mpsc::channel();
        let remote = self.remote.clone();
        runtime.spawn(async move {
            if let Ok(upgrade) = timeout(UPGRADE_TIMEOUT, upgrade(&remote, request)).await {
                let _ = sender.send(upgrade);
            }
        });
        let upgrade = receiver.recv();
        match upgrade.map_err(|_| context.unavailable_from(ConnectionError::TimedOut))? {
            Ok(Upgrade::Accepted(socket)) => Ok(socket),
            Ok(Upgrade::Refused(response)) => {
                let may_pass = matches!(response.status().as_u16(), 429 | 502..=504);
                let error = http.check_status(response.into()).err().unwrap_or_else(|| {
                    context.unavailable("something on the way does not pass `Upgrade` on")
                });
                Err(if may_pass { unreachable(error) } else { refused(error) })
            }
            Err(error) => Err(unreachable(error)),
        }
    }
}

async fn upgrade(remote: &Remote, request: RequestBuilder) -> Result<Upgrade> {
    let mut response = request.send().await.map_err(|error| remote.transport_error(error))?;
    if response.status() == StatusCode::SWITCHING_PROTOCOLS {
        let stream = response.upgrade().await.map_err(|error| remote.transport_error(error))?;
        let socket = bridge(&Handle::current(), stream)
            .map_err(|cause| remote.context.unavailable_from(ConnectionError::Bridge(cause)))?;
        return Ok(Upgrade::Accepted(socket));
    }
    let mut refusal = http::Response::new(Vec::new());
    *refusal.status_mut() = response.status();
    while refusal.body().len() < MAX_REFUSAL_BYTES
        && let Ok(Some(chunk)) = response.chunk().await
    {
        refusal.body_mut().extend_from_slice(&chunk);
    }
    Ok(Upgrade::Refused(refusal))
}

/// The one thread that carries all of this process's connections. It starts with the first.
pub(crate) fn runtime() -> io::Result<Handle> {
    static RUNTIME: Mutex<Option<Runtime>> = Mutex::new(None);
    let mut runtime = RUNTIME.lock();
    let runtime = match &mut *runtime {
        Some(runtime) => runtime,
        none => none.insert(Builder::new_multi_thread().worker_threads(1).enable_all().build()?),
    };
    Ok(runtime.handle().clone())
}

/// `None` for an error that the session itself gave.
pub(super) fn connection_error(error: &Error) -> Option<&ConnectionError> {
    error.find_source()
}

fn retry<T>(mut call: impl FnMut() -> Result<T>, may_pass: impl Fn(&Error) -> bool) -> Result<T> {
    for delay_ms in RETRY_DELAYS_MS {
        match call() {
            Err(error) if may_pass(&error) => {
                tracing::debug!(code = error.code, delay_ms, "retrying");
                thread::sleep(Duration::from_millis(delay_ms));
            }
            result => return result,
        }
    }
    call()
}
