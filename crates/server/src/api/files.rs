//! `/v1/sessions/{id}/files`

use std::io::{Read, Write};
use std::path::PathBuf;

use axum::Json;
use axum::body::Body;
use axum::http::header::{
    ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, IF_RANGE, RANGE,
};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use pinfold_engine::{Files, Writing};
use pinfold_model::{Error, FileInfo, FileKind, Result, code};
use serde::Deserialize;
use utoipa::IntoParams;
use utoipa_axum::routes;

use super::document::Binary;
use super::extract::{Id, Ids, Query};
use super::{Routes, range};
use crate::agent::Agent;
use crate::body::{download, upload};
use crate::failure::{Answer, Failure, invalid};

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(read_file, write_file, remove_file))
        .routes(routes!(list_folder))
        .routes(routes!(stat_file))
        .routes(routes!(make_folder))
        .routes(routes!(move_file))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct At {
    /// Absolute, or relative to the working folder.
    path: String,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ReadAt {
    path: String,
    offset: Option<u64>,
    length: Option<u64>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct WriteAt {
    path: String,
    /// Write here and keep the rest of the file, rather than replace it.
    offset: Option<u64>,
    /// Permission bits in octal, such as `755`.
    #[param(pattern = "^0?[0-7]{1,3}$")]
    mode: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StatAt {
    path: String,
    /// Look at where a final link leads, rather than at the link.
    #[serde(default)]
    follow: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RemoveAt {
    path: String,
    /// Remove a folder with all that it holds.
    #[serde(default)]
    recursive: bool,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Move {
    from: String,
    to: String,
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
    let (path, offset, length) = (PathBuf::from(&at.path), at.offset, at.length);
    let stat = move |files: &mut dyn Files| files.stat(at.path.as_ref(), true);
    let FileInfo { size_bytes: size, kind, .. } = with_files(&agent, id.clone(), stat).await?;

    // There are no validators, so no `If-Range` can match.
    let asked =
        headers.get(RANGE).filter(|_| kind == FileKind::File && !headers.contains_key(IF_RANGE));
    let ranged = asked.and_then(|header| range::parse(header.to_str().ok()?, size));
    let (offset, length) = match &ranged {
        Some(_) if offset.or(length).is_some() => {
            return Err(invalid(
                "the request has two ranges",
                "give `Range`, or `offset` and `length`",
            )
            .into());
        }
        Some(range) if range.is_empty() => {
            let message = format!("the range is outside the file's {size} bytes");
            let error = Error::new(code::INVALID_RANGE, message, "ask for bytes that it has");
            return Ok(
                ([(CONTENT_RANGE, format!("bytes */{size}"))], Failure(error)).into_response()
            );
        }
        Some(range) => (range.start, Some(range.end - range.start)),
        None => (offset.unwrap_or(0), length),
    };
    // Files in /proc have contents, and a size of 0.
    let promised = (size > 0).then(|| size.saturating_sub(offset).min(length.unwrap_or(size)));

    let read = move |agent: &Agent, to: &mut dyn Write| {
        let count = agent.session(&id)?.files()?.read(&path, offset, promised.or(length), to)?;
        if promised.is_some_and(|promised| count < promised) {
            let message = "the file became shorter while it was read";
            return Err(Error::new(code::FILE_CONFLICT, message, "read it again"));
        }
        Ok(())
    };
    let body = download(&agent, read).await?;
    let range = ranged
        .map(|range| [(CONTENT_RANGE, format!("bytes {}-{}/{size}", range.start, range.end - 1))]);
    let status = if range.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let fixed = [(CONTENT_TYPE, "application/octet-stream"), (ACCEPT_RANGES, "bytes")];
    Ok((status, fixed, range, promised.map(|length| [(CONTENT_LENGTH, length)]), body)
        .into_response())
}

/// Write a file, and make its missing folders
///
/// If the upload fails, a file that was being replaced stays as it was.
#[utoipa::path(put, path = "/v1/sessions/{id}/files", params(Id, WriteAt),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 200, body = FileInfo)))]
async fn write_file(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(at): Query<WriteAt>,
    headers: HeaderMap,
    body: Body,
) -> Answer<Json<FileInfo>> {
    if headers.contains_key(CONTENT_RANGE) {
        let hint = "give `offset` in the query to write part of a file";
        return Err(invalid("`Content-Range` is not supported", hint).into());
    }
    let mode = at.mode.map(|text| {
        let mode = u32::from_str_radix(&text, 8).ok().filter(|mode| *mode <= 0o777);
        mode.ok_or_else(|| {
            invalid("`mode` is not a set of permission bits", "write it like 644 or 755")
        })
    });
    let how = Writing { offset: at.offset, mode: mode.transpose()? };
    let write = move |agent: &Agent, from: &mut dyn Read| {
        agent.session(&id)?.files()?.write(at.path.as_ref(), how, from)
    };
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
    agent.in_session(id, |session| work(&mut *session.files()?)).await
}
