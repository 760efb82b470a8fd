//! `/v1/sessions/{id}/protocol`: serves the session protocol on an upgraded connection, for another Pinfold.
//!
//! The connection must give an agent nothing that the REST routes would refuse. Its key, its access and the
//! session's owner are checked before the upgrade, and [`AgentRules`] checks everything that follows.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use axum::Extension;
use axum::http::header::{CONNECTION, UPGRADE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use hyper::upgrade::OnUpgrade;
use hyper_util::rt::TokioIo;
use pinfold_auth::ApiKeyInfo;
use pinfold_engine::{Files, Session};
use pinfold_model::{Error, OutboundRules, Result, code};
use pinfold_session::{
    FileRequest, ServeLimits, ServePermit, ServeRules, SessionError, SessionRequest,
    UPGRADE_PROTOCOL, serve,
};
use tokio::sync::Semaphore;
use utoipa_axum::routes;

use super::Routes;
use super::extract::{PathParams, SessionPath};
use crate::agent::Agent;
use crate::failure::{
    ApiResult, internal_error, internal_error_from, invalid_request, redact_store_details,
};
use crate::follow::unless_stopping;
use crate::logs::RequestKey;
use crate::quota::Quota;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(connect_to_session))
}

/// Speak the session protocol
///
/// This is for another Pinfold's `remote` provider. Send `Connection: upgrade` and `Upgrade: pinfold-session`.
/// The connection then carries the session's commands, streams, files, watches and ports, within the same policy
/// and quotas as the other routes.
#[utoipa::path(get, path = "/v1/sessions/{id}/protocol", params(SessionPath), responses((status = 101)))]
async fn connect_to_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    Extension(key): Extension<RequestKey>,
    upgrade: Option<Extension<OnUpgrade>>,
    headers: HeaderMap,
) -> ApiResult {
    // This is an `Agent` and no `Viewer`, so even an operator's key opens only its own agent's sessions.
    let session = agent.open_session(id).await?;
    let is_asked_for = headers.get(UPGRADE).is_some_and(|name| name == UPGRADE_PROTOCOL);
    let Some(Extension(upgrade)) = upgrade.filter(|_| is_asked_for) else {
        let hint = format!("send `Connection: upgrade` and `Upgrade: {UPGRADE_PROTOCOL}`");
        return Err(invalid_request("this route only upgrades a connection", &hint).into());
    };
    let key = key.get().ok_or_else(internal_error)?.clone();
    let rules = AgentRules { agent: agent.clone(), key, has_started: AtomicBool::new(false) };

    tokio::spawn(async move {
        let converse = async {
            let stream = TokioIo::new(upgrade.await.map_err(internal_error_from)?);
            Ok(serve(session, stream, rules).await.map_err(SessionError::Disconnected)?)
        };
        let close_requested = async {
            // guard: revoked-key-ends-a-protocol-stream
            agent.connection.close_requested().await;
        };
        tokio::select! {
            result = unless_stopping(agent.service, converse) => if let Err(error) = result {
                tracing::debug!(code = error.code, "a session's connection was cut short");
            },
            () = close_requested => {}
        }
    });
    let headers = [(CONNECTION, "upgrade"), (UPGRADE, UPGRADE_PROTOCOL)];
    Ok((StatusCode::SWITCHING_PROTOCOLS, headers).into_response())
}

/// What one agent may do on one upgraded connection.
struct AgentRules {
    agent: Agent,
    key: ApiKeyInfo,
    /// Whether a command has been started on this connection.
    has_started: AtomicBool,
}

impl AgentRules {
    /// The checks that every HTTP request passes, and that can change while a connection is open.
    fn admit(&self) -> Result<()> {
        let service = self.agent.service;
        // guard: protocol-request-needs-a-live-key
        if service.keys.is_revoked(&self.key) {
            let hint = "use a key from `pinfold key create NAME`";
            return Err(Error::new(code::UNAUTHORIZED, "the key has been revoked", hint));
        }
        // guard: protocol-requests-are-rate-limited
        service.quotas.count_request(&self.agent.name)?;
        Ok(())
    }

    fn permit(&self, quota: Quota) -> Result<ServePermit> {
        Ok(Some(Box::new(self.agent.acquire(quota)?)))
    }
}

