//! E2B's API, which creates sandboxes and manages them from outside.

mod create;
mod describe;
mod lifecycle;
mod metrics;
mod network;
mod paging;
mod snapshots;

use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::routing::{delete, get, post, put};
use pinfold_model::{Error, code};

pub(super) use self::create::VolumeMount;
pub(super) use self::metrics::MetricSamples;
pub(super) use self::network::NetworkRules;
use super::sandboxes::SandboxTable;
use super::{API_KEY_HEADER, E2bRouter, SandboxesState};
use crate::agent::admit;
use crate::failure::ApiResult;

const DEFAULT_TIMEOUT_SEC: u64 = 300;

/// The id of the API key that a request came with.
#[derive(Clone)]
struct ApiKeyId(String);

pub(super) fn routes(sandboxes: &'static SandboxTable) -> E2bRouter {
    E2bRouter::new()
        .route("/v2/sandboxes", post(create::create).get(describe::list))
        .route("/v2/sandboxes/{id}/connect", post(lifecycle::connect))
        // Older SDKs call those two without `/v2`.
        .route("/sandboxes", post(create::create).get(describe::list))
        .route("/sandboxes/{id}/connect", post(lifecycle::connect))
        .route("/sandboxes/{id}", get(describe::info).delete(lifecycle::kill))
        .route("/sandboxes/{id}/timeout", post(lifecycle::set_timeout))
        .route("/sandboxes/{id}/pause", post(lifecycle::pause))
        .route("/sandboxes/{id}/resume", post(lifecycle::connect))
        .route("/sandboxes/{id}/fork", post(create::fork))
        .route("/sandboxes/{id}/metrics", get(metrics::read))
        .route("/sandboxes/{id}/network", put(network::update))
        .route("/sandboxes/{id}/snapshots", post(snapshots::create))
        .route("/snapshots", get(snapshots::list))
        .route("/templates/{name}", delete(snapshots::remove))
        .route_layer(from_fn_with_state(sandboxes, authenticate))
}

async fn authenticate(
    State(sandboxes): SandboxesState,
    mut request: Request,
    next: Next,
) -> ApiResult {
    let service = sandboxes.service;
    let key = match request.headers().get(API_KEY_HEADER) {
        Some(sent) => service.keys.find(sent.as_bytes())?,
        None => None,
    };
    let key = key.ok_or_else(|| {
        let hint = "set the variables that `pinfold key create NAME --e2b` prints";
        Error::new(code::UNAUTHORIZED, "the API key is missing, unknown or revoked", hint)
    })?;
    request.extensions_mut().insert(ApiKeyId(key.id.clone()));
    let is_write = !request.method().is_safe();
    admit(service, &key, is_write, request, next).await
}
