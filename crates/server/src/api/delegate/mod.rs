//! `/v1/delegate`: the POST-and-poll protocol that CI clients speak.

mod result;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::IntoResponse;
use pinfold_engine::new_id;
use pinfold_model::units::{format_millis, parse_millis};
use pinfold_model::{Digest, Error, Job, Outcome, Resources, Result, Status, code};
use serde::{Deserialize, Serialize};
use tokio::time::timeout;
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Fields, Query};
use crate::agent::Agent;
use crate::body::download;
use crate::failure::{Answer, invalid};
use crate::jobs::{Running, not_found};
use crate::viewer::Viewer;

/// The protocol's own client gives up after this long, unless it is told otherwise.
const DEFAULT_TIMEOUT_MS: u64 = 120_000;
/// The longest that any job may run.
const MAX_TIMEOUT_MS: u64 = 2 * 3_600_000;
/// In this header, Pinfold's `ci` provider says how long it will wait.
const TIMEOUT_HEADER: &str = "pinfold-timeout-ms";
/// How long the POST waits for the job to end. A client pauses for as long before its first poll.
const QUICK_END: Duration = Duration::from_secs(1);
/// Lets a job that started at once reach its own time limit, and so end as `timed_out`.
const START_SLACK: Duration = Duration::from_secs(2);

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(delegate, poll_delegated, cancel_delegated))
}

/// Clients send no key, image or time limit, so the URL that they are given holds these.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Endpoint {
    /// A key from `pinfold key create NAME --delegate`, in place of the `Authorization` header.
    #[serde(rename = "token")]
    _token: Option<String>,
    /// By default, `host`.
    image: Option<String>,
    /// How long the client waits, such as `90s` or `10m`. The job is stopped then. By default, 120 s.
    timeout: Option<String>,
    /// From the last reply.
    job_id: Option<String>,
}