/// The matches name every request, so that a new one does not compile until someone has decided on it.
impl ServeRules for AgentRules {
    fn authorize(&self, request: &SessionRequest) -> Result<ServePermit> {
        self.admit()?;
        match request {
            SessionRequest::Info
            | SessionRequest::Vitals
            | SessionRequest::Commands
            | SessionRequest::Command { .. }
            | SessionRequest::CloseInput { .. }
            | SessionRequest::Signal { .. }
            | SessionRequest::Cancel { .. }
            | SessionRequest::Resize { .. }
            | SessionRequest::Pause
            | SessionRequest::Resume
            // `set_network_rules` holds this one to the agent's policy.
            | SessionRequest::SetNetworkRules(_) => Ok(None),

            // Each start keeps a descriptor open for its reader, so the limit on connections must bound them.
            SessionRequest::Start(_) => {
                // guard: protocol-connection-starts-one-command
                if self.has_started.swap(true, Relaxed) {
                    let message = "a command has been started on this connection already";
                    return Err(invalid_request(message, "open another for each command"));
                }
                Ok(None)
            }

            // An outcome counts as a stream, since it is sent as a stream's last event is.
            // guard: protocol-streams-are-limited
            SessionRequest::Output { .. }
            | SessionRequest::Outcome { .. }
            | SessionRequest::Input { .. }
            | SessionRequest::Files
            | SessionRequest::FilesAs { .. }
            | SessionRequest::Watch { .. }
            | SessionRequest::Connect { .. }
            | SessionRequest::WatchAs { .. } => self.permit(Quota::Stream),

            SessionRequest::Snapshot { .. } => self.permit(Quota::ImageTask),

            // The REST routes also free the session's quota, and put its outcome in the history.
            // guard: protocol-does-not-end-a-session
            SessionRequest::Stop { .. } | SessionRequest::Remove => {
                Err(not_offered("stop or delete the session by its REST route"))
            }

            // These show or change what the operator may have set, and no REST route does.
            // guard: protocol-refuses-the-operators-requests
            SessionRequest::Spec
            | SessionRequest::Processes
            | SessionRequest::SetDeadline { .. }
            | SessionRequest::DetachFromOwner
            | SessionRequest::ShortCut(_) => Err(not_offered("ask on the session's own machine")),
        }
    }

    fn authorize_file_request(&self, request: &FileRequest) -> Result<()> {
        self.admit()?;
        match request {
            // guard: protocol-write-takes-only-permission-bits
            FileRequest::Write { mode: Some(mode), .. } if *mode > 0o777 => {
                Err(invalid_request("the mode is not a set of permission bits", "give 0 to 0o777"))
            }
            // The sandbox does these with its user's rights, so a command could do the same.
            FileRequest::Stat { .. }
            | FileRequest::List { .. }
            | FileRequest::Read { .. }
            | FileRequest::Write { .. }
            | FileRequest::Append { .. }
            | FileRequest::MakeFolder { .. }
            | FileRequest::MakeLink { .. }
            | FileRequest::SetMode { .. }
            | FileRequest::Rename { .. }
            | FileRequest::Remove { .. }
            | FileRequest::Attributes { .. }
            | FileRequest::RemoveAttribute { .. }
            | FileRequest::SetAttribute { .. } => Ok(()),
        }
    }

    fn reserve_thread(&self) -> Result<ServePermit> {
        self.permit(Quota::SlowCall)
    }

    fn outcome_permits(&self) -> Option<Arc<Semaphore>> {
        Some(self.agent.service.quotas.outcomes_in_memory(&self.agent.name))
    }

    // guard: protocol-files-have-the-policys-size-limit
    fn restrict_files(&self, files: Box<dyn Files>) -> Result<Box<dyn Files>> {
        Ok(self.agent.caller()?.limit_file_size(files))
    }

    fn set_network_rules(&self, session: &dyn Session, rules: OutboundRules) -> Result<()> {
        // guard: protocol-rules-are-held-to-policy
        self.agent.set_network_rules(session, rules).map(drop)
    }

    fn redact(&self, error: Error) -> Error {
        redact_store_details(error)
    }

    fn limits(&self) -> ServeLimits {
        let settings = self.agent.service.settings;
        ServeLimits {
            // guard: protocol-request-fits-max-body
            max_message_bytes: settings.max_body.try_into().unwrap_or(usize::MAX),
            // guard: protocol-upload-fits-max-upload
            max_upload_bytes: settings.max_upload,
            read_timeout: settings.read_timeout,
        }
    }
}

fn not_offered(hint: &str) -> Error {
    Error::new(code::UNSUPPORTED, "this server does not take that request on this route", hint)
}
