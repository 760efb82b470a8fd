//! `/v1/sessions/{id}/commands`

use std::io::Read;

use axum::Json;
use axum::body::Body;
use axum::http::StatusCode;
use axum::http::header::LOCATION;
use axum::response::IntoResponse;
use pinfold_engine::Until;
use pinfold_model::{CommandInfo, Error, Exec, Outcome, Result, TerminalSize, code};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};
use utoipa_axum::routes;

use super::document::Binary;
use super::events::{self, OutputEvent, Reading, Resume};
use super::extract::{CommandId, Fields, Id, Ids, Query, Wait};
use super::{Routes, terminal};
use crate::agent::Agent;
use crate::body::upload;
use crate::failure::{Answer, Failure, internal};
use crate::follow::{Feed, Presence, resume};
use crate::turn::Turn;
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
struct Close {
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
#[utoipa::path(post, path = "/v1/sessions/{id}/commands", params(Id, Wait), request_body = Exec, responses(
    (status = 202, body = CommandInfo),
    (status = 200, body = Outcome, description = "With `wait`, however it ended: see its `status`"),
))]
async fn start_command(
    agent: Agent,
    Ids(Id { id }): Ids<Id>,
    Query(Wait { wait }): Query<Wait>,
    Fields(exec): Fields<Exec>,
) -> Answer {
    let presence = Presence::default();
    let (waiter, session_id) = (presence.waiter(&agent), id.clone());
    let started = agent.call(move |agent| {
        let session = agent.session(&session_id)?;
        let command = session.start(&exec)?;
        let location =
            [(LOCATION, format!("/v1/sessions/{}/commands/{}", session.id(), command.id))];
        let answer = match wait.then(|| waiter.outcome(&*session, &command.id)) {
            None => {
                agent.keep_starter(session, &command.id);
                Some(Ok((StatusCode::ACCEPTED, Json(&command)).into_response()))
            }
            Some(Err(error)) => Some(Err(error)),
            // Without a turn it is read again later, rather than held meanwhile.
            Some(Ok(outcome)) => Turn::take_now(agent).map(|turn| turn.answer(&outcome)),
        };
        Ok((command.id, location, answer))
    });
    let (command, location, answer) = started.await?;
    let answer = match answer {
        Some(answer) => answer,
        None => {
            let (turn, waiter) = (Turn::take(&agent).await?, presence.waiter(&agent));
            agent
                .in_session(id, move |session| turn.answer(&waiter.outcome(session, &command)?))
                .await
        }
    };
    Ok((location, answer.map_err(Failure)).into_response())
}

/// List a session's commands, oldest first
#[utoipa::path(get, path = "/v1/sessions/{id}/commands", params(Id), responses((status = 200, body = [CommandInfo])))]
async fn list_commands(viewer: Viewer, Ids(Id { id }): Ids<Id>) -> Answer<Json<Vec<CommandInfo>>> {
    Ok(Json(viewer.call(move |viewer| viewer.session(&id)?.commands()).await?))
}

/// Get a command, with its outcome once it has ended
#[utoipa::path(get, path = "/v1/sessions/{id}/commands/{command}", params(CommandId, Wait), responses((status = 200, body = CommandState)))]
async fn get_command(
    agent: Agent,
    Ids(CommandId { id, command }): Ids<CommandId>,
    Query(Wait { wait }): Query<Wait>,
) -> Answer {
    let presence = Presence::default();
    let (waiter, own) = (presence.waiter(&agent), command.clone());
    let ended = agent.in_session(id.clone(), move |session| waiter.outcome(session, &own));
    if wait {
        // Whoever waits only for the end holds no output back.
        drop(agent.take_starter(&id, &command));
    }
    let waited = if wait { Some(ended.await?) } else { None };
    // Without a turn it is read again later, rather than held meanwhile.
    let (turn, waited) = match Turn::take_now(&agent) {
        Some(turn) => (turn, waited),
        None => {
            drop(waited);
            (Turn::take(&agent).await?, None)
        }
    };
    let state = agent.in_session(id, move |session| {
        let info = session.command(&command)?;
        // The two must agree, even if the command ends between the questions.
        let unread = waited.is_none() && info.status.is_some();
        let outcome = if unread { session.outcome(&command)? } else { waited };
        turn.answer(&CommandState { info, outcome })
    });
    Ok(state.await?)
}

