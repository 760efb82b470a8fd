//! `/v1/volumes`: creates, lists, checks and deletes an agent's volumes.
//!
//! Stores and keys belong to the operator, so no route names, shows, imports or exports one.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use pinfold_model::units::parse_millis;
use pinfold_model::{Collected, CommitInfo, VolumeHealth, VolumeInfo};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, NoParams, PathParams, Query, VolumePath};
use crate::agent::Agent;
use crate::failure::{ApiResult, invalid_request};
use crate::quota::Quota;

const MAX_COMMITS: u32 = 1000;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(create_volume, list_volumes))
        .routes(routes!(get_volume, delete_volume))
        .routes(routes!(list_commits))
        .routes(routes!(restore_volume))
        .routes(routes!(verify_volume))
        .routes(routes!(repair_volume))
        .routes(routes!(collect_volume))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct NewVolume {
    /// Up to 64 letters, digits and `._-`, not starting with `.` or `-`.
    name: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct LogQuery {
    /// How many commits to give: 100 by default, and never more than 1000.
    limit: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RestoreQuery {
    /// A number from the log, or the start of a root hash.
    commit: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct GcQuery {
    /// Keep the states that the volume has had within this time, such as `2h`. The default is the operator's
    /// `keep_history`, and 0 keeps only the latest.
    keep: Option<String>,
}

/// Make a volume, in the stores that the operator has set
#[utoipa::path(post, path = "/v1/volumes", request_body = NewVolume, responses((status = 201, body = VolumeInfo)))]
async fn create_volume(
    agent: Agent,
    JsonBody(NewVolume { name }): JsonBody<NewVolume>,
) -> ApiResult<(StatusCode, Json<VolumeInfo>)> {
    let create = move |agent: &Agent| {
        let _permit = agent.acquire(Quota::VolumeTask)?;
        agent.caller()?.check_volume(&name)?;
        agent.service.engine.volumes()?.create(Some(&agent.name), &name, &[])
    };
    Ok((StatusCode::CREATED, Json(agent.call_slow(create).await?)))
}

/// List volumes, in order of name
#[utoipa::path(get, path = "/v1/volumes", responses((status = 200, body = [VolumeInfo])))]
async fn list_volumes(agent: Agent) -> ApiResult<Json<Vec<VolumeInfo>>> {
    let list = |agent: &Agent| {
        // guard: agent-lists-only-own-volumes
        let owner = Some(&*agent.name);
        agent.service.engine.volumes()?.list(owner)
    };
    Ok(Json(agent.call_quick(list).await?))
}

/// Describe a volume
#[utoipa::path(get, path = "/v1/volumes/{name}", params(VolumePath), responses((status = 200, body = VolumeInfo)))]
async fn get_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
) -> ApiResult<Json<VolumeInfo>> {
    let describe = move |agent: &Agent| {
        // guard: agent-describes-only-own-volumes
        let owner = Some(&*agent.name);
        agent.service.engine.volumes()?.info(owner, &name)
    };
    Ok(Json(agent.call_quick(describe).await?))
}

/// Delete a volume, its history and its key
#[utoipa::path(delete, path = "/v1/volumes/{name}", params(VolumePath), responses((status = 204)))]
async fn delete_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    // A client that gives `path` or `forget` wants less than the whole volume deleted, so any query is refused.
    _: Query<NoParams>,
) -> ApiResult<StatusCode> {
    agent.in_volume(name, |volume| volume.remove(false)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a volume's commits, newest first
#[utoipa::path(get, path = "/v1/volumes/{name}/log", params(VolumePath, LogQuery), responses((status = 200, body = [CommitInfo])))]
async fn list_commits(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(LogQuery { limit }): Query<LogQuery>,
) -> ApiResult<Json<Vec<CommitInfo>>> {
    let limit = limit.unwrap_or(100).min(MAX_COMMITS) as usize;
    Ok(Json(agent.in_volume(name, move |volume| volume.log(limit)).await?))
}

/// Bring back an earlier commit's files, as a new commit
#[utoipa::path(post, path = "/v1/volumes/{name}/restore", params(VolumePath, RestoreQuery), responses((status = 200, body = CommitInfo)))]
async fn restore_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(RestoreQuery { commit }): Query<RestoreQuery>,
) -> ApiResult<Json<CommitInfo>> {
    Ok(Json(agent.in_volume(name, move |volume| volume.restore(&commit)).await?))
}

/// Check every piece of a volume in every store
#[utoipa::path(post, path = "/v1/volumes/{name}/verify", params(VolumePath), responses((status = 200, body = VolumeHealth, description = "Whether or not it is sound")))]
async fn verify_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
) -> ApiResult<Json<VolumeHealth>> {
    Ok(Json(agent.in_volume(name, |volume| volume.verify()).await?))
}

/// Write a volume's missing and corrupt pieces again
#[utoipa::path(post, path = "/v1/volumes/{name}/repair", params(VolumePath), responses((status = 200, body = VolumeHealth, description = "What is still wrong")))]
async fn repair_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
) -> ApiResult<Json<VolumeHealth>> {
    Ok(Json(agent.in_volume(name, |volume| volume.repair()).await?))
}

/// Drop a volume's old commits, and free what nothing needs
#[utoipa::path(post, path = "/v1/volumes/{name}/gc", params(VolumePath, GcQuery), responses((status = 200, body = Collected)))]
async fn collect_volume(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(GcQuery { keep }): Query<GcQuery>,
) -> ApiResult<Json<Collected>> {
    let keep = keep.as_deref().map(parse_millis).transpose();
    let keep = keep
        .map_err(|error| invalid_request("`keep` is not a time", &error.hint).with_source(error))?;
    let keep = keep.map(Duration::from_millis);
    Ok(Json(agent.in_volume(name, move |volume| volume.collect(keep)).await?))
}
