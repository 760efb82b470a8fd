//! `/v1/jobs`

use axum::Json;
use axum::http::header::{CONTENT_TYPE, LOCATION};
use axum::http::{HeaderMap, StatusCode};
use axum::response::IntoResponse;
use pinfold_engine::new_id;
use pinfold_model::{Error, Outcome, code};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::document::Binary;
use super::events::{self, OutputEvent, Reading, Resume};
use super::extract::{Id, Ids, Object, Query, Wait};
use super::submission::JobRequest;
use crate::agent::Agent;
use crate::body::download;
use crate::failure::{Answer, Failure};
use crate::follow::{Feed, resume};
use crate::history::{Listing, Page, Record};
use crate::jobs::Submitted;
use crate::runs::Gauges;
use crate::turn::{Turn, answer_file};
use crate::viewer::Viewer;

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(submit_job, list_jobs))
        .routes(routes!(get_job))
        .routes(routes!(get_job_vitals))
        .routes(routes!(cancel_job))
        .routes(routes!(read_job_output))
        .routes(routes!(read_artifact))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct ArtifactAt {
    /// As in the outcome's `artifacts`.
    path: String,
}

#[derive(Serialize, ToSchema)]
struct Accepted {
    id: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "it describes an answer, whose outcome may be sent from a file")]
enum JobState {
    Ended(Box<Outcome>),
    Running(Record),
}

/// Run a job
///
/// Without `wait`, a job that policy, budget or its own limits rule out is an error at once. It still has a
/// signed outcome, at the answer's `Location`. A repeat of an `idempotency_key` gives the first job.
#[utoipa::path(post, path = "/v1/jobs", params(Wait), request_body = JobRequest, responses(
    (status = 202, body = Accepted),
    (status = 200, body = Outcome, description = "With `wait`, however it ended: see its `status`"),
))]
async fn submit_job(viewer: Viewer, Query(Wait { wait }): Query<Wait>, body: Object) -> Answer {
    let submit = move |agent: &Agent| {
        let JobRequest { job, options, stdin } = JobRequest::read(agent, body)?;
        agent.submit(new_id(), job, options, stdin)
    };
    let Submitted { id, refusal, .. } = viewer.agent.call(submit).await?;
    let location = [(LOCATION, format!("/v1/jobs/{id}"))];
    if !wait && refusal.is_none() {
        return Ok((StatusCode::ACCEPTED, location, Json(Accepted { id })).into_response());
    }
    let answer = state(&viewer, id, true).await?;
    Ok(match refusal.filter(|_| !wait) {
        Some(error) => (location, Failure(error)).into_response(),
        None => (location, answer).into_response(),
    })
}

/// List jobs, newest first
#[utoipa::path(get, path = "/v1/jobs", params(Page), responses((status = 200, body = [Record])))]
async fn list_jobs(agent: Agent, Query(page): Query<Page>) -> Answer<Json<Vec<Record>>> {
    let list = move |agent: &Agent| agent.service.history.list(&agent.name, Listing::Jobs, &page);
    Ok(Json(agent.call(list).await?))
}

/// Get a job's outcome, or its record while it runs
#[utoipa::path(get, path = "/v1/jobs/{id}", params(Id, Wait), responses((status = 200, body = JobState)))]
async fn get_job(
    viewer: Viewer,
    Ids(Id { id }): Ids<Id>,
    Query(Wait { wait }): Query<Wait>,
) -> Answer {
    state(&viewer, id, wait).await
}

async fn state(viewer: &Viewer, id: String, wait: bool) -> Answer {
    let own = id.clone();
    if wait
        && let Some(running) =
            viewer.call(move |viewer| viewer.for_job(&own)?.job(&own)).await?.running
    {
        let kept = running.outcome().await;
        if let Some(file) = viewer.agent.deliver(&kept) {
            return Ok(answer_file(file));
        }
        // Otherwise it is read again later, rather than held meanwhile.
        if let Some(turn) = Turn::take_now(&viewer.agent) {
            return Ok(turn.answer(&*kept.outcome)?);
        }
    }
    let turn = Turn::take(&viewer.agent).await?;
    let find = move |viewer: &Viewer| {
        let agent = viewer.for_job(&id)?;
        let job = agent.job(&id)?;
        match agent.job_outcome(&job)? {
            Some(kept) => turn.answer_outcome(&viewer.agent, &kept),
            None => turn.answer(&JobState::Running(job.record)),
        }
    };
    Ok(viewer.call(find).await?)
}

/// Get what a running job may use, and what it is using
#[utoipa::path(get, path = "/v1/jobs/{id}/vitals", params(Id), responses((status = 200, body = Gauges)))]
async fn get_job_vitals(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<Gauges>> {
    let read = move |viewer: &Viewer| {
        Ok(viewer.for_job(&id)?.job(&id)?.running.map(|job| job.gauges()).unwrap_or_default())
    };
    Ok(Json(viewer.call(read).await?))
}

/// Download one of a job's artifacts
#[utoipa::path(get, path = "/v1/jobs/{id}/artifacts", params(Id, ArtifactAt), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
))]
async fn read_artifact(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(ArtifactAt { path }): Query<ArtifactAt>,
) -> Answer {
    let body = download(&agent, move |agent, to| agent.send_artifact(&id, path, to)).await?;
    Ok(([(CONTENT_TYPE, "application/octet-stream")], body).into_response())
}

/// Cancel a job
///
/// Its processes get SIGTERM, and are killed after the grace period or at the next cancel.
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", params(Id), responses((status = 204)))]
async fn cancel_job(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<StatusCode> {
    let running = viewer.call(move |viewer| viewer.for_job(&id)?.job(&id)).await?.running;
    if running.as_ref().is_some_and(|job| job.is_repeat) {
        let message = "the job with this key was started by another process, and runs on";
        let hint = "cancel it where it was first submitted";
        return Err(Error::new(code::IDEMPOTENCY_CONFLICT, message, hint).into());
    }
    running.inspect(|job| job.cancel());
    Ok(StatusCode::NO_CONTENT)
}

/// Follow a job's output
///
/// With `Prefer: return=minimal`, a large outcome at the end is signed without its streams and patch.
#[utoipa::path(
    get,
    path = "/v1/jobs/{id}/output",
    params(Id, Reading, Resume),
    responses(
    (status = 200, body = OutputEvent, content_type = "text/event-stream"),
)
)]
async fn read_job_output(
    viewer: Viewer,
    Ids(Id { id }): Ids<Id>,
    reading: Reading,
    headers: HeaderMap,
) -> Answer {
    let is_minimal = headers.get("prefer").is_some_and(|wish| wish == "return=minimal");
    let output = viewer.call(move |viewer| viewer.for_job(&id)?.job_output(&id)).await?;
    let (agent, followed) = (viewer.agent, output.clone());
    let open = move |_: &Agent| {
        resume(
            |cursor, until| Ok(followed.reader(cursor, until)),
            reading.cursor,
            reading.until.into(),
        )
    };
    let feed = Feed::open(&agent, open).await?;
    Ok(events::respond(feed, move || {
        // The feed's own outcome lacks the output, if that is large.
        output.ended().filter(|_| !is_minimal).and_then(|kept| agent.deliver(&kept))
    }))
}
