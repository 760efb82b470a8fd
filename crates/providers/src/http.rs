//! Requests to a provider's service. No error shows a URL's query or the key.

use std::io::Read;
use std::sync::OnceLock;
use std::thread;
use std::time::Duration;

use pinfold_model::units::MIB;
use pinfold_model::{Error, Result, code};
use pinfold_net::{is_loopback, root_cause};
use reqwest::blocking::{Client, RequestBuilder, Response};
use reqwest::header::CONTENT_TYPE;
use reqwest::{Method, redirect};
use serde::de::DeserializeOwned;
use serde_json::Value;
use url::Url;

use crate::link::{Link, brief};

/// For an answer's start, and for each later piece of it.
const TIMEOUT: Duration = Duration::from_secs(60);
const MAX_ANSWER_BYTES: u64 = 128 * MIB;
const MAX_RETRY_AFTER_SECS: u64 = 30;

pub(crate) struct Http {
    link: Link,
    default_url: Option<&'static str>,
    needs_key: bool,
    /// For loopback, which no proxy should see, and for the rest.
    clients: [OnceLock<Client>; 2],
}

/// When a request may be sent again.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Retry {
    /// A repeat does nothing more than the first did.
    Always,
    /// Only if the service cannot have acted on it.
    IfUnheard,
    Never,
}

impl Http {
    pub(crate) fn new(link: &Link, default_url: Option<&'static str>, needs_key: bool) -> Self {
        Self { link: link.clone(), default_url, needs_key, clients: Default::default() }
    }

    pub(crate) fn check_set_up(&self) -> Result<()> {
        self.url("").and(self.link.key(self.needs_key)).map(drop)
    }

    /// `path` goes after the provider's URL.
    pub(crate) fn url(&self, path: &str) -> Result<Url> {
        let base = self.link.settings.url.as_deref().or(self.default_url);
        self.url_at(base.ok_or_else(|| self.link.missing("`url`"))?, path)
    }

    pub(crate) fn url_at(&self, base: &str, path: &str) -> Result<Url> {
        let is_safe =
            |url: &Url| url.scheme() == "https" || url.scheme() == "http" && is_loopback(url);
        let mut url = Url::parse(base).ok().filter(is_safe).ok_or_else(|| {
            let message =
                format!("a URL for {} is neither HTTPS nor HTTP on loopback", self.link.id);
            Error::new(code::INVALID_CONFIG, message, "correct it in config.toml")
        })?;
        let (path, query) =
            path.split_once('?').map_or((path, None), |(path, query)| (path, Some(query)));
        if !path.is_empty() {
            url.set_path(&format!("{}{path}", url.path().trim_end_matches('/')));
        }
        query.inspect(|query| url.set_query(Some(query)));
        Ok(url)
    }

    /// Gives the answer whatever its status.
    pub(crate) fn send(
        &self,
        (method, url, retry): (Method, &Url, Retry),
        complete: &dyn Fn(RequestBuilder) -> RequestBuilder,
    ) -> Result<Response> {
        let (client, key) = (self.client(url)?, self.link.key(self.needs_key)?);
        let mut pauses = [200, 800, 3200]
            .map(Duration::from_millis)
            .into_iter()
            .filter(|_| retry != Retry::Never);
        loop {
            let request = key
                .iter()
                .fold(client.request(method.clone(), url.clone()), |own, key| own.bearer_auth(key));
            let answer = complete(request).send();
            let is_passing = match answer.as_ref().map(|answer| answer.status().as_u16()) {
                Ok(429) => true,
                Ok(502..=504) => retry == Retry::Always,
                Ok(_) => false,
                Err(error) => error.is_connect() || retry == Retry::Always && !error.is_timeout(),
            };
            match pauses.next().filter(|_| is_passing) {
                Some(pause) => thread::sleep(answer.ok().and_then(retry_after).unwrap_or(pause)),
                None => {
                    return answer
                        .map_err(|error| self.link.unavailable(&root_cause(&error.without_url())));
                }
            }
        }
    }

