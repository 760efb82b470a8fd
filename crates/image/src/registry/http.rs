//! Sends one HTTP request, follows its redirects, and says whether a failure is worth a retry.
//!
//! No message made here quotes a URL or a response body: either may hold a secret.

use std::collections::BTreeMap;
use std::error::Error as StdError;
use std::io;
use std::net::SocketAddr;
use std::sync::{Mutex, OnceLock, PoisonError};
use std::time::{Duration, SystemTime};

use pinfold_model::{Error, Result, code};
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, LOCATION, RETRY_AFTER};
use reqwest::{Url, redirect};

use super::endpoint::{Endpoint, is_loopback};
use super::public;
use crate::HostFilter;
use crate::budget::Budget;

const MAX_REDIRECTS: usize = 8;
/// The longest that a connection may stay silent.
const MAX_STALL: Duration = Duration::from_secs(30);
/// Each client has a thread, and a registry can redirect to any number of servers.
const MAX_CLIENTS: usize = 8;

pub(crate) struct Http<'a> {
    stall: Duration,
    allows_private_host: Option<HostFilter<'a>>,
    tls: OnceLock<rustls::ClientConfig>,
    /// One for each `HOST[:PORT]`, so that it can be tied to the addresses that were checked.
    clients: Mutex<BTreeMap<String, Client>>,
}

pub(super) enum Failure {
    /// With the wait that the server asked for.
    Transient(Error, Option<Duration>),
    Final(Error),
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        Self::Final(error)
    }
}

impl<'a> Http<'a> {
    pub(crate) fn new(pull_timeout: Duration, allows_private_host: Option<HostFilter<'a>>) -> Self {
        let stall = MAX_STALL.min(pull_timeout / 4);
        Self { stall, allows_private_host, tls: OnceLock::new(), clients: Mutex::default() }
    }

    /// Every request gets its client here, so redirects and token services are checked as the registry is.
    pub(super) fn client(&self, url: &Url) -> Result<Client, Failure> {
        let authority = public::authority(url);
        let mut clients = self.clients.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(client) = clients.get(&authority) {
            return Ok(client.clone());
        }
        let must_be_public = self.allows_private_host.is_some_and(|allows| !allows(&authority));
        let addresses = must_be_public.then(|| public::addresses(url)).transpose()?;
        let client = self.build(url, addresses.as_deref())?;
        if clients.len() == MAX_CLIENTS {
            clients.pop_first();
        }
        clients.insert(authority, client.clone());
        Ok(client)
    }

    /// With `addresses`, the client connects to those and never looks the URL's host up.
    fn build(&self, url: &Url, addresses: Option<&[SocketAddr]>) -> Result<Client> {
        let failed = |cause: &dyn StdError| {
            let hint = "check the proxy variables, and this user's limits on files and processes";
            Error::new(code::REGISTRY_UNAVAILABLE, format!("cannot set up HTTP: {cause}"), hint)
        };
        // Having no roots is not an error until a certificate must be checked.
        let tls = self.tls.get_or_init(|| pinfold_net::tls_client(pinfold_net::machine_roots()));
        // The blocking client applies its timeout to each read, not to the whole body.
        let mut builder = Client::builder()
            .tls_backend_preconfigured(tls.clone())
            .user_agent(concat!("pinfold/", env!("CARGO_PKG_VERSION")))
            .redirect(redirect::Policy::none())
            .timeout(self.stall);
        if let Some((name, addresses)) = url.domain().zip(addresses) {
            builder = builder.resolve_to_addrs(name, addresses);
        }
        // No proxy can reach this machine's loopback.
        if is_loopback(url) {
            builder = builder.no_proxy();
        }
        builder.build().map_err(|error| failed(&error.without_url()))
    }

    /// `authorization` is sent to the scheme, host and port of `url`, and nowhere else.
    pub(super) fn get(
        &self,
        url: &Url,
        headers: &HeaderMap,
        authorization: Option<&HeaderValue>,
        endpoint: &Endpoint,
        budget: &Budget,
    ) -> Result<Response, Failure> {
        let mut next = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client(&next)?.get(next.clone()).headers(headers.clone());
            if let Some(value) = authorization.filter(|_| next.origin() == url.origin()) {
                request = request.header(AUTHORIZATION, value);
            }
            let response = self.send(request, &next, budget)?;
            if !response.status().is_redirection() {
                return Ok(response);
            }
            let location = response.headers().get(LOCATION).and_then(|value| value.to_str().ok());
            let target = location.and_then(|location| next.join(location).ok());
            next = target.filter(|target| endpoint.may_visit(target)).ok_or_else(|| {
                unavailable(&next, "it redirects to an address that is not public HTTPS")
            })?;
        }
        Err(unavailable(url, "it redirects too many times").into())
    }

    pub(super) fn send(
        &self,
        request: RequestBuilder,
        url: &Url,
        budget: &Budget,
    ) -> Result<Response, Failure> {
        let left = budget.time_left()?;
        let request = if left < self.stall { request.timeout(left) } else { request };
        request.send().map_err(|error| broken(url, &error.without_url()))
    }
}

/// The failure of a connection.
pub(super) fn broken(url: &Url, error: &(dyn StdError + 'static)) -> Failure {
    let mut cause = error;
    // An `io::Error` skips over the error that it wraps when asked for its source.
    while let Some(inner) = match cause.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as &(dyn StdError + 'static)),
        None => cause.source(),
    } {
        cause = inner;
    }
    if let Some(rustls::Error::InvalidCertificate(_)) = cause.downcast_ref() {
        let hint =
            "install the certificate of the registry's authority, or name it in SSL_CERT_FILE";
        return Failure::Final(Error { hint: hint.into(), ..unavailable(url, cause) });
    }
    let error = match cause.downcast_ref::<reqwest::Error>() {
        Some(_) => unavailable(url, "the request failed"),
        None => unavailable(url, cause),
    };
    Failure::Transient(error, None)
}

/// The failure that an unwelcome status stands for.
pub(super) fn rejected(response: &Response) -> Failure {
    let status = response.status();
    let error = unavailable(response.url(), format!("it answered {status}"));
    match status.as_u16() {
        408 | 429 | 500 | 502..=504 | 520..=524 => Failure::Transient(error, retry_after(response)),
        _ => Failure::Final(error),
    }
}

fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok(),
    }
}

pub(super) fn unavailable(url: &Url, reason: impl std::fmt::Display) -> Error {
    Error::new(
        code::REGISTRY_UNAVAILABLE,
        format!("cannot pull from {}: {reason}", public::authority(url)),
        "check the registry's address and the network, then try again",
    )
}
