//! `/v1/sessions`: starts, lists, pauses, snapshots, forks and stops sessions.

use axum::Json;
use axum::http::StatusCode;
use pinfold_model::{ImageInfo, OutboundRules, Outcome, SessionInfo};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{
    FilterQuery, FilteredQuery, JsonBody, JsonObject, NoParams, PathParams, Query, SessionPath,
};
use super::idempotency::IdempotencyHeader;
use super::submission::SessionRequest;
use crate::activity::LiveUsage;
use crate::agent::Agent;
use crate::failure::ApiResult;
use crate::quota::Quota;
use crate::sessions::CancelOnDrop;
use crate::viewer::Viewer;

type CreatedResult<T> = ApiResult<(StatusCode, Json<T>)>;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_session, list_sessions))
        .routes(routes!(get_session, delete_session))
        .routes(routes!(get_session_vitals))
        .routes(routes!(get_session_network, set_session_network))
        .routes(routes!(stop_session))
        .routes(routes!(start_session))
        .routes(routes!(pause_session))
        .routes(routes!(resume_session))
        .routes(routes!(snapshot_session))
        .routes(routes!(fork_session))
        .routes(routes!(read_patch))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StopQuery {
    /// Skip the grace period.
    #[serde(default)]
    now: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Snapshot)]
struct SnapshotRequest {
    /// A name for the image, such as `work:v1`. Without one it is known by its digest.
    name: Option<String>,
}

/// Start a session
#[utoipa::path(post, path = "/v1/sessions", request_body = SessionRequest, responses((status = 201, body = SessionInfo)))]
async fn create_session(agent: Agent, body: JsonObject) -> CreatedResult<SessionInfo> {
    let client = CancelOnDrop::default();
    let control = client.control();
    let start = |agent: &Agent| {
        let SessionRequest(spec) = SessionRequest::parse(agent, body)?;
        agent.create_session(&spec, control)
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(start).await?)))
}

/// List sessions, oldest first, including those that have ended lately
#[utoipa::path(get, path = "/v1/sessions", params(FilterQuery), responses((status = 200, body = [SessionInfo])))]
async fn list_sessions(
    agent: Agent,
    FilteredQuery(_, filter): FilteredQuery<NoParams>,
) -> ApiResult<Json<Vec<SessionInfo>>> {
    let list = |agent: &Agent| {
        // guard: agent-lists-only-own-sessions
        let owner = Some(&*agent.name);
        agent.service.engine.sessions(owner)
    };
    let mut sessions = agent.call_slow(list).await?;
    sessions.retain(|session| filter.matches(session.name.as_deref(), &session.labels));
    Ok(Json(sessions))
}

