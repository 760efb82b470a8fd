//! Connects to a sandbox, changes its timeout, pauses it and kills it.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use pinfold_model::{Error, Result, SessionState, code};
use pinfold_state::now_unix;
use serde::Deserialize;
use serde_json::Value;

use super::describe::connection_info;
use super::{ApiKeyId, DEFAULT_TIMEOUT_SEC};
use crate::agent::Agent;
use crate::api::extract::{JsonBody, PathParams};
use crate::e2b::sandboxes::sandbox_paused;
use crate::e2b::{SandboxesState, UnknownFields, now_ms, unsupported};
use crate::failure::ApiResult;

#[derive(Deserialize)]
pub(super) struct TimeoutRequest {
    /// In seconds from now.
    timeout: u64,
}

#[derive(Deserialize)]
pub(super) struct ConnectRequest {
    timeout: Option<u64>,
    memory: Option<bool>,
    #[serde(flatten)]
    unknown: UnknownFields,
}

#[derive(Deserialize)]
pub(super) struct PauseRequest {
    memory: Option<bool>,
}

/// Connecting resumes a paused sandbox. It can lengthen a running one's timeout, but never shortens it.
pub(super) async fn connect(
    State(sandboxes): SandboxesState,
    Extension(key): Extension<ApiKeyId>,
    agent: Agent,
    PathParams(id): PathParams<String>,
    JsonBody(request): JsonBody<ConnectRequest>,
) -> ApiResult<(StatusCode, Json<Value>)> {
    request.unknown.refuse_if_set()?;
    check_keeps_memory(request.memory)?;
    let timeout_sec = request.timeout.unwrap_or(DEFAULT_TIMEOUT_SEC);
    let connect = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.update(|details| {
            let is_paused = session.info()?.state == SessionState::Paused;
            let remaining_ms = (details.end_ms - now_ms()).max(0) as u64;
            if is_paused {
                details.resume(&*session, timeout_sec)?;
            } else if remaining_ms < timeout_sec.saturating_mul(1000) {
                details.set_timeout(&*session, timeout_sec)?;
            }
            let status = if is_paused { StatusCode::CREATED } else { StatusCode::OK };
            Ok((status, Json(connection_info(details, &*session, &key)?)))
        })
    };
    Ok(agent.call_slow(connect).await?)
}

pub(super) async fn set_timeout(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
    JsonBody(request): JsonBody<TimeoutRequest>,
) -> ApiResult<StatusCode> {
    let set = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        let lifetime_left = session.info()?.expires_unix.saturating_sub(now_unix());
        if request.timeout > lifetime_left {
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("the sandbox's lifetime ends in {lifetime_left} s, and cannot be extended"),
                "ask for less, or fork it; the operator sets `lifetime` under [e2b], and `max_execution_time_secs`",
            ));
        }
        sandbox.update(|details| details.set_timeout(&*session, request.timeout))
    };
    agent.call_slow(set).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn pause(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
    JsonBody(request): JsonBody<PauseRequest>,
) -> ApiResult<StatusCode> {
    check_keeps_memory(request.memory)?;
    let pause = move |agent: &Agent| {
        let (_, session) = sandboxes.find(agent, &id)?;
        if session.info()?.state == SessionState::Paused {
            return Err(sandbox_paused());
        }
        session.pause()
    };
    agent.call_slow(pause).await?;
    Ok(StatusCode::NO_CONTENT)
}

#[tracing::instrument(level = "debug", name = "kill_e2b_sandbox", skip_all)]
pub(super) async fn kill(
    State(sandboxes): SandboxesState,
    agent: Agent,
    PathParams(id): PathParams<String>,
) -> ApiResult<StatusCode> {
    let kill = move |agent: &Agent| {
        let (_, session) = sandboxes.find(agent, &id)?;
        agent.stop_session(&*session, true)?;
        sandboxes.remove(&id);
        Ok(())
    };
    agent.call_slow(kill).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// A pause freezes the sandbox's processes, so it always keeps their memory.
fn check_keeps_memory(memory: Option<bool>) -> Result<()> {
    if memory == Some(false) {
        return Err(unsupported("a restart from files alone", "fork the sandbox, and kill it"));
    }
    Ok(())
}
