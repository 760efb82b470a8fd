//! `/v1/volumes`. Stores and keys are the operator's, so no route names, shows, imports or exports one.

use std::time::Duration;

use axum::Json;
use axum::http::StatusCode;
use pinfold_model::units::parse_millis;
use pinfold_model::{Collected, CommitInfo, VolumeHealth, VolumeInfo};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Fields, Ids, Name, Query};
use crate::agent::Agent;
use crate::failure::{Answer, invalid};
use crate::quota::Use;

const MOST_COMMITS: u32 = 1000;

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

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Nothing {}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Log {
    /// 100 by default, and never more than 1000.
    limit: Option<u32>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Restore {
    /// A number from the log, or the start of a root.
    commit: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Collect {
    /// Keep the states that it has had within this time, such as `2h`: by default the operator's
    /// `keep_history`, and with 0 only the latest.
    keep: Option<String>,
}

/// Make a volume, in the stores that the operator has set
#[utoipa::path(post, path = "/v1/volumes", request_body = NewVolume, responses((status = 201, body = VolumeInfo)))]
async fn create_volume(
    agent: Agent,
    Fields(NewVolume { name }): Fields<NewVolume>,
) -> Answer<(StatusCode, Json<VolumeInfo>)> {
    let create = move |agent: &Agent| {
        let _slot = agent.take(Use::VolumeTask)?;
        agent.caller()?.check_volume(&name)?;
        agent.service.engine.volumes()?.create(Some(&agent.name), &name, &[])
    };
    Ok((StatusCode::CREATED, Json(agent.call(create).await?)))
}

/// List volumes, in order of name
#[utoipa::path(get, path = "/v1/volumes", responses((status = 200, body = [VolumeInfo])))]
async fn list_volumes(agent: Agent) -> Answer<Json<Vec<VolumeInfo>>> {
    Ok(Json(agent.call(|agent| agent.service.engine.volumes()?.list(Some(&agent.name))).await?))
}

/// Describe a volume
#[utoipa::path(get, path = "/v1/volumes/{name}", params(Name), responses((status = 200, body = VolumeInfo)))]
async fn get_volume(agent: Agent, Ids(Name { name }): Ids<Name>) -> Answer<Json<VolumeInfo>> {
    let info = move |agent: &Agent| agent.service.engine.volumes()?.info(Some(&agent.name), &name);
    Ok(Json(agent.call(info).await?))
}

/// Delete a volume, its history and its key
#[utoipa::path(delete, path = "/v1/volumes/{name}", params(Name), responses((status = 204)))]
async fn delete_volume(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    // A `path` or `forget` means that something less was meant.
    _: Query<Nothing>,
) -> Answer<StatusCode> {
    agent.in_volume(name, |volume| volume.remove(false)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a volume's commits, newest first
#[utoipa::path(get, path = "/v1/volumes/{name}/log", params(Name, Log), responses((status = 200, body = [CommitInfo])))]
async fn list_commits(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(Log { limit }): Query<Log>,
) -> Answer<Json<Vec<CommitInfo>>> {
    let limit = limit.unwrap_or(100).min(MOST_COMMITS) as usize;
    Ok(Json(agent.in_volume(name, move |volume| volume.log(limit)).await?))
}

/// Bring back an earlier commit's files, as a new commit
#[utoipa::path(post, path = "/v1/volumes/{name}/restore", params(Name, Restore), responses((status = 200, body = CommitInfo)))]
async fn restore_volume(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(Restore { commit }): Query<Restore>,
) -> Answer<Json<CommitInfo>> {
    Ok(Json(agent.in_volume(name, move |volume| volume.restore(&commit)).await?))
}

/// Check every piece of a volume in every store
#[utoipa::path(post, path = "/v1/volumes/{name}/verify", params(Name), responses((status = 200, body = VolumeHealth, description = "Whether or not it is sound")))]
async fn verify_volume(agent: Agent, Ids(Name { name }): Ids<Name>) -> Answer<Json<VolumeHealth>> {
    Ok(Json(agent.in_volume(name, |volume| volume.verify()).await?))
}

/// Write a volume's missing and corrupt pieces again
#[utoipa::path(post, path = "/v1/volumes/{name}/repair", params(Name), responses((status = 200, body = VolumeHealth, description = "What is still wrong")))]
async fn repair_volume(agent: Agent, Ids(Name { name }): Ids<Name>) -> Answer<Json<VolumeHealth>> {
    Ok(Json(agent.in_volume(name, |volume| volume.repair()).await?))
}

/// Drop a volume's old commits, and free what nothing needs
#[utoipa::path(post, path = "/v1/volumes/{name}/gc", params(Name, Collect), responses((status = 200, body = Collected)))]
async fn collect_volume(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(Collect { keep }): Query<Collect>,
) -> Answer<Json<Collected>> {
    let keep = keep.as_deref().map(parse_millis).transpose();
    let keep = keep.map_err(|error| invalid("`keep` is not a time", &error.hint))?;
    let keep = keep.map(Duration::from_millis);
    Ok(Json(agent.in_volume(name, move |volume| volume.collect(keep)).await?))
}
