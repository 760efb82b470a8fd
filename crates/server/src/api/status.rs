//! The server itself: its health, its metrics and its description.

use axum::http::header::CONTENT_TYPE;
use axum::response::IntoResponse;
use axum::{Extension, Json};
use serde_json::json;
use utoipa_axum::routes;

use super::Routes;
use super::document::Document;
use crate::agent::Agent;
use crate::metrics;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(get_metrics))
}

/// These need no key.
pub(super) fn open_routes() -> Routes {
    Routes::new().routes(routes!(get_health)).routes(routes!(get_openapi))
}

/// Whether the server is up
#[utoipa::path(get, path = "/healthz", responses((status = 200, body = Object)))]
async fn get_health() -> impl IntoResponse {
    Json(json!({"status": "ok"}))
}

/// This document
#[utoipa::path(get, path = "/v1/openapi.json", responses((status = 200, body = Object)))]
async fn get_openapi(Extension(Document(text)): Extension<Document>) -> impl IntoResponse {
    ([(CONTENT_TYPE, "application/json")], text)
}

/// Prometheus metrics, for all agents together
#[utoipa::path(get, path = "/metrics", responses((status = 200, body = String)))]
async fn get_metrics(agent: Agent) -> impl IntoResponse {
    ([(CONTENT_TYPE, "text/plain; version=0.0.4; charset=utf-8")], metrics::render(agent.service))
}
