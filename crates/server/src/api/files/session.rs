//! `/v1/sessions/{id}/files`

use std::io::Read;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use pinfold_engine::Files;
use pinfold_model::{FileInfo, Result};
use utoipa_axum::routes;

use super::{At, Move, Put, ReadAt, RemoveAt, StatAt, WriteAt, read};
use crate::agent::Agent;
use crate::api::Routes;
use crate::api::document::Binary;
use crate::api::extract::{Id, Ids, Query};
use crate::body::upload;
use crate::failure::Answer;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(read_file, write_file, remove_file))
        .routes(routes!(list_folder))
        .routes(routes!(stat_file))
        .routes(routes!(make_folder))
        .routes(routes!(move_file))
}

/// Read a file, or part of one
///
/// Give `offset` and `length`, or a `Range` header with one range of bytes.
#[utoipa::path(get, path = "/v1/sessions/{id}/files", params(Id, ReadAt, ("Range" = Option<String>, Header, nullable = false)), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
    (status = 206, body = Binary, content_type = "application/octet-stream", description = "For a `Range`"),
))]
async fn read_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<ReadAt>,
    headers: HeaderMap,
) -> Answer {
    read::respond(&agent, at, headers, None, move |agent| agent.files(&id)).await
}

/// Write a file, and make its missing folders
///
/// If the upload fails, a file that was being replaced stays as it was.
#[utoipa::path(put, path = "/v1/sessions/{id}/files", params(Id, WriteAt),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = FileInfo)))]
async fn write_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Put { path, how }: Put,
    body: Body,
) -> Answer<Json<FileInfo>> {
    let write =
        move |agent: &Agent, from: &mut dyn Read| agent.files(&id)?.write(path.as_ref(), how, from);
    Ok(Json(upload(&agent, body, write).await?))
}

/// Remove a file, a link or a folder
#[utoipa::path(delete, path = "/v1/sessions/{id}/files", params(Id, RemoveAt), responses((status = 204)))]
async fn remove_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<RemoveAt>,
) -> Answer<StatusCode> {
    with_files(&agent, id, move |files| files.remove(at.path.as_ref(), at.recursive)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a folder, in order of name
#[utoipa::path(get, path = "/v1/sessions/{id}/files/list", params(Id, At), responses((status = 200, body = [FileInfo])))]
async fn list_folder(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<At>,
) -> Answer<Json<Vec<FileInfo>>> {
    Ok(Json(with_files(&agent, id, move |files| files.list(at.path.as_ref())).await?))
}

/// Describe a file
#[utoipa::path(get, path = "/v1/sessions/{id}/files/stat", params(Id, StatAt), responses((status = 200, body = FileInfo)))]
async fn stat_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<StatAt>,
) -> Answer<Json<FileInfo>> {
    Ok(Json(with_files(&agent, id, move |files| files.stat(at.path.as_ref(), at.follow)).await?))
}

/// Make a folder and its parents
#[utoipa::path(post, path = "/v1/sessions/{id}/files/mkdir", params(Id, At), responses((status = 204)))]
async fn make_folder(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<At>,
) -> Answer<StatusCode> {
    with_files(&agent, id, move |files| files.make_folder(at.path.as_ref())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Move a file or a folder
#[utoipa::path(post, path = "/v1/sessions/{id}/files/move", params(Id, Move), responses((status = 204)))]
async fn move_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(Move { from, to }): Query<Move>,
) -> Answer<StatusCode> {
    with_files(&agent, id, move |files| files.rename(from.as_ref(), to.as_ref())).await?;
    Ok(StatusCode::NO_CONTENT)
}

async fn with_files<T: Send + 'static>(
    agent: &Agent,
    id: String,
    work: impl FnOnce(&mut dyn Files) -> Result<T> + Send + 'static,
) -> Result<T> {
    agent.call(move |agent| work(&mut *agent.files(&id)?)).await
}
