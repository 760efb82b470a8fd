//! Idempotency keys: the header for requests that have no body, and `/v1/idempotency-keys/close`.

use std::convert::Infallible;

use axum::Json;
use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use pinfold_engine::RunOptions;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::JsonBody;
use crate::agent::Agent;
use crate::failure::ApiResult;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(close_idempotency_key))
}

#[derive(IntoParams)]
#[into_params(parameter_in = Header)]
pub(super) struct IdempotencyHeader {
    /// A repeat with the same key gets the first request's session, and starts nothing.
    #[param(rename = "Idempotency-Key", nullable = false)]
    pub(super) key: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct CloseKeyRequest {
    idempotency_key: String,
    /// The provider that the request named, if it named one.
    provider: Option<String>,
}

#[derive(Serialize, ToSchema)]
struct ClosedKey {
    /// The job, the session, or the run of a kept session that has the key. `null` if nothing has it.
    id: Option<String>,
    /// Whether that is a session that has yet to start or be refused. If so, ask again.
    starting: bool,
}

/// Find what a request with an idempotency key has started, or make sure that it starts nothing
///
/// This is for a client that has lost the answer. If no request has the key, any that comes later is refused.
#[utoipa::path(post, path = "/v1/idempotency-keys/close", request_body = CloseKeyRequest, responses((status = 200, body = ClosedKey)))]
async fn close_idempotency_key(
    agent: Agent,
    JsonBody(CloseKeyRequest { idempotency_key, provider }): JsonBody<CloseKeyRequest>,
) -> ApiResult<Json<ClosedKey>> {
    let close = move |agent: &Agent| {
        let options = RunOptions { provider, ..agent.run_options() };
        agent.close_idempotency_key(&idempotency_key, &options)
    };
    let holder = agent.call_slow(close).await?;
    let starting = holder.as_ref().is_some_and(|holder| holder.is_starting);
    Ok(Json(ClosedKey { id: holder.map(|holder| holder.id), starting }))
}

impl<S: Sync> FromRequestParts<S> for IdempotencyHeader {
    type Rejection = Infallible;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Infallible> {
        let header = parts.headers.get("idempotency-key");
        Ok(Self { key: header.map(|key| String::from_utf8_lossy(key.as_bytes()).into()) })
    }
}
