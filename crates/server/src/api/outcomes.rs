//! `/v1/outcomes`: jobs and sessions that have ended.

use axum::Json;
use pinfold_model::{Error, Outcome, code};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Id, Ids, Query};
use crate::agent::Agent;
use crate::failure::Answer;
use crate::history::{Listing, Page, Record};
use crate::turn::Turn;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_outcomes)).routes(routes!(get_outcome))
}

/// List the jobs and sessions that have ended, newest first
#[utoipa::path(get, path = "/v1/outcomes", params(Page), responses((status = 200, body = [Record])))]
async fn list_outcomes(agent: Agent, Query(page): Query<Page>) -> Answer<Json<Vec<Record>>> {
    let list = move |agent: &Agent| {
        agent.service.review_sessions(Some(&agent.name))?;
        agent.service.history.list(&agent.name, Listing::Outcomes, &page)
    };
    Ok(Json(agent.call(list).await?))
}

/// Get the signed outcome of a job or a session
#[utoipa::path(get, path = "/v1/outcomes/{id}", params(Id), responses((status = 200, body = Outcome)))]
async fn get_outcome(agent: Agent, Ids(Id { id }): Ids<Id>) -> Answer {
    let turn = Turn::take(&agent).await?;
    let find = move |agent: &Agent| match agent.service.history.record(&agent.name, &id)? {
        Some(record) => agent.service.history.outcome(&record),
        // A session that has only just ended.
        None => match agent.session(&id) {
            Err(error) if error.code == code::SESSION_NOT_FOUND => Ok(None),
            found => Ok(found?.info()?.outcome.map(Into::into)),
        },
    };
    let outcome = agent.call(find).await?.ok_or_else(|| {
        let hint = "wait for the job or session to end, or list the outcomes and use one's id";
        Error::new(code::OUTCOME_NOT_FOUND, "nothing with that id has ended", hint)
    })?;
    Ok(turn.answer_outcome(&agent, &outcome)?)
}
