//! `/v1/sessions/{id}/previews`: gives out and revokes the links to a session's ports.
//!
//! An application can show a session's files and run its commands. So these routes take an `Agent` and no `Viewer`,
//! and even an operator's key reaches only its own agent's sessions.

use axum::http::StatusCode;
use axum::{Extension, Json};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, PathParams, SessionPath};
use crate::agent::Agent;
use crate::failure::{ApiResult, internal_error};
use crate::logs::RequestKey;
use crate::previews::{Preview, PreviewLink, PreviewOrigin, Previews, parse_port};

pub(super) fn routes(origin: PreviewOrigin) -> Routes {
    Routes::new()
        .routes(routes!(list_previews))
        .routes(routes!(share_preview, revoke_preview))
        .layer(Extension(origin))
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Path)]
struct PortPath {
    /// The session's id or name.
    id: String,
    /// A TCP port inside the session.
    #[param(value_type = u16, minimum = 1, maximum = 65535)]
    port: String,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct PreviewRequest {
    /// `true` lets anyone open the URL without a token, and needs the `publish` power. `false` undoes that.
    /// If it is left out, nothing changes. A port starts private.
    public: Option<bool>,
}

/// List a session's ports that have a token or are public
#[utoipa::path(get, path = "/v1/sessions/{id}/previews", params(SessionPath), responses((status = 200, body = [Preview])))]
async fn list_previews(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    Extension(origin): Extension<PreviewOrigin>,
) -> ApiResult<Json<Vec<Preview>>> {
    let previews = Previews::new(agent.service.engine);
    Ok(Json(agent.in_session(id, move |session| previews.list(&origin, session)).await?))
}

/// Get a port's preview URL and its token, and make the port public or private
///
/// The same key gets the same token each time. The token opens only this port, and ends when the key is revoked.
/// Nothing needs to listen on the port yet.
#[utoipa::path(post, path = "/v1/sessions/{id}/previews/{port}", params(PortPath), request_body = PreviewRequest, responses((status = 200, body = PreviewLink)))]
async fn share_preview(
    agent: Agent,
    PathParams(PortPath { id, port }): PathParams<PortPath>,
    Extension(origin): Extension<PreviewOrigin>,
    Extension(key): Extension<RequestKey>,
    JsonBody(PreviewRequest { public }): JsonBody<PreviewRequest>,
) -> ApiResult<Json<PreviewLink>> {
    let port = parse_port(&port)?;
    let share = move |agent: &Agent| {
        let key = key.get().ok_or_else(internal_error)?;
        let previews = Previews::new(agent.service.engine);
        previews.share(&origin, &*agent.session(&id)?, port, public, Some(key))
    };
    Ok(Json(agent.call_slow(share).await?))
}

/// Revoke a port's tokens, and make it private
///
/// Its open connections are closed within about a second. The next POST gives a new token.
#[utoipa::path(delete, path = "/v1/sessions/{id}/previews/{port}", params(PortPath), responses((status = 204)))]
async fn revoke_preview(
    agent: Agent,
    PathParams(PortPath { id, port }): PathParams<PortPath>,
) -> ApiResult<StatusCode> {
    let port = parse_port(&port)?;
    let revoke = move |agent: &Agent| {
        Previews::new(agent.service.engine).revoke(&*agent.session(&id)?, port)
    };
    agent.call_slow(revoke).await?;
    Ok(StatusCode::NO_CONTENT)
}
