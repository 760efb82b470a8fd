//! The REST API under `/v1`, with `/healthz` and `/metrics`.
//!
//! A handler's doc comment and its `utoipa::path` become its part of `docs/openapi.json`.

mod account;
mod approvals;
mod builds;
mod commands;
mod delegate;
pub(crate) mod extract;
mod files;
mod idempotency;
mod images;
mod jobs;
mod openapi;
mod outcomes;
mod overview;
mod previews;
mod range;
mod session_protocol;
mod sessions;
mod sse;
mod status;
mod submission;
mod terminal;
mod volumes;

use axum::middleware::from_fn_with_state;
use axum::{Extension, Router};
use pinfold_model::{Error, code};

use crate::agent::authenticate;
use crate::dashboard;
use crate::failure::ApiError;
use crate::previews::PreviewOrigin;
use crate::service::Service;

type Routes = utoipa_axum::router::OpenApiRouter;

pub(crate) fn router(service: &'static Service, preview_origin: PreviewOrigin) -> Router {
    let (authenticated, authenticated_api) = Routes::new()
        .merge(jobs::routes())
        .merge(outcomes::routes())
        .merge(sessions::routes())
        .merge(session_protocol::routes())
        .merge(previews::routes(preview_origin))
        .merge(idempotency::routes())
        .merge(commands::routes())
        .merge(files::routes())
        .merge(images::routes())
        .merge(builds::routes())
        .merge(volumes::routes())
        .merge(delegate::routes())
        .merge(account::routes())
        .merge(approvals::routes())
        .merge(overview::routes())
        .merge(status::routes())
        .split_for_parts();
    let (public, public_api) =
        status::public_routes().merge(account::credit_authority_routes()).split_for_parts();

    let public = public
        .layer(Extension(openapi::render(authenticated_api, public_api)))
        .layer(Extension(service))
        .merge(dashboard::router())
        .method_not_allowed_fallback(method_not_allowed);
    // The fallback is added before the layer, so an unknown route needs a key too.
    authenticated
        .method_not_allowed_fallback(method_not_allowed)
        .fallback(route_not_found)
        .layer(from_fn_with_state(service, authenticate))
        .merge(public)
}

async fn route_not_found() -> ApiError {
    let hint = "/v1/openapi.json lists them";
    Error::new(code::ROUTE_NOT_FOUND, "there is no such route", hint).into()
}

async fn method_not_allowed() -> ApiError {
    let hint = "use one from the `Allow` header";
    Error::new(code::METHOD_NOT_ALLOWED, "this route does not take that method", hint).into()
}
