//! Sends HTTP requests to checked addresses, and follows only the redirects that are safe.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::Result;
use reqwest::Url;
use reqwest::blocking::{Client, ClientBuilder, RequestBuilder, Response};
use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, LOCATION};

use super::endpoint::{Endpoint, is_loopback};
use super::error::{RegistryError, RequestFailure, bad_response};
use super::public;
use crate::HostFilter;
use crate::budget::PullBudget;

const MAX_REDIRECTS: usize = 8;
/// The longest that a connection may stay silent.
const MAX_READ_TIMEOUT: Duration = Duration::from_secs(30);
/// Each client has a thread, and a registry can redirect to any number of servers.
const MAX_CLIENTS: usize = 8;

/// The HTTP clients of one pull or push.
pub(crate) struct HttpClients<'a> {
    read_timeout: Duration,
    /// See [`crate::FetchOptions::allows_private_host`].
    allows_private_host: Option<HostFilter<'a>>,
    /// One client for each scheme, host and port, so that it can be tied to the addresses that were checked.
    clients: Mutex<BTreeMap<String, Client>>,
}

impl<'a> HttpClients<'a> {
    pub(crate) fn new(pull_timeout: Duration, allows_private_host: Option<HostFilter<'a>>) -> Self {
        let read_timeout = MAX_READ_TIMEOUT.min(pull_timeout / 4);
        Self { read_timeout, allows_private_host, clients: Mutex::default() }
    }

    /// Returns the client for a server. Every request gets its client here, so the addresses of redirects and
    /// token services are checked like the registry's.
    pub(super) fn client(&self, url: &Url) -> Result<Client, RequestFailure> {
        let authority = public::authority(url);
        let key = format!("{}://{authority}", url.scheme());
        let mut clients = self.clients.lock();
        if let Some(client) = clients.get(&key) {
            return Ok(client.clone());
        }
        let must_be_public = self.allows_private_host.is_some_and(|allows| !allows(&authority));
        let checked_addresses = if must_be_public { Some(public::addresses(url)?) } else { None };
        let client = self.build_client(url, checked_addresses.as_deref())?;
        if clients.len() == MAX_CLIENTS {
            clients.pop_first();
        }
        clients.insert(key, client.clone());
        Ok(client)
    }

    /// With `addresses`, the client connects to those and never looks the URL's host up.
    fn build_client(&self, url: &Url, addresses: Option<&[SocketAddr]>) -> Result<Client> {
        // The blocking client applies its timeout to each read, not to the whole body.
        let mut builder =
            ClientBuilder::from(pinfold_net::http_client(url)).timeout(self.read_timeout);
        if let Some((name, addresses)) = url.domain().zip(addresses) {
            // guard: pull-connects-to-checked-address
            builder = builder.resolve_to_addrs(name, addresses);
        }
        // This also covers spellings of loopback that `http_client` does not know, such as `0.0.0.0`.
        if is_loopback(url) {
            builder = builder.no_proxy();
        }
        Ok(builder.build().map_err(|error| RegistryError::ClientSetup(error.without_url()))?)
    }

    /// Sends a GET and follows its redirects. `authorization` goes only to the scheme, host and port of `url`.
    pub(super) fn get(
        &self,
        url: &Url,
        headers: &HeaderMap,
        authorization: Option<&HeaderValue>,
        endpoint: &Endpoint,
        budget: &PullBudget,
    ) -> Result<Response, RequestFailure> {
        let mut current = url.clone();
        for _ in 0..=MAX_REDIRECTS {
            let mut request = self.client(&current)?.get(current.clone()).headers(headers.clone());
            // guard: redirect-drops-registry-login
            let is_same_origin = current.origin() == url.origin();
            if is_same_origin && let Some(value) = authorization {
                request = request.header(AUTHORIZATION, value);
            }
            let response = self.send(request, &current, budget)?;
            if !response.status().is_redirection() {
                return Ok(response);
            }
            current = match location(&response) {
                // guard: registry-redirect-is-checked
                Some(target) if endpoint.may_visit(&target) => target,
                _ => {
                    let reason = "it redirects to an address that is not public HTTPS";
                    return Err(bad_response(&current, reason).into());
                }
            };
        }
        Err(bad_response(url, "it redirects too many times").into())
    }

    /// Sends one request. Its trace names only the server, since a path or a query may hold a secret.
    #[tracing::instrument(name = "registry_request", level = "debug", skip_all, fields(server = public::authority(url), status))]
    pub(super) fn send(
        &self,
        mut request: RequestBuilder,
        url: &Url,
        budget: &PullBudget,
    ) -> Result<Response, RequestFailure> {
        let time_left = budget.time_left()?;
        if time_left < self.read_timeout {
            request = request.timeout(time_left);
        }
        let response = request.send().map_err(|error| RequestFailure::of_request(url, error))?;
        tracing::Span::current().record("status", response.status().as_u16());
        Ok(response)
    }
}

/// The response's `Location` header, as an absolute URL.
pub(super) fn location(response: &Response) -> Option<Url> {
    let value = response.headers().get(LOCATION)?.to_str().ok()?;
    response.url().join(value).ok()
}
