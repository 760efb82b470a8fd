//! `/v1/sessions/{id}/commands`: runs commands in a session, feeds and signals them, and gives their output.

use std::sync::Arc;

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::{IntoResponse, Response};
use pinfold_engine::{Session, Until};
use pinfold_model::{CommandInfo, Error, Exec, Outcome, Result, TerminalSize, code};
use pinfold_session::PendingOutcome;
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::extract::{CommandPath, JsonBody, PathParams, Query, SessionPath, WaitQuery};
use super::openapi::Binary;
use super::sse::{self, LastEventId, OutputEvent, OutputQuery};
use super::{Routes, terminal};
use crate::agent::Agent;
use crate::body::RequestBody;
use crate::failure::{ApiError, ApiResult};
use crate::follow::{CommandInput, OutputStream, command_outcome, open_output_at};
use crate::outcome_response::OutcomePermit;
use crate::quota::Quota;
use crate::viewer::Viewer;

const SIGNALS: [(&str, Signal); 11] = [
    ("HUP", Signal::HUP),
    ("INT", Signal::INT),
    ("QUIT", Signal::QUIT),
    ("KILL", Signal::KILL),
    ("USR1", Signal::USR1),
    ("USR2", Signal::USR2),
    ("TERM", Signal::TERM),
    ("CONT", Signal::CONT),
    ("STOP", Signal::STOP),
    ("TSTP", Signal::TSTP),
    ("WINCH", Signal::WINCH),
];

pub(super) fn routes() -> Routes {
    Routes::new()
        .routes(routes!(start_command, list_commands))
        .routes(routes!(get_command))
        .routes(routes!(write_stdin))
        .routes(routes!(signal_command))
        .routes(routes!(cancel_command))
        .routes(routes!(resize_terminal))
        .routes(routes!(read_command_output))
        .routes(routes!(terminal::attach_terminal))
}

#[derive(Serialize, ToSchema)]
struct CommandState {
    #[serde(flatten)]
    info: CommandInfo,
    /// `null` while it runs.
    outcome: Option<Outcome>,
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
struct StdinQuery {
    /// End the input after this body, which may be empty.
    #[serde(default)]
    close: bool,
}

#[derive(Deserialize, ToSchema)]
#[serde(deny_unknown_fields)]
struct SignalRequest {
    signal: SignalName,
}

/// A number, or a common name such as `INT` or `SIGINT`.
#[derive(Deserialize, ToSchema)]
#[serde(untagged, expecting = "expected a signal's number or name")]
enum SignalName {
    Number(i32),
    Name(String),
}

/// Start a command
#[utoipa::path(post, path = "/v1/sessions/{id}/commands", params(SessionPath, WaitQuery), request_body = Exec, responses(
    (status = 202, body = CommandInfo),
    (status = 200, body = Outcome, description = "With `wait`, however it ended: see its `status`"),
))]
async fn start_command(
    agent: Agent,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
    Query(WaitQuery { wait }): Query<WaitQuery>,
    JsonBody(exec): JsonBody<Exec>,
) -> ApiResult {
    // Starting is slow because the session's other processes can delay the command's `execve`.
    let start = move |agent: &Agent| {
        let session = agent.session(&id)?;
        let command = session.start(&exec)?;
        Ok((session, command))
    };
    let (session, command) = agent.call_slow(start).await?;
    let location = [(LOCATION, format!("/v1/sessions/{}/commands/{}", session.id(), command.id))];
    if !wait {
        agent.keep_start_handle(session, &command.id);
        return Ok((StatusCode::ACCEPTED, location, Json(command)).into_response());
    }
    // Even an error has the `Location`, since the command runs on.
    let response = respond_with_outcome(&agent, session.into(), &command.id).await;
    Ok((location, response.map_err(ApiError)).into_response())
}

async fn respond_with_outcome(
    agent: &Agent,
    session: Arc<dyn Session>,
    command: &str,
) -> Result<Response> {
    let (outcome, permit) = wait_with_permit(agent, session, command).await?;
    // An outcome can take megabytes to serialize, which would hold up the other requests on this thread.
    agent.call_quick(move |_| permit.respond(&outcome)).await
}

/// Waits for a command's outcome, and for the permit to hold it in memory.
async fn wait_with_permit(
    agent: &Agent,
    session: Arc<dyn Session>,
    command: &str,
) -> Result<(Outcome, OutcomePermit)> {
    let outcome = command_outcome(agent, session.clone(), command).await?;
    if let Some(permit) = OutcomePermit::try_acquire(agent) {
        return Ok((outcome, permit));
    }
    // The outcome waits in its file, rather than in memory without a permit.
    let pending = PendingOutcome::new(session, command, outcome.into()).await;
    let permit = OutcomePermit::acquire(agent).await?;
    Ok((*pending.load().await?, permit))
}

/// List a session's commands, oldest first
#[utoipa::path(get, path = "/v1/sessions/{id}/commands", params(SessionPath), responses((status = 200, body = [CommandInfo])))]
async fn list_commands(
    viewer: Viewer,
    PathParams(SessionPath { id }): PathParams<SessionPath>,
) -> ApiResult<Json<Vec<CommandInfo>>> {
    Ok(Json(viewer.call_quick(move |viewer| viewer.session(&id)?.commands()).await?))
}

