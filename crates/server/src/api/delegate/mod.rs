//! `/v1/delegate`: the POST-and-poll protocol that CI clients speak.

mod result;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use pinfold_model::units::{format_millis, parse_millis};
use pinfold_model::{Digest, Error, Job, Outcome, Resources, Result, Status, code};
use pinfold_state::new_id;
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{JsonBody, Query};
use crate::agent::Agent;
use crate::body::download;
use crate::failure::{ApiResult, invalid_request};
use crate::jobs::{RunningJob, job_not_found};
use crate::viewer::Viewer;

/// The protocol's own client gives up after this long, unless it is told otherwise.
const DEFAULT_TIMEOUT_MS: u64 = 120_000;
/// The longest that any job may run.
const MAX_TIMEOUT_MS: u64 = 2 * 3_600_000;
/// In this header, Pinfold's `ci` provider says how long it will wait.
const TIMEOUT_HEADER: &str = "pinfold-timeout-ms";
/// How long the POST waits for the job to end. A client pauses for as long before its first poll.
const QUICK_JOB_WAIT: Duration = Duration::from_secs(1);
/// The server cancels a job this much later than its timeout, so that one that started at once ends as `timed_out`.
const START_SLACK: Duration = Duration::from_secs(2);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(delegate, poll_delegated, cancel_delegated))
}

/// Clients send no key, image or time limit, so the URL that they are given holds these.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct DelegateQuery {
    /// A key from `pinfold key create NAME --delegate`, in place of the `Authorization` header.
    #[serde(rename = "token")]
    _token: Option<String>,
    /// The job's image. By default it is `host`.
    image: Option<String>,
    /// How long the client waits, such as `90s` or `10m`. The job is stopped then. By default, 120 s.
    timeout: Option<String>,
    /// The job's id, from the last reply.
    job_id: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Delegation)]
struct DelegateRequest {
    command: String,
    #[serde(default)]
    args: Vec<String>,
    /// `PATH` and `HOME` are the caller's own, and are left out.
    #[serde(default)]
    env: BTreeMap<String, String>,
    /// No job has any network, whatever its profile. `locked-down` may run nothing.
    sandbox_profile_id: Option<String>,
}

#[derive(Default, Serialize, ToSchema)]
#[serde(rename_all = "camelCase")]
#[schema(as = Progress)]
struct DelegateReply {
    job_id: String,
    done: bool,
    /// Whether a DELETE to the polling URL cancels the job.
    cancellable: bool,
    /// What `pinfold run` would exit with.
    #[serde(skip_serializing_if = "Option::is_none")]
    exit_code: Option<u8>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stdout: Option<String>,
    /// The exact bytes, if `stdout` has U+FFFD in it.
    #[serde(skip_serializing_if = "Option::is_none")]
    stdout_base64: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    stderr: Option<String>,
}

/// Run a command for a CI client
///
/// A command that ends within a second is `done` in the reply. An `Idempotency-Key` header is the job's
/// `idempotency_key`.
#[utoipa::path(post, path = "/v1/delegate", params(DelegateQuery), request_body = DelegateRequest, responses((status = 200, body = DelegateReply)))]
async fn delegate(
    agent: Agent,
    Query(query): Query<DelegateQuery>,
    headers: HeaderMap,
    JsonBody(request): JsonBody<DelegateRequest>,
) -> ApiResult {
    let DelegateRequest { command, args, mut env, sandbox_profile_id } = request;
    if sandbox_profile_id.as_deref() == Some("locked-down") {
        let message = "that profile lets no command run";
        return Err(Error::new(code::POLICY_DENIED, message, "use another").into());
    }
    env.retain(|name, _| name != "PATH" && name != "HOME");
    let timeout_ms = timeout_ms(&agent, &query, &headers)?;
    let url_has_timeout = query.timeout.is_some();
    let idempotency_key = headers.get("idempotency-key");
    let job = Job {
        image: query.image.map(|image| image.parse()).transpose()?.unwrap_or_default(),
        command: Some([command].into_iter().chain(args).collect()),
        env,
        resources: Resources { max_duration_ms: Some(timeout_ms), ..Resources::default() },
        idempotency_key: idempotency_key.map(|key| String::from_utf8_lossy(key.as_bytes()).into()),
        ..Job::default()
    };

    // The timer is started inside the call, since that runs to its end even if the client leaves.
    let submit = move |agent: &Agent| {
        let submitted = agent.submit_job(new_delegated_id(), job, agent.run_options(), None)?;
        if let Some(refusal) = submitted.refusal {
            return Err(refusal);
        }
        let running = agent.find_job(&submitted.id)?.running;
        // A repeat must not shorten or end the first request's job.
        // guard: delegated-job-ends-with-its-client-timeout
        let needs_timer = !submitted.is_repeat;
        if needs_timer && let Some(job) = running.clone() {
            tokio::spawn(cancel_after(job, Duration::from_millis(timeout_ms) + START_SLACK));
        }
        Ok((submitted.id, running))
    };
    let (job_id, running) = agent.call_slow(submit).await?;
    if let Some(job) = running {
        // If the job takes longer, the client polls for it.
        let _ = timeout(QUICK_JOB_WAIT, job.outcome()).await;
    }
    reply(&agent, job_id, url_has_timeout).await
}

