//! Whose work a key may watch and stop: its own agent's, or with an operator's key everyone's.
//!
//! A handler that takes an [`Agent`] instead treats every key as an ordinary one.

use axum::extract::FromRequestParts;
use axum::http::request::Parts;
use pinfold_engine::Session;
use pinfold_model::Result;

use crate::agent::Agent;
use crate::failure::{Answer, Failure};
use crate::logs::Caller;

#[derive(Clone)]
pub(crate) struct Viewer {
    /// The key's own, whose limits count every request.
    pub(crate) agent: Agent,
    pub(crate) is_operator: bool,
    /// The key is for `/v1/delegate` alone.
    pub(crate) is_delegate: bool,
}

impl<S: Sync> FromRequestParts<S> for Viewer {
    type Rejection = Failure;

    async fn from_request_parts(parts: &mut Parts, state: &S) -> Answer<Self> {
        let agent = Agent::from_request_parts(parts, state).await?;
        let key = parts.extensions.get().and_then(|Caller(key)| key.get());
        Ok(Self {
            agent,
            is_operator: key.is_some_and(|key| key.operator),
            is_delegate: key.is_some_and(|key| key.delegate),
        })
    }
}

impl Viewer {
    /// As the engine takes it: `None` is everyone.
    pub(crate) fn scope(&self) -> Option<&str> {
        (!self.is_operator).then_some(&self.agent.name)
    }

    /// Blocks.
    pub(crate) fn session(&self, id: &str) -> Result<Box<dyn Session>> {
        match self.is_operator {
            true => self.agent.service.engine.session(id, None),
            false => self.agent.session(id),
        }
    }

    /// Blocks. The agent as which to look for this job.
    pub(crate) fn for_job(&self, id: &str) -> Result<Agent> {
        let owner = if self.is_operator { self.agent.service.history.owner(id)? } else { None };
        let name = owner.map_or(self.agent.name.clone(), Into::into);
        Ok(Agent { name, ..self.agent.clone() })
    }

    /// As [`Agent::call`].
    pub(crate) async fn call<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Self) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let viewer = self.clone();
        self.agent.call(move |_| work(&viewer)).await
    }
}
