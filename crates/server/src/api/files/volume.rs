//! `/v1/volumes/{name}/files`: reads and changes the files in a volume. Each change is one commit.

use std::io::Read;
use std::path::{Path, PathBuf};

use axum::Json;
use axum::body::Body;
use axum::http::HeaderMap;
use pinfold_engine::Files;
use pinfold_model::{CommitInfo, FileInfo, Result};
use utoipa_axum::routes;

use super::{MoveQuery, PathQuery, ReadQuery, RemoveQuery, StatQuery, WriteQuery, read};
use crate::agent::Agent;
use crate::api::Routes;
use crate::api::extract::{CommitQuery, PathParams, Query, QueryAtCommit, VolumePath};
use crate::api::openapi::Binary;
use crate::body::upload;
use crate::failure::ApiResult;
use crate::quota::Quota;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(read_volume_file, write_volume_file, remove_volume_file))
        .routes(routes!(list_volume_folder))
        .routes(routes!(stat_volume_file))
        .routes(routes!(make_volume_folder))
        .routes(routes!(move_volume_file))
}

/// Read a volume's file, or part of one
///
/// Give `offset` and `length`, or a `Range` header with one range of bytes.
#[utoipa::path(get, path = "/v1/volumes/{name}/files", params(VolumePath, ReadQuery, CommitQuery, ("Range" = Option<String>, Header, nullable = false)), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
    (status = 206, body = Binary, content_type = "application/octet-stream", description = "For a `Range`"),
))]
async fn read_volume_file(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    QueryAtCommit(query, commit): QueryAtCommit<ReadQuery>,
    headers: HeaderMap,
) -> ApiResult {
    let open = move |agent: &Agent| agent.volume(&name)?.read(commit.as_deref());
    read::respond(&agent, query, headers, Some(agent.acquire(Quota::VolumeTask)?), open).await
}

/// Write a volume's file and its missing folders, as one commit
#[utoipa::path(put, path = "/v1/volumes/{name}/files", params(VolumePath, WriteQuery),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = CommitInfo)))]
async fn write_volume_file(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(query): Query<WriteQuery>,
    headers: HeaderMap,
    body: Body,
) -> ApiResult<Json<CommitInfo>> {
    let options = query.options(&headers)?;
    let write = move |agent: &Agent, from: &mut dyn Read| {
        let _permit = agent.acquire(Quota::VolumeTask)?;
        let path = Path::new(&query.path);
        agent.volume(&name)?.edit(path, &mut |files| files.write(path, options, from).map(drop))
    };
    Ok(Json(upload(&agent, body, write).await?))
}

/// Remove a volume's file, link or folder, as one commit
#[utoipa::path(delete, path = "/v1/volumes/{name}/files", params(VolumePath, RemoveQuery), responses((status = 200, body = CommitInfo)))]
async fn remove_volume_file(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(RemoveQuery { path, recursive }): Query<RemoveQuery>,
) -> ApiResult<Json<CommitInfo>> {
    edit(&agent, name, path.clone().into(), move |files| files.remove(path.as_ref(), recursive))
        .await
}

/// List a volume's folder, in order of name
#[utoipa::path(get, path = "/v1/volumes/{name}/files/list", params(VolumePath, PathQuery, CommitQuery), responses((status = 200, body = [FileInfo])))]
async fn list_volume_folder(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    QueryAtCommit(query, commit): QueryAtCommit<PathQuery>,
) -> ApiResult<Json<Vec<FileInfo>>> {
    let list = agent
        .in_volume(name, move |volume| volume.read(commit.as_deref())?.list(query.path.as_ref()));
    Ok(Json(list.await?))
}

/// Describe a volume's file
#[utoipa::path(get, path = "/v1/volumes/{name}/files/stat", params(VolumePath, StatQuery, CommitQuery), responses((status = 200, body = FileInfo)))]
async fn stat_volume_file(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    QueryAtCommit(query, commit): QueryAtCommit<StatQuery>,
) -> ApiResult<Json<FileInfo>> {
    let stat = agent.in_volume(name, move |volume| {
        volume.read(commit.as_deref())?.stat(query.path.as_ref(), query.follow)
    });
    Ok(Json(stat.await?))
}

/// Make a volume's folder and its parents, as one commit
#[utoipa::path(post, path = "/v1/volumes/{name}/files/mkdir", params(VolumePath, PathQuery), responses((status = 200, body = CommitInfo)))]
async fn make_volume_folder(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(PathQuery { path }): Query<PathQuery>,
) -> ApiResult<Json<CommitInfo>> {
    edit(&agent, name, path.clone().into(), move |files| files.make_folder(path.as_ref())).await
}

/// Move a volume's file or folder, as one commit
#[utoipa::path(post, path = "/v1/volumes/{name}/files/move", params(VolumePath, MoveQuery), responses((status = 200, body = CommitInfo)))]
async fn move_volume_file(
    agent: Agent,
    PathParams(VolumePath { name }): PathParams<VolumePath>,
    Query(MoveQuery { from, to }): Query<MoveQuery>,
) -> ApiResult<Json<CommitInfo>> {
    let scope = common_ancestor(&from, &to);
    edit(&agent, name, scope, move |files| files.rename(from.as_ref(), to.as_ref())).await
}

/// Makes one commit. It locks only the path `scope`, so jobs may go on writing elsewhere in the volume.
async fn edit(
    agent: &Agent,
    name: String,
    scope: PathBuf,
    mut work: impl FnMut(&mut dyn Files) -> Result<()> + Send + 'static,
) -> ApiResult<Json<CommitInfo>> {
    Ok(Json(agent.in_volume(name, move |volume| volume.edit(&scope, &mut work)).await?))
}

/// The deepest path that holds both.
fn common_ancestor(one: &str, other: &str) -> PathBuf {
    let [one, other] = [one, other].map(|path| Path::new("/").join(path));
    one.iter().zip(&other).take_while(|(a, b)| a == b).map(|(name, _)| name).collect()
}
