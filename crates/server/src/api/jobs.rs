//! `/v1/jobs`: submits jobs, and gives their outcomes, output and artifacts.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::http::header::{ACCEPT_RANGES, CONTENT_LENGTH, CONTENT_RANGE, CONTENT_TYPE, LOCATION};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::IntoResponse;
use futures_util::StreamExt;
use pinfold_model::{Error, Outcome, PublishedPort, Result, code};
use pinfold_state::new_id;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::extract::{
    FilterQuery, FilteredQuery, IdPath, JsonObject, PathParams, Query, WaitQuery,
};
use super::openapi::Binary;
use super::sse::{self, LastEventId, OutputEvent, OutputQuery};
use super::submission::JobRequest;
use super::{Routes, range};
use crate::activity::LiveUsage;
use crate::agent::Agent;
use crate::body::{file_chunks, notify_when_sent};
use crate::failure::{ApiError, ApiResult};
use crate::follow::OutputStream;
use crate::history::{Deliverable, HistoryRecord, Listing, Page};
use crate::jobs::{RunningJob, SubmittedJob};
use crate::outcome_response::{OutcomePermit, respond_from_file};
use crate::quota::Quota;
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
struct ArtifactQuery {
    /// A path from the outcome's `artifacts`.
    path: String,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Accepted)]
struct AcceptedJob {
    id: String,
}

#[derive(Serialize, ToSchema)]
#[serde(untagged)]
#[expect(dead_code, reason = "`Ended` only describes the response, which may be sent from a file")]
enum JobState {
    Ended(Box<Outcome>),
    Running(RunningJobState),
}

#[derive(Serialize, ToSchema)]
#[schema(as = RunningJob)]
struct RunningJobState {
    #[serde(flatten)]
    record: HistoryRecord,
    /// Where its published ports are open, with the host ports that were picked.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    ports: Vec<PublishedPort>,
}

/// Run a job
///
/// Without `wait`, a job that policy, budget or its own limits rule out is an error at once. It still has a
/// signed outcome, at the response's `Location`. A repeat of an `idempotency_key` gives the first job.
#[utoipa::path(post, path = "/v1/jobs", params(WaitQuery), request_body = JobRequest, responses(
    (status = 202, body = AcceptedJob),
    (status = 200, body = Outcome, description = "With `wait`, however it ended: see its `status`"),
))]
async fn submit_job(
    viewer: Viewer,
    Query(WaitQuery { wait }): Query<WaitQuery>,
    body: JsonObject,
) -> ApiResult {
    let submit = move |agent: &Agent| {
        let JobRequest { job, options, stdin } = JobRequest::parse(agent, body)?;
        agent.submit_job(new_id(), job, options, stdin)
    };
    let SubmittedJob { id, refusal, .. } = viewer.agent.call_slow(submit).await?;
    let location = [(LOCATION, format!("/v1/jobs/{id}"))];
    if wait {
        return Ok((location, respond_when_ended(&viewer, id).await?).into_response());
    }
    Ok(match refusal {
        Some(error) => (location, ApiError(error)).into_response(),
        None => (StatusCode::ACCEPTED, location, Json(AcceptedJob { id })).into_response(),
    })
}

/// List jobs, newest first
#[utoipa::path(get, path = "/v1/jobs", params(Page, FilterQuery), responses((status = 200, body = [HistoryRecord])))]
async fn list_jobs(
    agent: Agent,
    FilteredQuery(page, filter): FilteredQuery<Page>,
) -> ApiResult<Json<Vec<HistoryRecord>>> {
    let list =
        move |agent: &Agent| agent.service.history.list(&agent.name, Listing::Jobs, &filter, &page);
    Ok(Json(agent.call_quick(list).await?))
}

/// Get a job's outcome, or its record while it runs
#[utoipa::path(get, path = "/v1/jobs/{id}", params(IdPath, WaitQuery), responses((status = 200, body = JobState)))]
async fn get_job(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
    Query(WaitQuery { wait }): Query<WaitQuery>,
) -> ApiResult {
    if wait { respond_when_ended(&viewer, id).await } else { respond_with_state(&viewer, id).await }
}

async fn respond_when_ended(viewer: &Viewer, id: String) -> ApiResult {
    let agent = &viewer.agent;
    if let Some(job) = find_running(viewer, id.clone()).await? {
        let stored = job.outcome().await;
        if let Some(response) = respond_from_file(agent, &stored) {
            return Ok(response);
        }
        if let Some(permit) = OutcomePermit::try_acquire(agent) {
            return Ok(permit.respond_with_stored(agent, &stored)?);
        }
        // The outcome is dropped here, and read again once there is a permit to hold it.
    }
    respond_with_state(viewer, id).await
}

async fn respond_with_state(viewer: &Viewer, id: String) -> ApiResult {
    let permit = OutcomePermit::acquire(&viewer.agent).await?;
    let respond = move |viewer: &Viewer| {
        let owner = viewer.job_owner(&id)?;
        let job = owner.find_job(&id)?;
        match owner.job_outcome(&job)? {
            Some(stored) => permit.respond_with_stored(&viewer.agent, &stored),
            None => {
                let ports = job.running.map(|job| job.ports.lock().clone()).unwrap_or_default();
                permit.respond(&JobState::Running(RunningJobState { record: job.record, ports }))
            }
        }
    };
    Ok(viewer.call_quick(respond).await?)
}

