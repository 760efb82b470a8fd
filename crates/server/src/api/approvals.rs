//! `/v1/approvals`: lists the requests that wait for approval, and lets an operator decide them.

use axum::Json;
use pinfold_engine::LedgerEntry;
use pinfold_model::{Error, Result, code};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{IdPath, PathParams};
use crate::failure::ApiResult;
use crate::viewer::Viewer;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(list_approvals))
        .routes(routes!(approve_request))
        .routes(routes!(deny_request))
}

/// List the requests that wait for approval, oldest first
#[utoipa::path(get, path = "/v1/approvals", responses((status = 200, body = [LedgerEntry])))]
async fn list_approvals(viewer: Viewer) -> ApiResult<Json<Vec<LedgerEntry>>> {
    Ok(Json(viewer.call_quick(visible_requests).await?))
}

/// Let a waiting request run
///
/// Needs an operator's key whose name differs from that of the request's agent.
#[utoipa::path(post, path = "/v1/approvals/{id}/approve", params(IdPath), responses((status = 200, body = LedgerEntry)))]
async fn approve_request(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
) -> ApiResult<Json<LedgerEntry>> {
    Ok(Json(viewer.call_quick(move |viewer| decide(viewer, &id, true)).await?))
}

/// Refuse a waiting request
///
/// Needs an operator's key.
#[utoipa::path(post, path = "/v1/approvals/{id}/deny", params(IdPath), responses((status = 200, body = LedgerEntry)))]
async fn deny_request(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
) -> ApiResult<Json<LedgerEntry>> {
    Ok(Json(viewer.call_quick(move |viewer| decide(viewer, &id, false)).await?))
}

/// The waiting requests that this key may see.
fn visible_requests(viewer: &Viewer) -> Result<Vec<LedgerEntry>> {
    let mut requests = viewer.agent.service.engine.ledger()?.waiting()?;
    // guard: agent-sees-only-own-approvals
    if !viewer.is_operator {
        requests.retain(|request| request.agent.as_deref() == viewer.scope());
    }
    Ok(requests)
}

fn decide(viewer: &Viewer, id: &str, approve: bool) -> Result<LedgerEntry> {
    // guard: only-an-operator-decides
    if !viewer.is_operator {
        let message = "only an operator's key decides requests";
        let hint =
            "ask the operator, who has `pinfold approve` and `pinfold key create NAME --operator`";
        return Err(Error::new(code::POLICY_DENIED, message, hint));
    }
    let request = visible_requests(viewer)?.into_iter().find(|request| request.id == id);
    let request = request.ok_or_else(|| {
        let hint =
            "it may have been decided or withdrawn; list the approvals, and use one's whole id";
        Error::new(code::APPROVAL_NOT_FOUND, "no request with that id waits", hint)
    })?;

    // An operator's key can submit requests too, as the agent of its name.
    let decider = &*viewer.agent.name;
    // guard: no-key-approves-its-own-request
    if approve && request.agent.as_deref() == Some(decider) {
        let message = "no key approves its own agent's request";
        let hint = "use an operator's key of another name, or `pinfold approve`";
        return Err(Error::new(code::POLICY_DENIED, message, hint));
    }

    let decided = viewer.agent.service.engine.ledger()?.decide(&request.id, approve)?;
    tracing::info!(
        id = decided.id,
        agent = decided.agent,
        by = decider,
        approved = approve,
        "request decided"
    );
    Ok(decided)
}
