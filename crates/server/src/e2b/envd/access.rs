//! Authenticates requests to a sandbox. A request needs the sandbox's token, or a URL that was signed with it.

use std::sync::Arc;

use axum::extract::{FromRequestParts, Request, State};
use axum::http::request::Parts;
use axum::http::{HeaderMap, Method, header};
use axum::middleware::Next;
use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine as _};
use pinfold_engine::Session;
use pinfold_model::{Digest, Error, Result, SessionState, code};
use serde::Deserialize;
use sha2::{Digest as _, Sha256};

use super::header_text;
use crate::agent::{Agent, admit};
use crate::api::extract::parse_query;
use crate::e2b::sandboxes::{E2bSandbox, SandboxTable, sandbox_not_found, sandbox_paused};
use crate::e2b::{ENVD_PORT, SANDBOX_ID_HEADER, SandboxesState, now_ms, unsupported};
use crate::failure::{ApiError, ApiResult, internal_error};

/// A real signature has 43 bytes. A long one is not compared, since that would hash it once for every live token.
const MAX_SIGNATURE_BYTES: usize = 63;

/// An authenticated request's sandbox, and the agent that owns it.
#[derive(Clone)]
pub(super) struct SandboxAccess {
    pub(super) agent: Agent,
    pub(super) sandbox: Arc<E2bSandbox>,
    /// The user that the request asks to act as.
    pub(super) user: Option<String>,
}

/// What [`authenticate`] leaves in a request's extensions.
#[derive(Clone)]
struct Authenticated {
    sandbox: Arc<E2bSandbox>,
    user: Option<String>,
}

/// The query of `/files`.
#[derive(Deserialize)]
pub(super) struct FileQuery {
    #[serde(default)]
    pub(super) path: String,
    #[serde(default)]
    username: String,
    signature: Option<String>,
    /// In seconds since the Unix epoch.
    signature_expiration: Option<i64>,
}

/// A token that a request has proved that it has.
struct MatchedToken {
    sandbox: Arc<E2bSandbox>,
    /// The id of the API key that the token was given to.
    key_id: String,
}

pub(super) async fn authenticate(
    State(sandboxes): SandboxesState,
    mut request: Request,
    next: Next,
) -> ApiResult {
    let service = sandboxes.service;
    let headers = request.headers();
    if header_text(headers, "e2b-sandbox-port").is_some_and(|port| port != ENVD_PORT) {
        let error = unsupported("connections into a sandbox", "reach the port from a command");
        return Err(error.into());
    }
    let is_write = request.method() != Method::GET;
    let query: FileQuery = parse_query(request.uri().query().unwrap_or_default())?;
    let signature = query.signature.as_ref().filter(|_| request.uri().path() == "/files");
    let token = match signature {
        Some(signature) => match_signature(sandboxes, &query, signature, is_write)?,
        None => match_token_header(sandboxes, headers)?,
    };
    // guard: e2b-token-is-revoked-with-its-key
    let key = service.keys.get(&token.key_id)?;
    let key =
        key.ok_or_else(|| unauthorized("the key that the sandbox's token came from is revoked"))?;
    // A signature covers only the user in the query, so whoever holds a signed URL cannot name another in a header.
    // guard: e2b-signed-url-keeps-its-user
    let header_user = basic_auth_user(headers).filter(|_| signature.is_none());
    let user =
        [Some(query.username), header_user].into_iter().flatten().find(|name| !name.is_empty());
    request.extensions_mut().insert(Authenticated { sandbox: token.sandbox, user });
    admit(service, &key, is_write, request, next).await
}

fn match_token_header(sandboxes: &SandboxTable, headers: &HeaderMap) -> Result<MatchedToken> {
    let id = header_text(headers, SANDBOX_ID_HEADER)
        .ok_or_else(|| unauthorized("the request names no sandbox"))?;
    let sent = header_text(headers, "x-access-token").unwrap_or_default();
    let is_sent = |token: &str| {
        // guard: e2b-token-is-checked
        secrets_match(token, sent)
    };
    find_token(sandboxes.get(id)?, is_sent)
        .ok_or_else(|| unauthorized("the sandbox's token is missing or wrong"))
}

