//! Connecting, timeouts, pausing and killing.

use axum::extract::State;
use axum::http::StatusCode;
use axum::{Extension, Json};
use pinfold_model::{Error, SessionState, code};
use serde::Deserialize;
use serde_json::Value;

use super::{DEFAULT_TIMEOUT_SEC, Door, KeyId, describe};
use crate::agent::Agent;
use crate::api::extract::{Fields, Ids};
use crate::e2b::{Others, now_ms, unsupported};
use crate::failure::Answer;
use crate::now_unix;

#[derive(Deserialize)]
pub(super) struct Timeout {
    timeout: u64,
}

#[derive(Deserialize)]
pub(super) struct Resume {
    timeout: Option<u64>,
    memory: Option<bool>,
    #[serde(flatten)]
    others: Others,
}

#[derive(Deserialize)]
pub(super) struct Pause {
    memory: Option<bool>,
}

/// It resumes a paused sandbox, and never shortens a running one's timeout.
pub(super) async fn connect(
    State(sandboxes): Door,
    Extension(key): Extension<KeyId>,
    agent: Agent,
    Ids(id): Ids<String>,
    Fields(Resume { timeout, memory, others }): Fields<Resume>,
) -> Answer<(StatusCode, Json<Value>)> {
    others.refuse().and(keep_memory(memory))?;
    let seconds = timeout.unwrap_or(DEFAULT_TIMEOUT_SEC);
    let work = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        sandbox.change(|record| {
            let is_paused = session.info()?.state == SessionState::Paused;
            if is_paused {
                record.resume(&*session, seconds)?;
            } else if ((record.end_ms - now_ms()).max(0) as u64) < seconds.saturating_mul(1000) {
                record.set_timeout(&*session, seconds)?;
            }
            let status = if is_paused { StatusCode::CREATED } else { StatusCode::OK };
            Ok((status, Json(describe::handle(record, &*session, &key)?)))
        })
    };
    Ok(agent.call(work).await?)
}

pub(super) async fn set_timeout(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
    Fields(Timeout { timeout }): Fields<Timeout>,
) -> Answer<StatusCode> {
    let work = move |agent: &Agent| {
        let (sandbox, session) = sandboxes.find(agent, &id)?;
        let left = session.info()?.expires_unix.saturating_sub(now_unix());
        if timeout > left {
            return Err(Error::new(
                code::LIMIT_OUT_OF_RANGE,
                format!("the sandbox's lifetime ends in {left} s, and cannot be extended"),
                "ask for less, or fork it; the operator sets `lifetime` under [e2b], and `max_execution_time_secs`",
            ));
        }
        sandbox.change(|record| record.set_timeout(&*session, timeout))
    };
    agent.call(work).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn pause(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
    Fields(Pause { memory }): Fields<Pause>,
) -> Answer<StatusCode> {
    keep_memory(memory)?;
    let work = move |agent: &Agent| {
        let (_, session) = sandboxes.find(agent, &id)?;
        match session.info()?.state {
            SessionState::Paused => {
                Err(Error::new(code::SESSION_PAUSED, "it is paused", "connect to it"))
            }
            _ => session.pause(),
        }
    };
    agent.call(work).await?;
    Ok(StatusCode::NO_CONTENT)
}

pub(super) async fn kill(
    State(sandboxes): Door,
    agent: Agent,
    Ids(id): Ids<String>,
) -> Answer<StatusCode> {
    let work = move |agent: &Agent| {
        agent.stop_session(&*sandboxes.find(agent, &id)?.1, true)?;
        sandboxes.forget(&id);
        Ok(StatusCode::NO_CONTENT)
    };
    Ok(agent.call(work).await?)
}

fn keep_memory(memory: Option<bool>) -> Result<(), Error> {
    match memory {
        Some(false) => {
            Err(unsupported("a restart from files alone", "fork the sandbox, and kill it"))
        }
        _ => Ok(()),
    }
}
