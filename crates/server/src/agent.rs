//! Authenticates requests. A handler reaches the engine only through the resulting [`Agent`], which confines it to
//! that agent's own sessions, volumes and policy.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::header;
use axum::http::request::Parts;
use axum::middleware::Next;
use axum::response::IntoResponse;
use pinfold_auth::ApiKeyInfo;
use pinfold_engine::{Caller, Files, Leniency, RunOptions, Session, Volume};
use pinfold_model::{Error, OutboundRules, Result, code};

use crate::failure::{ApiError, ApiResult, internal_error};
use crate::logs::RequestKey;
use crate::net::ClientConnection;
use crate::quota::{Quota, QuotaPermit};
use crate::service::Service;

/// The authenticated agent that made a request.
#[derive(Clone)]
pub(crate) struct Agent {
    pub(crate) service: &'static Service,
    pub(crate) name: Arc<str>,
    /// The connection that the request arrived on.
    pub(crate) connection: ClientConnection,
}

/// Middleware for the routes that take the key as a bearer token.
pub(crate) async fn authenticate(
    State(service): State<&'static Service>,
    request: Request,
    next: Next,
) -> ApiResult {
    let key = find_key(service, &request)?;
    let is_write = needs_write_access(&request);
    admit(service, &key, is_write, request, next).await
}

/// Runs a request whose key is known, if it is within its agent's connection limit, rate limit and access.
/// Every frontend calls this.
pub(crate) async fn admit(
    service: &'static Service,
    key: &ApiKeyInfo,
    is_write: bool,
    mut request: Request,
    next: Next,
) -> ApiResult {
    let connection: &ClientConnection = request.extensions().get().ok_or_else(internal_error)?;
    let request_key: &RequestKey = request.extensions().get().ok_or_else(internal_error)?;
    request_key.set(key);

    let agent = Agent { service, name: key.agent.as_str().into(), connection: connection.clone() };
    if let Err(error) = agent.connection.assign_to(service, key) {
        return Ok(([(header::CONNECTION, "close")], ApiError(error)).into_response());
    }
    service.quotas.count_request(&agent.name)?;
    if is_write {
        agent.caller()?.check_writable()?;
    }

    request.extensions_mut().insert(agent);
    tokio::select! {
        response = next.run(request) => Ok(response),
        error = service.shutdown_deadline() => Err(error.into()),
    }
}

fn needs_write_access(request: &Request) -> bool {
    // A read-only agent must still be able to log in.
    if request.uri().path().starts_with("/v1/auth/") {
        return false;
    }
    // A WebSocket to a terminal is opened with GET, but carries input.
    !request.method().is_safe() || request.headers().contains_key(header::UPGRADE)
}

fn find_key(service: &Service, request: &Request) -> Result<ApiKeyInfo> {
    // guard: delegate-route-is-exact
    let is_delegate_route = request.uri().path() == "/v1/delegate";
    if is_delegate_route && let Some(token) = token_in_query(request) {
        return find_key_from_url(service, token);
    }

    let token = bearer_token(request).ok_or_else(|| unauthorized("the request has no key"))?;
    // guard: unknown-key-is-refused
    let found = match service.keys.find(token.as_bytes())? {
        Some(key) => Some(key),
        None => service.keys.find_delegate(token.as_bytes())?,
    };
    let key = found.ok_or_else(|| unauthorized("the key is unknown or revoked"))?;
    // guard: delegate-key-opens-one-route
    if key.delegate && !is_delegate_route {
        return Err(unauthorized("the key is for /v1/delegate alone"));
    }
    Ok(key)
}

/// A CI client can be given only a URL, and copies it into its results. So only a delegate key, which can do little,
/// is accepted there.
fn find_key_from_url(service: &Service, token: &str) -> Result<ApiKeyInfo> {
    // guard: url-takes-only-delegate-keys
    let found = service.keys.find_delegate(token.as_bytes())?;
    found.ok_or_else(|| {
        let hint = "make one with `pinfold key create NAME --delegate`, and revoke any other \
                    key that has been in a URL";
        Error::new(code::UNAUTHORIZED, "`token` is not a delegate key, or is revoked", hint)
    })
}

