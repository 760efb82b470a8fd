//! `/v1/approvals`

use axum::Json;
use pinfold_engine::Entry;
use pinfold_model::{Error, Result, code};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Id, Ids};
use crate::failure::Answer;
use crate::viewer::Viewer;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_approvals))
        .routes(routes!(approve_request))
        .routes(routes!(deny_request))
}

/// List the requests that wait for approval, oldest first
#[utoipa::path(get, path = "/v1/approvals", responses((status = 200, body = [Entry])))]
async fn list_approvals(viewer: Viewer) -> Answer<Json<Vec<Entry>>> {
    Ok(Json(viewer.call(waiting).await?))
}

/// Let a waiting request run
///
/// Takes an operator's key, of another name than the request's agent.
#[utoipa::path(post, path = "/v1/approvals/{id}/approve", params(Id), responses((status = 200, body = Entry)))]
async fn approve_request(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<Entry>> {
    Ok(Json(viewer.call(move |viewer| decide(viewer, &id, true)).await?))
}

/// Refuse a waiting request
///
/// Takes an operator's key.
#[utoipa::path(post, path = "/v1/approvals/{id}/deny", params(Id), responses((status = 200, body = Entry)))]
async fn deny_request(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<Entry>> {
    Ok(Json(viewer.call(move |viewer| decide(viewer, &id, false)).await?))
}

fn waiting(viewer: &Viewer) -> Result<Vec<Entry>> {
    let mut entries = viewer.agent.service.engine.ledger()?.waiting()?;
    entries.retain(|entry| viewer.is_operator || entry.agent.as_deref() == viewer.scope());
    Ok(entries)
}

fn decide(viewer: &Viewer, id: &str, approve: bool) -> Result<Entry> {
    if !viewer.is_operator {
        let hint =
            "ask the operator, who has `pinfold approve` and `pinfold key create NAME --operator`";
        return Err(Error::new(
            code::POLICY_DENIED,
            "only an operator's key decides requests",
            hint,
        ));
    }
    let entry = waiting(viewer)?.into_iter().find(|entry| entry.id == id).ok_or_else(|| {
        let hint =
            "it may have been decided or withdrawn; list the approvals, and use one's whole id";
        Error::new(code::APPROVAL_NOT_FOUND, "no request with that id waits", hint)
    })?;
    // An operator's key can submit requests too, as the agent of its name.
    if approve && entry.agent.as_deref() == Some(&viewer.agent.name) {
        let hint = "use an operator's key of another name, or `pinfold approve`";
        return Err(Error::new(
            code::POLICY_DENIED,
            "no key approves its own agent's request",
            hint,
        ));
    }
    let decided = viewer.agent.service.engine.ledger()?.decide(&entry.id, approve)?;
    let (agent, by) = (&decided.agent, &*viewer.agent.name);
    tracing::info!(id = decided.id, agent, by, approved = approve, "request decided");
    Ok(decided)
}
