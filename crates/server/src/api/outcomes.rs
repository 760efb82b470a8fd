//! `/v1/outcomes`: lists the jobs and sessions that have ended, and gives their signed outcomes.

use axum::Json;
use pinfold_model::{Error, Outcome, Result, code};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{FilterQuery, FilteredQuery, IdPath, PathParams};
use crate::agent::Agent;
use crate::failure::ApiResult;
use crate::history::{HistoryRecord, Listing, Page, StoredOutcome};
use crate::outcome_response::OutcomePermit;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(list_outcomes)).routes(routes!(get_outcome))
}

/// List the jobs and sessions that have ended, newest first
#[utoipa::path(get, path = "/v1/outcomes", params(Page, FilterQuery), responses((status = 200, body = [HistoryRecord])))]
async fn list_outcomes(
    agent: Agent,
    FilteredQuery(page, filter): FilteredQuery<Page>,
) -> ApiResult<Json<Vec<HistoryRecord>>> {
    let list = move |agent: &Agent| {
        agent.service.reconcile_sessions(Some(&agent.name))?;
        agent.service.history.list(&agent.name, Listing::Outcomes, &filter, &page)
    };
    Ok(Json(agent.call_slow(list).await?))
}

/// Get the signed outcome of a job or a session
#[utoipa::path(get, path = "/v1/outcomes/{id}", params(IdPath), responses((status = 200, body = Outcome)))]
async fn get_outcome(agent: Agent, PathParams(IdPath { id }): PathParams<IdPath>) -> ApiResult {
    let permit = OutcomePermit::acquire(&agent).await?;
    let respond = move |agent: &Agent| {
        let stored = find_outcome(agent, &id)?.ok_or_else(|| {
            let hint = "wait for the job or session to end, or list the outcomes and use one's id";
            Error::new(code::OUTCOME_NOT_FOUND, "nothing with that id has ended", hint)
        })?;
        permit.respond_with_stored(agent, &stored)
    };
    Ok(agent.call_quick(respond).await?)
}

fn find_outcome(agent: &Agent, id: &str) -> Result<Option<StoredOutcome>> {
    let history = &agent.service.history;
    if let Some(record) = history.record(&agent.name, id)? {
        return history.outcome(&record);
    }
    // It may be a session that has ended too recently to be in the history, or a session's name.
    match agent.session(id) {
        Ok(session) => Ok(session.info()?.outcome.map(StoredOutcome::from)),
        Err(error) if error.code == code::SESSION_NOT_FOUND => Ok(None),
        Err(error) => Err(error),
    }
}