/// Write to a command's input
///
/// The command must have been started with `stdin` or a `terminal`. The answer comes once it has room
/// for all of the body. If it takes nothing for the read timeout, a 408 says how many bytes it took.
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/stdin", params(CommandId, Close),
    request_body(content = Binary, content_type = "application/octet-stream"), responses((status = 204)))]
async fn write_stdin(
    agent: Agent,
    Ids(CommandId { id, command }): Ids<CommandId>,
    Query(Close { close }): Query<Close>,
    body: Body,
) -> Answer<StatusCode> {
    let presence = Presence::default();
    let waiter = presence.waiter(&agent);
    let write = move |agent: &Agent, from: &mut dyn Read| {
        let (session, mut buffer) = (agent.session(&id)?, vec![0; 64 << 10]);
        let mut count = from.read(&mut buffer).map_err(internal)?;
        if count > 0 || !close {
            let (mut input, mut total) = (session.input(&command)?, 0);
            while count > 0 {
                waiter.write_all(&mut *input, &buffer[..count], total)?;
                total += count;
                count = from.read(&mut buffer).map_err(internal)?;
            }
        }
        if close { session.close_input(&command) } else { Ok(()) }
    };
    upload(&agent, body, write).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Signal a command's process group
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/signal", params(CommandId), request_body = SignalRequest, responses((status = 204)))]
async fn signal_command(
    agent: Agent,
    Ids(CommandId { id, command }): Ids<CommandId>,
    Fields(SignalRequest { signal }): Fields<SignalRequest>,
) -> Answer<StatusCode> {
    agent.in_session(id, move |session| session.signal(&command, signal.number()?)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// End a command and every process that it started
///
/// They get SIGTERM, and are killed after the grace period or at the next cancel.
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/cancel", params(CommandId), responses((status = 204)))]
async fn cancel_command(
    agent: Agent,
    Ids(CommandId { id, command }): Ids<CommandId>,
) -> Answer<StatusCode> {
    agent.in_session(id, move |session| session.cancel(&command, Signal::TERM.as_raw())).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Resize a command's terminal
#[utoipa::path(post, path = "/v1/sessions/{id}/commands/{command}/resize", params(CommandId), request_body = TerminalSize, responses((status = 204)))]
async fn resize_terminal(
    agent: Agent,
    Ids(CommandId { id, command }): Ids<CommandId>,
    Fields(size): Fields<TerminalSize>,
) -> Answer<StatusCode> {
    agent.in_session(id, move |session| session.resize(&command, size)).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Follow a command's output
#[utoipa::path(
    get,
    path = "/v1/sessions/{id}/commands/{command}/output",
    params(CommandId, Reading, Resume),
    responses(
    (status = 200, body = OutputEvent, content_type = "text/event-stream"),
)
)]
async fn read_command_output(
    viewer: Viewer,
    Ids(CommandId { id, command }): Ids<CommandId>,
    reading: Reading,
) -> Answer {
    let agent = viewer.agent.clone();
    let open = move |agent: &Agent| {
        let until = reading.until.into();
        let starter = (until != Until::Now).then(|| agent.take_starter(&id, &command)).flatten();
        let session = starter.map_or_else(|| viewer.session(&id), Ok)?;
        resume(|cursor, until| session.output(&command, cursor, until), reading.cursor, until)
    };
    Ok(events::respond(Feed::open(&agent, open).await?, || None))
}

impl SignalName {
    fn number(self) -> Result<i32> {
        let name = match self {
            Self::Number(number) => return Ok(number),
            Self::Name(name) => name.to_ascii_uppercase(),
        };
        let found =
            SIGNALS.iter().find(|(known, _)| *known == name.strip_prefix("SIG").unwrap_or(&name));
        found.map(|(_, signal)| signal.as_raw()).ok_or_else(|| {
            let hint =
                format!("give its number, or one of {}", SIGNALS.map(|(name, _)| name).join(", "));
            Error::new(code::INVALID_SIGNAL, "that is not a signal's name", hint)
        })
    }
}