/// A signature is the SHA-256 of `PATH:OPERATION:USER:TOKEN[:EXPIRATION]`. The URL does not say which sandbox it is
/// for, so every live token is tried.
fn match_signature(
    sandboxes: &SandboxTable,
    query: &FileQuery,
    signature: &str,
    is_write: bool,
) -> Result<MatchedToken> {
    let operation = if is_write { "write" } else { "read" };
    let prefix = Sha256::new_with_prefix(format!("{}:{operation}:{}:", query.path, query.username));
    let suffix = query.signature_expiration.map(|time| format!(":{time}")).unwrap_or_default();
    let sent = signature.strip_prefix("v1_").filter(|sent| sent.len() <= MAX_SIGNATURE_BYTES);
    let sent = sent.unwrap_or_default();
    let has_signed = |token: &str| {
        let hash = prefix.clone().chain_update(token).chain_update(&suffix).finalize();
        let expected = BASE64_STANDARD_NO_PAD.encode(hash);
        // guard: e2b-signature-is-checked
        secrets_match(&expected, sent)
    };
    let token = sandboxes.all().into_iter().find_map(|sandbox| find_token(sandbox, has_signed));
    let token = token.ok_or_else(|| unauthorized("the signature is of no live sandbox"))?;
    // guard: e2b-signature-expires
    if query.signature_expiration.is_some_and(|time| time < now_ms() / 1000) {
        return Err(unauthorized("signature is already expired"));
    }
    Ok(token)
}

fn find_token(sandbox: Arc<E2bSandbox>, is_wanted: impl Fn(&str) -> bool) -> Option<MatchedToken> {
    let details = sandbox.details();
    let (key_id, _) = details.tokens.iter().find(|(_, token)| is_wanted(token))?;
    Some(MatchedToken { sandbox, key_id: key_id.clone() })
}

/// Compares digests, so that the time taken says nothing about the secret.
fn secrets_match(secret: &str, sent: &str) -> bool {
    Digest::of(secret) == Digest::of(sent)
}

/// The SDKs name the user to act as in a Basic `Authorization` header, with no password.
fn basic_auth_user(headers: &HeaderMap) -> Option<String> {
    let encoded = header_text(headers, header::AUTHORIZATION.as_str())?.strip_prefix("Basic ")?;
    let login = BASE64_STANDARD.decode(encoded).ok()?;
    String::from_utf8_lossy(&login).split(':').next().map(str::to_owned)
}

/// This error has no hint, which would be appended to the message: E2B's clients match the whole text.
fn unauthorized(message: &str) -> Error {
    Error::new(code::UNAUTHORIZED, message, "")
}

impl<S: Sync> FromRequestParts<S> for SandboxAccess {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let Authenticated { sandbox, user } =
            parts.extensions.get().cloned().ok_or_else(internal_error)?;
        Ok(Self { agent: Agent::from_request_parts(parts, state).await?, sandbox, user })
    }
}

impl SandboxAccess {
    /// Opens the sandbox's session, which must be running. A paused one is resumed if it has `auto_resume`. Blocks.
    pub(super) fn running_session(&self) -> Result<Box<dyn Session>> {
        let session = self.agent.session(&self.sandbox.id)?;
        let info = session.info()?;
        match info.state {
            SessionState::Running => Ok(session),
            SessionState::Paused if self.sandbox.details().auto_resume => {
                self.agent.caller()?.check_writable()?;
                self.sandbox.update(|details| details.resume(&*session, details.timeout_sec))?;
                Ok(session)
            }
            SessionState::Paused => Err(sandbox_paused()),
            SessionState::Ended => match info.outcome.and_then(|outcome| outcome.error) {
                Some(cause) => Err(cause.with_code(code::SESSION_NOT_FOUND)),
                None => Err(sandbox_not_found()),
            },
        }
    }

    /// Runs `work` on the running session, as a [quick call](Agent::call_quick).
    pub(super) async fn call_quick<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &dyn Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let access = self.clone();
        self.agent.call_quick(move |_| work(&access, &*access.running_session()?)).await
    }

    /// Runs `work` on the running session, as a [slow call](Agent::call_slow). Work on files is slow.
    pub(super) async fn call_slow<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &dyn Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let access = self.clone();
        self.agent.call_slow(move |_| work(&access, &*access.running_session()?)).await
    }

    /// Fails if the sandbox has ended. That explains the end of a stream better than the stream's own error does.
    pub(super) async fn check_not_ended(&self) -> Result<()> {
        let id = self.sandbox.id.clone();
        self.agent.in_session(id, |session| session.processes().map(drop)).await
    }
}
