//! Who is asking. A handler reaches the engine only through an [`Agent`].

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::IntoResponse;
use pinfold_engine::{Files, KeyInfo, Leniency, RunOptions, Session, Volume};
use pinfold_model::{Error, Result, code};
use tokio::task::spawn_blocking;

use crate::failure::{Answer, Failure, internal};
use crate::logs::Caller;
use crate::net::Link;
use crate::quota::{Slot, Use};
use crate::service::Service;

#[derive(Clone)]
pub(crate) struct Agent {
    pub(crate) service: &'static Service,
    pub(crate) name: Arc<str>,
    pub(crate) link: Link,
}

/// Lets a request through only with a key, and within its agent's connections, rate and access.
pub(crate) async fn authenticate(
    State(service): State<&'static Service>,
    request: Request,
    next: Next,
) -> Answer {
    let (key, changes) = (find_key(service, &request)?, changes_something(&request));
    admit(service, &key, changes, request, next).await
}

/// What every door does once it knows whose request this is.
pub(crate) async fn admit(
    service: &'static Service,
    key: &KeyInfo,
    changes_something: bool,
    mut request: Request,
    next: Next,
) -> Answer {
    let found = request.extensions().get::<Link>().zip(request.extensions().get());
    let (link, Caller(caller)) = found.ok_or_else(|| internal(()))?;
    caller.get_or_init(|| key.clone());
    let agent = Agent { service, name: key.agent.as_str().into(), link: link.clone() };
    if let Err(error) = agent.link.claim(service, key) {
        return Ok(([(header::CONNECTION, "close")], Failure(error)).into_response());
    }
    service.quotas.count_request(&agent.name)?;
    if changes_something {
        agent.caller()?.check_writable()?;
    }
    request.extensions_mut().insert(agent);
    tokio::select! {
        response = next.run(request) => Ok(response),
        error = service.last_call() => Err(error.into()),
    }
}

/// A terminal is reached with GET, and takes input. Logging in is open to one that only reads.
fn changes_something(request: &Request) -> bool {
    let is_read = request.method().is_safe() && !request.headers().contains_key(header::UPGRADE);
    !is_read && !request.uri().path().starts_with("/v1/auth/")
}

fn find_key(service: &Service, request: &Request) -> Result<KeyInfo> {
    let is_delegation = request.uri().path() == "/v1/delegate";
    let query = request.uri().query().filter(|_| is_delegation);
    let token =
        query.and_then(|query| query.split('&').find_map(|pair| pair.strip_prefix("token=")));
    // A CI client can be given only a URL, and copies it into its results.
    if let Some(token) = token {
        return service.keys.find_delegate(token.as_bytes())?.ok_or_else(|| {
            let hint = "make one with `pinfold key create NAME --delegate`, and revoke any other \
                        key that has been in a URL";
            Error::new(code::UNAUTHORIZED, "`token` is not a delegate key, or is revoked", hint)
        });
    }
    let header = request.headers().get(header::AUTHORIZATION).and_then(|value| value.to_str().ok());
    let bearer = header
        .and_then(|value| value.split_once(' '))
        .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer"));
    let (_, key) = bearer.ok_or_else(|| unauthorized("the request has no key"))?;
    let key = key.trim().as_bytes();
    let found = match service.keys.find(key)? {
        None => service.keys.find_delegate(key)?,
        ordinary => ordinary,
    };
    if found.as_ref().is_some_and(|key| key.delegate && !is_delegation) {
        return Err(unauthorized("the key is for /v1/delegate alone"));
    }
    found.ok_or_else(|| unauthorized("the key is unknown or revoked"))
}

fn unauthorized(message: &str) -> Error {
    let hint = "send `Authorization: Bearer KEY`, with a key from `pinfold key create NAME`";
    Error::new(code::UNAUTHORIZED, message, hint)
}

impl<S: Sync> FromRequestParts<S> for Agent {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Answer<Self> {
        Ok(parts.extensions.get().cloned().ok_or_else(|| unauthorized("the request has no key"))?)
    }
}

impl Agent {
    /// What every request starts from: this agent's policy, and no limit left unenforced.
    pub(crate) fn options(&self) -> RunOptions {
        let agent = Some(self.name.to_string());
        RunOptions { agent, leniency: Leniency::None, ..RunOptions::default() }
    }

    pub(crate) fn take(&self, what: Use) -> Result<Slot> {
        self.service.quotas.take(&self.name, what)
    }

    /// Blocks.
    pub(crate) fn session(&self, id: &str) -> Result<Box<dyn Session>> {
        self.service.engine.session(id, Some(&self.name))
    }

    pub(crate) fn caller(&self) -> Result<pinfold_engine::Caller<'_>> {
        self.service.engine.caller(Some(&self.name))
    }

    /// Blocks.
    pub(crate) fn files(&self, session: &str) -> Result<Box<dyn Files>> {
        Ok(self.caller()?.bound(self.session(session)?.files()?))
    }

    /// Blocks. Hold a [`Use::VolumeTask`] while using it.
    pub(crate) fn volume(&self, name: &str) -> Result<Box<dyn Volume>> {
        self.caller()?.check_volume(name)?;
        self.service.engine.volumes()?.open(Some(&self.name), name)
    }

    /// Runs blocking work to its end, even if the client leaves.
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let (slot, agent) = (self.take(Use::Call)?, self.clone());
        let thread = spawn_blocking(move || {
            let _slot = slot;
            work(&agent)
        });
        thread.await.map_err(internal)?
    }

    pub(crate) async fn in_volume<T: Send + 'static>(
        &self,
        name: String,
        work: impl FnOnce(&dyn Volume) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call(move |agent| {
            let _slot = agent.take(Use::VolumeTask)?;
            work(&*agent.volume(&name)?)
        })
        .await
    }

    pub(crate) async fn in_session<T: Send + 'static>(
        &self,
        id: String,
        work: impl FnOnce(&dyn Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call(move |agent| work(&*agent.session(&id)?)).await
    }
}
