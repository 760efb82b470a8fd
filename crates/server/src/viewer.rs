//! Decides whose work a key may watch and stop: its own agent's, or everyone's if it is an operator's key.
//!
//! Only a handler that takes a [`Viewer`] makes that difference. One that takes an [`Agent`] treats an operator's key
//! as an ordinary one.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use pinfold_engine::Session;
use pinfold_model::Result;

use crate::agent::Agent;
use crate::failure::{ApiError, ApiResult, internal_error};
use crate::logs::RequestKey;

#[derive(Clone)]
pub(crate) struct Viewer {
    /// The key's own agent. Every request counts against its quotas.
    pub(crate) agent: Agent,
    pub(crate) is_operator: bool,
    /// Whether the key is for `/v1/delegate` alone.
    pub(crate) is_delegate: bool,
}

impl<S: Sync> FromRequestParts<S> for Viewer {
    type Rejection = ApiError;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> ApiResult<Self> {
        let agent = Agent::from_request_parts(parts, state).await?;
        let key = parts.extensions.get().and_then(RequestKey::get).ok_or_else(internal_error)?;
        Ok(Self {
            agent,
            // guard: only-operator-keys-see-everyone
            is_operator: key.operator,
            is_delegate: key.delegate,
        })
    }
}

impl Viewer {
    /// The agent whose work this key may see, or `None` for every agent's.
    pub(crate) fn scope(&self) -> Option<&str> {
        (!self.is_operator).then_some(&self.agent.name)
    }

    /// Opens a session that this key may see. Blocks.
    pub(crate) fn session(&self, id_or_name: &str) -> Result<Box<dyn Session>> {
        // Names are unique only for one agent, so a name always means one of the key's own agent's sessions.
        // guard: viewer-opens-only-own-sessions
        if self.is_operator && pinfold_model::looks_like_id(id_or_name) {
            self.agent.service.engine.session(id_or_name, None)
        } else {
            self.agent.session(id_or_name)
        }
    }

    /// The agent among whose jobs to look for `job_id`. For an operator's key, that is the job's owner. Blocks.
    pub(crate) fn job_owner(&self, job_id: &str) -> Result<Agent> {
        let mut agent = self.agent.clone();
        // guard: viewer-finds-only-own-jobs
        let may_see_any = self.is_operator;
        if may_see_any && let Some(owner) = agent.service.history.owner(job_id)? {
            agent.name = owner.into();
        }
        Ok(agent)
    }

    /// As [`Agent::call_quick`].
    pub(crate) async fn call_quick<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let viewer = self.clone();
        self.agent.call_quick(move |_| work(&viewer)).await
    }

    /// As [`Agent::call_slow`].
    pub(crate) async fn call_slow<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let viewer = self.clone();
        self.agent.call_slow(move |_| work(&viewer)).await
    }
}
