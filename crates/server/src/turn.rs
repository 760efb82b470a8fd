//! Bounds the memory that one agent's unread answers take.

use axum::body::{Body, Bytes};
use axum::http::header::{CONTENT_LENGTH, CONTENT_TYPE};
use axum::response::{IntoResponse, Response};
use pinfold_model::Result;
use serde::Serialize;
use tokio::sync::OwnedSemaphorePermit;

use crate::agent::Agent;
use crate::body::pieces_of;
use crate::failure::internal;
use crate::history::{KeptOutcome, OutcomeFile, Product};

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

    pub(crate) fn answer_outcome(self, agent: &Agent, kept: &KeptOutcome) -> Result<Response> {
        match agent.deliver(kept) {
            Some(file) => Ok(answer_file(file)),
            None => self.answer(&*kept.outcome),
        }
    }
}

impl Agent {
    /// For an outcome that is about to be sent, and its patch with it. Gives its file, if it has one.
    pub(crate) fn deliver(&self, kept: &KeptOutcome) -> Option<OutcomeFile> {
        self.service.history.claims.note_fetched(&self.name, &kept.outcome.id, &Product::Patch);
        kept.file.clone()
    }
}

/// It takes no turn, since it is never in memory.
pub(crate) fn answer_file(file: OutcomeFile) -> Response {
    let headers =
        [(CONTENT_TYPE, "application/json".to_owned()), (CONTENT_LENGTH, file.length.to_string())];
    (headers, Body::from_stream(pieces_of(file))).into_response()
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
