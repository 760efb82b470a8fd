//! `/v1/delegate`: the POST-and-poll protocol that CI clients speak.

use std::collections::BTreeMap;
use std::time::Duration;

use axum::Json;
use axum::http::{HeaderMap, StatusCode};
use base64::prelude::{BASE64_STANDARD, Engine as _};
use pinfold_engine::{Output, Until};
use pinfold_model::units::{MIB, format_size};
use pinfold_model::{Error, Job, Result, Stream, code};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::Routes;
use super::extract::{Fields, Query};
use crate::agent::Agent;
use crate::failure::{Answer, invalid};
use crate::turn::Turn;

/// As much as the protocol's own clients read.
const MAX_OUTPUT_BYTES: u64 = 32 * MIB;

pub(super) fn routes() -> Routes {
    Routes::new().routes(routes!(delegate, poll_delegated, cancel_delegated))
}

/// Clients send no header and no image, so the URL that they are given holds both.
#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[into_params(parameter_in = Query)]
struct Endpoint {
    /// A key, in place of the `Authorization` header.
    #[serde(rename = "token")]
    _token: Option<String>,
    /// By default, `host`.
    image: Option<String>,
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
/// An `Idempotency-Key` header is the job's `idempotency_key`.
#[utoipa::path(post, path = "/v1/delegate", params(Endpoint), request_body = Delegation, responses((status = 200, body = Progress)))]
async fn delegate(
    agent: Agent,
    Query(endpoint): Query<Endpoint>,
    headers: HeaderMap,
    Fields(asked): Fields<Delegation>,
) -> Answer<Json<Progress>> {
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
    let job = Job {
        image: endpoint.image.map(|image| image.parse()).transpose()?.unwrap_or_default(),
        command: Some([command].into_iter().chain(args).collect()),
        env,
        idempotency_key: headers
            .get("idempotency-key")
            .map(|key| String::from_utf8_lossy(key.as_bytes()).into()),
        ..Job::default()
    };
    let submitted = agent.call(|agent| agent.submit(job, agent.options(), None)).await?;
    let pending = Progress { job_id: submitted.id, cancellable: true, ..Progress::default() };
    Ok(Json(submitted.refusal.map_or(Ok(pending), Err)?))
}

/// Ask how a CI client's command is going
///
/// One that was refused or lost is an error.
#[utoipa::path(get, path = "/v1/delegate", params(Endpoint), responses((status = 200, body = Progress)))]
async fn poll_delegated(agent: Agent, Query(endpoint): Query<Endpoint>) -> Answer {
    let turn = Turn::take(&agent).await?;
    Ok(agent.call(|agent| turn.answer(&progress(agent, endpoint.id()?)?)).await?)
}

/// Cancel a CI client's command
#[utoipa::path(delete, path = "/v1/delegate", params(Endpoint), responses((status = 204)))]
async fn cancel_delegated(agent: Agent, Query(endpoint): Query<Endpoint>) -> Answer<StatusCode> {
    agent.call(|agent| agent.job(&endpoint.id()?)).await?.running.inspect(|job| job.cancel());
    Ok(StatusCode::NO_CONTENT)
}

impl Endpoint {
    fn id(self) -> Result<String> {
        self.job_id
            .ok_or_else(|| invalid("the query has no jobId", "give the one from the last reply"))
    }
}

fn progress(agent: &Agent, job_id: String) -> Result<Progress> {
    let Some(outcome) = agent.job_outcome(&agent.job(&job_id)?)? else {
        return Ok(Progress { job_id, cancellable: true, ..Progress::default() });
    };
    if let Some(error) = outcome.error.clone().filter(|_| outcome.exit_code.is_none()) {
        return Err(error);
    }
    let (mut reader, mut stdout) = (agent.job_output(&job_id, 0, Until::Ended)?, Vec::new());
    loop {
        match reader.next(Duration::from_secs(1))? {
            Some(Output::End(_)) => break,
            Some(Output::Data { stream: Stream::Stderr, .. }) | None => {}
            Some(Output::Data { bytes, .. })
                if (stdout.len() + bytes.len()) as u64 <= MAX_OUTPUT_BYTES =>
            {
                stdout.extend(bytes)
            }
            Some(_) => {
                let message = format!(
                    "the command's output is gone, or is more than {}",
                    format_size(MAX_OUTPUT_BYTES)
                );
                return Err(Error::new(
                    code::OUTPUT_LOST,
                    message,
                    "use /v1/jobs, which streams it",
                ));
            }
        }
    }
    let text = String::from_utf8_lossy(&stdout).into_owned();
    Ok(Progress {
        job_id,
        done: true,
        cancellable: false,
        exit_code: Some(outcome.exit_status()),
        stdout_base64: text
            .contains(char::REPLACEMENT_CHARACTER)
            .then(|| BASE64_STANDARD.encode(&stdout)),
        stdout: Some(text),
        stderr: Some(outcome.stderr.clone()),
    })
}