fn token_in_query(request: &Request) -> Option<&str> {
    request.uri().query()?.split('&').find_map(|pair| pair.strip_prefix("token="))
}

fn bearer_token(request: &Request) -> Option<&str> {
    let header = request.headers().get(header::AUTHORIZATION)?.to_str().ok()?;
    let (scheme, token) = header.split_once(' ')?;
    scheme.eq_ignore_ascii_case("bearer").then(|| token.trim())
}

fn unauthorized(message: &str) -> Error {
    let hint = "send `Authorization: Bearer KEY`, with a key from `pinfold key create NAME`";
    Error::new(code::UNAUTHORIZED, message, hint)
}

impl<S: Sync> FromRequestParts<S> for Agent {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> ApiResult<Self> {
        let agent = parts.extensions.get::<Self>().cloned();
        agent.ok_or_else(|| unauthorized("the request has no key").into())
    }
}

impl Agent {
    /// The options that every request starts from: this agent's policy applies, and every limit must be enforced.
    pub(crate) fn run_options(&self) -> RunOptions {
        RunOptions {
            // guard: requests-run-under-agent-policy
            agent: Some(self.name.to_string()),
            // guard: server-enforces-every-limit
            leniency: Leniency::None,
            ..RunOptions::default()
        }
    }

    /// Takes one unit of a quota, or fails with `too-many-requests`.
    pub(crate) fn acquire(&self, quota: Quota) -> Result<QuotaPermit> {
        self.service.quotas.acquire(&self.name, quota)
    }

    /// This agent's policy and budget, as the engine sees them.
    pub(crate) fn caller(&self) -> Result<Caller<'_>> {
        self.service.engine.caller(Some(&self.name))
    }

    /// Opens one of this agent's sessions. Use the session's own id from then on, since a name can pass to another
    /// session. Blocks.
    pub(crate) fn session(&self, id_or_name: &str) -> Result<Box<dyn Session>> {
        // guard: agent-opens-only-own-sessions
        let owner = Some(&*self.name);
        self.service.engine.session(id_or_name, owner)
    }

    /// As [`Self::session`], for a handler that goes on to wait on the session.
    pub(crate) async fn open_session(&self, id_or_name: String) -> Result<Arc<dyn Session>> {
        self.call_quick(move |agent| agent.session(&id_or_name).map(Arc::from)).await
    }

    /// Replaces a session's network rules, within this agent's policy, and gives them as they now are. Blocks.
    pub(crate) fn set_network_rules(
        &self,
        session: &dyn Session,
        wanted: OutboundRules,
    ) -> Result<OutboundRules> {
        self.service.engine.change_network_rules(session, Some(&self.name), |rules| {
            *rules = wanted;
            Ok(())
        })
    }

    /// Opens a session's files as `user`, or else its own, within the size limits of this agent's policy. Blocks.
    pub(crate) fn files(&self, session: &str, user: Option<&str>) -> Result<Box<dyn Files>> {
        Ok(self.caller()?.limit_file_size(self.session(session)?.files_as(user)?))
    }

    /// Opens one of this agent's volumes. The caller must hold a [`Quota::VolumeTask`] while it uses it. Blocks.
    pub(crate) fn volume(&self, name: &str) -> Result<Box<dyn Volume>> {
        self.caller()?.check_volume(name)?;
        // guard: agent-opens-only-own-volumes
        let owner = Some(&*self.name);
        self.service.engine.volumes()?.open(owner, name)
    }

    /// Opens a volume and runs `work` on it, as a [slow call](Self::call_slow).
    pub(crate) async fn in_volume<T: Send + 'static>(
        &self,
        name: String,
        work: impl FnOnce(&dyn Volume) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call_slow(move |agent| {
            let _permit = agent.acquire(Quota::VolumeTask)?;
            work(&*agent.volume(&name)?)
        })
        .await
    }

    /// Opens a session and runs `work` on it, as a [quick call](Self::call_quick).
    pub(crate) async fn in_session<T: Send + 'static>(
        &self,
        id_or_name: String,
        work: impl FnOnce(&dyn Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.call_quick(move |agent| work(&*agent.session(&id_or_name)?)).await
    }
}
