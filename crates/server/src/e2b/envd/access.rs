//! Who may enter a sandbox: whoever has its token, or a URL that was signed with it.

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

use super::USER;
use crate::agent::{Agent, admit};
use crate::api::extract::read_query;
use crate::e2b::sandboxes::{Sandbox, Sandboxes, not_found};
use crate::e2b::{SANDBOX_ID, now_ms, unsupported};
use crate::failure::{Answer, Failure, internal};

const ENVD_PORT: &str = "49983";

/// A request that has been let into a sandbox, as the agent whose it is.
#[derive(Clone)]
pub(super) struct Visit {
    pub(super) agent: Agent,
    pub(super) sandbox: Arc<Sandbox>,
}

#[derive(Deserialize)]
pub(super) struct FileQuery {
    #[serde(default)]
    pub(super) path: String,
    #[serde(default)]
    username: String,
    signature: Option<String>,
    signature_expiration: Option<i64>,
}

pub(super) async fn authenticate(
    State(sandboxes): State<&'static Sandboxes>,
    mut request: Request,
    next: Next,
) -> Answer {
    let (headers, is_read) = (request.headers(), request.method() == Method::GET);
    if text(headers, "e2b-sandbox-port").is_some_and(|port| port != ENVD_PORT) {
        return Err(
            unsupported("connections into a sandbox", "reach the port from a command").into()
        );
    }
    let query: FileQuery = read_query(request.uri().query().unwrap_or_default())?;
    let (sandbox, key) = match &query.signature {
        Some(signature) if request.uri().path() == "/files" => {
            by_signature(sandboxes, &query, signature, is_read)?
        }
        _ => by_token(sandboxes, headers)?,
    };
    let key = sandboxes.service.keys.get(&key)?;
    let key =
        key.ok_or_else(|| refusal("the key that the sandbox's token came from is revoked"))?;
    check_user(&query.username).and(check_user(&basic_user(headers).unwrap_or_default()))?;
    request.extensions_mut().insert(sandbox);
    admit(sandboxes.service, &key, !is_read, request, next).await
}

/// Also gives the id of the token's key.
fn by_token(sandboxes: &Sandboxes, headers: &HeaderMap) -> Result<(Arc<Sandbox>, String)> {
    let id = text(headers, SANDBOX_ID).ok_or_else(|| refusal("the request names no sandbox"))?;
    let (sandbox, sent) = (sandboxes.get(id)?, text(headers, "x-access-token").unwrap_or_default());
    let key = key_for(&sandbox, |token| is_same(token, sent));
    Ok((sandbox, key.ok_or_else(|| refusal("the sandbox's token is missing or wrong"))?))
}

/// The URL does not say which sandbox it is for, so each live token is tried.
fn by_signature(
    sandboxes: &Sandboxes,
    FileQuery { path, username, signature_expiration, .. }: &FileQuery,
    signature: &str,
    is_read: bool,
) -> Result<(Arc<Sandbox>, String)> {
    let start = Sha256::new_with_prefix(format!(
        "{path}:{}:{username}:",
        if is_read { "read" } else { "write" }
    ));
    let end = signature_expiration.map(|time| format!(":{time}")).unwrap_or_default();
    let sent = signature.strip_prefix("v1_").filter(|sent| sent.len() < 64).unwrap_or_default();
    let signs = |token: &str| {
        let hash = start.clone().chain_update(token).chain_update(&end).finalize();
        is_same(&BASE64_STANDARD_NO_PAD.encode(hash), sent)
    };
    let found = sandboxes
        .all()
        .into_iter()
        .find_map(|sandbox| key_for(&sandbox, signs).map(|key| (sandbox, key)));
    let found = found.ok_or_else(|| refusal("the signature is of no live sandbox"))?;
    match signature_expiration {
        Some(time) if *time < now_ms() / 1000 => Err(refusal("signature is already expired")),
        _ => Ok(found),
    }
}

fn key_for(sandbox: &Sandbox, fits: impl Fn(&str) -> bool) -> Option<String> {
    sandbox.record().tokens.iter().find(|(_, token)| fits(token)).map(|(key, _)| key.clone())
}

/// The time that this takes tells nothing of the secret.
fn is_same(secret: &str, sent: &str) -> bool {
    Digest::of(secret) == Digest::of(sent)
}

fn basic_user(headers: &HeaderMap) -> Option<String> {
    let encoded = text(headers, header::AUTHORIZATION.as_str())?.strip_prefix("Basic ")?;
    let login = BASE64_STANDARD.decode(encoded).ok()?;
    String::from_utf8_lossy(&login).split(':').next().map(Into::into)
}

fn check_user(name: &str) -> Result<()> {
    match name {
        "" | USER => Ok(()),
        _ => Err(unsupported(
            "choosing a user: a sandbox has only one",
            "leave out `user`, and put what needs root into the template",
        )),
    }
}

pub(super) fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name)?.to_str().ok()
}

/// It has no hint, since clients of E2B's match the words.
fn refusal(message: &str) -> Error {
    Error::new(code::UNAUTHORIZED, message, "")
}

impl<S: Sync> FromRequestParts<S> for Visit {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let sandbox = parts.extensions.get().cloned().ok_or_else(|| internal(()))?;
        Ok(Self { agent: Agent::from_request_parts(parts, state).await?, sandbox })
    }
}

impl Visit {
    /// Blocks. To the SDKs a paused sandbox is away, unless it is one that traffic resumes.
    pub(super) fn session(&self) -> Result<Box<dyn Session>> {
        let record = self.sandbox.record();
        let session = self.agent.session(&record.id)?;
        let info = session.info()?;
        match info.state {
            SessionState::Running => Ok(session),
            SessionState::Paused if record.auto_resume => {
                self.agent.caller()?.check_writable()?;
                self.sandbox.change(|record| record.resume(&*session, record.timeout_sec))?;
                Ok(session)
            }
            SessionState::Paused => {
                Err(Error::new(code::SESSION_PAUSED, "it is paused", "connect to it"))
            }
            SessionState::Ended => {
                let cause = info.outcome.and_then(|outcome| outcome.error);
                Err(cause
                    .map_or_else(not_found, |own| Error { message: own.message, ..not_found() }))
            }
        }
    }

    pub(super) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self, &dyn Session) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let visit = self.clone();
        self.agent.call(move |_| work(&visit, &*visit.session()?)).await
    }
}