/// Poll a CI client's command
///
/// A job that was refused or lost is an error.
#[utoipa::path(get, path = "/v1/delegate", params(DelegateQuery), responses((status = 200, body = DelegateReply)))]
async fn poll_delegated(viewer: Viewer, Query(query): Query<DelegateQuery>) -> ApiResult {
    let url_has_timeout = query.timeout.is_some();
    reply(&viewer.agent, query.job_id(&viewer)?, url_has_timeout).await
}

/// Cancel a CI client's command
#[utoipa::path(delete, path = "/v1/delegate", params(DelegateQuery), responses((status = 204)))]
async fn cancel_delegated(
    viewer: Viewer,
    Query(query): Query<DelegateQuery>,
) -> ApiResult<StatusCode> {
    let id = query.job_id(&viewer)?;
    if let Some(job) = viewer.agent.call_quick(move |agent| agent.find_job(&id)).await?.running {
        job.cancel();
    }
    Ok(StatusCode::NO_CONTENT)
}

impl DelegateQuery {
    fn job_id(self, viewer: &Viewer) -> Result<String> {
        let missing =
            || invalid_request("the query has no jobId", "give the one from the last reply");
        let id = self.job_id.ok_or_else(missing)?;
        // A key from a URL must not read or cancel its agent's other jobs.
        // guard: delegate-key-sees-only-delegated-jobs
        if viewer.is_delegate && !is_delegated_id(&id) {
            return Err(job_not_found(&id));
        }
        Ok(id)
    }
}

/// Makes a job id whose last 8 digits are a hash of the other 24. That marks the job as this route's, with nothing stored.
fn new_delegated_id() -> String {
    with_checksum(&new_id()[..24])
}

fn is_delegated_id(id: &str) -> bool {
    id.get(..24).is_some_and(|start| with_checksum(start) == id)
}

fn with_checksum(start: &str) -> String {
    format!("{start}{}", &Digest::of(format!("delegate:{start}")).hex()[..8])
}

/// The job's time limit. A `timeout` in the URL is taken as it is, so policy refuses one that is too long. The header's
/// timeout and the default were not chosen for this server, so they are shortened to what policy allows.
fn timeout_ms(agent: &Agent, query: &DelegateQuery, headers: &HeaderMap) -> Result<u64> {
    let in_header = headers.get(TIMEOUT_HEADER).and_then(|text| text.to_str().ok()?.parse().ok());
    if let Some(text) = &query.timeout {
        let unreadable = |error: Error| error.with_code(code::INVALID_REQUEST).context("`timeout`");
        return Ok(parse_millis(text).map_err(unreadable)?.min(in_header.unwrap_or(u64::MAX)));
    }
    let allowed_ms = agent.caller()?.rules().policy.max_execution_time_secs.saturating_mul(1000);
    Ok(in_header.unwrap_or(DEFAULT_TIMEOUT_MS).min(allowed_ms).min(MAX_TIMEOUT_MS))
}

/// Cancels a job when its client gives up. The job's own time limit is not enough, since it starts only after the
/// approval and the pull.
async fn cancel_after(job: Arc<RunningJob>, wait: Duration) {
    if timeout(wait, job.outcome()).await.is_err() {
        job.cancel();
    }
}

/// A line for `stderr` that says how to raise the time limit. A CI client shows its user nothing but the streams.
fn timeout_note(outcome: &Outcome) -> Option<String> {
    let limits = outcome.provenance.limits.filter(|_| outcome.status == Status::TimedOut)?;
    Some(format!(
        "\npinfold: the job was stopped at its time limit of {}; add `timeout` to the URL, within \
         the policy's `max_execution_time_secs`\n",
        format_millis(limits.max_duration_ms)
    ))
}

/// Replies with the job's progress, or with its result and output once it has ended.
async fn reply(agent: &Agent, job_id: String, url_has_timeout: bool) -> ApiResult {
    let id = job_id.clone();
    let output = agent.call_quick(move |agent| agent.job_output(&id)).await?;
    let mut reply = DelegateReply { job_id, ..DelegateReply::default() };
    let Some(stored) = output.outcome() else {
        reply.cancellable = true;
        return Ok(Json(reply).into_response());
    };

    let outcome = &stored.outcome;
    // A job without an exit code was refused or lost.
    if outcome.exit_code.is_none()
        && let Some(error) = &outcome.error
    {
        return Err(error.clone().into());
    }
    reply.done = true;
    reply.exit_code = Some(outcome.exit_status());
    let note = timeout_note(outcome).filter(|_| !url_has_timeout).unwrap_or_default();
    let body = download(agent, move |_, to| result::write(&reply, &output, &note, to)).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}
