//! Sends outcomes, and bounds the memory that one agent's unread outcomes take.

use axum::body::{Body, Bytes};
use axum::http::header::CONTENT_TYPE;
use axum::response::{IntoResponse, Response};
use pinfold_model::Result;
use pinfold_session::LARGE_OUTCOME_BYTES;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::agent::Agent;
use crate::body::notify_when_sent;
use crate::failure::internal_error_from;
use crate::history::{Deliverable, StoredOutcome};

/// The right to hold one outcome in memory. An agent has only a few, and its further requests for outcomes wait.
pub(crate) struct OutcomePermit(OwnedSemaphorePermit);

impl OutcomePermit {
    pub(crate) fn try_acquire(agent: &Agent) -> Option<Self> {
        agent.service.quotas.outcomes_in_memory(&agent.name).try_acquire_owned().ok().map(Self)
    }

    pub(crate) async fn acquire(agent: &Agent) -> Result<Self> {
        let permits = agent.service.quotas.outcomes_in_memory(&agent.name);
        permits.acquire_owned().await.map(Self).map_err(internal_error_from)
    }

    /// Responds with a value that holds a command's outcome.
    pub(crate) fn respond(self, value: &impl Serialize) -> Result<Response> {
        Ok(json_response(self.serialize(value)?.into()))
    }

    /// Responds with the outcome of a job or a session.
    pub(crate) fn respond_with_stored(
        self,
        agent: &Agent,
        stored: &StoredOutcome,
    ) -> Result<Response> {
        if let Some(response) = respond_from_file(agent, stored) {
            return Ok(response);
        }
        let json = self.serialize(&*stored.outcome)?;
        let length = json.len() as u64;
        Ok(outcome_response(agent, stored, json.into(), length))
    }

    /// Large JSON keeps the permit until it has been sent.
    pub(crate) fn serialize(self, value: &impl Serialize) -> Result<Bytes> {
        let json = serde_json::to_vec(value).map_err(internal_error_from)?;
        // guard: unread-outcome-keeps-its-permit
        let is_large = json.len() > LARGE_OUTCOME_BYTES;
        Ok(Bytes::from_owner(JsonWithPermit { json, _permit: is_large.then_some(self.0) }))
    }
}

/// Responds with an outcome that is stored as a large file, or gives `None` if it is not. This needs no permit, since
/// the outcome is never in memory.
pub(crate) fn respond_from_file(agent: &Agent, stored: &StoredOutcome) -> Option<Response> {
    let file = stored.file.as_ref()?;
    Some(outcome_response(agent, stored, Body::from_stream(file.chunks(agent)), file.length))
}

/// A job's patch is part of its outcome, so it counts as fetched once the whole outcome has been sent.
fn outcome_response(agent: &Agent, stored: &StoredOutcome, body: Body, length: u64) -> Response {
    let agent = agent.clone();
    let id = stored.outcome.id.clone();
    json_response(notify_when_sent(body, length, move || {
        agent.mark_fetched(id, Deliverable::Patch)
    }))
}

fn json_response(body: Body) -> Response {
    ([(CONTENT_TYPE, "application/json")], body).into_response()
}

/// Releases its permit when the connection has sent or dropped the bytes.
struct JsonWithPermit {
    json: Vec<u8>,
    _permit: Option<OwnedSemaphorePermit>,
}

impl AsRef<[u8]> for JsonWithPermit {
    fn as_ref(&self) -> &[u8] {
        &self.json
    }
}
