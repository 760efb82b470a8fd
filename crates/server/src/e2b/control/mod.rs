//! E2B's API: what is done to a sandbox from outside.

mod create;
mod describe;
mod life;
mod metrics;
mod network;
mod snapshots;

use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::routing::{delete, get, post, put};
use pinfold_model::{Error, code};

pub(super) use self::create::Mount;
pub(super) use self::metrics::Samples;
pub(super) use self::network::Rules;
use super::sandboxes::Sandboxes;
use super::{API_KEY, Routes};
use crate::agent::admit;
use crate::failure::Answer;

const DEFAULT_TIMEOUT_SEC: u64 = 300;

/// The id of the key that a request came with.
#[derive(Clone)]
struct KeyId(String);

type Door = State<&'static Sandboxes>;

pub(super) fn routes(sandboxes: &'static Sandboxes) -> Routes {
    // Older SDKs leave out `/v2`.
    let both = ["", "/v2"].into_iter().fold(Routes::new(), |routes, version| {
        routes
            .route(&format!("{version}/sandboxes"), post(create::create).get(describe::list))
            .route(&format!("{version}/sandboxes/{{id}}/connect"), post(life::connect))
    });
    both.route("/sandboxes/{id}", get(describe::info).delete(life::kill))
        .route("/sandboxes/{id}/timeout", post(life::set_timeout))
        .route("/sandboxes/{id}/pause", post(life::pause))
        .route("/sandboxes/{id}/resume", post(life::connect))
        .route("/sandboxes/{id}/fork", post(create::fork))
        .route("/sandboxes/{id}/metrics", get(metrics::read))
        .route("/sandboxes/{id}/network", put(network::update))
        .route("/sandboxes/{id}/snapshots", post(snapshots::create))
        .route("/snapshots", get(snapshots::list))
        .route("/templates/{name}", delete(snapshots::remove))
        .route_layer(from_fn_with_state(sandboxes, authenticate))
}

async fn authenticate(State(sandboxes): Door, mut request: Request, next: Next) -> Answer {
    let (service, sent) = (sandboxes.service, request.headers().get(API_KEY));
    let key = sent.map(|key| service.keys.find(key.as_bytes())).transpose()?.flatten();
    let key = key.ok_or_else(|| {
        let hint = "set the variables that `pinfold key create NAME --e2b` prints";
        Error::new(code::UNAUTHORIZED, "the API key is missing, unknown or revoked", hint)
    })?;
    request.extensions_mut().insert(KeyId(key.id.clone()));
    admit(service, &key, !request.method().is_safe(), request, next).await
}
