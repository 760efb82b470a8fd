//! `/v1/sessions/{id}/files`: reads and changes the files in a session.

use std::io::Read;

use axum::Json;
use axum::body::Body;
use axum::http::{HeaderMap, StatusCode};
use pinfold_engine::Files;
use pinfold_model::{FileInfo, Result};
use utoipa_axum::routes;

use super::{MoveQuery, PathQuery, ReadQuery, RemoveQuery, StatQuery, WriteQuery, read};
use crate::agent::Agent;
use crate::api::Routes;
use crate::api::extract::{PathParams, QueryAsUser, SessionPath, UserQuery};
use crate::api::openapi::Binary;
use crate::body::upload;
use crate::failure::ApiResult;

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
#[utoipa::path(get, path = "/v1/sessions/{id}/files", params(SessionPath, ReadQuery, UserQuery, ("Range" = Option<String>, Header, nullable = false)), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
    (status = 206, body = Binary, content_type = "application/octet-stream", description = "For a `Range`"),
))]
async fn read_file(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<ReadQuery>,
    headers: HeaderMap,
) -> ApiResult {
    read::respond(&agent, query, headers, None, move |agent| agent.files(&id, user.as_deref()))
        .await
}

/// Write a file, and make its missing folders
///
/// If the upload fails, a file that was being replaced stays as it was.
#[utoipa::path(put, path = "/v1/sessions/{id}/files", params(SessionPath, WriteQuery, UserQuery),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = FileInfo)))]
async fn write_file(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<WriteQuery>,
    headers: HeaderMap,
    body: Body,
) -> ApiResult<Json<FileInfo>> {
    let options = query.options(&headers)?;
    let write = move |agent: &Agent, from: &mut dyn Read| {
        agent.files(&id, user.as_deref())?.write(query.path.as_ref(), options, from)
    };
    Ok(Json(upload(&agent, body, write).await?))
}

/// Remove a file, a link or a folder
#[utoipa::path(delete, path = "/v1/sessions/{id}/files", params(SessionPath, RemoveQuery, UserQuery), responses((status = 204)))]
async fn remove_file(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<RemoveQuery>,
) -> ApiResult<StatusCode> {
    with_files(&agent, id, user, move |files| files.remove(query.path.as_ref(), query.recursive))
        .await?;
    Ok(StatusCode::NO_CONTENT)
}

/// List a folder, in order of name
#[utoipa::path(get, path = "/v1/sessions/{id}/files/list", params(SessionPath, PathQuery, UserQuery), responses((status = 200, body = [FileInfo])))]
async fn list_folder(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<PathQuery>,
) -> ApiResult<Json<Vec<FileInfo>>> {
    Ok(Json(with_files(&agent, id, user, move |files| files.list(query.path.as_ref())).await?))
}

/// Describe a file
#[utoipa::path(get, path = "/v1/sessions/{id}/files/stat", params(SessionPath, StatQuery, UserQuery), responses((status = 200, body = FileInfo)))]
async fn stat_file(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<StatQuery>,
) -> ApiResult<Json<FileInfo>> {
    Ok(Json(
        with_files(&agent, id, user, move |files| files.stat(query.path.as_ref(), query.follow))
            .await?,
    ))
}

/// Make a folder and its parents
#[utoipa::path(post, path = "/v1/sessions/{id}/files/mkdir", params(SessionPath, PathQuery, UserQuery), responses((status = 204)))]
async fn make_folder(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(query, user): QueryAsUser<PathQuery>,
) -> ApiResult<StatusCode> {
    with_files(&agent, id, user, move |files| files.make_folder(query.path.as_ref())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Move a file or a folder
#[utoipa::path(post, path = "/v1/sessions/{id}/files/move", params(SessionPath, MoveQuery, UserQuery), responses((status = 204)))]
async fn move_file(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    QueryAsUser(MoveQuery { from, to }, user): QueryAsUser<MoveQuery>,
) -> ApiResult<StatusCode> {
    with_files(&agent, id, user, move |files| files.rename(from.as_ref(), to.as_ref())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Any operation can be slow, since a path may lead into a volume whose stores are far away.
async fn with_files<T: Send + 'static>(
    agent: &Agent,
    id: String,
    user: Option<String>,
    work: impl FnOnce(&mut dyn Files) -> Result<T> + Send + 'static,
) -> Result<T> {
    agent.call_slow(move |agent| work(&mut *agent.files(&id, user.as_deref())?)).await
}