#[derive(Deserialize, ToSchema)]
#[serde(rename_all = "camelCase")]
struct Delegation {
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
struct Progress {
    job_id: String,
    done: bool,
    /// DELETE cancels it.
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
#[utoipa::path(post, path = "/v1/delegate", params(Endpoint), request_body = Delegation, responses((status = 200, body = Progress)))]
async fn delegate(
    agent: Agent,
    Query(endpoint): Query<Endpoint>,
    headers: HeaderMap,
    Fields(asked): Fields<Delegation>,
) -> Answer {
    let Delegation { command, args, mut env, sandbox_profile_id } = asked;
    if sandbox_profile_id.is_some_and(|profile| profile == "locked-down") {
        return Err(Error::new(
            code::POLICY_DENIED,
            "that profile lets no command run",
            "use another",
        )
        .into());
    }
    env.retain(|name, _| name != "PATH" && name != "HOME");
    let timeout_ms = timeout_ms(&agent, &endpoint, &headers)?;
    let has_timeout = endpoint.timeout.is_some();
    let job = Job {
        image: endpoint.image.map(|image| image.parse()).transpose()?.unwrap_or_default(),
        command: Some([command].into_iter().chain(args).collect()),
        env,
        resources: Resources { max_duration_ms: Some(timeout_ms), ..Resources::default() },
        idempotency_key: headers
            .get("idempotency-key")
            .map(|key| String::from_utf8_lossy(key.as_bytes()).into()),
        ..Job::default()
    };
    // All in the call, which runs to its end even if the client leaves.
    let submit = move |agent: &Agent| {
        let submitted = agent.submit(new_delegated_id(), job, agent.options(), None)?;
        submitted.refusal.map_or(Ok(()), Err)?;
        let running = agent.job(&submitted.id)?.running;
        // A repeat must not shorten or end the first request's job.
        if let Some(job) = running.clone().filter(|_| submitted.is_new) {
            tokio::spawn(cancel_after(job, Duration::from_millis(timeout_ms) + START_SLACK));
        }
        Ok((submitted.id, running))
    };
    let (job_id, running) = agent.call(submit).await?;
    if let Some(job) = running {
        let _ = timeout(QUICK_END, job.outcome()).await;
    }
    progress(&agent, job_id, has_timeout).await
}

/// Ask how a CI client's command is going
///
/// One that was refused or lost is an error.
#[utoipa::path(get, path = "/v1/delegate", params(Endpoint), responses((status = 200, body = Progress)))]
async fn poll_delegated(viewer: Viewer, Query(endpoint): Query<Endpoint>) -> Answer {
    let has_timeout = endpoint.timeout.is_some();
    progress(&viewer.agent, endpoint.id(&viewer)?, has_timeout).await
}

/// Cancel a CI client's command
#[utoipa::path(delete, path = "/v1/delegate", params(Endpoint), responses((status = 204)))]
async fn cancel_delegated(viewer: Viewer, Query(endpoint): Query<Endpoint>) -> Answer<StatusCode> {
    let id = endpoint.id(&viewer)?;
    viewer.agent.call(move |agent| agent.job(&id)).await?.running.inspect(|job| job.cancel());
    Ok(StatusCode::NO_CONTENT)
}

impl Endpoint {
    fn id(self, viewer: &Viewer) -> Result<String> {
        let missing = || invalid("the query has no jobId", "give the one from the last reply");
        let id = self.job_id.ok_or_else(missing)?;
        // A key from a URL must not read or cancel its agent's other jobs.
        if viewer.is_delegate && !is_delegated_id(&id) {
            return Err(not_found(&id));
        }
        Ok(id)
    }
}

/// A job's id whose last 8 digits are a hash of the others, which marks it as this route's.
fn new_delegated_id() -> String {
    marked(&new_id()[..24])
}

fn is_delegated_id(id: &str) -> bool {
    id.get(..24).is_some_and(|start| marked(start) == id)
}

fn marked(start: &str) -> String {
    format!("{start}{}", &Digest::of(format!("delegate:{start}")).hex()[..8])
}

/// Policy refuses a `timeout` in the URL that is too long. It only shortens the other two.
fn timeout_ms(agent: &Agent, endpoint: &Endpoint, headers: &HeaderMap) -> Result<u64> {
    let in_header = headers.get(TIMEOUT_HEADER).and_then(|text| text.to_str().ok()?.parse().ok());
    if let Some(text) = &endpoint.timeout {
        let unreadable = |error: Error| invalid(format!("`timeout`: {error}"), &error.hint);
        return Ok(parse_millis(text).map_err(unreadable)?.min(in_header.unwrap_or(u64::MAX)));
    }
    let allowed_ms = agent.caller()?.rules().policy.max_execution_time_secs.saturating_mul(1000);
    Ok(in_header.unwrap_or(DEFAULT_TIMEOUT_MS).min(allowed_ms).min(MAX_TIMEOUT_MS))
}

/// A job's own time limit starts only after its approval and its pull, while its client's clock runs.
async fn cancel_after(job: Arc<Running>, wait: Duration) {
    if timeout(wait, job.outcome()).await.is_err() {
        job.cancel();
    }
}

/// Says how to raise a time limit that the client never chose. It shows its user only the streams.
fn timeout_note(outcome: &Outcome) -> Option<String> {
    let limits = outcome.provenance.limits.filter(|_| outcome.status == Status::TimedOut)?;
    Some(format!(
        "\npinfold: the job was stopped at its time limit of {}; add `timeout` to the URL, within \
         the policy's `max_execution_time_secs`\n",
        format_millis(limits.max_duration_ms)
    ))
}

/// `has_timeout` says whether the URL has one.
async fn progress(agent: &Agent, job_id: String, has_timeout: bool) -> Answer {
    let id = job_id.clone();
    let output = agent.call(move |agent| agent.job_output(&id)).await?;
    let Some(kept) = output.ended() else {
        return Ok(
            Json(Progress { job_id, cancellable: true, ..Progress::default() }).into_response()
        );
    };
    let outcome = &kept.outcome;
    if let Some(error) = outcome.error.clone().filter(|_| outcome.exit_code.is_none()) {
        return Err(error.into());
    }
    let done = Progress {
        job_id,
        done: true,
        exit_code: Some(outcome.exit_status()),
        ..Progress::default()
    };
    let note = timeout_note(outcome).filter(|_| !has_timeout).unwrap_or_default();
    let body = download(agent, move |_, to| result::write(&done, &output, &note, to)).await?;
    Ok(([(header::CONTENT_TYPE, "application/json")], body).into_response())
}
