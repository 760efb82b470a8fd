//! `/v1/images`: pulls, uploads, lists, downloads and removes an agent's images.

use std::io::{Read, Write};

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use pinfold_config::DEFAULT_PROVIDER;
use pinfold_engine::RunOptions;
use pinfold_model::{Error, ImageInfo, ImageRef};
use serde::Deserialize;
use tempfile::NamedTempFile;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, Query};
use super::openapi::Binary;
use super::submission::RegistryLogin;
use crate::agent::Agent;
use crate::body::{download, upload};
use crate::failure::{ApiResult, classify_host_path_error};
use crate::quota::Quota;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_images, pull_image, remove_image))
        .routes(routes!(upload_image, download_image))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
#[schema(as = Pull)]
struct PullRequest {
    image: ImageRef,
    registry_login: Option<RegistryLogin>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ImageQuery {
    /// A reference, a digest, or the start of one.
    name: String,
}

#[derive(Deserialize, IntoParams)]
#[into_params(parameter_in = Query)]
struct ListQuery {
    /// A `remote` provider, for the snapshots that were made there.
    provider: Option<String>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct RemoveQuery {
    /// A reference, a digest, or the start of one.
    name: String,
    /// A `remote` provider, for a snapshot that was made there.
    provider: Option<String>,
}

/// List the images that this agent pulled, uploaded or made
#[utoipa::path(get, path = "/v1/images", params(ListQuery), responses((status = 200, body = [ImageInfo])))]
async fn list_images(
    agent: Agent,
    Query(ListQuery { provider }): Query<ListQuery>,
) -> ApiResult<Json<Vec<ImageInfo>>> {
    let list = move |agent: &Agent| {
        // guard: agent-lists-only-own-images
        let owner = Some(&*agent.name);
        agent.service.engine.list_images(provider.as_deref().unwrap_or(DEFAULT_PROVIDER), owner)
    };
    Ok(Json(agent.call_slow(list).await?))
}

/// Pull an image
#[utoipa::path(post, path = "/v1/images", request_body = PullRequest, responses((status = 200, body = ImageInfo)))]
async fn pull_image(
    agent: Agent,
    JsonBody(PullRequest { image, registry_login }): JsonBody<PullRequest>,
) -> ApiResult<Json<ImageInfo>> {
    let pull = move |agent: &Agent| {
        let _permit = agent.acquire(Quota::ImageTask)?;
        let options =
            RunOptions { credentials: registry_login.map(Into::into), ..agent.run_options() };
        agent
            .service
            .engine
            .pull(&image, &options)
            .map_err(|error| classify_host_path_error(error, &image, &[]))
    };
    Ok(Json(agent.call_slow(pull).await?))
}

/// Remove an image
#[utoipa::path(delete, path = "/v1/images", params(RemoveQuery), responses((status = 200, body = ImageInfo)))]
async fn remove_image(
    agent: Agent,
    Query(RemoveQuery { name, provider }): Query<RemoveQuery>,
) -> ApiResult<Json<ImageInfo>> {
    let remove = move |agent: &Agent| {
        // guard: agent-removes-only-own-images
        let owner = Some(&*agent.name);
        let provider = provider.as_deref().unwrap_or(DEFAULT_PROVIDER);
        agent.service.engine.remove_image(provider, &name, owner)
    };
    Ok(Json(agent.call_slow(remove).await?))
}

/// Upload an OCI or Docker archive
#[utoipa::path(post, path = "/v1/images/archive", request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 201, body = ImageInfo)))]
async fn upload_image(agent: Agent, body: Body) -> ApiResult<(StatusCode, Json<ImageInfo>)> {
    let load = |agent: &Agent, from: &mut dyn Read| {
        let _permit = agent.acquire(Quota::ImageTask)?;
        let folder = &agent.service.uploads_folder;
        let cannot_write = |error| Error::io("write in", folder, error);
        let file = NamedTempFile::new_in(folder).map_err(cannot_write)?;
        pinfold_state::copy_leaving_room(from, file.as_file()).map_err(cannot_write)?;
        agent.service.engine.images()?.load(file.path(), Some(&agent.name))
    };
    Ok((StatusCode::CREATED, Json(upload(&agent, body, load).await?)))
}

/// Download an image as an OCI archive
#[utoipa::path(get, path = "/v1/images/archive", params(ImageQuery), responses((status = 200, body = Binary, content_type = "application/x-tar")))]
async fn download_image(agent: Agent, Query(ImageQuery { name }): Query<ImageQuery>) -> ApiResult {
    let save = move |agent: &Agent, to: &mut dyn Write| {
        let _permit = agent.acquire(Quota::ImageTask)?;
        // guard: agent-downloads-only-own-images
        let owner = Some(&*agent.name);
        agent.service.engine.images()?.save(&name, owner, to)
    };
    Ok(([(CONTENT_TYPE, "application/x-tar")], download(&agent, save).await?).into_response())
}
