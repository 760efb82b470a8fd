//! HTTP requests to a provider's service, with retries. No error or trace shows a URL's query or the key.

use std::collections::HashMap;
use std::io::{BufReader, Read};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use pinfold_model::units::MIB;
use pinfold_model::{Error, Result, code};
use pinfold_net::{is_loopback, root_cause};
use reqwest::blocking::{Client, ClientBuilder, RequestBuilder, Response};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, StatusCode};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::{Origin, Url};

use crate::context::{ProviderContext, one_line};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// How long to wait for the start of a response, and for each later part of it.
const READ_TIMEOUT: Duration = Duration::from_secs(60);
const RETRY_DELAYS_MS: [u64; 3] = [200, 800, 3200];
const MAX_RETRY_AFTER_SECS: u64 = 30;
const MAX_RESPONSE_BYTES: u64 = 128 * MIB;

/// The HTTP client for one provider's service.
pub(crate) struct ServiceClient {
    context: ProviderContext,
    default_url: Option<&'static str>,
    needs_key: bool,
    /// Each server has its own client, since the proxy and TLS set-up depend on the URL.
    clients: Mutex<HashMap<Origin, Client>>,
}

/// When a request may be sent again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// The request is idempotent.
    Always,
    /// The request is repeated only if the service cannot have acted on it.
    IfUnheard,
    Never,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum ServiceError {
    #[error("{}", root_cause(.0))]
    Transport(#[source] reqwest::Error),
    #[error("it does not accept the key")]
    Unauthorized,
    #[error("it answered {status} {detail}")]
    Status { status: StatusCode, detail: String },
    #[error("its answer broke off")]
    Truncated(#[source] std::io::Error),
    #[error("its answer is not the JSON that was expected")]
    Malformed(#[source] serde_json::Error),
    #[error("its answer has no usable id")]
    InvalidId,
}

impl From<reqwest::Error> for ServiceError {
    /// Removes the URL, whose query may hold a secret.
    fn from(error: reqwest::Error) -> Self {
        Self::Transport(error.without_url())
    }
}

impl ServiceClient {
    pub(crate) fn new(
        context: &ProviderContext,
        default_url: Option<&'static str>,
        needs_key: bool,
    ) -> Self {
        Self { context: context.clone(), default_url, needs_key, clients: Mutex::default() }
    }

    /// Checks that the provider has a URL and, if it needs one, a key.
    pub(crate) fn check_set_up(&self) -> Result<()> {
        self.url("")?;
        self.context.key(self.needs_key)?;
        Ok(())
    }

    /// Appends `path`, which may have a query, to the provider's URL.
    pub(crate) fn url(&self, path: &str) -> Result<Url> {
        let base = self.context.settings.url.as_deref().or(self.default_url);
        self.url_at(base.ok_or_else(|| self.context.missing("`url`"))?, path)
    }

    /// Appends `path` to `base`, which must be safe to send a key to.
    pub(crate) fn url_at(&self, base: &str, path: &str) -> Result<Url> {
        let invalid = || {
            let id = &self.context.id;
            let message = format!("a URL for {id} is neither HTTPS nor HTTP on loopback");
            Error::new(code::INVALID_CONFIG, message, "correct it in config.toml")
        };
        let mut url = Url::parse(base).map_err(|error| invalid().with_source(error))?;
        let is_safe = url.scheme() == "https" || (url.scheme() == "http" && is_loopback(&url));
        if !is_safe {
            return Err(invalid());
        }
        let path = match path.split_once('?') {
            Some((path, query)) => {
                url.set_query(Some(query));
                path
            }
            None => path,
        };
        if !path.is_empty() {
            url.set_path(&format!("{}{path}", url.path().trim_end_matches('/')));
        }
        Ok(url)
    }

    /// Sends a request, which `complete` may add to, and returns the response whatever its status.
    pub(crate) fn request(
        &self,
        method: Method,
        url: &Url,
        retry: Retry,
        complete: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        self.tracked_request(method, url, retry, &mut false, complete)
    }

    /// As [`Self::request`]. It sets `may_have_acted` unless every try was refused or could not connect.
    #[tracing::instrument(name = "http_request", level = "debug", skip_all, fields(provider = self.context.id, %method))]
    pub(crate) fn tracked_request(
        &self,
        method: Method,
        url: &Url,
        retry: Retry,
        may_have_acted: &mut bool,
        complete: impl Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let client = self.client(url)?;
        let key = self.context.key(self.needs_key)?;
        let mut send = || {
            let mut request = client.request(method.clone(), url.clone());
            if let Some(key) = &key {
                request = request.bearer_auth(key);
            }
            let result = complete(request).send();
            *may_have_acted |= match &result {
                Ok(response) => !response.status().is_client_error(),
                Err(error) => !error.is_connect(),
            };
            result
        };
        let mut result = send();
        for delay_ms in RETRY_DELAYS_MS {
            if !retry.applies_to(&result) {
                break;
            }
            let delay = result.ok().and_then(|response| retry_after(&response));
            let delay = delay.unwrap_or(Duration::from_millis(delay_ms));
            tracing::debug!(?delay, "retrying the request");
            thread::sleep(delay);
            result = send();
        }
        result.map_err(|error| self.error(error.into()))
    }

    /// Sends `body` as JSON, unless it is null. Any status but a 2xx is an error.
    pub(crate) fn send_json(
        &self,
        method: Method,
        url: &Url,
        retry: Retry,
        body: &Value,
    ) -> Result<Response> {
        self.check_status(self.request(method, url, retry, |request| with_json(request, body))?)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, url: &Url, retry: Retry) -> Result<T> {
        self.json(self.send_json(Method::GET, url, retry, &Value::Null)?)
    }

    /// Sends a whole file, which is why the request can be repeated.
    pub(crate) fn upload(&self, method: Method, url: &Url, bytes: &[u8]) -> Result<()> {
        let response = self.request(method, url, Retry::Always, |request| {
            request.header(CONTENT_TYPE, "application/octet-stream").body(bytes.to_vec())
        })?;
        self.check_status(response).map(drop)
    }

    /// Deletes a resource. One that is already gone counts as deleted.
    pub(crate) fn delete(&self, url: &Url) -> Result<()> {
        let response = self.request(Method::DELETE, url, Retry::Always, |request| request)?;
        if response.status() == StatusCode::NOT_FOUND {
            return Ok(());
        }
        self.check_status(response).map(drop)
    }

    /// Turns any status but a 2xx into an error, which quotes the service's explanation.
    pub(crate) fn check_status(&self, response: Response) -> Result<Response> {
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        if status == StatusCode::UNAUTHORIZED {
            let hint = "the operator can store a good one with `pinfold secret set`";
            return Err(self.error(ServiceError::Unauthorized).with_hint(hint));
        }
        let body: Value = serde_json::from_reader(response.take(MIB)).unwrap_or_default();
        let key = self.context.key(false)?;
        // A service may echo the key back.
        let redacted = |field: &str| {
            let text = body[field].as_str()?;
            Some(match &key {
                Some(key) => one_line(&text.replace(key, "[key]")),
                None => one_line(text),
            })
        };
        let message = redacted("message").or_else(|| redacted("error"));
        // A code and a hint mark a refusal by another Pinfold, which is passed on as it is.
        if status.as_u16() < 500
            && let (Some(code), Some(hint), Some(message)) =
                (redacted("code"), redacted("hint"), &message)
        {
            return Err(Error::new(&code, message, hint).context(&self.context.id));
        }
        Err(self.error(ServiceError::Status { status, detail: message.unwrap_or_default() }))
    }

    pub(crate) fn json<T: DeserializeOwned>(&self, response: Response) -> Result<T> {
        let body = BufReader::new(response.take(MAX_RESPONSE_BYTES));
        serde_json::from_reader(body).map_err(|error| {
            self.error(if error.is_io() {
                ServiceError::Truncated(error.into())
            } else {
                ServiceError::Malformed(error)
            })
        })
    }

    /// Checks that an id from the service is safe to put in a URL's path.
    pub(crate) fn id(&self, value: &Value) -> Result<String> {
        let id = value.as_str().unwrap_or_default();
        let is_safe = (1..=128).contains(&id.len())
            && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-');
        if is_safe { Ok(id.to_owned()) } else { Err(self.error(ServiceError::InvalidId)) }
    }

    /// The underlying client for `url`'s server. It adds no key to a request.
    pub(crate) fn client(&self, url: &Url) -> Result<Client> {
        let mut clients = self.clients.lock();
        if let Some(client) = clients.get(&url.origin()) {
            return Ok(client.clone());
        }
        let client = ClientBuilder::from(pinfold_net::http_client(url))
            .connect_timeout(CONNECT_TIMEOUT)
            .timeout(READ_TIMEOUT)
            .build()
            .map_err(|error| self.error(error.into()))?;
        clients.insert(url.origin(), client.clone());
        Ok(client)
    }

    fn error(&self, error: ServiceError) -> Error {
        self.context.unavailable_from(error)
    }
}

impl Retry {
    /// Whether a request that ended in `result` should be sent again.
    fn applies_to(self, result: &reqwest::Result<Response>) -> bool {
        if self == Self::Never {
            return false;
        }
        match result {
            Ok(response) => match response.status().as_u16() {
                429 => true,
                502..=504 => self == Self::Always,
                _ => false,
            },
            Err(error) => error.is_connect() || (self == Self::Always && !error.is_timeout()),
        }
    }
}

pub(crate) fn with_json(request: RequestBuilder, body: &Value) -> RequestBuilder {
    match body {
        Value::Null => request,
        body => request.header(CONTENT_TYPE, "application/json").body(body.to_string()),
    }
}

pub(crate) fn with_query(mut url: Url, pairs: &[(&str, &str)]) -> Url {
    url.query_pairs_mut().extend_pairs(pairs);
    url
}

/// Reads `Retry-After`. It matches by prefix, since Daytona appends the name of the rate limit.
fn retry_after(response: &Response) -> Option<Duration> {
    let (_, value) =
        response.headers().iter().find(|(name, _)| name.as_str().starts_with("retry-after"))?;
    let seconds: u64 = value.to_str().ok()?.parse().ok()?;
    Some(Duration::from_secs(seconds.min(MAX_RETRY_AFTER_SECS)))
}
