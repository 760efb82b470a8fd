//! The failures of requests to a registry, and whether each is worth a retry.
//!
//! No message made here quotes a URL or a response body, since either may hold a secret.

use std::error::Error as StdError;
use std::io;
use std::time::{Duration, SystemTime};

use pinfold_model::{Error, code};
use reqwest::Url;
use reqwest::blocking::Response;
use reqwest::header::RETRY_AFTER;

use super::public::authority;

/// In each variant, `server` is `HOST[:PORT]`.
#[derive(Debug, thiserror::Error)]
pub(super) enum RegistryError {
    #[error("cannot set up HTTP: {0}")]
    ClientSetup(#[source] reqwest::Error),
    #[error("the request to {server} failed: {source}")]
    Lookup { server: String, source: io::Error },
    #[error("the request to {server} failed: {}", describe_cause(&**source))]
    Connection { server: String, source: Box<dyn StdError + Send + Sync> },
    #[error("the request to {server} failed: it answered {status}")]
    Status { server: String, status: reqwest::StatusCode },
    #[error("the request to {server} failed: {reason}")]
    BadResponse { server: String, reason: &'static str },
}

impl RegistryError {
    fn is_invalid_certificate(&self) -> bool {
        let Self::Connection { source, .. } = self else { return false };
        matches!(innermost(&**source).downcast_ref(), Some(rustls::Error::InvalidCertificate(_)))
    }
}

impl From<RegistryError> for Error {
    fn from(error: RegistryError) -> Self {
        let hint = match &error {
            RegistryError::ClientSetup(_) => {
                "check the proxy variables, and this user's limits on files and processes"
            }
            _ if error.is_invalid_certificate() => {
                "install the certificate of the registry's authority, or name it in SSL_CERT_FILE"
            }
            _ => "check the registry's address and the network, then try again",
        };
        Self::from_source(code::REGISTRY_UNAVAILABLE, error, hint)
    }
}

/// Why one attempt at a request failed.
pub(super) enum RequestFailure {
    /// Another attempt may succeed. `retry_after` is the wait that the server asked for.
    Transient {
        error: Error,
        retry_after: Option<Duration>,
    },
    Permanent(Error),
}

impl From<Error> for RequestFailure {
    fn from(error: Error) -> Self {
        Self::Permanent(error)
    }
}

impl RequestFailure {
    pub(super) fn transient(error: Error) -> Self {
        Self::Transient { error, retry_after: None }
    }

    /// For a request that could not be sent, or that got no response.
    pub(super) fn of_request(url: &Url, error: reqwest::Error) -> Self {
        Self::of_connection(url, error.without_url().into())
    }

    /// For a response whose body broke off.
    pub(super) fn of_read(url: &Url, error: io::Error) -> Self {
        match error.downcast::<reqwest::Error>() {
            Ok(error) => Self::of_request(url, error),
            Err(error) => Self::of_connection(url, error.into()),
        }
    }

    /// For a response with a status that the caller did not expect.
    pub(super) fn of_status(response: &Response) -> Self {
        let status = response.status();
        // guard: registry-error-hides-query
        let server = authority(response.url());
        let error = RegistryError::Status { server, status }.into();
        match status.as_u16() {
            // 520 to 524 are Cloudflare's codes for a server behind it that is down.
            408 | 429 | 500 | 502..=504 | 520..=524 => {
                Self::Transient { error, retry_after: retry_after(response) }
            }
            _ => Self::Permanent(error),
        }
    }

    fn of_connection(url: &Url, source: Box<dyn StdError + Send + Sync>) -> Self {
        let error = RegistryError::Connection { server: authority(url), source };
        if error.is_invalid_certificate() {
            Self::Permanent(error.into())
        } else {
            Self::transient(error.into())
        }
    }
}

/// The error for a response that breaks the protocol or asks for something unsafe.
pub(super) fn bad_response(url: &Url, reason: &'static str) -> Error {
    RegistryError::BadResponse { server: authority(url), reason }.into()
}

fn innermost<'a>(mut error: &'a (dyn StdError + 'static)) -> &'a (dyn StdError + 'static) {
    loop {
        // `io::Error::source` skips the error that it wraps, so that one must be asked for separately.
        let inner = match error.downcast_ref::<io::Error>() {
            Some(error) => error.get_ref().map(|inner| inner as &(dyn StdError + 'static)),
            None => error.source(),
        };
        match inner {
            Some(inner) => error = inner,
            None => return error,
        }
    }
}

fn describe_cause(error: &(dyn StdError + 'static)) -> String {
    let cause = innermost(error);
    // The text of a `reqwest::Error` may include the URL.
    if cause.is::<reqwest::Error>() { "the connection broke".to_owned() } else { cause.to_string() }
}

fn retry_after(response: &Response) -> Option<Duration> {
    let value = response.headers().get(RETRY_AFTER)?.to_str().ok()?;
    match value.parse() {
        Ok(seconds) => Some(Duration::from_secs(seconds)),
        Err(_) => httpdate::parse_http_date(value).ok()?.duration_since(SystemTime::now()).ok(),
    }
}