/// Get a session
#[utoipa::path(get, path = "/v1/sessions/{id}", params(SessionPath), responses((status = 200, body = SessionInfo)))]
async fn get_session(
    viewer: Viewer,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<SessionInfo>> {
    Ok(Json(viewer.call_quick(move |viewer| viewer.session(&id)?.info()).await?))
}

/// Get what a live session may use, and what it is using
///
/// Asking does not keep it from being idle.
#[utoipa::path(get, path = "/v1/sessions/{id}/vitals", params(SessionPath), responses((status = 200, body = LiveUsage)))]
async fn get_session_vitals(
    viewer: Viewer,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<LiveUsage>> {
    // A provider on another machine is asked over the network.
    Ok(Json(viewer.call_slow(move |viewer| LiveUsage::of_session(&*viewer.session(&id)?)).await?))
}

/// Get a session's network rules
///
/// They leave out its secrets' hosts, which it can always reach.
#[utoipa::path(get, path = "/v1/sessions/{id}/network", params(SessionPath), responses((status = 200, body = OutboundRules)))]
async fn get_session_network(
    viewer: Viewer,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<OutboundRules>> {
    let read = move |viewer: &Viewer| Ok(viewer.session(&id)?.spec()?.job.network.rules());
    Ok(Json(viewer.call_slow(read).await?))
}

/// Replace a live session's network rules
///
/// Wider rules must be within the agent's policy. Connections that the new rules do not allow are cut.
#[utoipa::path(put, path = "/v1/sessions/{id}/network", params(SessionPath), request_body = OutboundRules, responses((status = 200, body = OutboundRules)))]
async fn set_session_network(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    JsonBody(rules): JsonBody<OutboundRules>,
) -> ApiResult<Json<OutboundRules>> {
    let set = move |agent: &Agent| agent.set_network_rules(&*agent.session(&id)?, rules);
    Ok(Json(agent.call_slow(set).await?))
}

/// Stop a session, whatever state it is in
#[utoipa::path(post, path = "/v1/sessions/{id}/stop", params(SessionPath, StopQuery), responses((status = 200, body = Outcome)))]
async fn stop_session(
    viewer: Viewer,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    Query(StopQuery { now }): Query<StopQuery>,
) -> ApiResult<Json<Outcome>> {
    let stop = move |viewer: &Viewer| viewer.agent.stop_session(&*viewer.session(&id)?, now);
    Ok(Json(viewer.call_slow(stop).await?))
}

/// Start a stopped session again, with the files that it kept
///
/// It must have been created with `keep`. The new run is admitted as a new session would be, and has an outcome of its own.
#[utoipa::path(post, path = "/v1/sessions/{id}/start", params(SessionPath, IdempotencyHeader), responses((status = 200, body = SessionInfo)))]
async fn start_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    IdempotencyHeader { key }: IdempotencyHeader,
) -> ApiResult<Json<SessionInfo>> {
    let client = CancelOnDrop::default();
    let control = client.control();
    let start = move |agent: &Agent| agent.start_kept_session(&*agent.session(&id)?, key, control);
    Ok(Json(agent.call_slow(start).await?))
}

/// Stop a session at once, and delete its commands, its logs and any files that it kept
///
/// Its outcome stays under `/v1/outcomes`.
#[utoipa::path(delete, path = "/v1/sessions/{id}", params(SessionPath), responses((status = 204)))]
async fn delete_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<StatusCode> {
    let delete = move |agent: &Agent| {
        let session = agent.session(&id)?;
        agent.stop_session(&*session, true)?;
        session.remove()
    };
    agent.call_slow(delete).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Freeze a session's processes
#[utoipa::path(post, path = "/v1/sessions/{id}/pause", params(SessionPath), responses((status = 200, body = SessionInfo)))]
async fn pause_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<SessionInfo>> {
    let pause = move |agent: &Agent| {
        let session = agent.session(&id)?;
        session.pause()?;
        session.info()
    };
    Ok(Json(agent.call_slow(pause).await?))
}

/// Resume a paused session
#[utoipa::path(post, path = "/v1/sessions/{id}/resume", params(SessionPath), responses((status = 200, body = SessionInfo)))]
async fn resume_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<SessionInfo>> {
    let resume = move |agent: &Agent| {
        let session = agent.session(&id)?;
        session.resume()?;
        session.info()
    };
    Ok(Json(agent.call_slow(resume).await?))
}

/// Save a session's files as an image
#[utoipa::path(post, path = "/v1/sessions/{id}/snapshot", params(SessionPath), request_body = SnapshotRequest, responses((status = 201, body = ImageInfo)))]
async fn snapshot_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    JsonBody(SnapshotRequest { name }): JsonBody<SnapshotRequest>,
) -> CreatedResult<ImageInfo> {
    let save = move |agent: &Agent| {
        let name = name.as_deref().map(str::parse).transpose()?;
        let _permit = agent.acquire(Quota::ImageTask)?;
        agent.session(&id)?.snapshot(name.as_ref())
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(save).await?)))
}

/// Start an independent session from this one's files
#[utoipa::path(post, path = "/v1/sessions/{id}/fork", params(SessionPath, IdempotencyHeader), responses((status = 201, body = SessionInfo)))]
async fn fork_session(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    IdempotencyHeader { key }: IdempotencyHeader,
) -> CreatedResult<SessionInfo> {
    let client = CancelOnDrop::default();
    let control = client.control();
    let fork = move |agent: &Agent| agent.fork_session(&*agent.session(&id)?, key, control);
    Ok((StatusCode::CREATED, Json(agent.call_slow(fork).await?)))
}

/// Get a session's changes to its repository, for `git apply`
#[utoipa::path(get, path = "/v1/sessions/{id}/patch", params(SessionPath), responses((status = 200, body = String)))]
async fn read_patch(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<String> {
    let patch = move |agent: &Agent| {
        let _permit = agent.acquire(Quota::ImageTask)?;
        agent.service.engine.patch(&*agent.session(&id)?)
    };
    Ok(agent.call_slow(patch).await?)
}
