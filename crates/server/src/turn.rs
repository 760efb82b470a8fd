//! Bounds the memory that one agent's unread answers take.

use axum::body::Bytes;
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use pinfold_model::Result;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::agent::Agent;
use crate::failure::internal;

const LARGE_BYTES: usize = 128 << 10;

/// The right to hold one outcome in memory. An agent has few, and its further requests wait.
pub(crate) struct Turn(OwnedSemaphorePermit);

impl Turn {
    pub(crate) fn take_now(agent: &Agent) -> Option<Self> {
        agent.service.quotas.turns(&agent.name).try_acquire_owned().ok().map(Self)
    }

    pub(crate) async fn take(agent: &Agent) -> Result<Self> {
        agent.service.quotas.turns(&agent.name).acquire_owned().await.map(Self).map_err(internal)
    }

    /// A large answer keeps the turn until it has been sent.
    pub(crate) fn answer(self, value: &impl Serialize) -> Result<Response> {
        let json = serde_json::to_vec(value).map_err(internal)?;
        let _turn = (json.len() > LARGE_BYTES).then_some(self.0);
        let body = Bytes::from_owner(Unsent { json, _turn });
        Ok(([(CONTENT_TYPE, "application/json")], body).into_response())
    }
}

struct Unsent {
    json: Vec<u8>,
    _turn: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for Unsent {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
