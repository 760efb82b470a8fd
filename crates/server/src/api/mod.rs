//! The HTTP API under `/v1`, with `/healthz` and `/metrics`.

mod account;
mod approvals;
mod commands;
mod delegate;
mod document;
mod events;
pub(crate) mod extract;
mod files;
mod images;
mod jobs;
mod outcomes;
mod overview;
mod range;
mod sessions;
mod status;
mod submission;
mod terminal;
mod volumes;

use axum::middleware::from_fn_with_state;
use axum::{Extension, Router};
use pinfold_model::{Error, code};

use crate::agent::authenticate;
use crate::dashboard;
use crate::failure::Failure;
use crate::service::Service;

type Routes = utoipa_axum::router::OpenApiRouter;

pub(crate) fn router(service: &'static Service) -> Router {
    let parts = [
        jobs::routes,
        outcomes::routes,
        sessions::routes,
        commands::routes,
        files::routes,
        images::routes,
        volumes::routes,
        delegate::routes,
        account::routes,
        approvals::routes,
        overview::routes,
        status::routes,
    ];
    let guarded = parts.into_iter().fold(Routes::new(), |all, routes| all.merge(routes()));
    let (guarded, for_agents) = guarded.split_for_parts();
    let (open, for_anyone) =
        status::open_routes().merge(account::authority_routes()).split_for_parts();
    let open =
        open.layer(Extension(document::render(for_agents, for_anyone))).layer(Extension(service));
    guarded
        .method_not_allowed_fallback(wrong_method)
        .fallback(no_route)
        .layer(from_fn_with_state(service, authenticate))
        .merge(open.merge(dashboard::router()).method_not_allowed_fallback(wrong_method))
}

async fn no_route() -> Failure {
    Error::new(code::ROUTE_NOT_FOUND, "there is no such route", "/v1/openapi.json lists them")
        .into()
}

async fn wrong_method() -> Failure {
    let hint = "use one from the `Allow` header";
    Error::new(code::METHOD_NOT_ALLOWED, "this route does not take that method", hint).into()
}
