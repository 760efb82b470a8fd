//! `/v1/images`

use std::io::{self, Read, Write};

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use pinfold_engine::RunOptions;
use pinfold_model::{Error, ImageInfo, ImageRef};
use serde::Deserialize;
use tempfile::NamedTempFile;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::document::Binary;
use super::extract::{Fields, Query};
use super::submission::Login;
use crate::agent::Agent;
use crate::body::{download, upload};
use crate::failure::{Answer, blame_paths};
use crate::quota::Use;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_images, pull_image, remove_image))
        .routes(routes!(upload_image, download_image))
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct Pull {
    image: ImageRef,
    registry_login: Option<Login>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct Named {
    /// A reference, a digest, or the start of one.
    name: String,
}

/// List the images that this agent pulled, uploaded or made
#[utoipa::path(get, path = "/v1/images", responses((status = 200, body = [ImageInfo])))]
async fn list_images(agent: Agent) -> Answer<Json<Vec<ImageInfo>>> {
    Ok(Json(agent.call(|agent| agent.service.engine.images()?.list(Some(&agent.name))).await?))
}

/// Pull an image
#[utoipa::path(post, path = "/v1/images", request_body = Pull, responses((status = 200, body = ImageInfo)))]
async fn pull_image(
    agent: Agent,
    Fields(Pull { image, registry_login }): Fields<Pull>,
) -> Answer<Json<ImageInfo>> {
    let pull = move |agent: &Agent| {
        let _slot = agent.take(Use::ImageTask)?;
        let options = RunOptions { credentials: registry_login.map(Into::into), ..agent.options() };
        agent.service.engine.pull(&image, &options).map_err(|error| blame_paths(error, &image, &[]))
    };
    Ok(Json(agent.call(pull).await?))
}

/// Remove an image
#[utoipa::path(delete, path = "/v1/images", params(Named), responses((status = 200, body = ImageInfo)))]
async fn remove_image(
    agent: Agent,
    Query(Named { name }): Query<Named>,
) -> Answer<Json<ImageInfo>> {
    let remove =
        move |agent: &Agent| agent.service.engine.images()?.remove(&name, Some(&agent.name));
    Ok(Json(agent.call(remove).await?))
}

/// Upload an OCI or Docker archive
#[utoipa::path(post, path = "/v1/images/archive", request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 201, body = ImageInfo)))]
async fn upload_image(agent: Agent, body: Body) -> Answer<(StatusCode, Json<ImageInfo>)> {
    let load = |agent: &Agent, from: &mut dyn Read| {
        let (_slot, folder) = (agent.take(Use::ImageTask)?, &agent.service.uploads);
        let mut receive = || {
            let mut file = NamedTempFile::new_in(folder)?;
            io::copy(from, &mut file).map(|_| file)
        };
        let file = receive().map_err(|error| Error::io("write in", folder, error))?;
        agent.service.engine.images()?.load(file.path(), Some(&agent.name))
    };
    Ok((StatusCode::CREATED, Json(upload(&agent, body, load).await?)))
}

/// Download an image as an OCI archive
#[utoipa::path(get, path = "/v1/images/archive", params(Named), responses((status = 200, body = Binary, content_type = "application/x-tar")))]
async fn download_image(agent: Agent, Query(Named { name }): Query<Named>) -> Answer {
    let save = move |agent: &Agent, to: &mut dyn Write| {
        let _slot = agent.take(Use::ImageTask)?;
        agent.service.engine.images()?.save(&name, Some(&agent.name), to)
    };
    Ok(([(CONTENT_TYPE, "application/x-tar")], download(&agent, save).await?).into_response())
}