/// Get a command, with its outcome once it has ended
#[utoipa::path(get, path = "/v1/sessions/{id}/commands/{command}", params(CommandPath, WaitQuery), responses((status = 200, body = CommandState)))]
async fn get_command(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    Query(WaitQuery { wait }): Query<WaitQuery>,
) -> ApiResult {
    let session = agent.open_session(id).await?;
    let (outcome, permit) = if wait {
        // A client that waits only for the end reads no output, so the command must not wait for a first reader.
        drop(agent.take_start_handle(session.id(), &command));
        let (outcome, permit) = wait_with_permit(&agent, session.clone(), &command).await?;
        (Some(outcome), permit)
    } else {
        (None, OutcomePermit::acquire(&agent).await?)
    };
    let respond = move |_: &Agent| {
        let info = session.command(&command)?;
        // The outcome is read only if `info` shows an end, so that the two agree even if the command ends just now.
        let outcome = match outcome {
            None if info.status.is_some() => session.outcome(&command)?,
            outcome => outcome,
        };
        permit.respond(&CommandState { info, outcome })
    };
    Ok(agent.call_quick(respond).await?)
}

/// Write to a command's input
///
/// The command must have been started with `stdin` or a `terminal`. The response comes once it has room
/// for all of the body. If it takes nothing for the read timeout, a 408 says how many bytes it took.
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/stdin", params(CommandPath, StdinQuery),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 204)))]
async fn write_stdin(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    Query(StdinQuery { close }): Query<StdinQuery>,
    body: Body,
) -> ApiResult<StatusCode> {
    let mut body = RequestBody::for_upload(&agent, body)?;
    let _permit = agent.acquire(Quota::Stream)?;
    let session = agent.open_session(id).await?;

    let mut chunk = body.next_chunk().await?;
    // A request that only closes the input does not open it, so it also works on an input that is closed already.
    if chunk.is_some() || !close {
        let mut input = CommandInput::open(&agent, session.clone(), &command).await?;
        while let Some(bytes) = chunk {
            input.write_all(&bytes).await?;
            chunk = body.next_chunk().await?;
        }
    }
    if close {
        agent.call_quick(move |_| session.close_input(&command)).await?;
    }
    Ok(StatusCode::NO_CONTENT)
}

/// Signal a command's process group
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/signal", params(CommandPath), request_body = SignalRequest, responses((status = 204)))]
async fn signal_command(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    JsonBody(SignalRequest { signal }): JsonBody<SignalRequest>,
) -> ApiResult<StatusCode> {
    agent.in_session(id, move |session| session.signal(&command, signal.number()?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// End a command and every process that it started
///
/// They get SIGTERM, and are killed after the grace period or at the next cancel.
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/cancel", params(CommandPath), responses((status = 204)))]
async fn cancel_command(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
) -> ApiResult<StatusCode> {
    agent.in_session(id, move |session| session.cancel(&command, Signal::TERM.as_raw())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Resize a command's terminal
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/resize", params(CommandPath), request_body = TerminalSize, responses((status = 204)))]
async fn resize_terminal(
    agent: Agent,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    JsonBody(size): JsonBody<TerminalSize>,
) -> ApiResult<StatusCode> {
    agent.in_session(id, move |session| session.resize(&command, size)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Follow a command's output
#[utoipa::path(get, path = "/v1/sessions/{id}/commands/{command}/output", params(CommandPath, OutputQuery, LastEventId), responses(
    (status = 200, body = OutputEvent, content_type = "text/event-stream"),
))]
async fn read_command_output(
    viewer: Viewer,
    PathParams(CommandPath { id, command }): PathParams<CommandPath>,
    query: OutputQuery,
) -> ApiResult {
    let agent = viewer.agent.clone();
    let session: Arc<dyn Session> =
        viewer.call_quick(move |viewer| viewer.session(&id).map(Arc::from)).await?;
    let (mut handle, command_id) = (session.clone(), command.clone());
    let open = move |agent: &Agent| {
        let until = query.until.into();
        // A reader that does not follow the command leaves the handle for one that does.
        if until != Until::Now {
            handle = agent.take_start_handle(handle.id(), &command_id).map_or(handle, Arc::from);
        }
        open_output_at(&*handle, &command_id, query.cursor, until)
    };
    let outputs = OutputStream::open(&agent, open).await?;
    Ok(sse::respond(outputs, |outcome| sse::command_end_event(agent, session, command, outcome)))
}

impl SignalName {
    fn number(self) -> Result<i32> {
        let name = match self {
            Self::Number(number) => return Ok(number),
            Self::Name(name) => name.to_ascii_uppercase(),
        };
        let name = name.strip_prefix("SIG").unwrap_or(&name);
        if let Some((_, signal)) = SIGNALS.iter().find(|(known, _)| *known == name) {
            return Ok(signal.as_raw());
        }
        let hint =
            format!("give its number, or one of {}", SIGNALS.map(|(name, _)| name).join(", "));
        Err(Error::new(code::INVALID_SIGNAL, "that is not a signal's name", hint))
    }
}
