//! `/v1/volumes/{name}/files`

use std::io::Read;
use std::path::{Path, PathBuf};

use axum::Json;
use axum::body::Body;
use axum::http::HeaderMap;
use pinfold_engine::Files;
use pinfold_model::{CommitInfo, FileInfo, Result};
use utoipa_axum::routes;

use super::{At, Move, Put, ReadAt, RemoveAt, StatAt, WriteAt, read};
use crate::agent::Agent;
use crate::api::Routes;
use crate::api::document::Binary;
use crate::api::extract::{AtCommit, Ids, Name, Past, Query};
use crate::body::upload;
use crate::failure::Answer;
use crate::quota::Use;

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
#[utoipa::path(get, path = "/v1/volumes/{name}/files", params(Name, ReadAt, Past, ("Range" = Option<String>, Header, nullable = false)), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
    (status = 206, body = Binary, content_type = "application/octet-stream", description = "For a `Range`"),
))]
async fn read_volume_file(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    AtCommit(at, commit): AtCommit<ReadAt>,
    headers: HeaderMap,
) -> Answer {
    let open = move |agent: &Agent| agent.volume(&name)?.read(commit.as_deref());
    read::respond(&agent, at, headers, Some(agent.take(Use::VolumeTask)?), open).await
}

/// Write a volume's file and its missing folders, as one commit
#[utoipa::path(put, path = "/v1/volumes/{name}/files", params(Name, WriteAt),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = CommitInfo)))]
async fn write_volume_file(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Put { path, how }: Put,
    body: Body,
) -> Answer<Json<CommitInfo>> {
    let write = move |agent: &Agent, from: &mut dyn Read| {
        let (_slot, path) = (agent.take(Use::VolumeTask)?, path.as_ref());
        agent.volume(&name)?.edit(path, &mut |files| files.write(path, how, from).map(drop))
    };
    Ok(Json(upload(&agent, body, write).await?))
}

/// Remove a volume's file, link or folder, as one commit
#[utoipa::path(delete, path = "/v1/volumes/{name}/files", params(Name, RemoveAt), responses((status = 200, body = CommitInfo)))]
async fn remove_volume_file(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(RemoveAt { path, recursive }): Query<RemoveAt>,
) -> Answer<Json<CommitInfo>> {
    edit(&agent, name, path.clone().into(), move |files| files.remove(path.as_ref(), recursive))
        .await
}

/// List a volume's folder, in order of name
#[utoipa::path(get, path = "/v1/volumes/{name}/files/list", params(Name, At, Past), responses((status = 200, body = [FileInfo])))]
async fn list_volume_folder(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    AtCommit(at, commit): AtCommit<At>,
) -> Answer<Json<Vec<FileInfo>>> {
    let list =
        agent.in_volume(name, move |volume| volume.read(commit.as_deref())?.list(at.path.as_ref()));
    Ok(Json(list.await?))
}

/// Describe a volume's file
#[utoipa::path(get, path = "/v1/volumes/{name}/files/stat", params(Name, StatAt, Past), responses((status = 200, body = FileInfo)))]
async fn stat_volume_file(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    AtCommit(at, commit): AtCommit<StatAt>,
) -> Answer<Json<FileInfo>> {
    let stat = agent.in_volume(name, move |volume| {
        volume.read(commit.as_deref())?.stat(at.path.as_ref(), at.follow)
    });
    Ok(Json(stat.await?))
}

/// Make a volume's folder and its parents, as one commit
#[utoipa::path(post, path = "/v1/volumes/{name}/files/mkdir", params(Name, At), responses((status = 200, body = CommitInfo)))]
async fn make_volume_folder(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(At { path }): Query<At>,
) -> Answer<Json<CommitInfo>> {
    edit(&agent, name, path.clone().into(), move |files| files.make_folder(path.as_ref())).await
}

/// Move a volume's file or folder, as one commit
#[utoipa::path(post, path = "/v1/volumes/{name}/files/move", params(Name, Move), responses((status = 200, body = CommitInfo)))]
async fn move_volume_file(
    agent: Agent,
    Ids(Name { name }): Ids<Name>,
    Query(Move { from, to }): Query<Move>,
) -> Answer<Json<CommitInfo>> {
    let scope = shared_start(&from, &to);
    edit(&agent, name, scope, move |files| files.rename(from.as_ref(), to.as_ref())).await
}

/// Jobs may go on writing outside `scope`.
async fn edit(
    agent: &Agent,
    name: String,
    scope: PathBuf,
    mut work: impl FnMut(&mut dyn Files) -> Result<()> + Send + 'static,
) -> Answer<Json<CommitInfo>> {
    Ok(Json(agent.in_volume(name, move |volume| volume.edit(&scope, &mut work)).await?))
}

fn shared_start(one: &str, other: &str) -> PathBuf {
    let [one, other] = [one, other].map(|path| Path::new("/").join(path));
    one.iter().zip(&other).take_while(|(a, b)| a == b).map(|(name, _)| name).collect()
}