/// Gives `None` for a job that has ended.
async fn find_running(viewer: &Viewer, id: String) -> Result<Option<Arc<RunningJob>>> {
    viewer.call_quick(move |viewer| Ok(viewer.job_owner(&id)?.find_job(&id)?.running)).await
}

/// Get what a running job may use, and what it is using
#[utoipa::path(get, path = "/v1/jobs/{id}/vitals", params(IdPath), responses((status = 200, body = LiveUsage)))]
async fn get_job_vitals(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
) -> ApiResult<Json<LiveUsage>> {
    let Some(job) = find_running(&viewer, id).await? else {
        return Ok(Json(LiveUsage::default()));
    };
    // A job that is still being set up does not answer, so this can take a second.
    Ok(Json(viewer.call_slow(move |_| Ok(job.live_usage())).await?))
}

/// Download one of a job's artifacts
///
/// It counts as fetched, and so may be evicted, only once a request without a `Range` has received all of it.
#[utoipa::path(get, path = "/v1/jobs/{id}/artifacts", params(IdPath, ArtifactQuery, ("Range" = Option<String>, Header, nullable = false)), responses(
    (status = 200, body = Binary, content_type = "application/octet-stream"),
    (status = 206, body = Binary, content_type = "application/octet-stream", description = "For a `Range`"),
))]
async fn read_artifact(
    agent: Agent,
    PathParams(IdPath { id }): PathParams<IdPath>,
    Query(ArtifactQuery { path }): Query<ArtifactQuery>,
    method: Method,
    headers: HeaderMap,
) -> ApiResult {
    let permit = agent.acquire(Quota::Stream)?;
    let job_id = id.clone();
    let artifact = Deliverable::Artifact(path.clone());
    let open = move |agent: &Agent| {
        let file = agent.open_artifact(&id, &path)?;
        let metadata = file.metadata().map_err(|error| Error::io("read", &path, error))?;
        Ok((file, metadata.len()))
    };
    let (file, size) = agent.call_quick(open).await?;

    let requested = range::requested(&headers, size);
    if requested.as_ref().is_some_and(|range| range.is_empty()) {
        return Ok(range::not_satisfiable(size));
    }
    let bytes = requested.clone().unwrap_or(0..size);
    let length = bytes.end - bytes.start;
    let common_headers = (
        [(CONTENT_TYPE, "application/octet-stream"), (ACCEPT_RANGES, "bytes")],
        [(CONTENT_LENGTH, length)],
    );
    let chunks = file_chunks(&agent, Arc::new(file), bytes).inspect(move |_| {
        // The closure owns the permit, so it is held until the body is dropped.
        let _permit = &permit;
    });
    let mut body = Body::from_stream(chunks);

    // guard: range-fetches-no-artifact
    let is_whole = requested.is_none();
    // guard: head-fetches-no-artifact
    let has_body = method == Method::GET;
    if is_whole && has_body {
        let mark_fetched = move || agent.mark_fetched(job_id, artifact);
        body = notify_when_sent(body, length, mark_fetched);
    }
    let status = if requested.is_some() { StatusCode::PARTIAL_CONTENT } else { StatusCode::OK };
    let content_range =
        requested.map(|range| [(CONTENT_RANGE, range::content_range(&range, size))]);
    Ok((status, common_headers, content_range, body).into_response())
}

/// Cancel a job
///
/// Its processes get SIGTERM, and are killed after the grace period or at the next cancel.
#[utoipa::path(post, path = "/v1/jobs/{id}/cancel", params(IdPath), responses((status = 204)))]
async fn cancel_job(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
) -> ApiResult<StatusCode> {
    if let Some(job) = find_running(&viewer, id).await? {
        if job.is_repeat {
            let message = "the job with this key was started by another process, and runs on";
            let hint = "cancel it where it was first submitted";
            return Err(Error::new(code::IDEMPOTENCY_CONFLICT, message, hint).into());
        }
        job.cancel();
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Follow a job's output
///
/// With `Prefer: return=minimal`, a large outcome at the end is signed without its streams and patch.
#[utoipa::path(get, path = "/v1/jobs/{id}/output", params(IdPath, OutputQuery, LastEventId), responses(
    (status = 200, body = OutputEvent, content_type = "text/event-stream"),
))]
async fn read_job_output(
    viewer: Viewer,
    PathParams(IdPath { id }): PathParams<IdPath>,
    query: OutputQuery,
    headers: HeaderMap,
) -> ApiResult {
    let is_minimal = headers.get("prefer").is_some_and(|value| value == "return=minimal");
    let job = viewer.call_quick(move |viewer| viewer.job_owner(&id)?.job_output(&id)).await?;
    let agent = viewer.agent;
    let outputs = OutputStream::of_job(&agent, &job, query.cursor, query.until.into())?;
    Ok(sse::respond(outputs, move |outcome| {
        let stored = job.outcome().unwrap_or_else(|| Arc::new(outcome.into()));
        let outcome = stored.outcome.clone();
        if is_minimal {
            return sse::end_event_from_memory(agent, outcome);
        }
        let id = outcome.id.clone();
        let event = match &stored.file {
            Some(file) => sse::end_event_from_chunks(file.chunks(&agent)),
            None => sse::end_event_from_memory(agent.clone(), outcome),
        };
        sse::after_sending(event, move || agent.mark_fetched(id, Deliverable::Patch))
    }))
}
