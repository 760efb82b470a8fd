//! `/v1/sessions`

use axum::Json;
use axum::http::StatusCode;
use pinfold_model::{ImageInfo, Outcome, SessionInfo};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Fields, Id, Ids, Object, Query};
use super::submission::SessionRequest;
use crate::agent::Agent;
use crate::failure::Answer;
use crate::quota::Use;
use crate::runs::Gauges;
use crate::sessions::WaitingClient;
use crate::viewer::Viewer;

type Created<T> = Answer<(StatusCode, Json<T>)>;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_session, list_sessions))
        .routes(routes!(get_session, delete_session))
        .routes(routes!(get_session_vitals))
        .routes(routes!(stop_session))
        .routes(routes!(pause_session))
        .routes(routes!(resume_session))
        .routes(routes!(snapshot_session))
        .routes(routes!(fork_session))
        .routes(routes!(read_patch))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Stop {
    /// Skip the grace period.
    #[serde(default)]
    now: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Snapshot {
    /// A name for the image, such as `work:v1`. Without one it is known by its digest.
    name: Option<String>,
}

/// Start a session
#[utoipa::path(post, path = "/v1/sessions", request_body = SessionRequest, responses((status = 201, body = SessionInfo)))]
async fn create_session(agent: Agent, body: Object) -> Created<SessionInfo> {
    let client = WaitingClient::default();
    let control = client.control();
    let start =
        |agent: &Agent| agent.create_session(&SessionRequest::read(agent, body)?.0, control);
    Ok((StatusCode::CREATED, Json(agent.call(start).await?)))
}

/// List sessions, oldest first, with those that have ended lately
#[utoipa::path(get, path = "/v1/sessions", responses((status = 200, body = [SessionInfo])))]
async fn list_sessions(agent: Agent) -> Answer<Json<Vec<SessionInfo>>> {
    Ok(Json(agent.call(|agent| agent.service.engine.sessions(Some(&agent.name))).await?))
}

/// Get a session
#[utoipa::path(get, path = "/v1/sessions/{id}", params(Id), responses((status = 200, body = SessionInfo)))]
async fn get_session(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<SessionInfo>> {
    Ok(Json(viewer.call(move |viewer| viewer.session(&id)?.info()).await?))
}

/// Get what a live session may use, and what it is using
///
/// Asking does not keep it from being idle.
#[utoipa::path(get, path = "/v1/sessions/{id}/vitals", params(Id), responses((status = 200, body = Gauges)))]
async fn get_session_vitals(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<Gauges>> {
    Ok(Json(viewer.call(move |viewer| Gauges::of_session(&*viewer.session(&id)?)).await?))
}

/// Stop a session, whatever state it is in
#[utoipa::path(post, path = "/v1/sessions/{id}/stop", params(Id, Stop), responses((status = 200, body = Outcome)))]
async fn stop_session(
    viewer: Viewer,
    Ids(Id { id }): Ids<Id>,
    Query(Stop { now }): Query<Stop>,
) -> Answer<Json<Outcome>> {
    let stop = move |viewer: &Viewer| viewer.agent.stop_session(&*viewer.session(&id)?, now);
    Ok(Json(viewer.call(stop).await?))
}

/// Stop a session at once, and delete its commands and logs
///
/// Its outcome stays under `/v1/outcomes`.
#[utoipa::path(delete, path = "/v1/sessions/{id}", params(Id), responses((status = 204)))]
async fn delete_session(agent: Agent, Ids(Id { id }): Ids<Id>) -> Answer<StatusCode> {
    let delete = move |agent: &Agent| {
        let session = agent.session(&id)?;
        agent.stop_session(&*session, true)?;
        session.remove()
    };
    agent.call(delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Freeze a session's processes
#[utoipa::path(post, path = "/v1/sessions/{id}/pause", params(Id), responses((status = 200, body = SessionInfo)))]
async fn pause_session(agent: Agent, Ids(Id { id }): Ids<Id>) -> Answer<Json<SessionInfo>> {
    Ok(Json(agent.in_session(id, |session| session.pause().and_then(|()| session.info())).await?))
}

/// Let a paused session go on
#[utoipa::path(post, path = "/v1/sessions/{id}/resume", params(Id), responses((status = 200, body = SessionInfo)))]
async fn resume_session(agent: Agent, Ids(Id { id }): Ids<Id>) -> Answer<Json<SessionInfo>> {
    Ok(Json(agent.in_session(id, |session| session.resume().and_then(|()| session.info())).await?))
}

/// Save a session's files as an image
#[utoipa::path(post, path = "/v1/sessions/{id}/snapshot", params(Id), request_body = Snapshot, responses((status = 201, body = ImageInfo)))]
async fn snapshot_session(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Fields(Snapshot { name }): Fields<Snapshot>,
) -> Created<ImageInfo> {
    let save = move |agent: &Agent| {
        let (name, _slot) =
            (name.as_deref().map(str::parse).transpose()?, agent.take(Use::ImageTask)?);
        agent.session(&id)?.snapshot(name.as_ref())
    };
    Ok((StatusCode::CREATED, Json(agent.call(save).await?)))
}

/// Start an independent session from this one's files
#[utoipa::path(post, path = "/v1/sessions/{id}/fork", params(Id), responses((status = 201, body = SessionInfo)))]
async fn fork_session(agent: Agent, Ids(Id { id }): Ids<Id>) -> Created<SessionInfo> {
    let client = WaitingClient::default();
    let control = client.control();
    let fork = move |agent: &Agent| agent.fork_session(&*agent.session(&id)?, control);
    Ok((StatusCode::CREATED, Json(agent.call(fork).await?)))
}

/// Get a session's changes to its repository, for `git apply`
#[utoipa::path(get, path = "/v1/sessions/{id}/patch", params(Id), responses((status = 200, body = String)))]
async fn read_patch(agent: Agent, Ids(Id { id }): Ids<Id>) -> Answer<String> {
    let patch = move |agent: &Agent| {
        let _slot = agent.take(Use::ImageTask)?;
        agent.service.engine.patch(&*agent.session(&id)?)
    };
    Ok(agent.call(patch).await?)
}