    /// Sends JSON unless `body` is null. Anything but a 2xx is an error.
    pub(crate) fn call(&self, how: (Method, &Url, Retry), body: &Value) -> Result<Response> {
        self.accept(self.send(how, &|request| with_json(request, body))?)
    }

    pub(crate) fn get<T: DeserializeOwned>(&self, url: &Url, retry: Retry) -> Result<T> {
        self.json(self.call((Method::GET, url, retry), &Value::Null)?)
    }

    /// Sends a whole file, so a repeat does no harm.
    pub(crate) fn upload(&self, method: Method, url: &Url, bytes: &[u8]) -> Result<()> {
        let sent = self.send((method, url, Retry::Always), &|request| {
            request.header(CONTENT_TYPE, "application/octet-stream").body(bytes.to_vec())
        });
        self.accept(sent?).map(drop)
    }

    /// What is gone counts as deleted.
    pub(crate) fn delete(&self, url: &Url) -> Result<()> {
        let answer = self.send((Method::DELETE, url, Retry::Always), &|request| request)?;
        if answer.status() == 404 { Ok(()) } else { self.accept(answer).map(drop) }
    }

    pub(crate) fn accept(&self, answer: Response) -> Result<Response> {
        let status = answer.status();
        if status.is_success() {
            return Ok(answer);
        }
        let body: Value = serde_json::from_reader(answer.take(MIB)).unwrap_or_default();
        let key = self.link.key(false)?.unwrap_or("\0".into());
        let text =
            |field: &str| body[field].as_str().map(|text| brief(&text.replace(&key, "[key]")));
        Err(
            match (
                status.as_u16(),
                text("code").zip(text("hint")),
                text("message").or(text("error")),
            ) {
                (401, ..) => Error {
                    hint: "the operator can store a good one with `pinfold secret set`".into(),
                    ..self.link.unavailable("it does not accept the key")
                },
                // Another Pinfold's refusal.
                (..500, Some((code, hint)), Some(message)) => {
                    Error::new(&code, format!("{}: {message}", self.link.id), hint)
                }
                (.., words) => self
                    .link
                    .unavailable(&format!("it answered {status} {}", words.unwrap_or_default())),
            },
        )
    }

    pub(crate) fn json<T: DeserializeOwned>(&self, answer: Response) -> Result<T> {
        serde_json::from_reader(std::io::BufReader::new(answer.take(MAX_ANSWER_BYTES))).map_err(
            |error| {
                let fault =
                    if error.is_io() { "broke off" } else { "is not the JSON that was expected" };
                self.link.unavailable(&format!("its answer {fault}"))
            },
        )
    }

    /// It goes into paths.
    pub(crate) fn id(&self, value: &Value) -> Result<String> {
        let is_plain = |id: &&str| {
            (1..=128).contains(&id.len())
                && id.chars().all(|c| c.is_ascii_alphanumeric() || c == '-')
        };
        value
            .as_str()
            .filter(is_plain)
            .map(String::from)
            .ok_or_else(|| self.link.unavailable("its answer has no usable id"))
    }

    pub(crate) fn client(&self, url: &Url) -> Result<&Client> {
        let slot = &self.clients[usize::from(is_loopback(url))];
        if let Some(client) = slot.get() {
            return Ok(client);
        }
        let builder = Client::builder()
            .tls_backend_preconfigured(pinfold_net::tls_client(pinfold_net::machine_roots()))
            .redirect(redirect::Policy::none())
            .connect_timeout(Duration::from_secs(10))
            .timeout(TIMEOUT);
        let client = if is_loopback(url) { builder.no_proxy() } else { builder }.build();
        let client = client.map_err(|error| self.link.unavailable(&root_cause(&error)))?;
        Ok(slot.get_or_init(|| client))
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

/// Daytona adds the name of the limit to the header's.
fn retry_after(answer: Response) -> Option<Duration> {
    let (_, value) =
        answer.headers().iter().find(|(name, _)| name.as_str().starts_with("retry-after"))?;
    Some(Duration::from_secs(value.to_str().ok()?.parse::<u64>().ok()?.min(MAX_RETRY_AFTER_SECS)))
}
