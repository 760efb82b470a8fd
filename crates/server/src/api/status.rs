//! The routes about the server itself: its health, its metrics and its OpenAPI document.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde_json::json;
use utoipa_axum::routes;

use super::Routes;
use super::openapi::OpenApiJson;
use crate::agent::Agent;
use crate::metrics;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_metrics))
}

/// These routes need no key.
pub(super) fn public_routes() -> Routes {
    Routes::new().routes(routes!(get_health)).routes(routes!(get_openapi))
}

/// Check that the server is up
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Object)))]
async fn get_health() -> impl IntoResponse {
    Json(json!({"status": "ok"}))
}

/// Get this document
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = 200, body = Object)))]
async fn get_openapi(Extension(OpenApiJson(text)): Extension<OpenApiJson>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], text)
}

/// Get Prometheus metrics, for all agents together
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = String)))]
async fn get_metrics(agent: Agent) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::render(agent.service))
}
